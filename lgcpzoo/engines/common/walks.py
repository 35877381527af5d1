"""Chains kept in step so that they can stop and resume together, and their checkpoints."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.random import Generator

from lgcpzoo.engines.base import Context
from lgcpzoo.engines.draws.convergence import judge_chains, named_stats, wanted_length
from lgcpzoo.engines.draws.variables import Draws, Kept, Report, lengthened
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.engines.runtime.threads import thread_map
from lgcpzoo.jax_types import PyTree


def snapshot(record: Draws, rngs: list[Generator], **state: PyTree) -> dict[str, PyTree]:
    """A checkpoint's content, with the sampler's own `state` as plain arrays and numbers."""
    generators = [rng.bit_generator.state for rng in rngs]
    return state | {"length": record.shape[1], "record": record.arrays(), "rngs": generators}


def resume(progress: Progress, record: Draws, rngs: list[Generator]) -> dict[str, PyTree] | None:
    """Put back the draws and the generators of any earlier `snapshot`, and return its content."""
    if saved := progress.saved():
        if saved["length"] > record.shape[1]:
            record.lengthen(saved["length"])
        record.fill(saved["record"])
        for rng, state in zip(rngs, saved["rngs"], strict=True):
            rng.bit_generator.state = state
    return saved


@dataclass(frozen=True)
class Walk:
    """A sampler. All that a chain remembers is in its state, a pytree of numbers and arrays.

    Attributes:
        start: Maps a chain's number and its Generator to its first state.
        advance: Maps those, the state and a range of draws' numbers, which are negative in the
            warm-up, to the next state and a row of `stats` for each draw. It records the draws.
        stats: The type of each statistic, by name.
        chunk: The most draws in one call of `advance`.
    """

    label: str
    start: Callable[[int, np.random.Generator], PyTree]
    advance: Callable[[int, np.random.Generator, PyTree, range], tuple[PyTree, Any]]
    stats: dict[str, type]
    chunk: int = 1
    threads: int = 1

    def run(self, record: Kept, warmup: int, most: int, context: Context) -> tuple[Kept, Report]:
        """Fill a record, and lengthen it to at most `most` draws until the chains have converged.

        The diagnostics get `seconds_per_draw`, of one chain after its warm-up.
        """
        (count, draws), progress = record.shape, context.progress
        rngs, stats = context.rng.spawn(count), np.zeros((count, draws, len(self.stats)))
        chains = range(count)
        states = thread_map(lambda chain: self.start(chain, rngs[chain]), chains, self.threads)
        ends = [*range(-warmup, 0, self.chunk), *range(0, draws, self.chunk), draws]
        done, seconds = 0, np.zeros(count)
        if saved := resume(progress, record, rngs):
            states = jax.tree.unflatten(jax.tree.structure(states), saved["states"])
            done, (ends, stats, seconds) = saved["done"], saved["so_far"]

        def state() -> dict[str, PyTree]:
            so_far = ends, stats, seconds
            return snapshot(record, rngs, states=jax.tree.leaves(states), done=done, so_far=so_far)

        def run_chain(chunks: range, chain: int) -> None:
            for numbers in (range(ends[i], ends[i + 1]) for i in chunks):
                began = time.perf_counter()
                states[chain], rows = self.advance(chain, rngs[chain], states[chain], numbers)
                if numbers.start >= 0:
                    stats[chain, numbers] = rows
                    seconds[chain] += time.perf_counter() - began
                bar.update(len(numbers))

        bar = progress.bar(count * (warmup + ends[-1]), self.label)
        with bar, progress.holding_interrupts():
            bar.update(count * (warmup + ends[done]))
            while True:
                for chunks in progress.segments(done, len(ends) - 1):
                    thread_map(partial(run_chain, chunks), chains, self.threads)
                    done = chunks.stop
                    progress.save(state)
                if progress.interrupted or (draws := wanted_length(record, most)) == ends[-1]:
                    break
                record.lengthen(draws)
                ends[-1:] = [*range(ends[-1], draws, self.chunk), draws]
                stats, bar.total = lengthened(stats, draws), count * (warmup + draws)
            progress.save(state, now=True)
        record, report = judge_chains(record, named_stats(stats, self.stats), ends[done])
        report.diagnostics["seconds_per_draw"] = seconds.mean() / ends[done]
        return record, report
