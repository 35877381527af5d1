"""What surrounds a long run: its progress bar, its checkpoint, and Ctrl-C."""

import contextlib
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from lgcpzoo.jax_types import PyTree

# The seconds between the moments at which a run can stop or be saved.
_PAUSES = 2.0


class Checkpoint(Protocol):
    """Where a run keeps its state; see `saving.checkpoints.CheckpointFile`."""

    every: float
    shared: bool
    earlier: dict[str, PyTree] | None

    def write(self, state: Callable[[], dict[str, PyTree]], *, now: bool = False) -> None:
        """Write the state if that is due."""


@dataclass
class Progress:
    """An engine's link to its user.

    Attributes:
        show_bar: Whether to show a bar. With None it shows in a terminal or a notebook.
        patient: Whether Ctrl-C lets the run stop in good order, and does not just raise.
        interrupted: Whether that has happened.
    """

    show_bar: bool | None = None
    checkpoint: Checkpoint | None = None
    patient: bool = False
    interrupted: bool = False

    def bar(self, total: int, label: str) -> Any:
        """A tqdm bar."""
        from tqdm import tqdm

        show = self.show_bar
        if show is None:
            shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
            show = shell is not None or sys.stderr.isatty()
        return tqdm(total=total, desc=label, disable=not show, leave=False, mininterval=0.5)

    def saved(self) -> dict[str, PyTree] | None:
        """The state to resume from, if there is one."""
        return self.checkpoint.earlier if self.checkpoint else None

    def save(self, state: Callable[[], dict[str, PyTree]], *, now: bool = False) -> None:
        """Write the checkpoint if one is due, or the run is about to stop."""
        if self.checkpoint:
            self.checkpoint.write(state, now=now or self.interrupted)

    def segments(self, first: int, last: int, least: int = 1) -> Iterator[range]:
        """Runs of the steps from `first` to `last`, each about as long as is pleasant to wait.

        Their lengths follow the clock, so the draws must not depend on them.
        """
        size, aim = least, min(_PAUSES, self.checkpoint.every if self.checkpoint else _PAUSES)
        while first < last and not self.interrupted:
            began, steps = time.monotonic(), range(first, min(first + size, last))
            yield steps
            pace = max(time.monotonic() - began, 1e-6) / len(steps)
            first, size = steps.stop, max(min(int(aim / pace), 8 * size), least)

    @contextlib.contextmanager
    def holding_interrupts(self) -> Iterator[None]:
        """Within the block, the first Ctrl-C only sets `interrupted`. The second raises."""
        previous = signal.getsignal(signal.SIGINT)
        main_thread = threading.current_thread() is threading.main_thread()
        if not (self.patient and main_thread and callable(previous)):
            yield
            return

        def note(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, previous)

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
