"""Several chains through their warm-up and their draws, in step, so that they can stop together."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.common.coordinates import Coordinates
from lgcpzoo.engines.common.target import Target
from lgcpzoo.engines.common.walks import resume, snapshot
from lgcpzoo.engines.draws.convergence import judge_chains, named_stats, wanted_length
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import NamedArrays, Report, lengthened
from lgcpzoo.engines.mcmc.placement import Advance, Placement
from lgcpzoo.engines.mcmc.transitions import Controls, first_step, trial_input
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.engines.runtime.threads import thread_map
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.jax_types import PyTree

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


# How many whole states a warm-up window keeps, over all chains, to fit coordinates to.
_SNAPSHOTS = 48


@dataclass(eq=False)
class Chains:
    """The chains' states and their shared tuning.

    Each chain has its own random numbers, so the draws do not depend on the number of cores,
    devices or processes.

    Attributes:
        advance: The compiled loop of transitions.
        stats: The type of each statistic that `advance` records, by name.
        coordinates: The coordinates, which stand for the mass matrix.
        step_size: The step size; for a Gibbs sampler, one for each block.
        duration: The mean trajectory length; for a Gibbs sampler, the sweeps in a transition.
    """

    problem: Problem
    target: Target
    advance: Advance
    stats: dict[str, type]
    coordinates: Coordinates
    states: list[Floats]
    rng: np.random.Generator
    step_size: float | Floats = 0.05
    duration: float = 1.6

    def __post_init__(self) -> None:
        self._rngs = self.rng.spawn(len(self.states))

    def sample(
        self,
        record: Record,
        schedule: Schedule,
        retune: Callable[[Chains, Stage, int], None],
        placement: Placement,
        progress: Progress,
        label: str,
    ) -> tuple[Record, Report]:
        """Warm the chains up, and then fill the record with their draws.

        The step size is adapted within each warm-up window, and `retune` is called between those
        that the schedule has at first, with the number of the one that has ended.
        """
        from blackjax.adaptation.step_size import DualAveragingAdaptationState

        window, stage, retuned, seconds = 0, None, len(schedule.windows) - 1, 0.0
        is_saved = saved_in_fallback(progress) == schedule.is_fallback
        if is_saved and (saved := resume(progress, record, self._rngs)):
            window, stage = saved["window"], Stage(**saved["stretch"])
            schedule = Schedule(**saved["schedule"])
            stage.steps = [DualAveragingAdaptationState(*step) for step in stage.steps]
            coordinates, self.step_size, self.duration = saved["tuning"]
            self.coordinates = Coordinates.from_plain(coordinates)

        def state() -> dict[str, PyTree]:
            assert stage is not None
            plain = vars(stage) | {"steps": list(map(tuple, stage.steps))}
            tuning = self.coordinates.plain(), self.step_size, self.duration
            place = {"window": window, "stretch": plain, "schedule": vars(schedule)}
            return snapshot(record, self._rngs, tuning=tuning, **place)

        # Processes must agree on where to stop, so there Ctrl-C just raises.
        progress.patient &= not placement.in_step
        if progress.checkpoint:
            progress.checkpoint.shared = placement.in_step
        chains = len(self.states)
        with progress.bar(1, label) as bar, progress.holding_interrupts():
            while True:
                lengths = [*schedule.windows, record.shape[1]]
                drawing, began = window == len(schedule.windows), time.perf_counter()
                stage = stage or self._begin(lengths[window], drawing)
                bar.total = chains * sum(lengths)
                bar.update(chains * (sum(lengths[:window]) + stage.ends[stage.done]) - bar.n)
                destination, aim = (record, 0) if drawing else (None, schedule.acceptances[0])
                run = self._runner(stage, placement, bar, destination, aim)
                for stop in stage.checks():
                    for calls in progress.segments(stage.done, stop):
                        run(calls)
                        stage.done = calls.stop
                        progress.save(state)
                    if restarts := drawing and schedule.can_retry and self._diverged(stage, stop):
                        break
                seconds = seconds + time.perf_counter() - began if drawing else 0.0
                if progress.interrupted:
                    break
                if drawing and not restarts:
                    if (length := wanted_length(record, schedule.most)) == record.shape[1]:
                        break
                    record.lengthen(length)
                    stage.lengthen(length, self.problem.batch)
                    continue
                self.states = list(self.coordinates.state(np.array(stage.positions)))
                if restarts:
                    schedule.raise_acceptance()
                else:
                    logs = [step.log_step_size_avg for step in stage.steps]
                    self.step_size = np.exp(np.median(logs, axis=0))
                    if window < retuned:
                        retune(self, stage, window)
                    window += 1
                stage = None
            progress.save(state, now=True)

        self.states = list(self.coordinates.state(np.array(stage.positions)))
        stats = named_stats(stage.stats, self.stats)
        record, report = judge_chains(record, stats, stage.ends[stage.done] if drawing else 0)
        report.diagnostics.update(sampling_seconds=seconds, target_accept=schedule.acceptances[0])
        return record, report

    def trial(self, placement: Placement, length: float) -> NamedArrays:
        """The statistics of a few transitions of one short step. They change no chain."""
        group, position = placement.groups[0], self.coordinates.position(np.array(self.states))[0]
        call = placement.bind(self.advance, self.target, self.coordinates)
        inputs = [trial_input(position, self.step_size, length)] * len(group)
        return named_stats(call(group, self.problem.batch, inputs)[0][2]["stats"], self.stats)

    def _diverged(self, stage: Stage, calls: int) -> bool:
        """Whether any transition diverged in a stage's first calls."""
        diverging = named_stats(stage.stats, self.stats)["diverging"]
        return bool(diverging[:, : stage.ends[calls]].any())

    def _begin(self, count: int, drawing: bool) -> Stage:
        chains, size, batch = len(self.states), len(self.states[0]), self.problem.batch
        wanted = 1 if drawing else max(min(_SNAPSHOTS, 2**24 // size) // chains, 1)
        marks = np.linspace(count, count // 3, wanted, endpoint=False).round().astype(int)
        marks = np.unique(marks[marks > 0])
        ends = np.union1d(np.arange(0, count, batch), marks).tolist()
        positions = list(self.coordinates.position(np.array(self.states)))
        steps = [first_step(self.step_size)] * chains
        parameters, forces = np.zeros((2, chains, count, self.problem.size))
        stats = np.zeros((chains, count, len(self.stats)))
        snapshots = np.zeros((chains, len(marks), size))
        return Stage(
            ends, marks.tolist(), 0, positions, steps, parameters, forces, stats, snapshots
        )

    def _runner(
        self, stage: Stage, placement: Placement, bar: Any, record: Record | None, aim: float
    ) -> Callable[[range], None]:
        """The function that makes some of a stage's calls, in all chains.

        Without a record the stage is a warm-up window, and `aim` is its target acceptance rate.
        """
        call = placement.bind(self.advance, self.target, self.coordinates)
        fixed = np.float64(self.duration), np.float64(aim), np.bool_(record is None)

        def advance(group: list[int], count: int, keys: dict[int, np.ndarray]) -> dict[int, PyTree]:
            controls = {chain: Controls(stage.steps[chain], *fixed) for chain in group}
            inputs = [(controls[chain], stage.positions[chain], keys[chain]) for chain in group]
            return dict(zip(group, call(group, count, inputs), strict=True))

        def store(results: dict[int, PyTree], first: int, last: int) -> None:
            for chain, (position, step, records) in results.items():
                stage.positions[chain], stage.steps[chain] = position, step
                records = jax.tree.map(lambda rows: rows[: last - first], records)
                stage.parameters[chain, first:last] = records["parameters"]
                stage.forces[chain, first:last] = records["forces"]
                stage.stats[chain, first:last] = records["stats"]
                if last in stage.marks:
                    mark = stage.marks.index(last)
                    stage.snapshots[chain, mark] = self.coordinates.state(position)
                if record:
                    numbers = chain * record.shape[1] + np.arange(first, last)
                    record.add(numbers, records["parameters"], records["values"])
                bar.update(last - first)

        def keys_of(chains: Sequence[int]) -> dict[int, np.ndarray]:
            rngs = self._rngs
            return {chain: rngs[chain].integers(2**32, size=2, dtype=np.uint32) for chain in chains}

        def run_group(group: list[int], spans: list[tuple[int, int]]) -> None:
            for first, last in spans:
                store(advance(group, last - first, keys_of(group)), first, last)

        def run_in_step(first: int, last: int) -> None:
            keys = keys_of(range(len(self.states)))
            parts = thread_map(lambda group: advance(group, last - first, keys), groups, threads)
            results = {chain: result for part in parts for chain, result in part.items()}
            store(placement.exchange(results), first, last)

        def run(calls: range) -> None:
            spans = [(stage.ends[i], stage.ends[i + 1]) for i in calls]
            if placement.in_step:
                for first, last in spans:
                    run_in_step(first, last)
            else:
                thread_map(lambda group: run_group(group, spans), groups, threads)

        # Compile here, and not once in every thread.
        groups, threads = placement.groups, placement.threads
        advance(groups[0], 0, dict.fromkeys(groups[0], np.zeros(2, dtype=np.uint32)))
        return run
