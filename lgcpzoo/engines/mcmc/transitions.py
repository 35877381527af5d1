"""Runs of BlackJAX transitions, compiled as one loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import hmc, integrators, nuts

from lgcpzoo.engines.common.coordinates import Coordinates
from lgcpzoo.engines.common.target import Target

MAX_DOUBLINGS = 10
MAX_STEPS = 2 ** (MAX_DOUBLINGS - 1)


class Controls(NamedTuple):
    """What a run of transitions is told.

    Attributes:
        step: The state of dual averaging, which holds the step size.
        duration: The mean length of a jittered trajectory.
        acceptance: The acceptance rate that the step size is adapted to.
    """

    step: DualAveragingAdaptationState
    duration: Any
    acceptance: Any
    adapting: Any


def jittered_hmc(key: Any, state: Any, log_density: Any, step_size: Any, duration: Any) -> Any:
    """HMC with McLachlan's two-stage integrator, for a random time that avoids resonance."""
    key, time_key = jax.random.split(key)
    time = duration * jax.random.uniform(time_key, minval=0.5, maxval=1.5)
    steps = jnp.clip(jnp.ceil(time / step_size), 1, MAX_STEPS).astype(int)
    kernel = hmc.build_kernel(integrators.mclachlan)
    step_size = jnp.minimum(step_size, time / steps)
    state, info = kernel(key, state, log_density, step_size, jnp.ones_like(state.position), steps)
    return state, info, 2 * steps


def no_u_turn(key: Any, state: Any, log_density: Any, step_size: Any, duration: Any) -> Any:
    """NUTS, which chooses its own duration."""
    unit = jnp.ones_like(state.position)
    state, info = nuts.build_kernel()(key, state, log_density, step_size, unit, MAX_DOUBLINGS)
    return state, info, info.num_integration_steps


def empty_records(
    room: int, target: Target, coordinates: Coordinates, stats: int
) -> dict[str, Any]:
    """Room for the parameters, the fields' values and the statistics of some transitions."""
    return {
        "parameters": jnp.zeros((room, len(coordinates.centre))),
        "values": [jnp.zeros((room, field.value_size)) for field in target.program.fields],
        "stats": jnp.zeros((room, stats)),
    }


def _advance(
    transition: Callable[..., Any],
    room: int,
    count: Any,
    target: Target,
    coordinates: Coordinates,
    controls: Controls,
    position: jax.Array,
    key: jax.Array,
) -> tuple[jax.Array, DualAveragingAdaptationState, dict[str, Any]]:
    """Make `count` transitions. Returns the last position, the step size, and `room` records."""

    def log_density(position: jax.Array) -> jax.Array:
        return target.log_density(*coordinates.split(position))

    adapt = dual_averaging_adaptation(controls.acceptance, gamma=0.1)[1]

    def one(number: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        state, step, records = carry
        step_size = jnp.exp(step.log_step_size)
        own_key = jax.random.fold_in(key, number)
        state, info, gradients = transition(
            own_key, state, log_density, step_size, controls.duration
        )
        adapted = adapt(step, jnp.nan_to_num(info.acceptance_rate))
        step = jax.tree.map(lambda new, old: jnp.where(controls.adapting, new, old), adapted, step)
        parameters, white = coordinates.split(state.position)
        stats = (state.logdensity, info.energy, info.acceptance_rate, info.is_divergent, gradients)
        record = {
            "parameters": parameters,
            "values": target.colour(parameters, white)[0],
            "stats": jnp.array([*stats, step_size], dtype=float),
        }
        return (
            state,
            step,
            jax.tree.map(lambda all_, new: all_.at[number].set(new), records, record),
        )

    records = empty_records(room, target, coordinates, len(STATS))
    start = hmc.init(position, log_density), controls.step, records
    state, step, records = jax.lax.fori_loop(0, count, one, start)
    return state.position, step, records


advance_by_hmc = jax.jit(functools.partial(_advance, jittered_hmc), static_argnums=0)
advance_by_nuts = jax.jit(functools.partial(_advance, no_u_turn), static_argnums=0)

# The columns of the records' "stats", named and typed as ArviZ expects.
STATS: dict[str, Any] = {
    "lp": float,
    "energy": float,
    "acceptance_rate": float,
    "diverging": bool,
    "n_steps": int,
    "step_size": float,
}
