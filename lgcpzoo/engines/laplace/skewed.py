"""Draws of hyperparameters that are too many for their posterior to be interpolated.

They are taken as an affine map of independent variables. Each of those has the profile of the
posterior along one axis through the mode, and so its own skew and tails. With many axes the mass
lies far from the mode, so the map is then moved to fit the exact gradient at some of its draws, by
Newton steps on the Kullback-Leibler divergence. The exact density at those draws checks the result.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.distance import cdist

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.engines.laplace.integration import MAX_SPREAD, TOLERANCE, Gain, Integral
from lgcpzoo.engines.laplace.marginal import Conditional, Marginal, NoModeError
from lgcpzoo.engines.laplace.optimum import Peak

# A profile is followed until the log density has fallen so far, or for so many sd.
_DEPTH, _REACH = 6.0, 32
_TABLE = 401
# The fields are drawn from the Gaussians at so many points. A round has no fewer.
_POINTS = 48
_MAX_ROUNDS = 5
# The map has settled once a round moves no hyperparameter by more than so many sd.
_SETTLED = 0.12
# The most that a small shift changes a normal distribution function, for each sd.
_PEAK_DENSITY = 0.4


class _Value(NamedTuple):
    """The numbers of an evaluation, without its arrays that are as large as the fields."""

    fall: float
    gradient: Floats
    correction: float


def _evaluate(marginal: Marginal, peak: Peak, hyper: Floats, probes: int = 0) -> Conditional | None:
    try:
        return marginal.evaluate(hyper, peak.conditional, TOLERANCE, probes)
    except NoModeError:
        return None


def _value(peak: Peak, here: Conditional | None) -> _Value:
    if here is None:
        return _Value(np.inf, np.zeros_like(peak.mode), np.nan)
    return _Value(here.value - peak.value, here.gradient, here.correction)


def _axes(peak: Peak) -> Floats:
    """The root of the covariance whose columns lie nearest to the hyperparameters' own axes.

    A skew usually belongs to one hyperparameter, and the principal axes would mix it with others.
    """
    return np.asarray(peak.sds[:, None] * linalg.polar(peak.root / peak.sds[:, None], "left")[1])


def _walk(marginal: Marginal, peak: Peak, axis: Floats) -> dict[float, _Value]:
    """Evaluations by their distance along an axis. That at 2 has its correction."""

    def at(distance: float, probes: int = 0) -> _Value:
        return _value(peak, _evaluate(marginal, peak, peak.mode + distance * axis, probes))

    seen = {2.0: at(2, marginal.probes)}
    while seen[far := max(seen)].fall < _DEPTH and far < _REACH:
        seen[2 * far] = at(2 * far)
    while seen[near := min(seen)].fall > _DEPTH and near > 1 / _REACH:
        seen[near / 2] = at(near / 2)
    return seen


class _Profile:
    """The distribution along one axis.

    The signed root of twice the log density's fall is straight for a Gaussian, and bends gently
    for most others, so it is what is interpolated.

    Attributes:
        information: The mean square of the log density's slope, in units of the sd.
    """

    def __init__(
        self, axis: Floats, ahead: dict[float, _Value], behind: dict[float, _Value]
    ) -> None:
        seen = ahead | {-distance: value for distance, value in behind.items()}
        known = [(0.0, 0.0, 1.0)]
        for place, (fall, gradient, _) in seen.items():
            root = np.copysign(np.sqrt(2 * np.clip(fall, 0.01, 50)), place)
            slope = gradient @ axis / root if fall < 50 else np.inf
            known.append((place, root, np.clip(slope, 0, 3 * root / place)))
        places, roots, slopes = np.transpose(sorted(known))
        self._root = CubicHermiteSpline(places, roots, slopes)
        self._grid = np.sinh(np.linspace(np.arcsinh(places[0]), np.arcsinh(places[-1]), _TABLE))
        middles = (self._grid[1:] + self._grid[:-1]) / 2
        masses = np.diff(self._grid) * np.exp(-self.fall(middles))
        masses /= masses.sum()
        self._shares, self.mean = np.append(0, np.cumsum(masses)), masses @ middles
        self.sd = np.sqrt(masses @ (middles - self.mean) ** 2)
        self.information = max(masses @ (self.sd * self.slope(middles)) ** 2, 1.0)

    def fall(self, places: Floats) -> Floats:
        return np.asarray(self._root(places) ** 2 / 2)

    def slope(self, places: Floats) -> Floats:
        return np.asarray(self._root(places) * self._root(places, 1))

    def quantiles(self, shares: Floats) -> Floats:
        return np.interp(shares, self._shares, self._grid)


class _Map:
    """The approximation: centre + root x, where x has each profile in standard units."""

    def __init__(self, profiles: list[_Profile]) -> None:
        self._profiles = profiles
        self.centre = np.array([profile.mean for profile in profiles])
        self.root = np.diag([profile.sd for profile in profiles])

    def standard(self, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """The x at some rows of probabilities, the fall of its log density, and that's gradient."""
        parts = []
        for profile, column in zip(self._profiles, shares.T, strict=True):
            places = profile.quantiles(column)
            scores = (places - profile.mean) / profile.sd
            parts.append((scores, profile.fall(places), profile.sd * profile.slope(places)))
        scores, falls, slopes = np.transpose(parts, (1, 2, 0))
        return scores, falls.sum(axis=1), slopes

    def __call__(self, scores: Floats) -> Floats:
        return self.centre + scores @ self.root.T

    def refit(self, scores: Floats, misses: Floats) -> None:
        """Take a Newton step, from how far the exact gradient by x misses its own at some x."""
        information = np.array([profile.information for profile in self._profiles])
        mean, count = misses.mean(axis=0), len(scores)
        products = (misses - mean).T @ scores / count
        squares = ((misses - mean) ** 2).T @ scores**2 / count
        pulls, noise = products + products.T, (squares + squares.T) / count
        # Most pairs of axes have nothing to do with each other, and would only add noise.
        is_clear = (pulls**2 > 6 * noise) | np.eye(len(mean), dtype=bool)
        bends, axes = np.linalg.eigh(is_clear * pulls / np.add.outer(information, information + 2))
        self.centre = self.centre - self.root @ np.clip(mean / information, -1, 1)
        self.root = self.root @ (axes * np.exp(-bends.clip(-0.4, 0.4))) @ axes.T


def _shared_out(draws: Floats, points: Floats) -> Ints:
    """For each draw a point near it, such that all the points get equal shares.

    The points are then a sample of the posterior, so the fields get their mean variance under it.
    The nearest point to most draws would be one of the few in the middle.
    """
    parts = np.split(draws, np.arange(step := 10 * len(points), len(draws), step))
    seats = (np.arange(len(part)) % len(points) for part in parts)
    return np.concatenate([
        own[optimize.linear_sum_assignment(cdist(part, points, "sqeuclidean")[:, own])[1]]
        for part, own in zip(parts, seats, strict=True)
    ])  # fmt: skip


def skewed_draws(marginal: Marginal, peak: Peak, count: int, rng: np.random.Generator) -> Integral:
    """Draws from the approximation around one peak."""
    size, axes = len(peak.mode), _axes(peak)
    walks = marginal.map(lambda own, axis: _walk(own, peak, axis), np.vstack([axes.T, -axes.T]))
    centre = marginal.evaluate(peak.mode, peak.conditional, 1e-3, marginal.probes).correction
    gain = Gain.of([(walk[2].fall, walk[2].correction - centre) for walk in walks])
    approximation = _Map(list(map(_Profile, axes.T, walks[:size], walks[size:])))
    lowest = min(value.fall for walk in walks for value in walk.values())

    def lean(marginal: Marginal, hyper: Floats) -> _Value:
        return _value(peak, _evaluate(marginal, peak, hyper))

    # The evaluations do not depend on the seed, so that seeds differ by Monte Carlo error alone.
    explorer, pairs = np.random.default_rng(0), max(size, _POINTS // 2)
    for round_ in range(_MAX_ROUNDS):
        # Each axis is covered evenly, and each point has an opposite.
        strata = explorer.permuted(np.tile(np.arange(pairs)[:, None], size), axis=0)
        shares = (strata + explorer.random(strata.shape)) / (2 * pairs)
        shares = np.abs(explorer.integers(2, size=shares.shape) - shares)
        scores, falls, slopes = approximation.standard(
            np.hstack([shares, 1 - shares]).reshape(-1, size)
        )
        hyper = peak.mode + (points := approximation(scores)) @ axes.T
        kept = marginal.map(lambda own, row: _evaluate(own, peak, row), hyper[:_POINTS])
        values = [_value(peak, here) for here in kept] + marginal.map(lean, hyper[_POINTS:])
        exact, gradients, _ = map(np.array, zip(*values, strict=True))
        lowest = min(lowest, exact.min())
        if not np.isfinite(exact).all():
            spread = move = np.inf
            break
        spread = np.std(exact - gain(points) - falls)
        before = approximation.centre, np.linalg.norm(axes @ approximation.root, axis=1)
        misses = (gradients @ axes - gain.slope(points)) @ approximation.root - slopes
        approximation.refit(scores, misses)
        sds = np.linalg.norm(axes @ approximation.root, axis=1)
        shifts = axes @ (approximation.centre - before[0])
        move = np.max(np.abs([shifts, sds - before[1]]) / sds)
        if move < _SETTLED or (round_ > 1 and spread > 3 * MAX_SPREAD):
            break

    drawn = approximation(approximation.standard(rng.random((count, size)))[0])
    draws, conditionals = peak.mode + drawn @ axes.T, list(filter(None, kept)) or [peak.conditional]
    # With common slopes, the points' modes stand for the bends of the mode as a sample does.
    # Each point's own tangent would err to one side.
    tangent = np.asarray(sum(own.slopes for own in conditionals) / len(conditionals))
    conditionals = [replace(conditional, slopes=tangent) for conditional in conditionals]
    centres = np.array([conditional.hyperparameters for conditional in conditionals])
    nearest = _shared_out(draws / peak.sds, centres / peak.sds)
    findings = min(_PEAK_DENSITY * float(move), 1.0), -min(lowest, 0), gain.size(axes, peak.sds)
    return Integral(draws, conditionals, nearest, *findings, spread=float(spread))
