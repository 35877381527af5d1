"""Draws of the hyperparameters from those of a fit to the same data and a random few more.

Leaving out a fifth of the data moves their posterior by about half a standard deviation, and hardly
changes its shape. So the earlier draws are weighted by the new slope at the earlier mode.
"""

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.special import softmax

from lgcpzoo.arrays import Floats, resample
from lgcpzoo.engines.laplace.integration import TOLERANCE, Integral
from lgcpzoo.engines.laplace.marginal import Guess, Marginal
from lgcpzoo.engines.laplace.optimum import Peak
from lgcpzoo.jax_types import PyTree

_INTEGRATION_POINTS = 6
# A slope of more standard deviations than this leaves too few draws with weight.
_MAX_SLOPE = 2.0
# The slope is not followed beyond so many sds of the log weights, into a long tail.
_REACH = 2.5


def reweighed(
    marginal: Marginal, warm: PyTree, earlier: Floats, count: int, rng: np.random.Generator
) -> tuple[Peak, Integral] | None:
    """The new peak, roughly, and the draws; None if the posterior has moved too far for that."""
    mode, root, near = warm
    here = marginal.evaluate(mode, Guess(*near), TOLERANCE)
    if (slope := np.linalg.norm(root.T @ here.gradient)) > _MAX_SLOPE:
        return None
    logs = np.clip((mode - earlier) @ here.gradient, -_REACH * slope, _REACH * slope)
    draws, scales = earlier[resample(softmax(logs), count, rng)], earlier.std(axis=0) + 1e-12
    centres = kmeans(draws / scales, min(_INTEGRATION_POINTS, count), iter=2, seed=0)[0]
    points = marginal.map(lambda own, at: own.evaluate(at, here, TOLERANCE), centres * scales)
    return Peak(mode, root, here, True), Integral(draws, points, vq(draws / scales, centres)[0])
