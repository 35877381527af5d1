"""Print the package's dependencies and those of `geo`, each pinned to its least version."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"] + project["optional-dependencies"]["geo"]:
        print(requirement.replace(">=", "=="))
