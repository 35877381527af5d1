"""Draws of hyperparameters whose posterior is too irregular to interpolate.

Two scales of a field can share the variance in several ways, along curved ridges. Adaptive multiple
importance sampling (Cornuet et al., 2012) follows those: each round proposes from Student's t
kernels on the draws so far, and all points are weighted against the mixture of all proposals.
"""

import contextlib

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from lgcpzoo.arrays import Floats, resample
from lgcpzoo.engines.laplace.integration import Integral
from lgcpzoo.engines.laplace.marginal import Conditional, Marginal, NoModeError

_BATCH, _LEAST_ROUNDS, _MAX_ROUNDS = 200, 5, 15
# The first rounds look around, with flatter weights, and kernels wider by so many prior sds.
_REACHES = 0.7, 0.4, 0.2
_ENOUGH_DRAWS = 200
_BANDWIDTH, _DEGREES_OF_FREEDOM = 0.45, 4
_INTEGRATION_POINTS = 40


class _Kernels:
    """An even mixture of Student's t distributions, with the shape of their centres' spread."""

    def __init__(self, centres: Floats, more: Floats) -> None:
        covariance = _BANDWIDTH**2 * np.atleast_2d(np.cov(centres.T)) + np.diag(more**2)
        self.centres, self._root = centres, np.linalg.cholesky(covariance)

    def whitened(self, points: Floats) -> Floats:
        return np.linalg.solve(self._root, points.T).T

    def sample(self, rng: np.random.Generator) -> Floats:
        squares = rng.chisquare(_DEGREES_OF_FREEDOM, (len(self.centres), 1)) / _DEGREES_OF_FREEDOM
        return self.centres + rng.standard_normal(self.centres.shape) / squares**0.5 @ self._root.T

    def log_density(self, points: Floats) -> Floats:
        squares = cdist(self.whitened(points), self.whitened(self.centres), "sqeuclidean")
        power = (_DEGREES_OF_FREEDOM + points.shape[1]) / 2
        logs = -power * np.log1p(squares / _DEGREES_OF_FREEDOM)
        return logsumexp(logs, axis=1) - np.log(np.diag(self._root)).sum()


def weighted_draws(
    marginal: Marginal, start: Integral, spread: Floats, count: int, rng: np.random.Generator
) -> Integral:
    """Draws by importance sampling, from where an interpolation ended. `spread` is the priors'."""
    # The evaluations do not depend on the seed, so that seeds differ by Monte Carlo error alone.
    explorer, known = np.random.default_rng(0), start.conditionals
    places = np.array([point.hyperparameters for point in known])
    least = 0.03 * places.std(axis=0)
    metric = _Kernels(places, least)

    def closest(hyper: Floats) -> Conditional:
        return known[cdist(metric.whitened(hyper[None]), metric.whitened(places)).argmin()]

    def log_density(marginal: Marginal, hyper: Floats) -> float:
        with contextlib.suppress(NoModeError):
            return -marginal.value(hyper, closest(hyper).mode, 0.01)[0]
        return -np.inf

    points, weights = places, softmax([-point.value / 2 for point in known])
    proposals, batches, logs = [], [], []
    for round_ in range(_MAX_ROUNDS):
        more = least + spread * (_REACHES[round_] if round_ < len(_REACHES) else 0)
        proposals.append(_Kernels(points[resample(weights, _BATCH, explorer)], more))
        batches.append(proposals[-1].sample(explorer))
        logs += marginal.map(log_density, batches[-1])
        points = np.vstack(batches)
        ratios = np.nan_to_num(logs, nan=-np.inf) + (start.gain(points) if start.gain else 0)
        ratios -= logsumexp([proposal.log_density(points) for proposal in proposals], axis=0)
        weights = softmax(ratios * (0.5 if round_ < len(_REACHES) else 1))
        effective = 1 / np.sum(weights**2)
        if round_ >= _LEAST_ROUNDS and effective >= _ENOUGH_DRAWS:
            break
    draws = points[resample(weights, count, rng)]
    chosen = points[np.unique(resample(weights, _INTEGRATION_POINTS, explorer))]
    conditionals = marginal.map(lambda own, at: own.evaluate(at, closest(at), 4e-3), chosen)
    nearest = cdist(*map(proposals[-1].whitened, (draws, chosen))).argmin(axis=1)
    # The error is the typical largest gap between a distribution function and its estimate.
    return Integral(draws, conditionals, nearest, float(0.87 / effective**0.5), 0.0, start.tilt)
