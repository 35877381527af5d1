"""Distributions that NumPyro lacks."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy.special import ndtri


class OrderedNormal(dist.Distribution):
    """`size` independent zero-mean normals, in ascending order."""

    arg_constraints: ClassVar[dict[str, Any]] = {"scale": constraints.positive}
    support = constraints.ordered_vector

    def __init__(self, scale: float, size: int) -> None:
        self.scale = scale
        super().__init__(event_shape=(size,), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.scale * jnp.sort(jax.random.normal(key, sample_shape + self.event_shape))

    def log_prob(self, value: Any) -> jax.Array:
        each = jax.scipy.stats.norm.logpdf(value, scale=self.scale)
        return jnp.sum(each, axis=-1) + math.lgamma(self.event_shape[0] + 1)

    def icdf(self, q: Any) -> jax.Array:
        """Not a quantile, but a typical value that moves with `q`, at which a search can start."""
        size = self.event_shape[0]
        return self.scale * (
            ndtri(np.arange(1, size + 1) / (size + 1)) / 2 + jax.scipy.special.ndtri(q)
        )


class TruncatedExponential(dist.Distribution):
    """The exponential of the given `scale`, its untruncated mean, between `low` and `high`."""

    arg_constraints: ClassVar[dict[str, Any]] = dict.fromkeys(
        ("scale", "low", "high"), constraints.real
    )

    def __init__(self, scale: float, low: float, high: float) -> None:
        self.scale, self.low, self.high = scale, low, high
        super().__init__(validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return constraints.interval(self.low, self.high)

    def _mass(self) -> jax.Array:
        return -jnp.expm1((self.low - self.high) / self.scale)

    def icdf(self, q: Any) -> jax.Array:
        return self.low - self.scale * jnp.log1p(-q * self._mass())

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.icdf(jax.random.uniform(key, sample_shape))

    def log_prob(self, value: Any) -> jax.Array:
        return (self.low - value) / self.scale - jnp.log(self.scale * self._mass())
