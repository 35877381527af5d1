"""A Matérn type III process with known parameters.

Points of a Poisson process are born at uniform times from 0 to 1. Each is deleted, with some
probability, by each earlier point that survived. Nothing acts from outside the window.
Equation numbers are those of Alie, Stephens and Schmidt, Appendix D.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.domains.grids.grid import require_few_cells
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.loops import compiled_loop
from lgcpzoo.simulate import poisson
from lgcpzoo.simulate._poisson import Seed, generator

_MAX_PAIRS = 1e8


def close_pairs(first: Floats, second: KDTree, reach: float) -> tuple[Ints, Ints, Floats]:
    """The rows and the distances of all pairs that are closer than `reach`."""
    pairs = KDTree(first).sparse_distance_matrix(second, reach, output_type="ndarray")
    pairs = pairs[pairs["v"] < reach]
    return pairs["i"], pairs["j"], pairs["v"]


@compiled_loop()
def _survivors(count: int, earlier: Ints, later: Ints) -> np.ndarray:
    """Whether each point survives.

    `earlier` and `later` list the pairs in which the one would delete the other, if it survived
    itself. They are ordered by the earlier point.
    """
    alive = np.ones(count, dtype=np.bool_)
    for k in range(len(earlier)):
        if alive[earlier[k]]:
            alive[later[k]] = False
    return alive


def _times(pattern: PointPattern) -> Floats:
    instance("pattern", pattern, PointPattern)
    if "time" not in pattern.marks or not pattern.marks["time"].between(0, 1).all():
        raise InputError("The pattern needs the mark 'time', each point's birth time from 0 to 1.")
    return pattern.marks["time"].to_numpy(dtype=float)


@dataclass(frozen=True, kw_only=True)
class Matern3Process:
    """The process of `matern3`, with given parameters. Its patterns have the mark `time`.

    Attributes:
        intensity: The intensity of the Poisson process before thinning.
        radius: The distance within which a point can delete a later one.
        probability: The chance of deletion: 1 for a hard core, a number, or a function of distance.
    """

    intensity: float
    radius: float
    probability: float | Callable[[Floats], Floats] = 1.0

    def __post_init__(self) -> None:
        positive("intensity", self.intensity)
        self._kernel(np.linspace(0, positive("radius", self.radius), 9))

    def _kernel(self, gaps: Floats) -> Floats:
        """The probability that a point deletes a later one, at each of these distances."""
        chance = self.probability(gaps) if callable(self.probability) else self.probability
        if not np.all((np.asarray(chance) >= 0) & (np.asarray(chance) <= 1)):
            raise InputError("probability must lie from 0 to 1.")
        return np.broadcast_to(np.asarray(chance, dtype=float), gaps.shape)

    def _candidates(self, window: Window, rng: np.random.Generator) -> PointPattern:
        """The Poisson process, in the order of its birth times."""
        instance("window", window, Window)
        pairs = self.intensity**2 * window.area * min(math.pi * self.radius**2, window.area)
        if pairs > _MAX_PAIRS:
            raise InputError(
                f"That intensity and radius give {pairs:.2g} close pairs, and the limit is "
                f"{_MAX_PAIRS:.0g}. Check the units."
            )
        xy = poisson(window, self.intensity, seed=rng).xy
        return PointPattern(xy, window, {"time": np.sort(rng.random(len(xy)))})

    def _spared(self, points: PointPattern, observed: PointPattern) -> Floats:
        """For each point, the probability that no observed one deletes it: 1 - h."""
        rows, neighbours, gaps = close_pairs(points.xy, KDTree(observed.xy), self.radius)
        chances = self._kernel(gaps) * (_times(observed)[neighbours] < _times(points)[rows])
        spared = np.ones(len(points))
        np.multiply.at(spared, rows, 1 - chances)
        return spared

    def realise(self, window: Window, *, seed: Seed) -> tuple[PointPattern, PointPattern]:
        """The observed and the thinned points of one realisation."""
        rng = generator(seed)
        points = self._candidates(window, rng)
        earlier, later, gaps = close_pairs(points.xy, KDTree(points.xy), self.radius)
        acting = np.flatnonzero((earlier < later) & (rng.random(len(gaps)) < self._kernel(gaps)))
        acting = acting[np.argsort(earlier[acting])]
        alive = _survivors(len(points), earlier[acting], later[acting])
        return points[alive], points[~alive]

    def simulate(self, window: Window, *, seed: Seed) -> PointPattern:
        """The observed points of one realisation."""
        return self.realise(window, seed=seed)[0]

    def draw_thinned(self, observed: PointPattern, *, seed: Seed) -> PointPattern:
        """The thinned points given the observed: exactly, as the Poisson process of equation 31."""
        _times(observed)
        rng = generator(seed)
        points = self._candidates(observed.window, rng)
        return points[rng.random(len(points)) >= self._spared(points, observed)]

    def _log_scatter(self, pattern: PointPattern, chances: Floats) -> float:
        """The log of the product of intensity times chance over the points, divided by n!."""
        with np.errstate(divide="ignore"):
            return float(np.log(self.intensity * chances).sum() - math.lgamma(len(pattern) + 1))

    def log_joint_density(self, observed: PointPattern, thinned: PointPattern) -> float:
        """The density of both sets of points with their times: equation 29."""
        kept = self._log_scatter(observed, self._spared(observed, observed))
        deleted = self._log_scatter(thinned, 1 - self._spared(thinned, observed))
        return kept + deleted - self.intensity * observed.window.area

    def log_density(self, observed: PointPattern, *, step: float | None = None) -> float:
        """The density of the observed points with their times: equation 30.

        Args:
            step: The side of the cells of its integral over space. The default is `radius / 16`.
        """
        times, window = _times(observed), observed.window
        step = min(self.radius, window.size) / 16 if step is None else positive("step", step)
        require_few_cells(window, "step", step)
        quadrature = Quadrature.over(window, Tiling.squares(window.bounds, step))
        node, point, gaps = close_pairs(quadrature.xy, KDTree(observed.xy), self.radius)
        order = np.lexsort([times[point], node])
        node, point, chances = node[order], point[order], self._kernel(gaps)[order]
        # Each point shades, for the rest of time, a share of what the earlier ones left open.
        rank = np.arange(len(node)) - np.searchsorted(node, node)
        unshaded = quadrature.areas.copy()
        shaded = 0.0
        for rows in (rank == k for k in range(rank.max(initial=-1) + 1)):
            shaded += unshaded[node[rows]] * chances[rows] @ (1 - times[point[rows]])
            unshaded[node[rows]] *= 1 - chances[rows]
        kept = self._log_scatter(observed, self._spared(observed, observed))
        return kept - self.intensity * (window.area - shaded)
