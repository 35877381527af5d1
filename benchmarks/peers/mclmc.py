"""BlackJAX's adjusted MCLMC (Robnik et al., 2025) in the coordinates and warm-up of `mcmc`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from blackjax.mcmc import adjusted_mclmc

from lgcpzoo.engines.mcmc.engine import HMC
from lgcpzoo.engines.mcmc.transitions import MAX_STEPS, advance_by


def transition(
    key: Any, state: Any, log_density: Any, force: Any, step_size: Any, duration: Any
) -> tuple:
    key, time_key = jax.random.split(key)
    time = duration * jax.random.uniform(time_key, minval=0.5, maxval=1.5)
    steps = jnp.clip(jnp.ceil(time / step_size), 1, MAX_STEPS).astype(int)
    # Its velocity has length one, where that of HMC has the root of the dimension.
    length = jnp.minimum(step_size, time / steps) * len(state.position) ** 0.5
    state, info = adjusted_mclmc.build_kernel()(key, state, log_density, length, (steps,))
    return state, info, 2 * steps


class MCLMC(HMC):
    guided = False
    advance = staticmethod(functools.partial(advance_by, transition))
