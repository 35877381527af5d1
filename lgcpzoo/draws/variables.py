"""Draws of a model's variables, with their labels."""

import copy
from collections.abc import Callable
from itertools import product
from typing import Any, Self, TypeVar

import numpy as np

from lgcpzoo.arrays import Dims, shuffled_picks
from lgcpzoo.limits import require_within
from lgcpzoo.priors.sampling import KEPT_SUFFIX


def require_few_draws(count: int, numbers: int = 0) -> None:
    """Refuse more draws, of so many numbers each, than there is memory for."""
    require_within("draws", count, "The run would keep", "Ask for fewer", max(numbers / 150, 1))


class Draws:
    """All that a summary needs. A model with an intensity surface keeps more, in a `Record`.

    Attributes:
        shape: The number of chains, and of draws in each.
        variables: Each variable, with a row for each draw, chain after chain.
        unreported: The same for values that only the model's own functions read.
        priors: Each one's prior, in words.
        dims: The labelled axes of those variables that have any.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        variables: dict[str, np.ndarray],
        priors: dict[str, str],
        dims: Dims,
    ) -> None:
        self.shape, self.priors, self.dims = shape, priors, dims
        self.unreported = {n: own for n, own in variables.items() if n.endswith(KEPT_SUFFIX)}
        self.variables = {n: own for n, own in variables.items() if n not in self.unreported}

    def arrays(self) -> list[np.ndarray]:
        """All that an engine fills in."""
        return [*self.variables.values(), *self.unreported.values()]

    def fill(self, arrays: list[np.ndarray]) -> None:
        """Take over the `arrays` of like draws."""
        for own, other in zip(self.arrays(), arrays, strict=True):
            own[...] = other

    def _first(self, count: int) -> np.ndarray:
        return np.flatnonzero(np.arange(self.shape[0] * self.shape[1]) % self.shape[1] < count)

    def shortened(self, count: int) -> Self:
        """The first draws of each chain."""
        short, rows = copy.copy(self), self._first(count)
        short.shape = self.shape[0], count
        short.variables = {name: own[rows] for name, own in self.variables.items()}
        short.unreported = {name: own[rows] for name, own in self.unreported.items()}
        return short

    def axes(self, name: str) -> dict[str, list[Any]]:
        """The name and labels of each of a variable's axes."""
        lengths = self.variables[name].shape[1:]
        return self.dims.get(
            name, {f"{name}_dim_{i}": list(range(n)) for i, n in enumerate(lengths)}
        )

    def labels(self, name: str) -> list[str]:
        """The summary's row names for a variable, as ArviZ writes them."""
        axes = self.axes(name).values()
        return [f"{name}[{', '.join(map(str, at))}]" for at in product(*axes)] if axes else [name]

    def by_chain(self, array: np.ndarray) -> np.ndarray:
        """An array with a row for each draw, reshaped to (chains, draws, ...)."""
        return array.reshape(*self.shape, *array.shape[1:])

    def simulate(
        self, simulator: Callable[..., Any], count: int, rng: np.random.Generator
    ) -> list[Any]:
        """`simulator(variables, rng)` for `count` draws, each another while draws last."""
        picks = shuffled_picks(self.shape[0] * self.shape[1], count, rng)
        return [
            simulator({name: own[pick] for name, own in self.variables.items()}, rng)
            for pick in picks
        ]


Kept = TypeVar("Kept", bound=Draws)
