"""A Gaussian process of smoothness 5/2 through a function's values and gradients."""

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from lgcpzoo.arrays import Floats, Ints, evenly_spaced

_JITTER = 1e-6
# The centre of the prior of a length, in the points' units, and the sd of its log.
_LENGTH, _LENGTH_SD = 6.0, 0.7
# With more axes, the search for the lengths sees only so many values and derivatives.
FEW_AXES, _SEARCHED_ROWS = 6, 400


def covariance(left: Floats, right: Floats, length: float = 1.0) -> Floats:
    """That between the value and the gradient at each row of `left`, and those at `right`."""
    size = left.shape[1]
    offsets = (left[:, None] - right) / length
    distances = np.sqrt(5 * np.sum(offsets**2, axis=-1))[..., None, None]
    decay, columns, rows = np.exp(-distances), offsets[..., :, None], offsets[..., None, :]
    slope = 5 / 3 * (1 + distances) * decay / length
    blocks = np.empty((len(left), len(right), size + 1, size + 1))
    blocks[..., :1, :1] = (1 + distances + distances**2 / 3) * decay
    blocks[..., :1, 1:], blocks[..., 1:, :1] = slope * rows, -slope * columns
    blocks[..., 1:, 1:] = (slope * np.eye(size) - 25 / 3 * decay * columns * rows / length) / length
    return blocks.swapaxes(1, 2).reshape(len(left) * (size + 1), -1)


class Process:
    """The process's mean, which is zero far from the points, with the likeliest lengths.

    Args:
        lengths: Where the search for the length along each axis begins.
    """

    def __init__(
        self, points: Floats, values: Floats, gradients: Floats, lengths: Floats | None
    ) -> None:
        count, size = points.shape
        few = evenly_spaced(count, count if size <= FEW_AXES else _SEARCHED_ROWS // (size + 1))

        def solved(logs: Floats, some: Ints = few) -> tuple[float, Floats]:
            """Minus the log posterior of some lengths, with the variance profiled out."""
            known = np.column_stack([values, gradients * np.exp(logs)])[some].ravel()
            scaled = points[some] / np.exp(logs)
            root = linalg.cholesky(covariance(scaled, scaled) + _JITTER * np.eye(len(known)))
            weights = linalg.cho_solve((root, False), known)
            misfit = len(known) / 2 * np.log(known @ weights) + np.log(np.diag(root)).sum()
            penalty = np.sum(((logs - np.log(_LENGTH)) / _LENGTH_SD) ** 2) / 2
            return misfit - len(some) * logs.sum() + penalty, weights.reshape(len(some), -1)

        start = np.log(np.full(size, _LENGTH) if lengths is None else lengths)
        options, bounds = {"maxiter": 3, "eps": 1e-3}, optimize.Bounds(-1, 4)
        logs = optimize.minimize(lambda at: solved(at)[0], start, bounds=bounds, options=options).x
        self.lengths, self._weights = np.exp(logs), solved(logs, np.arange(count))[1]
        self._points = points / self.lengths

    def __call__(self, points: Floats) -> Floats:
        points, by_gradient = points / self.lengths, self._weights[:, 1:]
        distances = np.sqrt(5) * cdist(points, self._points)
        decay = np.exp(-distances)
        along = points @ by_gradient.T - np.sum(self._points * by_gradient, axis=1)
        levels = ((1 + distances + distances**2 / 3) * decay) @ self._weights[:, 0]
        return levels + 5 / 3 * np.sum((1 + distances) * decay * along, axis=1)
