"""Distributions that NumPyro lacks, and typical values of any."""

import contextlib
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from numpyro.distributions import constraints
from scipy.special import gammaln, ndtri

from lgcpzoo.jax_types import Scalar

# A NumPyro distribution, or a value at which the variable is fixed.
Prior = Any


def unwrapped(prior: dist.Distribution) -> dist.Distribution:
    """A distribution as it was before any `expand` or `to_event`."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def typical(prior: dist.Distribution, score: Scalar, share: Scalar) -> Any:
    """A value about `score` sds from a prior's centre; None if the prior cannot give one.

    `share` is the same position as a probability, for priors that have a quantile function.
    """
    prior = unwrapped(prior)
    if isinstance(prior, OrderStatistics | NearOrthogonal):
        return prior.typical(score)
    if isinstance(prior, dist.Normal | dist.StudentT):
        return prior.loc + score * prior.scale
    if isinstance(prior, dist.Gamma | dist.InverseGamma):
        ratio = prior.concentration / prior.rate
        centre = ratio if isinstance(prior, dist.Gamma) else 1 / ratio
        return centre * jnp.exp(score / jnp.sqrt(1 + prior.concentration))
    if isinstance(prior, dist.Weibull):
        return prior.scale * (-jnp.log1p(-share)) ** (1 / prior.concentration)
    for way in (lambda: prior.icdf(share), lambda: prior.mean + score * jnp.sqrt(prior.variance)):
        with contextlib.suppress(NotImplementedError, ImportError):
            return way()
    return None


class OrderStatistics(dist.Distribution):
    """`size` independent draws from `each`, a distribution on the real line, in rising order."""

    support = constraints.ordered_vector
    pytree_data_fields = ("each",)

    def __init__(self, each: dist.Distribution, size: int) -> None:
        self.each = each
        super().__init__(event_shape=(size,), validate_args=False)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return jnp.sort(self.each.sample(key, sample_shape + self.event_shape))

    def log_prob(self, value: jax.Array) -> jax.Array:
        return jnp.sum(self.each.log_prob(value), axis=-1) + math.lgamma(self.event_shape[0] + 1)

    def typical(self, score: Scalar) -> Any:
        """Evenly spaced quantiles, moved and spread out by `score`."""
        size = self.event_shape[0]
        scores = ndtri(np.arange(1, size + 1) / (size + 1)) * jnp.exp(score / 2) / 2 + score
        return typical(self.each, scores, ndtr(scores))


def gram_schmidt(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rows made orthonormal, and the length that each had once it was orthogonal."""
    rows: list[jax.Array] = []
    lengths = []
    for row in matrix:
        for earlier in rows:
            row = row - jnp.sum(row * earlier) * earlier
        lengths.append(jnp.sqrt(jnp.sum(row**2)))
        rows.append(row / lengths[-1])
    return jnp.stack(rows), jnp.stack(lengths)


class NearOrthogonal(dist.Distribution):
    """A square matrix whose `gram_schmidt` is a uniform rotation or reflection.

    Its entries are independent normals tilted by a power of the determinant. That keeps it far
    from singular matrices, near which the rotation would swing wildly.
    """

    support = constraints.independent(constraints.real, 2)
    _POWER = 12

    def __init__(self, size: int) -> None:
        super().__init__(event_shape=(size, size), validate_args=False)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        size, (first, second) = self.event_shape[0], jax.random.split(key)
        freedom = self._POWER + size
        tall = jax.random.normal(first, (*sample_shape, size, freedom))
        root = jnp.linalg.cholesky(tall @ tall.mT / freedom)
        return root @ jax.random.orthogonal(second, size, sample_shape)

    def log_prob(self, value: jax.Array) -> jax.Array:
        size, power = self.event_shape[0], self._POWER
        freedom, halves = power + size, np.arange(1, size + 1) / 2
        lengths = jnp.vectorize(gram_schmidt, signature="(n,n)->(n,n),(n)")(value)[1]
        log_ratios = gammaln(halves + power / 2) - gammaln(halves)
        log_moment = np.sum(log_ratios + power / 2 * np.log(2 / freedom))
        normal = jax.scipy.stats.norm.logpdf(value, scale=freedom**-0.5).sum(axis=(-2, -1))
        return normal + power * jnp.log(lengths).sum(axis=-1) - log_moment

    def typical(self, score: Scalar) -> jax.Array:
        """The identity, with every entry moved by `score` of its sd."""
        return jnp.eye(self.event_shape[0]) + score / math.sqrt(self._POWER)


class TruncatedExponential(dist.Distribution):
    """The exponential of the given `scale`, its untruncated mean, between `low` and `high`."""

    arg_constraints: ClassVar = dict.fromkeys(("scale", "low", "high"), constraints.real)

    def __init__(self, scale: float, low: float, high: float) -> None:
        self.scale, self.low, self.high = scale, low, high
        super().__init__(validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.low, self.high)

    def _mass(self) -> jax.Array:
        return -jnp.expm1((self.low - self.high) / self.scale)

    def icdf(self, q: Scalar) -> jax.Array:
        return self.low - self.scale * jnp.log1p(-q * self._mass())

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.icdf(jax.random.uniform(key, sample_shape))

    def log_prob(self, value: jax.Array) -> jax.Array:
        return (self.low - value) / self.scale - jnp.log(self.scale * self._mass())
