"""The modes of the hyperparameters, and the curvature there."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.engines.laplace.marginal import Conditional, Guess, Marginal, NoModeError
from lgcpzoo.engines.laplace.process import covariance
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.roles import Roles
from lgcpzoo.jax_types import PyTree

_MAX_ROUNDS = 8
_DIFFERENCE_STEP = 1e-3
# The search ends this many standard deviations from the mode; a Newton step covers the rest.
_NEAR_ENOUGH = 0.1
# The error allowed in the latent mode, in standard deviations, while the search is far off.
_ROUGHEST = 0.2
# A surrogate that needs more steps is crawling along a flat valley, where L-BFGS does better.
_SURROGATE_STEPS = 7
# The other side of a saddle leads to another peak if it is more standard deviations away than this.
_SAME_PEAK = 3
# The surrogate's length scale, in the units of the longest step.
_LENGTH = 2.0
_JITTER = 1e-11
# No search starts this far below the best log density.
_HOPELESS = 12.0
_MIN_SHARE = 0.02
# With more axes to search for further modes, each gets a third of the evaluations.
_CLOSELY_SEARCHED = 12


class Peak(NamedTuple):
    """The mode, a square root of the covariance there, and an evaluation close by."""

    mode: Floats
    root: Floats
    conditional: Conditional
    converged: bool

    @property
    def inflations(self) -> list[Floats]:
        """Half the log intensity's variance, at the nodes of each site."""
        return self.conditional.sensitivity.inflation

    def restart(self) -> PyTree:
        """Plain arrays from which `find_peak` can start on like data."""
        return self.mode, self.root, tuple(self.conditional.guess())

    @property
    def value(self) -> float:
        """Minus the log marginal posterior at the mode."""
        near = self.conditional
        return float(near.value + 0.5 * near.gradient @ (self.mode - near.hyperparameters))

    @property
    def sds(self) -> Floats:
        """The hyperparameters' posterior standard deviations."""
        return np.linalg.norm(self.root, axis=1)


def find_peak(marginal: Marginal, start: Floats, spread: Floats, warm: PyTree = None) -> Peak:
    """Find the hyperparameters' mode, and the curvature there.

    A surrogate guides the first round, which is usually the only one. Differences of the exact
    gradient then give the curvature, which confirms the mode, or else rescales a round of L-BFGS.
    `start` and `spread` are the hyperparameters' prior centres and sds. `warm`, from
    `Peak.restart`, takes the place of `start`.
    """
    start, root, near = warm or (start, np.diag(spread), None)
    best = marginal.evaluate(start, near and Guess(*near), _ROUGHEST if len(start) else 1e-5)
    if not len(start):
        return Peak(start, root, best, True)
    other_ways: list[Floats] = []
    for round_ in range(_MAX_ROUNDS):
        if round_ or warm:
            best = _descend(marginal, best, root, spread)
        else:
            best = _approach(marginal, best, spread)
        curvature = _curvature(marginal, best, root)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = root @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-4))
        newton = -root.T @ best.gradient
        measured = values.min() > 0 and _DIFFERENCE_STEP * np.sqrt(values.max()) < 0.2
        if measured and np.linalg.norm(newton) < _NEAR_ENOUGH and best.tolerance < 0.01:
            mode = best.hyperparameters + root @ newton
            gaps = (np.linalg.norm(np.linalg.solve(root, other - mode)) for other in other_ways)
            return Peak(mode, root, best, all(gap < _SAME_PEAK for gap in gaps))
        if values[0] < 0 and np.linalg.norm(newton) < _NEAR_ENOUGH:
            # On a shoulder or a saddle the gradient is no guide.
            best, *others = _lower_sides(marginal, best, root[:, 0], spread) or [best]
            other_ways += [other.hyperparameters for other in others]
    return Peak(best.hyperparameters, root, best, False)


def _lower_sides(
    marginal: Marginal, here: Conditional, axis: Floats, spread: Floats
) -> list[Conditional]:
    """The lower points on either side along an axis of negative curvature, the lowest first."""
    step, sides = axis / max(float(np.linalg.norm(axis / spread)), 1), []
    for length in (1, -1, 0.2, -0.2):
        with contextlib.suppress(NoModeError):
            sides.append(marginal.evaluate(here.hyperparameters + length * step, here, 1e-4))
        sides = [side for side in sides if side.value < here.value]
        if sides and length < 0:
            break
    return sorted(sides, key=lambda side: side.value)


def _curvature(marginal: Marginal, here: Conditional, root: Floats) -> Floats:
    """The Hessian in the coordinates that `root` whitens, from differences of the gradient."""
    moved = marginal.map(lambda own, step: own.nudge(here, step), _DIFFERENCE_STEP * root.T)
    return np.array([there.gradient - here.gradient for there in moved]) @ root / _DIFFERENCE_STEP


def _tolerance(distance: float) -> float:
    """Far from the mode, a rough gradient serves as well as an exact one."""
    return float(np.clip(2e-3 * distance, 1e-4, _ROUGHEST))


def _approach(marginal: Marginal, start: Conditional, spread: Floats) -> Conditional:
    """Step to the minimum of a surrogate, by at most one prior sd, until that is near."""
    # Only numbers are kept of each evaluation, since its arrays are as large as the fields.
    seen, best = [(start.hyperparameters, start.value, start.gradient)], start
    downhill = -start.gradient * spread
    step, distance = downhill / max(float(np.linalg.norm(downhill)), 1), np.inf
    for _ in range(_SURROGATE_STEPS):
        try:
            here = marginal.evaluate(
                best.hyperparameters + step * spread, best, _tolerance(distance)
            )
        except NoModeError:
            break
        best = min(best, here, key=lambda conditional: conditional.value)
        seen.append((here.hyperparameters, here.value, here.gradient))
        points, values, gradients = map(np.array, zip(*seen, strict=True))
        step = _surrogate_minimum(
            (points - best.hyperparameters) / spread, values, gradients * spread
        )
        distance = math.sqrt(abs(step @ (best.gradient * spread)))  # in posterior sd
        if distance < 0.7 * _NEAR_ENOUGH:
            break
    return best


def _descend(marginal: Marginal, start: Conditional, root: Floats, spread: Floats) -> Conditional:
    """Run L-BFGS in the coordinates that `root` whitens."""

    def distance(conditional: Conditional) -> float:
        return float(np.linalg.norm(root.T @ conditional.gradient))

    if distance(start) < _NEAR_ENOUGH:
        return marginal.evaluate(start.hyperparameters, start, 1e-4)
    # The first step of L-BFGS has length one. Make that Newton's, or else one prior sd.
    newton = root @ root.T @ start.gradient
    axes = root * distance(start) / max(float(np.linalg.norm(newton / spread)), 1)
    best = start

    def objective(position: Floats) -> tuple[float, Floats]:
        nonlocal best
        here = start
        if position.any():
            tolerance = _tolerance(distance(best))
            try:
                here = marginal.evaluate(start.hyperparameters + axes @ position, best, tolerance)
            except NoModeError:
                return start.value + 1e3, np.zeros_like(position)
        best = min(best, here, key=lambda conditional: conditional.value)
        return here.value, axes.T @ here.gradient

    def stop(intermediate_result: optimize.OptimizeResult) -> None:
        if distance(best) < 0.7 * _NEAR_ENOUGH:
            raise StopIteration

    options = {"maxiter": 30, "maxls": 8, "ftol": 0.0, "gtol": 0.0}
    zero = np.zeros(len(root))
    optimize.minimize(objective, zero, jac=True, method="L-BFGS-B", callback=stop, options=options)
    # A rough value can be too low for any exact one to beat.
    return marginal.evaluate(start.hyperparameters, start, 1e-4) if best is start else best


def _surrogate_minimum(points: Floats, values: Floats, gradients: Floats) -> Floats:
    """Where a surrogate for some values and gradients is least, within 1 of the origin by axis.

    It is the mean of a Gaussian process of smoothness 5/2. Far from the points it returns to the
    greatest of the values, which keeps a search among them. A quasi-Newton method keeps only a
    quadratic, and so needs more evaluations where the curvature changes along the way.
    """
    known = np.column_stack([values - values.max(), gradients]).ravel()
    weights = np.linalg.solve(
        covariance(points, points, _LENGTH) + _JITTER * np.eye(len(known)), known
    )

    def surrogate(point: Floats) -> tuple[float, Floats]:
        value, *gradient = covariance(point[None], points, _LENGTH) @ weights
        return value + np.ptp(values), np.array(gradient)

    origin, options = np.zeros(points.shape[1]), {"ftol": 1e-12, "gtol": 1e-6}
    bounds = optimize.Bounds(origin - 1, origin + 1)
    return optimize.minimize(surrogate, origin, jac=True, bounds=bounds, options=options).x


def _log_mass(peak: Peak) -> float:
    """The log of the posterior mass under a peak's Gaussian, up to a constant."""
    return float(np.linalg.slogdet(peak.root)[1] - peak.conditional.value)


def shares_of(peaks: list[Peak]) -> Floats:
    """The share of the posterior that each peak holds."""
    return special.softmax(list(map(_log_mass, peaks)))


def log_marginal_likelihood(peaks: list[Peak], parameters: int) -> float:
    """The log of the data's density, from a Gaussian at each peak of so many parameters."""
    masses = [np.linalg.slogdet(peak.root)[1] - peak.value for peak in peaks]
    return float(np.logaddexp.reduce(masses) + parameters * np.log(2 * np.pi) / 2)


def _new_starts(marginal: Marginal, peak: Peak, axis: np.intp, values: Floats) -> list[Conditional]:
    """Points on one axis through a peak from which the way up leads elsewhere, the best first."""
    on_axis, best = np.arange(len(peak.mode)) == axis, peak.conditional.value

    def evaluate(marginal: Marginal, value: float) -> Conditional | None:
        with contextlib.suppress(NoModeError):
            return marginal.evaluate(np.where(on_axis, value, peak.mode), peak.conditional, 0.2)
        return None

    def leads_elsewhere(point: Conditional) -> bool:
        rises_away = point.gradient[axis] * (point.hyperparameters - peak.mode)[axis] < 0
        return rises_away or point.value < best - 1

    points = (point for point in marginal.map(evaluate, values) if point and leads_elsewhere(point))
    return sorted(points, key=lambda point: point.value)


def find_peaks(
    marginal: Marginal, problem: Problem, roles: Roles, warm: PyTree = None
) -> list[Peak]:
    """The modes that hold a fair share of the posterior, the greatest first.

    Further modes are sought along the parameters that a model has marked as prone to them, and more
    closely along those of which nothing is known.
    """
    outer = ~roles.linear
    start, spread, searched = problem.start[outer], problem.spread[outer], roles.searched[outer]
    peaks = [find_peak(marginal, start, spread, warm)]
    multimodal = problem.hinted(lambda hint: hint.multimodal)[outer] | searched
    for axis in np.flatnonzero(multimodal) if warm is None else ():
        count = 21 if searched[axis] and searched.sum() <= _CLOSELY_SEARCHED else 7
        values = start[axis] + spread[axis] * np.linspace(-2.5, 2.5, count)
        points = _new_starts(marginal, peaks[0], axis, values)
        hopeful = sum(point.value < peaks[0].conditional.value + _HOPELESS for point in points)
        for point in points[: 3 if searched[axis] else hopeful]:
            with contextlib.suppress(NoModeError):
                restart = point.hyperparameters, np.diag(spread) / 3, point.guess()
                peak = find_peak(marginal, point.hyperparameters, spread, restart)
                offsets = (np.linalg.solve(old.root, peak.mode - old.mode) for old in peaks)
                if peak.converged and all(np.linalg.norm(offset) > 1 for offset in offsets):
                    peaks.append(peak)
    highest = min(peaks, key=lambda peak: peak.conditional.value)
    settled = [peak.conditional.value for peak in peaks if peak.converged]
    if not highest.converged and all(value > highest.conditional.value + 1 for value in settled):
        return [highest]  # which the engines report, where a lesser mode would pass for the answer
    peaks.sort(key=lambda peak: (peak.converged, _log_mass(peak)), reverse=True)
    large = [peak for peak in peaks if _log_mass(peak) > _log_mass(peaks[0]) + np.log(_MIN_SHARE)]
    return [peak for peak in large if peak.converged or peak is peaks[0]]


def mode_problems(problem: Problem, peaks: list[Peak], linear: Bools, remedy: str) -> list[str]:
    """A message if there are several modes."""
    if len(peaks) < 2:
        return []
    parameters = np.tile(problem.start, (len(peaks), 1))
    parameters[:, ~linear] = [peak.mode for peak in peaks]
    farthest = np.argmax(np.ptp(parameters, axis=0)[~linear] / peaks[0].sds)
    entry = np.flatnonzero(~linear)[farthest]
    name = next(name for name, part in problem.sites.items() if entry < part.stop)
    zeros = [np.zeros((len(peaks), field.value_size)) for field in problem.program.fields]
    values = problem.run(parameters, zeros).variables.get(name, parameters[:, problem.sites[name]])
    values = values.reshape(len(peaks), -1)
    pairs = zip(values[:, np.argmax(np.ptp(values, axis=0))], shares_of(peaks), strict=True)
    listed = " and ".join(f"{value:.3g} (about {share:.0%})" for value, share in pairs)
    return [
        f"The posterior has several modes, with {name} near {listed}. {remedy}, or say with its "
        "prior which scale you mean."
    ]
