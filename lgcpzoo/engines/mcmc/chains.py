"""Several chains through their warm-up and their draws, in step, so that they can stop together."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState

from lgcpzoo.arrays import Floats
from lgcpzoo.draws.convergence import judge_chains
from lgcpzoo.draws.record import Record
from lgcpzoo.draws.report import Report
from lgcpzoo.engines.common.coordinates import Coordinates
from lgcpzoo.engines.common.resuming import resume, snapshot
from lgcpzoo.engines.common.target import Target
from lgcpzoo.engines.mcmc.placement import Advance, Placement
from lgcpzoo.engines.mcmc.transitions import Controls
from lgcpzoo.jax_types import PyTree
from lgcpzoo.runtime.progress import Progress
from lgcpzoo.runtime.threads import thread_map
from lgcpzoo.tracing.problem import Problem

# How many whole states a stretch of warm-up keeps, over all chains, to fit coordinates to.
_SNAPSHOTS = 48


@dataclass
class Stretch:
    """Transitions with one tuning: a window of the warm-up, or the draws. Chains come first.

    Attributes:
        ends: Where each compiled call ends, from 0. `done` of the calls have been made.
        marks: The ends at which whole states are kept, in `snapshots`.
    """

    ends: list[int]
    marks: list[int]
    done: int
    positions: list[Floats]
    steps: list[DualAveragingAdaptationState]
    parameters: Floats
    stats: Floats
    snapshots: Floats

    @property
    def states(self) -> Floats:
        """The snapshots of all chains."""
        return np.concatenate(self.snapshots)


class Chains:
    """The chains' states and their shared tuning. Each chain has its own random numbers, so
    the draws do not depend on the number of cores, devices or processes."""

    def __init__(
        self,
        problem: Problem,
        target: Target,
        advance: Advance,
        stats: Mapping[str, type],
        coordinates: Coordinates,
        states: list[Floats],
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.target, self._advance, self._stats = problem, target, advance, stats
        self.coordinates, self.states = coordinates, states
        self.step_size: Any = 0.05
        self.duration = 1.5
        self._rngs = rng.spawn(len(states))

    def sample(
        self,
        record: Record,
        windows: Sequence[int],
        acceptance: float,
        retune: Callable[["Chains", Stretch], None],
        placement: Placement,
        progress: Progress,
        label: str,
    ) -> tuple[Record, Report]:
        """Adapt the step size in windows of these lengths, with `retune` between them, and draw."""
        lengths, first, stretch = [*windows, record.shape[1]], 0, None
        if saved := resume(progress, record, self._rngs):
            first, stretch = saved["window"], Stretch(**saved["stretch"])
            stretch.steps = [DualAveragingAdaptationState(*step) for step in stretch.steps]
            coordinates, self.step_size, self.duration = saved["tuning"]
            self.coordinates = Coordinates.from_plain(coordinates)

        def state() -> dict[str, PyTree]:
            assert stretch is not None
            plain = vars(stretch) | {"steps": list(map(tuple, stretch.steps))}
            tuning = self.coordinates.plain(), self.step_size, self.duration
            return snapshot(record, self._rngs, window=window, stretch=plain, tuning=tuning)

        # Processes must agree on where to stop, so there Ctrl-C just raises.
        progress.patient &= not placement.in_step
        if progress.checkpoint:
            progress.checkpoint.shared = placement.in_step
        with (
            progress.bar(len(self.states) * sum(lengths), label) as bar,
            progress.holding_interrupts(),
        ):
            for window in range(first, len(lengths)):
                drawing, began = window == len(windows), time.perf_counter()
                stretch = stretch or self._begin(lengths[window], drawing)
                bar.update(
                    len(self.states) * (sum(lengths[:window]) + stretch.ends[stretch.done]) - bar.n
                )
                run = self._runner(
                    stretch, placement, bar, *((record, 0) if drawing else (None, acceptance))
                )
                for calls in progress.segments(stretch.done, len(stretch.ends) - 1):
                    run(calls)
                    stretch.done = calls.stop
                    progress.save(state)
                if drawing or progress.interrupted:
                    break
                logs = [step.log_step_size_avg for step in stretch.steps]
                self.step_size = np.exp(np.median(logs, axis=0))
                self.states = list(stretch.snapshots[:, -1])
                if window < len(windows) - 1:
                    retune(self, stretch)
                stretch = None
            seconds = time.perf_counter() - began
            progress.save(state, now=True)

        assert stretch is not None
        self.states = [self.coordinates.state(position) for position in stretch.positions]
        kinds = enumerate(self._stats.items())
        stats: dict[str, np.ndarray] = {
            name: stretch.stats[..., i].astype(kind) for i, (name, kind) in kinds
        }
        record, report = judge_chains(record, stats, drawing * stretch.ends[stretch.done])
        report.diagnostics["sampling_seconds"] = seconds
        return record, report

    def _begin(self, count: int, drawing: bool) -> Stretch:
        chains, size, batch = len(self.states), len(self.states[0]), self.problem.batch
        wanted = 1 if drawing else max(min(_SNAPSHOTS, 2**24 // size) // chains, 1)
        marks = np.linspace(count, count // 3, wanted, endpoint=False).round().astype(int)
        marks = np.unique(marks[marks > 0])
        log_step = np.log(self.step_size)
        step = DualAveragingAdaptationState(log_step, log_step, np.int64(1), 0 * log_step, log_step)
        return Stretch(
            np.union1d(np.arange(0, count, batch), marks).tolist(),
            marks.tolist(),
            0,
            [self.coordinates.position(state) for state in self.states],
            [jax.tree.map(np.asarray, step)] * chains,
            np.zeros((chains, count, self.problem.size)),
            np.zeros((chains, count, len(self._stats))),
            np.zeros((chains, len(marks), size)),
        )

    def _runner(
        self, stretch: Stretch, placement: Placement, bar: Any, record: Record | None, aim: float
    ) -> Callable[[range], None]:
        """The function that makes some of a stretch's calls, in all chains."""
        call = placement.bind(self._advance, self.target, self.coordinates)
        fixed = np.float64(self.duration), np.float64(aim), np.bool_(record is None)

        def advance(group: list[int], count: int, keys: Any) -> dict[int, Any]:
            inputs = [
                (Controls(stretch.steps[n], *fixed), stretch.positions[n], keys[n]) for n in group
            ]
            return dict(zip(group, call(group, count, inputs), strict=True))

        def take(results: dict[int, Any], first: int, last: int) -> None:
            for chain, (position, step, records) in results.items():
                stretch.positions[chain], stretch.steps[chain] = position, step
                records = jax.tree.map(lambda rows: rows[: last - first], records)
                stretch.parameters[chain, first:last] = records["parameters"]
                stretch.stats[chain, first:last] = records["stats"]
                if last in stretch.marks:
                    stretch.snapshots[chain, stretch.marks.index(last)] = self.coordinates.state(
                        position
                    )
                if record:
                    numbers = chain * record.shape[1] + np.arange(first, last)
                    record.add(numbers, records["parameters"], records["values"])
                bar.update(last - first)

        def keys_of(chains: Sequence[int]) -> dict[int, Any]:
            return {n: self._rngs[n].integers(2**32, size=2, dtype=np.uint32) for n in chains}

        def alone(group: list[int], spans: list[tuple[int, int]]) -> None:
            for first, last in spans:
                take(advance(group, last - first, keys_of(group)), first, last)

        def together(first: int, last: int) -> None:
            keys = keys_of(range(len(self.states)))
            parts = thread_map(
                lambda own: advance(own, last - first, keys), groups, placement.threads
            )
            take(
                placement.exchange({n: own for part in parts for n, own in part.items()}),
                first,
                last,
            )

        def run(calls: range) -> None:
            spans = [(stretch.ends[i], stretch.ends[i + 1]) for i in calls]
            if placement.in_step:
                for span in spans:
                    together(*span)
            else:
                thread_map(lambda group: alone(group, spans), groups, placement.threads)

        # Compile here, and not once in every thread.
        groups = placement.groups
        advance(groups[0], 0, np.zeros((len(self.states), 2), dtype=np.uint32))
        return run
