"""The likelihood that stands in for the marginal one, and how it is fitted to some evaluations."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls
from scipy.special import expit

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.laplace.bands.moments import PROBES, Moments

# The least noise in a band, over its prior variance; and the least share of it that is seen.
_LEAST_NOISE, _LEAST_SHARE = 0.01, 0.02
# The change in the log of a variance over one sd of a penalised-complexity prior.
_RATE = 2.4
_KNEES, _REACH = np.linspace(-4, 1.5, 12), 0.4


def _through_eigenvalues(matrices: Floats, change: Callable[[Floats], Floats]) -> Floats:
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    return vectors * change(values)[..., None, :] @ vectors.mT


def _swept(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverses and the log-determinants of small matrices, which lie along the last axis.

    LAPACK would take far longer to be called for each than to do the work.
    """

    def sweep(swept: jax.Array, unit: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = jnp.sum(swept * unit, axis=1)
        pivot, moved = jnp.sum(column * unit, axis=0), column - unit
        return swept - moved[:, None] * moved / pivot - 2 * unit[:, None] * unit, pivot

    swept, pivots = jax.lax.scan(sweep, matrices, jnp.eye(len(matrices))[..., None])
    return -swept, jnp.log(pivots).sum(axis=0)


def _product(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.asarray(sum(left[:, k, None] * right[k] for k in range(len(right))))


class Whittle(NamedTuple):
    """In each band, `counts` normal vectors whose covariance is the prior's plus `noise`.

    The padding, and places without points, hide a share of the cosines and leave the others to be
    seen the better. So `counts` are fewer than the cosines. The matrices have the bands last.

    Attributes:
        scatter: The vectors' mean product with themselves.
        scales: The factors on the prior's entries, which give the sum a diagonal of about 1.
    """

    counts: Floats
    noise: Floats
    scatter: Floats
    scales: Floats

    @classmethod
    def fitted(cls, evaluations: Sequence[Moments], cosines: Floats) -> Self:
        """The likelihood with the evaluations' mean information and their mean gradient."""
        priors, seen, scores, squares = map(np.array, zip(*evaluations, strict=True))
        roots = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(priors).mean(axis=0)))
        told, square = (roots.mT @ own.mean(axis=0) @ roots for own in (seen, squares))
        values, vectors = np.linalg.eigh(told)
        shares = np.sum(values**2, axis=1) / (np.linalg.trace(square) + 1e-300)
        shares = np.clip(np.maximum(shares, values[:, -1]), _LEAST_SHARE, 1)
        # A share that is lost in its own error would make the scatter seem vast.
        samples = PROBES * len(evaluations) * cosines[:, None]
        errors = np.sqrt(np.abs(np.linalg.diagonal(vectors.mT @ square @ vectors)) / samples)
        ratios = shares[:, None] / np.maximum(values, errors + 1e-9)
        along = roots @ vectors
        noise = along * np.maximum(ratios - 1, _LEAST_NOISE)[:, None] @ along.mT
        totals = noise + priors.mean(axis=0)
        roots = np.linalg.cholesky(totals)
        relative: Any = np.linalg.solve(roots, np.linalg.solve(roots, noise + priors).mT)
        # The gradients are matched by the log of the covariance, in which all count alike.
        halves = _through_eigenvalues(relative, np.sqrt)
        gradients = halves @ roots.mT @ (scores - seen) @ roots @ halves / shares[:, None, None]
        wanted, inverses = np.sum(gradients + np.eye(roots.shape[-1]), 0), np.linalg.inv(halves)
        count, size = len(shares), roots.shape[-1] ** 2
        sandwich = np.einsum("nbij,nbkl->bikjl", inverses, inverses).reshape(count, size, size)
        scatter = np.linalg.solve(sandwich, wanted.reshape(count, size, 1)).reshape(roots.shape)
        scatter = roots @ _through_eigenvalues(scatter, lambda own: np.maximum(own, 0)) @ roots.mT
        sds = np.sqrt(np.linalg.diagonal(totals))
        scales = 1 / (sds[:, None] * sds[..., None])
        return cls(shares * cosines, (noise * scales).T, (scatter * scales).T, scales.T)

    def __call__(self, covariances: jax.Array) -> jax.Array:
        """The log-likelihood, which has a first derivative and no other."""
        totals = covariances * self.scales + self.noise
        inverses, log_dets = _swept(jax.lax.stop_gradient(totals))
        pulled = _product(inverses, jnp.asarray(self.scatter))
        slopes = _product(pulled, inverses) - inverses
        change = jnp.sum(slopes * (totals - jax.lax.stop_gradient(totals)), axis=(0, 1))
        return jnp.sum(self.counts * (change - log_dets - jnp.trace(pulled))) / 2


class Variances(NamedTuple):
    """The log-likelihood of each other hyperparameter, such as a nugget or the sd of a term.

    It is that of some normal values whose variance is a noise plus the hyperparameter's:
    -counts v - squares exp(-v), where v is the log of their variance over the noise. The
    hyperparameters are in their priors' sds from the priors' centres.

    Attributes:
        knees: Where the hyperparameter's variance equals the noise.
    """

    knees: Floats
    counts: Floats
    squares: Floats

    @classmethod
    def fitted(cls, places: Floats, slopes: Floats) -> Self:
        """By least squares on some rows of slopes. A column of zeros stays level."""
        fits = []
        for place, slope in zip(places.T, slopes.T, strict=True):
            # A slope and its error both fade as the variance does.
            weights, trials = 1 / expit(_RATE * place / 2), []
            for knee in _KNEES:
                share = expit(_RATE * (place - knee))
                columns = _RATE * weights * share * np.array([-np.ones_like(share), 1 - share])
                amounts, misfit = nnls(columns.T, weights * slope)
                # The top lies not far beyond the greatest value that was tried.
                beyond = expit(_RATE * (knee - place.max() - _REACH))
                amounts[0] = max(amounts[0], amounts[1] * beyond)
                trials.append(((misfit + 0.01) * (1 + 0.1 * abs(knee)), knee, *amounts))
            fits.append(min(trials)[1:])
        return cls(*np.transpose(fits))

    def __call__(self, places: jax.Array) -> jax.Array:
        logs = jax.nn.softplus(_RATE * (places - self.knees))
        return -jnp.sum(self.counts * logs + self.squares * jnp.expm1(-logs))
