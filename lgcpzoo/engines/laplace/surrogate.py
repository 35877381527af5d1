"""A cheap stand-in for a function, from its values and gradients at a few points.

It is the mean of a Gaussian process with a Matérn covariance of smoothness 5/2. A quasi-Newton
method keeps only a quadratic of what it has seen, and so needs more evaluations where the curvature
changes along the way, as it does between a field's prior and its posterior.
"""

import numpy as np
from scipy import optimize

from lgcpzoo.arrays import Floats

# The covariance's length scale, in the units of the longest step.
_LENGTH = 2.0
_JITTER = 1e-11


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


def least_near_origin(points: Floats, values: Floats, gradients: Floats) -> Floats:
    """Where the stand-in is least, within 1 of the origin along each axis.

    Far from the points it returns to the greatest of the values, which keeps a search among them.
    """
    known = np.column_stack([values - values.max(), gradients]).ravel()
    weights = np.linalg.solve(_covariance(points, points) + _JITTER * np.eye(len(known)), known)

    def stand_in(point: Floats) -> tuple[float, Floats]:
        value, *gradient = _covariance(point[None], points) @ weights
        return value + np.ptp(values), np.array(gradient)

    origin, options = np.zeros(points.shape[1]), {"ftol": 1e-12, "gtol": 1e-6}
    bounds = optimize.Bounds(origin - 1, origin + 1)
    return optimize.minimize(stand_in, origin, jac=True, bounds=bounds, options=options).x
