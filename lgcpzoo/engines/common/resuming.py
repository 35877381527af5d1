"""What every sampler keeps in a checkpoint: its draws so far, and its random generators."""

from numpy.random import Generator

from lgcpzoo.engines.draws.variables import Draws
from lgcpzoo.engines.runtime.progress import Progress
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
