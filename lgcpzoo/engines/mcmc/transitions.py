"""Runs of BlackJAX transitions, compiled as one loop.

BlackJAX is always given a unit mass matrix, because `Coordinates` has already applied the real
one as a linear change of variables.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from lgcpzoo.engines.common.coordinates import Coordinates
from lgcpzoo.engines.common.target import Target
from lgcpzoo.jax_types import PyTree, Scalar

if TYPE_CHECKING:
    from blackjax.adaptation.step_size import DualAveragingAdaptationState
    from blackjax.mcmc.hmc import HMCInfo, HMCState
    from blackjax.mcmc.nuts import NUTSInfo

MAX_DOUBLINGS = 10
MAX_STEPS = 2 ** (MAX_DOUBLINGS - 1)

LogDensity = Callable[[jax.Array], jax.Array]
Records = dict[str, PyTree]
Advanced = tuple[jax.Array, "DualAveragingAdaptationState", Records]
Transition = tuple["HMCState", "HMCInfo | NUTSInfo", Scalar]


class Controls(NamedTuple):
    """The tuning of a run of transitions.

    Attributes:
        step: The state of dual averaging, which holds the step size.
        duration: The mean trajectory length: the step size times the number of steps.
        acceptance: The acceptance rate that the step size is adapted to.
        adapting: Whether the step size is being adapted, as it is in a warm-up window.
    """

    step: DualAveragingAdaptationState
    duration: Any
    acceptance: Any
    adapting: Any


def jittered_hmc(
    key: jax.Array, state: HMCState, log_density: LogDensity, step_size: Scalar, duration: Scalar
) -> Transition:
    """HMC with McLachlan's two-stage integrator and a random trajectory length.

    The length is between 0.5 and 1.5 times `duration`, which avoids resonance. Returns the next
    state, BlackJAX's account of the transition, and the number of gradients that it took.
    """
    from blackjax.mcmc import hmc, integrators

    key, time_key = jax.random.split(key)
    time = duration * jax.random.uniform(time_key, minval=0.5, maxval=1.5)
    steps = jnp.clip(jnp.ceil(time / step_size), 1, MAX_STEPS).astype(int)
    kernel = hmc.build_kernel(integrators.mclachlan)
    step_size = jnp.minimum(step_size, time / steps)
    state, info = kernel(key, state, log_density, step_size, jnp.ones_like(state.position), steps)
    return state, info, 2 * steps


def no_u_turn(
    key: jax.Array, state: HMCState, log_density: LogDensity, step_size: Scalar, duration: Scalar
) -> Transition:
    """One transition of NUTS, which picks its own trajectory length and ignores `duration`."""
    from blackjax.mcmc import nuts

    unit = jnp.ones_like(state.position)
    state, info = nuts.build_kernel()(key, state, log_density, step_size, unit, MAX_DOUBLINGS)
    return state, info, info.num_integration_steps


def empty_records(room: int, target: Target, coordinates: Coordinates, stats: int) -> Records:
    """Room for the parameters, the fields' values and the statistics of some transitions."""
    parameters = jnp.zeros((room, len(coordinates.centre)))
    values = [jnp.zeros((room, field.value_size)) for field in target.program.fields]
    return {"parameters": parameters, "values": values, "stats": jnp.zeros((room, stats))}


def with_row(records: Records, number: jax.Array, **row: PyTree) -> Records:
    """The records with one transition's values written into row `number`."""
    return jax.tree.map(lambda rows, value: rows.at[number].set(value), records, row)


def _advance(
    transition: Callable[..., Transition],
    room: int,
    count: int,
    target: Target,
    coordinates: Coordinates,
    controls: Controls,
    position: jax.Array,
    key: jax.Array,
) -> Advanced:
    """Make `count` transitions. Returns the last position, the step size, and `room` records."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation
    from blackjax.mcmc import hmc

    def log_density(position: jax.Array) -> jax.Array:
        return target.log_density(*coordinates.split(position))

    adapt = dual_averaging_adaptation(controls.acceptance, gamma=0.1)[1]

    def iterate(number: jax.Array, carry: PyTree) -> PyTree:
        state, step, records = carry
        step_size = jnp.exp(step.log_step_size)
        subkey = jax.random.fold_in(key, number)
        state, info, n_steps = transition(subkey, state, log_density, step_size, controls.duration)
        adapted = adapt(step, jnp.nan_to_num(info.acceptance_rate))
        step = jax.tree.map(lambda new, old: jnp.where(controls.adapting, new, old), adapted, step)
        parameters, white = coordinates.split(state.position)
        values = target.colour(parameters, white)[0]
        columns = state.logdensity, info.energy, info.acceptance_rate, info.is_divergent, n_steps
        stats = jnp.array([*columns, step_size], dtype=float)
        records = with_row(records, number, parameters=parameters, values=values, stats=stats)
        return state, step, records

    records = empty_records(room, target, coordinates, len(STATS))
    start = hmc.init(position, log_density), controls.step, records
    state, step, records = jax.lax.fori_loop(0, count, iterate, start)
    return state.position, step, records


advance_by_hmc = jax.jit(functools.partial(_advance, jittered_hmc), static_argnums=0)
advance_by_nuts = jax.jit(functools.partial(_advance, no_u_turn), static_argnums=0)

# The columns of the records' "stats", named and typed as ArviZ expects.
STATS: dict[str, type] = {"lp": float, "energy": float, "acceptance_rate": float}
STATS |= {"diverging": bool, "n_steps": int, "step_size": float}
