"""The parts of a sampler's run: its warm-up windows and its draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.draws.variables import lengthened
from lgcpzoo.engines.runtime.progress import Progress

if TYPE_CHECKING:
    from blackjax.adaptation.step_size import DualAveragingAdaptationState

# The draws are looked over for divergences after about so many transitions of each chain.
_BETWEEN_CHECKS = 128


def window_lengths(warmup: int, shares: Sequence[float]) -> list[int]:
    """A warm-up's transitions, shared among its windows."""
    return np.diff(np.round(warmup * np.cumsum([0, *shares]))).astype(int).tolist()


class StillDiverging(Exception):
    """A run that has a fallback diverged at its highest acceptance rate."""


def saved_in_fallback(progress: Progress) -> bool:
    """Whether a checkpoint holds a run that `is_fallback`."""
    return bool((saved := progress.saved()) and saved["schedule"]["is_fallback"])


@dataclass
class Schedule:
    """How a run goes on. The fields' names are keys of a checkpoint.

    Attributes:
        windows: The length of each warm-up window.
        acceptances: The acceptance rate aimed at, and then those to turn to after divergences.
        most: The most draws that a chain may make in order to converge.
        has_fallback: Whether a divergence at the last rate ends the run, for another to follow.
        is_fallback: Whether this is that other run.
    """

    windows: list[int]
    acceptances: list[float]
    most: int
    has_fallback: bool = False
    is_fallback: bool = False

    @property
    def can_retry(self) -> bool:
        """Whether there is a higher acceptance rate or another run to turn to."""
        return len(self.acceptances) > 1 or self.has_fallback

    def raise_acceptance(self) -> None:
        """Turn to the next acceptance rate, and add a window in which to adapt to it."""
        if len(self.acceptances) == 1:
            raise StillDiverging
        self.acceptances, self.windows = self.acceptances[1:], [*self.windows, self.windows[-1]]


@dataclass
class Stage:
    """A warm-up window, or the sampling after the warm-up: transitions with one mass matrix.

    The first axis of each array is the chain. The fields' names are keys of a checkpoint.

    Attributes:
        ends: Where each compiled call ends, from 0. `done` of the calls have been made.
        marks: The ends at which whole states are kept, in `snapshots`.
        positions, steps: Each chain's latest position, and its state of step size adaptation.
        parameters, forces, stats: After each transition, the parameters, the gradient by their
            part of the position, and the sampler's statistics.
    """

    ends: list[int]
    marks: list[int]
    done: int
    positions: list[Floats]
    steps: list[DualAveragingAdaptationState]
    parameters: Floats
    forces: Floats
    stats: Floats
    snapshots: Floats

    def checks(self) -> list[int]:
        """The numbers of calls after which to look for divergences, whatever the clock says."""
        rounds = [end // _BETWEEN_CHECKS for end in self.ends]
        inner = [call for call in range(1, len(rounds) - 1) if rounds[call] > rounds[call - 1]]
        return [*inner, len(rounds) - 1]

    def lengthen(self, count: int, batch: int) -> None:
        """Go on to `count` transitions, in calls of `batch`."""
        self.ends[-1:] = [*range(self.ends[-1], count, batch), count]
        arrays = self.parameters, self.forces, self.stats
        self.parameters, self.forces, self.stats = (lengthened(array, count) for array in arrays)
