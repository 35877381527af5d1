"""Draws of hyperparameters whose posterior is far from Gaussian.

Two scales of a field can share the variance in several ways, along curved ridges, and one with a
small sigma leaves its range to the prior. So we model the likelihood, and not the posterior, with
each sigma on a scale that is linear near zero. There it is smooth, and the prior gives the tails.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, logsumexp, softmax

from lgcpzoo.arrays import Floats, resample
from lgcpzoo.engines.laplace.integration import (
    TOLERANCE,
    Integral,
    distribution_changes,
    nearest_points,
)
from lgcpzoo.engines.laplace.marginal import Conditional, Marginal, NoModeError
from lgcpzoo.engines.laplace.process import Process

_LEAST_ROUNDS, _MAX_ROUNDS, _GOOD_ERROR = 4, 16, 0.035
# The process follows the log of this plus the likelihood's fall, which tames the steep sides.
_FLOOR = 4.0
# Far from its data the process is level, and a wide prior would put draws there. So the density
# falls as a normal one from so many sds beyond the likely points, among which later ones may be.
_MARGIN = 2.0
# The process takes no more rounds once it has so many values and derivatives.
_MAX_ROWS = 2400
# The `spread` of the log of an exponential variable, and half of its `skew`.
_EXPONENTIAL_SPREAD, _SKEWED = 1.2034, -0.14
# Each stage of the importance sampler widens its kernels by so many prior sds.
_REACHES, _KERNELS, _BANDWIDTH, _DEGREES_OF_FREEDOM = (0.5, 0.25, 0.1, 0.05), 100, 0.45, 4


class Priors(NamedTuple):
    """Stand-ins for the hyperparameters' priors, from the like-named arrays of a `Problem`.

    One that leans to low values is taken as the log of an exponential variable, as a penalised-
    complexity prior of a sigma is, and any other as normal. The process makes up the difference.
    """

    start: Floats
    spread: Floats
    skew: Floats

    def energy(self, hyper: Floats) -> tuple[Floats, Floats]:
        """Minus the log density, and its gradient."""
        scores, is_skewed = (hyper - self.start) / self.spread, self.skew < _SKEWED
        logs = np.minimum(_EXPONENTIAL_SPREAD * scores, 50) + np.log(np.log(2))
        energies = np.where(is_skewed, np.exp(logs) - logs, scores**2 / 2)
        slopes = np.where(is_skewed, _EXPONENTIAL_SPREAD * np.expm1(logs), scores)
        return energies.sum(axis=1), slopes / self.spread

    def warp(self, hyper: Floats) -> tuple[Floats, Floats]:
        """The coordinates in which the likelihood is smooth, and their derivatives."""
        rate, is_skewed = _EXPONENTIAL_SPREAD / self.spread, self.skew < _SKEWED
        logs = rate * (hyper - self.start)
        warped = np.where(is_skewed, np.logaddexp(0, logs), logs)
        return warped, rate * np.where(is_skewed, expit(logs), 1)


class _Surface:
    """The posterior as some evaluations show it."""

    def __init__(self, known: list[Conditional], priors: Priors, lengths: Floats | None) -> None:
        self._priors = priors
        self.hyper = np.array([point.hyperparameters for point in known])
        self.falls = np.array([point.value for point in known])
        self.falls -= self.falls.min()
        (energies, pulls), (warped, rates) = priors.energy(self.hyper), priors.warp(self.hyper)
        falls = self.falls - energies
        falls -= falls[self.falls < 12].min()
        # Far out, a stand-in may be too thin for its prior.
        usable, shares = falls > -_FLOOR / 2, softmax(-self.falls / 3)
        self._scales = np.sqrt(shares @ (warped - shares @ warped) ** 2) + 1e-9
        slopes = (np.array([point.gradient for point in known]) - pulls) / rates * self._scales
        likely = warped[self.falls < 12] / self._scales
        self._box = likely.min(axis=0) - _MARGIN, likely.max(axis=0) + _MARGIN
        self._level = np.log(2 * _FLOOR + max(shares @ falls, 0))
        raised = _FLOOR + falls[usable]
        self.process = Process(
            warped[usable] / self._scales,
            np.log(raised) - self._level,
            slopes[usable] / raised[:, None],
            lengths,
        )

    def placed(self, hyper: Floats) -> Floats:
        """Coordinates in which the process changes equally fast along every axis."""
        return self._priors.warp(hyper)[0] / self._scales / self.process.lengths

    def log_density(self, hyper: Floats) -> Floats:
        scaled = self._priors.warp(hyper)[0] / self._scales
        falls = np.exp(np.minimum(self.process(scaled) + self._level, 20))
        falls += np.sum((scaled - np.clip(scaled, *self._box)) ** 2, axis=1) / 2
        return -falls - self._priors.energy(hyper)[0]


def _importance_sample(
    log_density: Callable[[Floats], Floats],
    surface: _Surface,
    spread: Floats,
    count: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Some `count` points and their log weights, by adaptive multiple importance sampling.

    Each stage proposes from Student's t kernels on the draws so far, and all points are weighed
    against the mixture of all stages (Cornuet et al., 2012).
    """
    points, ratios, size = surface.hyper, -surface.falls / 2, len(spread)
    stages, batches, logs = [], [], []
    for reach in _REACHES:
        centres = points[resample(softmax(ratios), _KERNELS, rng)]
        shape = _BANDWIDTH**2 * np.cov(centres.T) + np.diag((reach * spread) ** 2)
        stages.append((centres, root := np.linalg.cholesky(shape).astype(float)))
        shifts = rng.standard_normal((count // len(_REACHES), size)) @ root.T
        squares = rng.chisquare(_DEGREES_OF_FREEDOM, (len(shifts), 1)) / _DEGREES_OF_FREEDOM
        batches.append(np.resize(centres, shifts.shape) + shifts / np.sqrt(squares))
        logs.append(log_density(batches[-1]))
        points = np.vstack(batches)
        proposals = [_log_kernels(points, *stage) for stage in stages]
        ratios = np.concatenate(logs) - logsumexp(proposals, axis=0)
    return points, ratios


def _log_kernels(points: Floats, centres: Floats, root: Floats) -> Floats:
    """The log density, up to a constant, of an even mixture of Student's t distributions."""
    whiten = np.linalg.inv(root).T
    squares = cdist(points @ whiten, centres @ whiten, "sqeuclidean") / _DEGREES_OF_FREEDOM
    sums = np.sum((1 + squares) ** (-(_DEGREES_OF_FREEDOM + len(root)) / 2), axis=1)
    return np.log(sums) - np.log(np.diag(root)).sum()


def ridge_draws(
    marginal: Marginal, start: Integral, priors: Priors, count: int, rng: np.random.Generator
) -> Integral:
    """Draws from more evaluations than `start` has, added until they change nothing."""
    # The evaluations do not depend on the seed, so that seeds differ by Monte Carlo error alone.
    explorer, known, size = np.random.default_rng(0), start.conditionals, len(priors.start)
    surface, errors = _Surface(known, priors, None), []

    def evaluate(marginal: Marginal, hyper: Floats) -> Conditional | None:
        offsets = (surface.hyper - hyper) / surface.hyper.std(axis=0)
        with contextlib.suppress(NoModeError):
            here = marginal.evaluate(hyper, known[np.argmin(np.sum(offsets**2, axis=1))], TOLERANCE)
            marginal.cache_factor()
            return here
        return None

    for round_ in range(1, _MAX_ROUNDS + 1):
        points, ratios = _importance_sample(
            surface.log_density, surface, priors.spread, 1200 * size, explorer
        )
        logs, placed = surface.log_density(points), surface.placed(points)
        gaps = cdist(placed, surface.placed(surface.hyper), "sqeuclidean").min(axis=1)
        chosen = []
        for number in range(size + 3):
            # By turns, the widest gap that may have mass, and a draw that favours the gaps.
            odds = gaps * softmax(ratios)
            widest = np.argmax(gaps * np.exp((logs - logs.max()) / 3))
            chosen.append(explorer.choice(len(odds), p=odds / odds.sum()) if number % 2 else widest)
            gaps = np.minimum(gaps, np.sum((placed - placed[chosen[-1]]) ** 2, axis=1))
        found = marginal.map(evaluate, points[np.array(chosen)])
        known += filter(None, found)
        surface = _Surface(known, priors, surface.process.lengths)
        revised = softmax(ratios - logs + surface.log_density(points))
        change = distribution_changes(points, softmax(ratios), revised).max()
        errors.append(float(change) if any(found) else 1.0)
        if round_ >= _LEAST_ROUNDS and max(errors[-1], errors[-2] / 2) < _GOOD_ERROR:
            break
        if round_ >= _LEAST_ROUNDS and len(known) * (size + 1) > _MAX_ROWS:
            break

    def corrected(hyper: Floats) -> Floats:
        return surface.log_density(hyper) + start.gain(hyper)

    total = 4 * size * max(count, 1000)
    points, ratios = _importance_sample(corrected, surface, priors.spread, total, rng)
    draws = points[resample(softmax(ratios), count, rng)]
    whiten = np.linalg.inv(
        np.linalg.cholesky(np.atleast_2d(np.cov(points.T, aweights=softmax(ratios))))
    ).T
    nearest = nearest_points(draws @ whiten, surface.hyper @ whiten)
    return Integral(draws, known, nearest, errors[-1], tilt=start.tilt)
