"""Distributions that NumPyro lacks, such as the PC priors, and typical values of any.

A penalised-complexity (PC) prior (Fuglstad, Simpson, Lindgren and Rue, 2019) is set by one
statement about a tail, and pulls towards having no field at all.
"""

import contextlib
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample
from scipy.special import gammaln, ndtri

from lgcpzoo.errors import InputError, positive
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


def _tail(name: str, value: Any, probability: float) -> tuple[Any, float, Any]:
    """The checked threshold of a tail, minus the log of its probability, and the two as stated.

    A threshold that is itself a random variable makes no statement.
    """
    is_random = isinstance(value, jax.core.Tracer)
    value = value if is_random else positive(name, value)
    if (probability := positive("probability", probability)) >= 1:
        raise InputError(f"probability must lie between 0 and 1, not {probability:g}.")
    return value, -math.log(probability), None if is_random else (value, probability)


class PCRange(dist.Distribution):
    """The prior on a planar field's range for which P(range < `lower`) = `probability`.

    The reciprocal of the range is exponential, with rate -lower log(probability).

    Args:
        lower: A range that you think implausibly short, in the coordinates' units.
        probability: That the range is shorter still, such as 0.05.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {"rate": constraints.positive}
    support = constraints.positive
    reparametrized_params: ClassVar[list[str]] = ["rate"]
    pytree_aux_fields = ("_stated",)

    def __init__(self, lower: float, probability: float) -> None:
        lower, surprise, self._stated = _tail("lower", lower, probability)
        self.rate = lower * surprise
        super().__init__(validate_args=False)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draws of the range."""
        return self.rate / jax.random.exponential(key, sample_shape + self.batch_shape)

    @validate_sample
    def log_prob(self, value: jax.Array) -> jax.Array:
        """The log density at a range."""
        return jnp.log(self.rate) - 2 * jnp.log(value) - self.rate / value

    def cdf(self, value: jax.Array) -> jax.Array:
        """The probability of a range below `value`."""
        return jnp.exp(-self.rate / value)

    def icdf(self, q: jax.Array) -> jax.Array:
        """The range below which the probability is `q`."""
        return -self.rate / jnp.log(q)


class PCSigma(dist.Exponential):
    """The prior on a field's standard deviation for which P(sigma > `upper`) = `probability`.

    It is exponential, with rate -log(probability) / upper.

    Args:
        upper: An sd of the log intensity that you think implausibly large.
        probability: That sigma is larger still, such as 0.05.
    """

    pytree_aux_fields = ("_stated",)

    def __init__(self, upper: float, probability: float) -> None:
        upper, surprise, self._stated = _tail("upper", upper, probability)
        super().__init__(surprise / upper, validate_args=False)


def statement_of(prior: PCRange | PCSigma) -> tuple[float, float]:
    """The threshold and the probability by which a prior was set."""
    return prior._stated


def from_rate(kind: type[PCRange | PCSigma], rate: float, stated: Any = None) -> PCRange | PCSigma:
    """The prior with a rate. Without its statement, it gets one with the probability 0.05."""
    surprise = -math.log(0.05)
    prior = kind(*stated or (rate / surprise if kind is PCRange else surprise / rate, 0.05))
    prior.rate = rate
    return prior
