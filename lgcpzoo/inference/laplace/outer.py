"""The mode of the outer parameters, and the curvature there."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from lgcpzoo.inference.laplace.hessian import Floats
from lgcpzoo.inference.laplace.marginal import Conditional, Marginal, NoModeError

_MOST_ROUNDS = 6
_DIFFERENCE_STEP = 1e-3
# The search ends this many standard deviations from the mode; a Newton step covers the rest.
_NEAR_ENOUGH = 0.1
# The error allowed in the latent mode, in standard deviations, while the search is far off.
_ROUGHEST = 0.2


class Peak(NamedTuple):
    """The mode, a square root of the covariance there, and an evaluation close by."""

    mode: Floats
    root: Floats
    conditional: Conditional
    converged: bool


def find_peak(marginal: Marginal, start: Floats, spread: Floats) -> Peak:
    """Alternate L-BFGS with differences of the exact gradient, which rescale the next round."""
    best, root = (
        marginal.evaluate(start, tolerance=_ROUGHEST if len(start) else 1e-5),
        np.diag(spread),
    )
    if not len(start):
        return Peak(start, root, best, True)
    for round_ in range(_MOST_ROUNDS):
        best = _descend(marginal, best, root, least_gain=0.05 / 10**round_)
        curvature = _gradient_changes(marginal, best, _DIFFERENCE_STEP * root.T) @ root
        curvature /= _DIFFERENCE_STEP
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = root @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-4))
        newton = -root.T @ best.gradient
        measured = values.min() > 0 and _DIFFERENCE_STEP * np.sqrt(values.max()) < 0.2
        if measured and np.linalg.norm(newton) < _NEAR_ENOUGH:
            return Peak(best.outer + root @ newton, root, best, True)
    return Peak(best.outer, root, best, False)


def _gradient_changes(marginal: Marginal, here: Conditional, steps: Floats) -> Floats:
    moved = marginal.each(lambda own, step: own.nudge(here, step), steps)
    return np.array([there.gradient - here.gradient for there in moved])


def _descend(
    marginal: Marginal, start: Conditional, root: Floats, least_gain: float
) -> Conditional:
    """Run L-BFGS in the coordinates that `root` whitens, until a step gains too little."""
    best, gain = start, np.inf

    def objective(position: Floats) -> tuple[float, Floats]:
        nonlocal best, gain
        here = start
        if position.any():
            # Far from the mode, a rough gradient serves as well as an exact one.
            tolerance = float(np.clip(1e-3 * gain, 1e-4, _ROUGHEST))
            try:
                here = marginal.evaluate(start.outer + root @ position, best, tolerance)
            except NoModeError:
                return start.value + 1e3, np.zeros_like(position)
        if here.value < best.value:
            best, gain = here, best.value - here.value
        return here.value, root.T @ here.gradient

    def stop(intermediate_result: Any) -> None:
        if gain < least_gain:
            raise StopIteration

    options = {"maxfun": 40 + 15 * len(root), "ftol": 0.0, "gtol": 1e-4}
    origin = np.zeros(len(root))
    optimize.minimize(
        objective, origin, jac=True, method="L-BFGS-B", callback=stop, options=options
    )
    return best if best.tolerance < 0.01 else marginal.evaluate(best.outer, best)
