"""Draws of the hyperparameters from few evaluations of their marginal posterior.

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
_GRADIENT_STEP = 0.02
_GOOD_ERROR = 0.08
_DEGREES_OF_FREEDOM = 4


class Integral(NamedTuple):
    """Draws of the hyperparameters, and the evaluations that they rest on.

    Attributes:
        draws: The hyperparameters, with a row for each draw.
        conditionals: The Laplace approximation at each integration point.
        nearest: For each draw, the number of the nearest integration point.
        error: The last round's largest error in the log density, discounted in the tails.
        excess: How far the log density at any evaluation rose above that at the mode.
    """

    draws: Floats
    conditionals: list[Conditional]
    nearest: Ints
    error: float = 0.0
    excess: float = 0.0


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
        near = peak.conditional
        self._top = float(near.value + 0.5 * near.gradient @ (peak.mode - near.hyperparameters))

    def add(self, points: Floats) -> Floats:
        """Evaluate at some points, and return the fall of the log density at each."""

        def evaluate(marginal: Marginal, point: Floats) -> Conditional | None:
            near = self.conditionals[int(np.argmin(cdist([point], self.integration_points)))]
            try:
                here = marginal.evaluate(self._peak.mode + self._peak.root @ point, near, 1e-3)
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
        return np.array(self.falls[-len(points) :])

    def fall(self, points: Floats) -> Floats:
        """The interpolated fall of the log density."""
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
        return 0.5 * np.sum(points**2, axis=1) * np.exp(limited)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """Points, their falls and their importance weights, from an adapted Student's t."""
        size = len(self.points[0])
        centre, root = np.zeros(size), 1.2 * np.eye(size)
        for batch in (2000 * size, count):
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
        actual, predicted = surface.add(points[chosen]), falls[chosen]
        errors = np.abs(actual - predicted) * np.exp(-np.minimum(actual, predicted).clip(0) / 2)
        if max(errors) < _GOOD_ERROR:
            break

    points, _, weights = surface.sample(20 * size * max(count, 1000), rng)
    points = points[resample(weights, count, rng)]
    nearest = cdist(points, surface.integration_points).argmin(axis=1)
    draws = peak.mode + points @ peak.root.T
    return Integral(draws, surface.conditionals, nearest, float(max(errors)), -min(surface.falls))
