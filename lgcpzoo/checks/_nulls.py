"""The null models of the covariate test. Each simulates patterns as counts in a window's pieces."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats
from lgcpzoo.checks._classical import (
    cluster_excess,
    cluster_parameters,
    core_excess,
    core_radius,
    resolving_cell,
)
from lgcpzoo.checks._trend import Trend
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.quadrature import Quadrature
from lgcpzoo.geometry.tiling import Tiling
from lgcpzoo.simulate._cox import Embedding
from lgcpzoo.simulate._gibbs import LIFETIMES, survivors

# Maps a number of patterns and a generator to their counts and their free areas, by piece.
Simulator = Callable[[int, np.random.Generator], tuple[np.ndarray, Floats]]


class PoissonNull:
    """Independent points.

    Attributes:
        parameters: Those of the interaction, under the reduced model.
        cell: The side of squares that resolve the interaction.
        excess: For `Trend.covariance`, under the full model.
    """

    def __init__(self, pattern: PointPattern) -> None:
        self.parameters: dict[str, float] = {}
        self.cell = pattern.window.size / 64
        self.excess: Callable[[Floats], Floats] | None = None

    def free_areas(self, pieces: Quadrature, xy: Floats) -> Floats:
        """The area of each piece where a further point could lie."""
        return pieces.areas

    def simulator(self, pieces: Quadrature, expected: Floats) -> Simulator:
        """For the trend that has these integrals over the pieces."""
        return lambda count, rng: (rng.poisson(expected, (count, len(pieces))), pieces.areas)


class ClusterNull(PoissonNull):
    """An LGCP with an exponential covariance."""

    def __init__(self, pattern: PointPattern, reduced: Trend, full: Trend) -> None:
        self.parameters, under_full = (
            cluster_parameters(pattern, trend.at_points(trend.fit(trend.pieces.areas)))
            for trend in (reduced, full)
        )
        self.cell = resolving_cell(
            pattern.window, min(self.parameters["range"], under_full["range"]) / 2
        )
        self.excess = cluster_excess(under_full)

    def simulator(self, pieces: Quadrature, expected: Floats) -> Simulator:
        tiling = Tiling.squares(pieces.window.bounds, self.cell)
        sigma = self.parameters["sigma"]
        embedding = Embedding(tiling, self.parameters["range"], sigma, 0.5)
        tiles = tiling.locate(pieces.xy)

        def simulate(count: int, rng: np.random.Generator) -> tuple[np.ndarray, Floats]:
            fields = embedding.sample(count, rng).reshape(count, -1).take(tiles, axis=1)
            return rng.poisson(expected * np.exp(fields - sigma**2 / 2)), pieces.areas

        return simulate


class HardCoreNull(PoissonNull):
    """A hard-core process within the window. A piece is free if its node is."""

    def __init__(self, pattern: PointPattern, radius: float | None) -> None:
        self._radius = core_radius(pattern, radius)
        self.parameters = {"radius": self._radius}
        self.cell = resolving_cell(pattern.window, self._radius / 4)
        self.excess = core_excess(self._radius, self.cell)

    def free_areas(self, pieces: Quadrature, xy: Floats) -> Floats:
        nearest, _ = KDTree(xy).query(pieces.xy, distance_upper_bound=self._radius)
        return pieces.areas * np.isinf(nearest)

    def simulator(self, pieces: Quadrature, expected: Floats) -> Simulator:
        def one(rng: np.random.Generator) -> Floats:
            xy = rng.permutation(pieces.scatter(rng.poisson(LIFETIMES * expected), rng))
            return xy[survivors(xy, 0, self._radius, LIFETIMES, rng)]

        def simulate(count: int, rng: np.random.Generator) -> tuple[np.ndarray, Floats]:
            patterns = [one(rng) for _ in range(count)]
            counts = [np.bincount(pieces.locate(xy), minlength=len(pieces)) for xy in patterns]
            return np.array(counts), np.array([self.free_areas(pieces, xy) for xy in patterns])

        return simulate
