"""Draws of the outer parameters from few evaluations of their marginal posterior.

In coordinates z that whiten the curvature at the mode, a Gaussian's log density falls by
|z|^2 / 2. We interpolate the log of the ratio of the true fall to that one. It is zero for a
Gaussian, small for most posteriors, and is kept within the values seen, so the
interpolated density is always proper. Evaluations are added where there is mass but no
evaluation nearby, until they confirm what the interpolant predicted.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from scipy.special import softmax

from lgcpzoo.arrays import Floats, Ints, resample
from lgcpzoo.engines.laplace.marginal import Conditional, Marginal, NoModeError
from lgcpzoo.engines.laplace.optimum import Peak

_MAX_ROUNDS = 12
_SHORT = 0.02
_GOOD_ERROR = 0.08
_DEGREES_OF_FREEDOM = 4


class Integral(NamedTuple):
    """Draws of the outer parameters, and the evaluations that they rest on.

    Attributes:
        nearest: For each draw, the number of the nearest anchor.
        error: The last round's largest error in the log density, discounted in the tails.
        excess: How far the log density at any evaluation rose above that at the mode.
    """

    draws: Floats
    anchors: list[Conditional]
    nearest: Ints
    error: float = 0.0
    excess: float = 0.0


def gaussian_draws(peak: Peak, count: int, rng: np.random.Generator) -> Integral:
    """Draws from the Gaussian at the mode."""
    draws = peak.mode + rng.standard_normal((count, len(peak.mode))) @ peak.root.T
    return Integral(draws, [peak.conditional], np.zeros(count, dtype=int))


class _Surface:
    """The evaluations so far, and the density that interpolates them."""

    def __init__(self, marginal: Marginal, peak: Peak) -> None:
        self._marginal, self._peak = marginal, peak
        self.points, self.falls = [np.zeros(len(peak.mode))], [0.0]
        self.anchors, self.anchor_points = [peak.conditional], [self.points[0]]
        near = peak.conditional
        self._top = near.value + 0.5 * near.gradient @ (peak.mode - near.outer)

    def add(self, points: Floats) -> Floats:
        """Evaluate at some points, and return the fall of the log density at each."""

        def evaluate(marginal: Marginal, point: Floats) -> Conditional | None:
            near = self.anchors[int(np.argmin(cdist([point], self.anchor_points)))]
            try:
                return marginal.evaluate(self._peak.mode + self._peak.root @ point, near, 1e-3)
            except NoModeError:
                return None

        for point, found in zip(points, self._marginal.each(evaluate, points), strict=True):
            self.points.append(point)
            self.falls.append(20 + point @ point if found is None else found.value - self._top)
            if found is not None:
                self.anchors.append(found)
                self.anchor_points.append(point)
        return np.array(self.falls[-len(points) :])

    def fall(self, points: Floats) -> Floats:
        """The interpolated fall of the log density."""
        # Each gradient enters as one more value a short way along each axis.
        steps = _SHORT * np.eye(len(self.points[0]))
        known, falls = [*self.points[1:]], [*self.falls[1:]]
        for point, anchor in zip(self.anchor_points[1:], self.anchors[1:], strict=True):
            known.extend(point + steps)
            falls.extend(anchor.value - self._top + steps @ self._peak.root.T @ anchor.gradient)
        ratios = np.array(falls) / (0.5 * np.sum(np.square(known), axis=1))
        logs = np.log(np.clip([1, *ratios], 0.01, 20))
        interpolant = RBFInterpolator([self.points[0], *known], logs, kernel="cubic", degree=1)
        limited = np.clip(interpolant(points), logs.min() - 0.1, logs.max() + 0.1)
        return 0.5 * np.sum(points**2, axis=1) * np.exp(limited)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """Points, their falls and their importance weights, from an adapted Student's t."""
        size = len(self.points[0])
        centre, root = np.zeros(size), 1.2 * np.eye(size)
        for n in (2000 * size, count):
            spread = np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (n, 1)) / _DEGREES_OF_FREEDOM)
            standard = rng.standard_normal((n, size)) / spread
            points = centre + standard @ root.T
            falls = self.fall(points)
            tails = np.log1p(np.sum(standard**2, axis=1) / _DEGREES_OF_FREEDOM)
            weights = softmax(0.5 * (_DEGREES_OF_FREEDOM + size) * tails - falls)
            centre = weights @ points
            covariance = (weights * (points - centre).T) @ (points - centre)
            root = np.linalg.cholesky(covariance + 0.1 * np.eye(size))
        return points, falls, weights


def integrated_draws(
    marginal: Marginal, peak: Peak, count: int, rng: np.random.Generator
) -> Integral:
    """Draws from the interpolated marginal posterior."""
    size = len(peak.mode)
    surface = _Surface(marginal, peak)
    surface.add(2 * np.concatenate([np.eye(size), -np.eye(size)]))

    # The evaluations do not depend on the seed, so that seeds differ by Monte Carlo error alone.
    explorer = np.random.default_rng(0)
    for _ in range(_MAX_ROUNDS):
        points, falls, _ = surface.sample(2000 * size, explorer)
        chosen: list[int] = []
        for _ in range(2 * size):
            gaps = cdist(points, [*surface.points, *points[chosen]], "sqeuclidean").min(axis=1)
            chosen.append(int(np.argmax(gaps * np.exp(-falls / 3))))
        true, predicted = surface.add(points[chosen]), falls[chosen]
        errors = np.abs(true - predicted) * np.exp(-np.minimum(true, predicted).clip(0) / 2)
        if max(errors) < _GOOD_ERROR:
            break

    points, _, weights = surface.sample(20 * size * max(count, 1000), rng)
    points = points[resample(weights, count, rng)]
    nearest = cdist(points, surface.anchor_points).argmin(axis=1)
    draws = peak.mode + points @ peak.root.T
    return Integral(draws, surface.anchors, nearest, float(max(errors)), -min(surface.falls))
