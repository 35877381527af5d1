"""The mode of the hyperparameters, and the curvature there."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.laplace.marginal import Conditional, Guess, Marginal, NoModeError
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
        curvature = _gradient_changes(marginal, best, _DIFFERENCE_STEP * root.T) @ root
        curvature /= _DIFFERENCE_STEP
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


def _gradient_changes(marginal: Marginal, here: Conditional, steps: Floats) -> Floats:
    """The change in the gradient for each row of tiny `steps`."""
    moved = marginal.map(lambda evaluator, step: evaluator.nudge(here, step), steps)
    return np.array([there.gradient - here.gradient for there in moved])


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


def _covariance(left: Floats, right: Floats) -> Floats:
    """That between the value and the gradient at each row of `left`, and those at `right`."""
    size = left.shape[1]
    offsets = (left[:, None] - right) / _LENGTH
    distances = np.sqrt(5 * np.sum(offsets**2, axis=-1))[..., None, None]
    decay, columns, rows = np.exp(-distances), offsets[..., :, None], offsets[..., None, :]
    slope = 5 / 3 * (1 + distances) * decay / _LENGTH
    blocks = np.empty((len(left), len(right), size + 1, size + 1))
    blocks[..., :1, :1] = (1 + distances + distances**2 / 3) * decay
    blocks[..., :1, 1:], blocks[..., 1:, :1] = slope * rows, -slope * columns
    blocks[..., 1:, 1:] = (
        slope * np.eye(size) - 25 / 3 * decay * columns * rows / _LENGTH
    ) / _LENGTH
    return blocks.swapaxes(1, 2).reshape(len(left) * (size + 1), -1)


def _surrogate_minimum(points: Floats, values: Floats, gradients: Floats) -> Floats:
    """Where a surrogate for some values and gradients is least, within 1 of the origin by axis.

    It is the mean of a Gaussian process of smoothness 5/2. Far from the points it returns to the
    greatest of the values, which keeps a search among them. A quasi-Newton method keeps only a
    quadratic, and so needs more evaluations where the curvature changes along the way.
    """
    known = np.column_stack([values - values.max(), gradients]).ravel()
    weights = np.linalg.solve(_covariance(points, points) + _JITTER * np.eye(len(known)), known)

    def surrogate(point: Floats) -> tuple[float, Floats]:
        value, *gradient = _covariance(point[None], points) @ weights
        return value + np.ptp(values), np.array(gradient)

    origin, options = np.zeros(points.shape[1]), {"ftol": 1e-12, "gtol": 1e-6}
    bounds = optimize.Bounds(origin - 1, origin + 1)
    return optimize.minimize(surrogate, origin, jac=True, bounds=bounds, options=options).x
