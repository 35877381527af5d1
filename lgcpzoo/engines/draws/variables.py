"""Draws of a model's variables, with their labels, and what an engine says about its run."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Dims, Ints, shuffled_picks
from lgcpzoo.blocks.priors.sampling import KEPT_SUFFIX
from lgcpzoo.jax_types import PyTree
from lgcpzoo.limits import require_within

NamedArrays = dict[str, np.ndarray]
Kept = TypeVar("Kept", bound="Draws")
Result = TypeVar("Result")


def require_few_draws(count: int, numbers: int = 0) -> None:
    """Refuse more draws, of so many numbers each, than there is memory for."""
    require_within("draws", count, "The run would keep", "Ask for fewer", max(numbers / 150, 1))


def take_rows(arrays: NamedArrays, rows: Ints) -> NamedArrays:
    """The same rows of each of some named arrays."""
    return {name: array[rows] for name, array in arrays.items()}


def lengthened(by_chain: np.ndarray, count: int) -> np.ndarray:
    """An array of shape (chains, draws, ...), filled out with zeros to `count` draws."""
    widths = [(0, 0), (0, count - by_chain.shape[1]), *[(0, 0)] * (by_chain.ndim - 2)]
    return np.pad(by_chain, widths)


class Draws:
    """All that a summary needs. A model with an intensity surface keeps more, in a `Record`.

    Attributes:
        shape: The number of chains, and of draws in each.
        variables: Each variable, with a row for each draw, chain after chain.
        unreported: The draws of values that only the model's own functions read.
        priors: Each variable's prior, in words.
        dims: The labelled axes of those variables that have any.
    """

    def __init__(
        self, shape: tuple[int, int], variables: NamedArrays, priors: dict[str, str], dims: Dims
    ) -> None:
        self.shape, self.priors, self.dims = shape, priors, dims
        self.variables = dict(variables)
        hidden = [name for name in variables if name.endswith(KEPT_SUFFIX)]
        self.unreported = {name: self.variables.pop(name) for name in hidden}

    def arrays(self) -> list[np.ndarray]:
        """Every array that an engine fills in, in the order that a checkpoint keeps."""
        return [*self.variables.values(), *self.unreported.values()]

    def fill(self, arrays: list[np.ndarray]) -> None:
        """Copy in the `arrays` of other draws with the same shapes, such as a checkpoint's."""
        for array, source in zip(self.arrays(), arrays, strict=True):
            array[...] = source

    def _first(self, count: int) -> np.ndarray:
        return np.flatnonzero(np.arange(self.shape[0] * self.shape[1]) % self.shape[1] < count)

    def shortened(self, count: int) -> Self:
        """The first draws of each chain."""
        short, rows = copy.copy(self), self._first(count)
        short.shape = self.shape[0], count
        short.variables = take_rows(self.variables, rows)
        short.unreported = take_rows(self.unreported, rows)
        return short

    def lengthen(self, count: int) -> None:
        """Make room for `count` draws in each chain, after those that it has."""
        self.variables = self._widened(self.variables, count)
        self.unreported = self._widened(self.unreported, count)
        self.shape = self.shape[0], count

    def _widened(self, arrays: NamedArrays, count: int) -> NamedArrays:
        return {
            name: lengthened(self.by_chain(array), count).reshape(
                self.shape[0] * count, *array.shape[1:]
            )
            for name, array in arrays.items()
        }

    def axes(self, name: str) -> dict[str, list[Any]]:
        """The name and labels of each of a variable's axes."""
        lengths = self.variables[name].shape[1:]
        numbered = {f"{name}_dim_{i}": list(range(length)) for i, length in enumerate(lengths)}
        return self.dims.get(name, numbered)

    def labels(self, name: str) -> list[str]:
        """The summary's row names for a variable, as ArviZ writes them."""
        axes = self.axes(name).values()
        return [f"{name}[{', '.join(map(str, at))}]" for at in product(*axes)] if axes else [name]

    def by_chain(self, array: np.ndarray) -> np.ndarray:
        """An array with a row for each draw, reshaped to (chains, draws, ...)."""
        return array.reshape(*self.shape, *array.shape[1:])

    def simulate(
        self, simulator: Callable[..., Result], count: int, rng: np.random.Generator
    ) -> list[Result]:
        """Call `simulator(variables, rng)` for `count` draws, repeating none until all are used."""
        picks = shuffled_picks(self.shape[0] * self.shape[1], count, rng)
        return [simulator(take_rows(self.variables, pick), rng) for pick in picks]


@dataclass
class Report:
    """What an engine says about its run.

    Attributes:
        diagnostics: Figures about the run as a whole.
        problems: Why the result should not be trusted, each with its remedy.
        cautions: Known errors of the approximation that apply to this fit.
        notes: Lesser errors of the approximation, for which `auto` tries no other engine.
        sample_stats: The sampler's statistics, each of shape (chains, draws).
        moments: The mean and sd of each variable, where they are known better than from draws.
        table: Further columns for the summary.
        warm: Where the engine ended, as plain arrays in tuples, to start it again on similar data.
    """

    diagnostics: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    moments: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    table: pd.DataFrame | None = None
    warm: PyTree = None
    notes: list[str] = field(default_factory=list)
