"""The null models of the covariate test. Each simulates patterns as counts in a window's pieces."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats
from lgcpzoo.checks import _classical
from lgcpzoo.checks._trend import Trend
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.simulate._cox import Embedding
from lgcpzoo.simulate._regular import LIFETIMES, survivors

# Maps a number of patterns and a generator to their counts and their free areas, by piece.
Simulator = Callable[[int, np.random.Generator], tuple[np.ndarray, Floats]]


class PoissonNull:
    """The null model of independent points.

    Attributes:
        parameters: The interaction's parameters, fitted under the reduced model.
        cell: The side of squares that resolve the interaction.
        excess: The pair term that `Trend.covariance` takes, fitted under the full model.
    """

    def __init__(self, pattern: PointPattern) -> None:
        self.parameters: dict[str, float] = {}
        self.cell = pattern.window.size / 64
        self.excess: Callable[[Floats], Floats] | None = None

    def free_areas(self, pieces: Quadrature, xy: Floats) -> Floats:
        """The area of each piece where a further point could lie."""
        return pieces.areas

    def simulator(self, pieces: Quadrature, expected: Floats) -> Simulator:
        """A simulator of the null model, whose trend has the integrals `expected` by piece."""
        return lambda count, rng: (rng.poisson(expected, (count, len(pieces))), pieces.areas)


class ClusterNull(PoissonNull):
    """An LGCP with an exponential covariance."""

    def __init__(self, pattern: PointPattern, reduced: Trend, full: Trend) -> None:
        self.parameters, under_full = (
            _classical.cluster_parameters(pattern, trend.at_points(trend.fit(trend.pieces.areas)))
            for trend in (reduced, full)
        )
        shortest = min(self.parameters["range"], under_full["range"])
        self.cell = _classical.resolving_cell(pattern.window, shortest / 2)
        self.excess = _classical.cluster_excess(under_full)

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
        self._radius = _classical.core_radius(pattern, radius)
        self.parameters = {"radius": self._radius}
        self.cell = _classical.resolving_cell(pattern.window, self._radius / 4)
        self.excess = _classical.core_excess(self._radius, self.cell)

    def free_areas(self, pieces: Quadrature, xy: Floats) -> Floats:
        nearest, _ = KDTree(xy).query(pieces.xy, distance_upper_bound=self._radius)
        return pieces.areas * np.isinf(nearest)

    def simulator(self, pieces: Quadrature, expected: Floats) -> Simulator:
        def draw_pattern(rng: np.random.Generator) -> Floats:
            xy = rng.permutation(pieces.scatter(rng.poisson(LIFETIMES * expected), rng))
            return xy[survivors(xy, 0, self._radius, LIFETIMES, rng)]

        def simulate(count: int, rng: np.random.Generator) -> tuple[np.ndarray, Floats]:
            patterns = [draw_pattern(rng) for _ in range(count)]
            counts = [np.bincount(pieces.locate(xy), minlength=len(pieces)) for xy in patterns]
            return np.array(counts), np.array([self.free_areas(pieces, xy) for xy in patterns])

        return simulate
