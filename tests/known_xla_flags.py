"""Print those of the arguments that the installed XLA knows. It aborts at any other flag."""

import os
import subprocess
import sys


def accepted(flags):
    environment = os.environ | {"XLA_FLAGS": " ".join(flags)}
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    return not subprocess.run(command, env=environment, capture_output=True).returncode


if __name__ == "__main__":
    flags = sys.argv[1:]
    print(*(flags if accepted(flags) else [flag for flag in flags if accepted([flag])]))
