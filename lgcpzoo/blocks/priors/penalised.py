"""Penalised-complexity priors for a Matérn field (Fuglstad, Simpson, Lindgren and Rue, 2019).

Each is set by one statement about a tail, and pulls towards having no field at all.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from lgcpzoo.errors import InputError, positive


def _tail(name: str, value: float, probability: float) -> tuple[float, float]:
    """The checked threshold of a tail, and minus the log of the tail's probability."""
    value, probability = positive(name, value), positive("probability", probability)
    if probability >= 1:
        raise InputError(f"probability must lie between 0 and 1, not {probability:g}.")
    return value, -math.log(probability)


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
        lower, surprise = _tail("lower", lower, probability)
        self.rate, self._stated = lower * surprise, (lower, float(probability))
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
        upper, surprise = _tail("upper", upper, probability)
        self._stated = upper, float(probability)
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
