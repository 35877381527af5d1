"""The preconditioned Crank-Nicolson Langevin kernel (Cotter, Roberts, Stuart and White, 2013).

The target is a standard normal prior times a likelihood. The proposal treats the prior
exactly, so only the likelihood decides acceptance, and a step size that works on one grid
works on any finer one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from lgcpzoo.errors import InputError, positive
from lgcpzoo.jax_types import Scalar

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

LogLikelihood = Callable[[jax.Array], jax.Array]


class PCNLState(NamedTuple):
    """White noise, and the log-likelihood and its gradient there."""

    position: jax.Array
    log_likelihood: jax.Array
    gradient: jax.Array


class PCNLInfo(NamedTuple):
    """What happened in one transition."""

    acceptance_rate: jax.Array
    is_accepted: jax.Array


def init(position: jax.Array, log_likelihood: LogLikelihood) -> PCNLState:
    """The state at a position."""
    return PCNLState(position, *jax.value_and_grad(log_likelihood)(position))


def step(
    key: jax.Array, state: PCNLState, log_likelihood: LogLikelihood, step_size: Scalar
) -> tuple[PCNLState, PCNLInfo]:
    """One transition. `step_size` is above 0 and at most 2, where the old position is forgotten."""
    noise_key, accept_key = jax.random.split(key)
    noise = jax.random.normal(noise_key, state.position.shape, state.position.dtype)
    drifted = (2 - step_size) * state.position + 2 * step_size * state.gradient
    moved = drifted + jnp.sqrt(8 * step_size) * noise
    proposal = init(moved / (2 + step_size), log_likelihood)

    def weight(start: PCNLState, end: PCNLState) -> jax.Array:
        """The log of the target times the proposal density, less what is symmetric."""
        correction = start.position + end.position - start.gradient
        pull = (end.position - start.position) / 2 + step_size / 4 * correction
        return start.log_likelihood + jnp.vdot(pull, start.gradient)

    log_ratio = jnp.nan_to_num(weight(proposal, state) - weight(state, proposal), nan=-jnp.inf)
    rate = jnp.exp(jnp.minimum(log_ratio, 0))
    accepted = jax.random.uniform(accept_key) < rate
    state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, state)
    return state, PCNLInfo(rate, accepted)


def pcnl(log_likelihood: LogLikelihood, step_size: float) -> SamplingAlgorithm:
    """The kernel with BlackJAX's interface: `init(position)` and `step(key, state)`.

    Args:
        log_likelihood: A function of an array whose prior is standard normal, such as the site
            `{name}_white` of a latent field. It leaves that prior out.
        step_size: Above 0 and at most 2. Tune it to an acceptance rate of about 0.57.
    """
    from blackjax.base import SamplingAlgorithm

    if positive("step_size", step_size) > 2:
        raise InputError(f"step_size must be at most 2, not {step_size}.")
    return SamplingAlgorithm(
        lambda position, rng_key=None: init(position, log_likelihood),
        lambda rng_key, state: step(rng_key, state, log_likelihood, step_size),
    )
