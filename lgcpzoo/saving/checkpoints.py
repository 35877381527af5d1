"""The file from which a long run resumes."""

import hashlib
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

from lgcpzoo.data.io.files import Source
from lgcpzoo.errors import DataWarning, InputError, warn
from lgcpzoo.jax_types import PyTree
from lgcpzoo.saving.storage import decode, encode, holds, read_archive, write_archive


def fingerprint(data: PyTree, *settings: object) -> str:
    """A digest of some arrays and settings, which tells one run from any other."""
    digest = hashlib.sha256(repr((version("lgcpzoo"), jax.__version__, settings)).encode())
    for leaf in jax.tree.leaves(data):
        digest.update(np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()


class CheckpointFile:
    """A run's state, written at most every so many seconds.

    Attributes:
        earlier: The state that the file held when the run began, or None.
        shared: Whether several processes make the run together, so that only the first writes.
    """

    def __init__(self, path: Source, every: float, run: str) -> None:
        self.path, self.every, self._run = Path(path).expanduser(), every, run
        self._written, self.shared = time.monotonic(), False
        if not self.path.parent.is_dir():
            raise InputError(f"There is no folder {self.path.parent} for the checkpoint.")
        self.earlier = self._read()

    def _read(self) -> dict[str, PyTree] | None:
        if not self.path.exists():
            return None
        tree = read_archive(self.path, "checkpoint")
        if tree["run"] != self._run:
            raise InputError(
                f"{self.path} is the checkpoint of another run: the data, the model, the options, "
                "the seed or the version of lgcpzoo or JAX differ. Restore them, choose another "
                "file, or delete it."
            )
        return dict(decode(tree["state"]))

    def write(self, state: Callable[[], dict[str, PyTree]], *, now: bool = False) -> None:
        """Write the state if that is due. A failure is no reason to lose the run."""
        due = now or time.monotonic() - self._written >= self.every
        if not due or (self.shared and jax.process_index()):
            return
        try:
            tree = {"run": self._run, "state": encode(state())}
            write_archive(self.path, "checkpoint", tree, overwrite=holds(self.path, "checkpoint"))
        except (OSError, InputError) as error:
            warn(f"The run goes on, but its checkpoint was not written: {error}", DataWarning)
        self._written = time.monotonic()
