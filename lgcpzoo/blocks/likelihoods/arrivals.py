"""The likelihood of points that arrive one by one, of which a share may be uniform noise."""

import jax
import jax.numpy as jnp
import numpyro

from lgcpzoo.blocks.priors.sampling import KEPT_SUFFIX
from lgcpzoo.jax_types import Scalar

# The unreported variables that hold each arrival's log density, and its probability of being noise.
ARRIVALS, NOISE = "_arrivals" + KEPT_SUFFIX, "_noise" + KEPT_SUFFIX


def with_noise(logs: jax.Array, noise: Scalar, log_area: Scalar) -> jax.Array:
    """The arrivals' log densities once a share of them is uniform."""
    if not isinstance(noise, jax.Array) and noise == 0:
        return logs
    return jnp.logaddexp(jnp.log1p(-noise) + logs, jnp.log(noise) - log_area)


def observe_arrivals(name: str, logs: jax.Array, noise: Scalar = 0.0, log_area: Scalar = 0) -> None:
    """State the likelihood of some arrivals, from their log densities without the noise."""
    logs = with_noise(logs, noise, log_area)
    numpyro.factor(name, logs)
    numpyro.deterministic(ARRIVALS, logs)
    if isinstance(noise, jax.Array) or noise:
        numpyro.deterministic(NOISE, noise * jnp.exp(-log_area - logs))
