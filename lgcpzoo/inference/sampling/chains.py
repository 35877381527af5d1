"""Several chains, each advanced in a thread of its own."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState

from lgcpzoo.inference.coordinates import Coordinates
from lgcpzoo.inference.program import Problem
from lgcpzoo.inference.recording import Record
from lgcpzoo.inference.sampling.transitions import Tuning
from lgcpzoo.inference.target import Floats, Target
from lgcpzoo.inference.threads import thread_map

# How many whole states a stretch of warm-up keeps, over all chains, to fit coordinates to.
_SNAPSHOTS = 48


class Stretch(NamedTuple):
    """What a stretch of transitions leaves; arrays begin with (chains, transitions)."""

    parameters: Floats
    stats: Floats
    snapshots: Floats


class Chains:
    """The chains' states and their shared tuning. Each chain has its own random numbers, so
    the draws do not depend on the number of cores."""

    def __init__(
        self,
        problem: Problem,
        target: Target,
        advance: Callable[..., Any],
        coordinates: Coordinates,
        states: list[Floats],
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.target, self._advance = problem, target, advance
        self.coordinates, self.states = coordinates, states
        self.step_size: Any = 0.05
        self.duration = 1.5
        self._rngs = rng.spawn(len(states))
        self._stop = threading.Event()

    def run(
        self, count: int, bar: Any, *, acceptance: float | None = None, record: Record | None = None
    ) -> Stretch:
        """Advance all chains; with `acceptance`, adapt the step size to that rate."""
        log_step = np.log(self.step_size)
        step = DualAveragingAdaptationState(log_step, log_step, np.int64(1), 0 * log_step, log_step)
        adapting = np.bool_(acceptance is not None)
        tuning = Tuning(step, np.float64(self.duration), np.float64(acceptance or 0), adapting)
        shared = jax.device_put((self.target, self.coordinates))

        def call(count: int, tuning: Tuning, position: Floats, key: Any) -> Any:
            room = self.problem.batch
            result = self._advance(room, count, *shared, tuning, position, key)
            return jax.tree.map(np.asarray, result)

        # Compile here, and not once in every thread.
        call(0, tuning, self.states[0], np.zeros(2, dtype=np.uint32))
        results = thread_map(
            lambda chain: self._run_one(chain, call, tuning, count, bar, record),
            range(len(self.states)),
            most=self.problem.threads(len(self.states)),
            on_error=self._stop.set,
        )
        parameters, stats, snapshots, log_steps = zip(*results, strict=True)
        if adapting:
            self.step_size = np.exp(np.median(log_steps, axis=0))
        return Stretch(np.array(parameters), np.array(stats), np.concatenate(snapshots))

    def _run_one(
        self, chain: int, call: Any, tuning: Tuning, count: int, bar: Any, record: Record | None
    ) -> tuple[Any, ...]:
        position = self.coordinates.position(self.states[chain])
        wanted = max(min(_SNAPSHOTS, 2**24 // len(position)) // len(self.states), 1)
        marks = np.linspace(count, count // 3, wanted, endpoint=False).round().astype(int)
        marks = marks[:1] if record else marks
        ends = np.union1d(
            np.arange(self.problem.batch, count, self.problem.batch), marks[marks > 0]
        )
        parameters, stats, snapshots = [], [], []
        for first, last in zip([0, *ends], ends, strict=False):
            if self._stop.is_set():
                return ()
            size = int(last - first)
            key = self._rngs[chain].integers(2**32, size=2, dtype=np.uint32)
            position, step, records = call(size, tuning, position, key)
            tuning = tuning._replace(step=step)
            parameters.append(records["parameters"][:size])
            stats.append(records["stats"][:size])
            if last in marks:
                snapshots.append(self.coordinates.state(position))
            if record:
                values = [value[:size] for value in records["values"]]
                record.add(chain * count + np.arange(first, last), parameters[-1], values)
            bar.update(size)
        self.states[chain] = snapshots[-1]
        log_step = tuning.step.log_step_size_avg
        return np.concatenate(parameters), np.concatenate(stats), snapshots, log_step
