"""What one Laplace approximation says about the covariance in each band.

With K the block's prior covariance, W the data's curvature and S the posterior covariance, let
M = W - W S W, and let a be K^-1 times the posterior mean. By Fisher's identity, the derivative
of the log marginal likelihood by K is (a a' - M) / 2, and its information follows from (K M)^2.

The curvature at the mode would make sigmas low and ranges long. So W is taken to the next order of
the expansion: it is averaged over the Gaussian, less half the mean of T[x] S T[x] over its draws x,
where T[x] is the Hessian's change along x.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.laplace.marginal import Conditional, Marginal
from lgcpzoo.linalg.bands import Bands

# The random vectors that estimate M, and how many are taken at a time.
PROBES, _AT_ONCE = 24, 12
_BATCHES = PROBES // _AT_ONCE
# The draws that each batch shares out, and the step along one, as a share of it.
_DRAWS, _STEP = 3, 0.003


class Moments(NamedTuple):
    """Means over the cosines of each band. The matrices are of bands by components by components.

    Attributes:
        prior, seen, scores: Those of K, of M and of a a'.
        squares: That of M K M.
    """

    prior: Floats
    seen: Floats
    scores: Floats
    squares: Floats


def counts_of(bands: Bands) -> Floats:
    """The number of cosines in each band."""
    return np.bincount(bands.numbers.ravel()).astype(float)


def _symmetric(shares: Floats, squares: Floats) -> Floats:
    """The mean of each matrix and its transpose, weighted by their entries' precisions.

    An entry's error is as large as its column's responses, which for a rare type are slight.
    """
    values, vectors = np.linalg.eigh(squares)
    sizes = np.maximum(values, 0)[..., None] + 1e-300
    weighted = vectors.mT @ shares @ vectors * (sizes / (sizes + sizes.mT))
    return np.asarray(vectors @ (weighted + weighted.mT) @ vectors.mT)


def measure(
    marginal: Marginal, point: Conditional, bands: Bands, prior: Floats, rng: np.random.Generator
) -> Moments:
    """The moments at a point, where the bands have the covariances `prior`."""
    system, hyper, numbers = marginal.system, point.hyperparameters, bands.numbers
    mean, factor = marginal.gaussian(point)

    def multiplier(latent: Floats, weights: Any = None) -> Callable[[Floats], Floats]:
        return marginal.algebra.multiplier(system.expand(latent, hyper, weights).hessian)

    multiply, averaged = multiplier(point.mode), multiplier(mean, marginal.raised_weights(point))

    def further(latents: Floats) -> Floats:
        """Each row times the next term of W."""
        moved = [multiplier(point.mode + _STEP * x) for x in factor.draws(_DRAWS, rng)]

        def changes(rows: Floats) -> Floats:
            parts = zip(moved, np.split(rows, _DRAWS), strict=True)
            return (np.vstack([there(part) for there, part in parts]) - multiply(rows)) / _STEP

        return averaged(latents) - multiply(latents) - changes(factor.solve(changes(latents))) / 2

    precision, size = system.precision(point.mode, hyper), system.size
    rows, roots = np.moveaxis(bands.rows, 1, -1), np.linalg.cholesky(prior)
    where = numbers.ravel(), np.arange(numbers.size)
    averaging = sparse.csr_array((1 / counts_of(bands)[where[0]], where))

    def pulled(latents: Floats) -> Floats:
        """The cosines of K^-1 times each of some rows, which become the last axis."""
        return fft.dctn((precision @ latents[:, :size].T)[rows], axes=(1, 2), norm="ortho")

    def in_bands(left: Floats, right: Floats) -> Floats:
        products = (left @ right.mT).reshape(numbers.size, -1) / left.shape[-1]
        return np.reshape(averaging @ products, prior.shape)

    shares, squares, each = [], [], roots[numbers]
    for _ in range(_BATCHES):
        signs = rng.choice([-1.0, 1.0], (*rows.shape, _AT_ONCE))
        probes = np.zeros((len(mean), _AT_ONCE))
        probes[rows] = fft.idctn(each @ signs, axes=(1, 2), norm="ortho")
        by_data = multiply(probes.T)
        by_data[:, :size] -= (precision @ probes[:size]).T
        fitted = factor.solve(by_data)
        responses = each.mT @ pulled(fitted + factor.solve(further(probes.T - fitted)))
        shares.append(in_bands(signs, responses))
        squares.append(in_bands(responses, responses))
    inverses, scores = np.linalg.inv(roots), pulled(mean[None])
    # Each batch is weighted by another, which keeps it unbiased.
    shares = list(map(_symmetric, shares, squares[::-1]))
    seen, square = (inverses.mT @ np.mean(own, axis=0) @ inverses for own in (shares, squares))
    return Moments(prior, seen, in_bands(scores, scores), square)
