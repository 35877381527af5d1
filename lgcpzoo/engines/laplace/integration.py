"""Draws of the hyperparameters from few evaluations of their marginal posterior.

In coordinates z that whiten the curvature at the mode, a Gaussian's log density falls by
|z|^2 / 2. We interpolate the log of the ratio of the true fall to that one. It is zero for a
Gaussian, small for most posteriors, and is kept within the values seen, so the
interpolated density is always proper. Evaluations are added where there is mass but no
evaluation nearby, until they no longer change the distribution of any hyperparameter.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from scipy.special import softmax

from lgcpzoo.arrays import Floats, Ints, resample
from lgcpzoo.engines.laplace.marginal import Conditional, Marginal, NoModeError
from lgcpzoo.engines.laplace.optimum import Peak, shares_of

_MAX_ROUNDS = 6
_GRADIENT_STEP = 0.02
_GOOD_ERROR = 0.035
# A hyperparameter with a larger sd than this is left to its prior, and its error counts for less.
# Among several others it may trade off along a curved ridge, which this interpolant cannot follow.
_WIDE = 0.5
# An integration point with a smaller share of the draws leaves them to its neighbours.
_LEAST_SHARE = 0.02
_DEGREES_OF_FREEDOM = 4
# An `Integral` with a greater `excess` did not lie around the highest peak.
MAX_EXCESS = 0.5
# An `Integral` with a greater `error` cannot be used.
MAX_ERROR = 0.1
# Nor can one with a greater `spread`.
MAX_SPREAD = 0.5
# The error allowed in the latent mode at an integration point, in standard deviations.
TOLERANCE = 4e-3


class Integral(NamedTuple):
    """Draws of the hyperparameters, and the evaluations that they rest on.

    Attributes:
        draws: The hyperparameters, with a row for each draw.
        conditionals: The Laplace approximation at each integration point.
        nearest: For each draw, the number of the nearest integration point.
        error: The most that the last round changed any hyperparameter's distribution function.
        excess: How far the log density at any evaluation rose above that at the mode.
        tilt: How far the correction of Laplace's method moves any hyperparameter, in its sd or in
            steps of 0.2 if those are longer.
        gain: That correction of the log density, for rows of hyperparameters.
        is_settled: False if the posterior is too far from Gaussian for these draws.
        spread: Where that is checked, the sd among draws of the error in their log density.
        is_sample: Whether the points are themselves draws, and lie around no peak. The `error`
            is then that of their law, in sd for each hyperparameter.
        failure: Why such a sample cannot be trusted, if it cannot.
    """

    draws: Floats
    conditionals: list[Conditional]
    nearest: Ints
    error: float = 0.0
    excess: float = 0.0
    tilt: float = 0.0
    gain: Callable[[Floats], Floats] = lambda hyper: np.zeros(len(hyper))
    is_settled: bool = True
    spread: float = 0.0
    is_sample: bool = False
    failure: str = ""


class Gain(NamedTuple):
    """The correction of Laplace's method in whitened coordinates, as a parabola along each axis."""

    tilt: Floats
    bend: Floats

    @classmethod
    def of(cls, sides: Sequence[Sequence[float]]) -> Self:
        """From the log density's fall and its correction, 2 ahead on each axis and then behind."""
        # A point that lies far down a steep side overstates the correction within the mass.
        gains = [4 / max(fall, 4) * correction for fall, correction in sides]
        ahead, behind = np.nan_to_num(gains).reshape(2, -1)
        return cls((ahead - behind) / 4, (ahead + behind) / 8)

    def __call__(self, points: Floats) -> Floats:
        """The correction, which goes on straight beyond the evaluations, and then level."""
        points, inside = points.clip(-6, 6), points.clip(-2, 2)
        return points @ self.tilt + inside * (2 * points - inside) @ self.bend

    def slope(self, points: Floats) -> Floats:
        """Its gradient."""
        return (self.tilt + 2 * points.clip(-2, 2) * self.bend) * (np.abs(points) < 6)

    def size(self, root: Floats, sds: Floats) -> float:
        """`Integral.tilt`, where `root` leads from these coordinates to hyperparameters."""
        return float(np.max(np.abs(root @ self.tilt) / np.maximum(sds, 0.2)))


def gaussian_draws(peak: Peak, count: int, rng: np.random.Generator) -> Integral:
    """Draws from the Gaussian at the mode."""
    draws = peak.mode + rng.standard_normal((count, len(peak.mode))) @ peak.root.T
    return Integral(draws, [peak.conditional], np.zeros(count, dtype=int))


class _Surface:
    """The evaluations so far, and the density that interpolates them.

    Attributes:
        points: Every point that was tried, in whitened coordinates. The mode is the first.
        falls: How far the log density at each of those lies below that at the mode.
        integration_points: The points at which Newton's method found the latent mode.
        conditionals: The Laplace approximation at each integration point.
    """

    def __init__(self, marginal: Marginal, peak: Peak) -> None:
        self._marginal, self._peak = marginal, peak
        self.points, self.falls = [np.zeros(len(peak.mode))], [0.0]
        self.conditionals, self.integration_points = [peak.conditional], [self.points[0]]
        self._top = peak.value

    def add(self, points: Floats, probes: int = 0) -> None:
        """Evaluate at some points; with `probes`, the correction too."""

        def evaluate(marginal: Marginal, point: Floats) -> Conditional | None:
            near = self.conditionals[int(np.argmin(cdist([point], self.integration_points)))]
            try:
                here = marginal.evaluate(
                    self._peak.mode + self._peak.root @ point, near, TOLERANCE, probes
                )
            except NoModeError:
                return None
            marginal.cache_factor()
            return here

        for point, result in zip(points, self._marginal.map(evaluate, points), strict=True):
            self.points.append(point)
            self.falls.append(result.value - self._top if result else float(20 + point @ point))
            if result is not None:
                self.conditionals.append(result)
                self.integration_points.append(point)

    def correct(self, probes: int) -> None:
        """Evaluate two sd to either side on each axis, and fit a parabola to the corrections."""
        size, peak = len(self.points[0]), self._peak
        axes = 2 * np.concatenate([np.eye(size), -np.eye(size)])
        self.add(axes, probes)
        centre = self._marginal.evaluate(peak.mode, peak.conditional, 1e-3, probes).correction
        sides = np.zeros((2 * size, 2))
        for point, here in zip(self.integration_points, self.conditionals, strict=True):
            sides[(axes == point).all(axis=1)] = here.value - self._top, here.correction - centre
        self.gain = Gain.of(sides.tolist())

    def fall(self, points: Floats) -> Floats:
        """The interpolated fall of the log density, with its correction."""
        # Each gradient enters as one more value a short way along each axis.
        steps = _GRADIENT_STEP * np.eye(len(self.points[0]))
        known, falls = [*self.points[1:]], [*self.falls[1:]]
        evaluated = zip(self.integration_points[1:], self.conditionals[1:], strict=True)
        for point, conditional in evaluated:
            known.extend(point + steps)
            changes = steps @ self._peak.root.T @ conditional.gradient
            falls.extend(conditional.value - self._top + changes)
        ratios = np.array(falls) / (0.5 * np.sum(np.square(known), axis=1))
        logs = np.log(np.clip([1, *ratios], 0.01, 20))
        interpolant = RBFInterpolator([self.points[0], *known], logs, kernel="cubic", degree=1)
        limited = np.clip(interpolant(points), logs.min() - 0.1, logs.max() + 0.1)
        return 0.5 * np.sum(points**2, axis=1) * np.exp(limited) - self.gain(points)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """Points, their falls and their importance weights, from an adapted Student's t."""
        size = len(self.points[0])
        centre, root = np.zeros(size), 1.2 * np.eye(size)
        for batch in (500 * size, count):
            spread = np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (batch, 1)) / _DEGREES_OF_FREEDOM)
            standard = rng.standard_normal((batch, size)) / spread
            points = centre + standard @ root.T
            falls = self.fall(points)
            tails = np.log1p(np.sum(standard**2, axis=1) / _DEGREES_OF_FREEDOM)
            weights = softmax(0.5 * (_DEGREES_OF_FREEDOM + size) * tails - falls)
            centre = weights @ points
            covariance = (weights * (points - centre).T) @ (points - centre)
            root = np.linalg.cholesky(covariance + 0.1 * np.eye(size))
        return points, falls, weights


def distribution_changes(values: Floats, before: Floats, after: Floats) -> Floats:
    """For each column, the most that two sets of weights differ in its distribution function."""
    return np.abs(np.cumsum((after - before)[np.argsort(values, axis=0)], axis=0)).max(axis=0)


def nearest_points(draws: Floats, points: Floats) -> Ints:
    """For each draw, the nearest of those points that are the nearest to a fair share of them."""
    distances = cdist(draws, points)
    counts = np.bincount(distances.argmin(axis=1), minlength=len(points))
    is_used = counts >= min(_LEAST_SHARE * len(draws), counts.max())
    return np.where(is_used, distances, np.inf).argmin(axis=1)


def integrated_draws(
    around: Callable[[Marginal, Peak, int, np.random.Generator], Integral],
    marginal: Marginal,
    peaks: list[Peak],
    count: int,
    rng: np.random.Generator,
) -> Integral:
    """Draws from `around` each peak, by its share."""
    if len(peaks) == 1:
        return around(marginal, peaks[0], count, rng)
    owners, parts = resample(shares_of(peaks), count, rng), []
    draws, nearest = np.empty((count, len(peaks[0].mode))), np.empty(count, int)
    points: list[Conditional] = []
    for number in (numbers := np.unique(owners)):
        own = owners == number
        parts.append(part := around(marginal, peaks[number], int(own.sum()), rng))
        draws[own], nearest[own] = part.draws, len(points) + part.nearest
        points += part.conditionals
    error, excess, tilt = np.max([(part.error, part.excess, part.tilt) for part in parts], axis=0)

    def gain(hyper: Floats) -> Floats:
        offsets = [np.linalg.solve(peaks[k].root, (hyper - peaks[k].mode).T) for k in numbers]
        closest = np.linalg.norm(offsets, axis=1).argmin(axis=0)
        return np.choose(closest, [part.gain(hyper) for part in parts])

    is_settled = all(part.is_settled for part in parts)
    spread = max(part.spread for part in parts)
    return Integral(draws, points, nearest, error, excess, tilt, gain, is_settled, spread)


def interpolated_draws(
    marginal: Marginal, peak: Peak, count: int, rng: np.random.Generator
) -> Integral:
    """Draws from the interpolated marginal posterior around one peak."""
    size = len(peak.mode)
    surface = _Surface(marginal, peak)
    surface.correct(marginal.probes)
    # The evaluations do not depend on the seed, so that seeds differ by Monte Carlo error alone.
    explorer = np.random.default_rng(0)
    for _ in range(_MAX_ROUNDS):
        points, falls, weights = surface.sample(1000 * size, explorer)
        gaps, chosen = cdist(points, surface.points, "sqeuclidean").min(axis=1), []
        for _ in range(min(2 * size, size + 2)):
            chosen.append(points[np.argmax(gaps * np.exp((falls.min() - falls) / 3))])
            gaps = np.minimum(gaps, np.sum((points - chosen[-1]) ** 2, axis=1))
        surface.add(np.array(chosen))
        revised = softmax(np.log(weights + 1e-300) + falls - surface.fall(points))
        values = points @ peak.root.T
        sds = np.sqrt(revised @ (values - revised @ values) ** 2)
        changes = distribution_changes(values, weights, revised)
        error = float(np.max(changes / np.where(sds > _WIDE, 2.5, 1)))
        is_regular = not (size > 3 and sds.max() > _WIDE) and min(surface.falls) > -MAX_EXCESS
        if error < _GOOD_ERROR or not is_regular:
            break
    points, _, weights = surface.sample(max(4 * size, 12) * max(count, 1000), rng)
    points = points[resample(weights, count, rng)]
    nearest = nearest_points(points, np.array(surface.integration_points))
    draws, tilt = peak.mode + points @ peak.root.T, surface.gain.size(peak.root, peak.sds)

    def gain(hyper: Floats) -> Floats:
        return surface.gain(np.linalg.solve(peak.root, (hyper - peak.mode).T).T.astype(float))

    findings = error, -min(surface.falls), tilt, gain, is_regular and error < _GOOD_ERROR
    return Integral(draws, surface.conditionals, nearest, *findings)
