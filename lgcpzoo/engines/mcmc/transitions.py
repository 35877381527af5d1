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
import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.common.coordinates import Coordinates
from lgcpzoo.engines.common.target import Target
from lgcpzoo.jax_types import PyTree, Scalar

if TYPE_CHECKING:
    from blackjax.adaptation.step_size import DualAveragingAdaptationState
    from blackjax.mcmc.hmc import HMCInfo, HMCState
    from blackjax.mcmc.integrators import IntegratorState
    from blackjax.mcmc.nuts import NUTSInfo

MAX_DOUBLINGS = 10
MAX_STEPS = 2 ** (MAX_DOUBLINGS - 1)
# The share of a step in its first drift, and in its last (Blanes, Casas and Sanz-Serna, 2014).
_OUTER_DRIFT = 0.21178

LogDensity = Callable[[jax.Array], jax.Array]
Force = Callable[[jax.Array], jax.Array]
Records = dict[str, PyTree]
Advanced = tuple[jax.Array, "DualAveragingAdaptationState", Records]
Transition = tuple["HMCState", "HMCInfo | NUTSInfo", Scalar]


class Density(NamedTuple):
    """A target in a sampler's coordinates.

    A Hamiltonian trajectory is reversible and keeps volume under any force that depends on the
    position alone. So the force may be computed roughly, and the draws stay exact as long as
    `log_density` decides which trajectories are accepted.

    Attributes:
        guide: The same density in a form whose gradient is quicker, as it is in float32.
    """

    target: Target
    coordinates: Coordinates
    guide: Density | None = None

    def log_density(self, position: jax.Array) -> jax.Array:
        """The log posterior density, up to a constant."""
        parameters, white, log_jacobian = self.coordinates.split(position)
        # An accelerator would otherwise round the factors of a float32 product to ten bits.
        with jax.default_matmul_precision("highest"):
            return self.target.log_density(parameters, white) + log_jacobian

    def force(self, position: jax.Array) -> jax.Array:
        """The gradient of the log density, or of the guide's."""
        guide = self.guide or self
        dtype = jnp.result_type(guide.coordinates.root)
        rounded = position.astype(dtype)
        with jax.enable_x64(dtype == jnp.float64):
            gradient = jax.grad(guide.log_density)(rounded)
        return gradient.astype(position.dtype)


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


# A chain's tuning, position and random key.
ChainInput = tuple[Controls, Floats, np.ndarray]


def first_step(step_size: float | Floats) -> DualAveragingAdaptationState:
    """The state from which a warm-up window adapts the step size."""
    from blackjax.adaptation.step_size import DualAveragingAdaptationState

    log_step = np.log(step_size)
    step = DualAveragingAdaptationState(log_step, log_step, np.int64(1), 0 * log_step, log_step)
    return jax.tree.map(np.asarray, step)


def trial_input(position: Floats, step_size: float | Floats, length: float) -> ChainInput:
    """A chain's input for transitions of a given length that adapt nothing."""
    controls = Controls(first_step(step_size), np.float64(length), np.float64(0), np.False_)
    return controls, position, np.zeros(2, np.uint32)


def _trajectory(
    force: Force, steps: Scalar, log_density: LogDensity, start: IntegratorState, step_size: Scalar
) -> IntegratorState:
    """Steps of a two-stage integrator, and the log density at their end.

    Each step begins and ends with a drift, so the compiled code holds the force only once. The
    gradient that is returned is the last force, from just before the end.
    """

    def kick_and_drift(stage: jax.Array, phase: PyTree) -> PyTree:
        position, momentum, _ = phase
        gradient = force(position)
        momentum += step_size / 2 * gradient
        between_steps = jnp.where(stage == 2 * steps - 1, _OUTER_DRIFT, 2 * _OUTER_DRIFT)
        drift = jnp.where(stage % 2, between_steps, 1 - 2 * _OUTER_DRIFT)
        return position + drift * step_size * momentum, momentum, gradient

    position = start.position + _OUTER_DRIFT * step_size * start.momentum
    first = position, start.momentum, start.logdensity_grad
    position, momentum, gradient = jax.lax.fori_loop(0, 2 * steps, kick_and_drift, first)
    return type(start)(position, momentum, log_density(position), gradient)


def jittered_hmc(
    key: jax.Array,
    state: HMCState,
    log_density: LogDensity,
    force: Force,
    step_size: Scalar,
    duration: Scalar,
) -> Transition:
    """HMC with a random trajectory length. It never reads the state's gradient.

    The length is between 0.5 and 1.5 times `duration`, which avoids resonance. Returns the next
    state, BlackJAX's account of the transition, and the number of gradients that it took.
    """
    from blackjax.mcmc import hmc

    key, time_key = jax.random.split(key)
    time = duration * jax.random.uniform(time_key, minval=0.5, maxval=1.5)
    steps = jnp.clip(jnp.ceil(time / step_size), 1, MAX_STEPS).astype(int)
    step_size = jnp.minimum(step_size, time / steps)
    # To BlackJAX the whole trajectory is one step.
    kernel = hmc.build_kernel(lambda *_: functools.partial(_trajectory, force, steps, log_density))
    state, info = kernel(key, state, log_density, step_size, jnp.ones_like(state.position), 1)
    return state, info, 2 * steps


def no_u_turn(
    key: jax.Array,
    state: HMCState,
    log_density: LogDensity,
    force: Force,
    step_size: Scalar,
    duration: Scalar,
) -> Transition:
    """One transition of NUTS, which needs the exact gradient, and picks its own length."""
    from blackjax.mcmc import nuts

    unit = jnp.ones_like(state.position)
    state, info = nuts.build_kernel()(key, state, log_density, step_size, unit, MAX_DOUBLINGS)
    return state, info, info.num_integration_steps


def empty_records(room: int, density: Density, stats: int) -> Records:
    """Room for some transitions' parameters, forces on those, fields' values and statistics."""
    parameters = jnp.zeros((room, len(density.coordinates.centre)))
    values = [jnp.zeros((room, field.value_size)) for field in density.target.program.fields]
    table = jnp.zeros((room, stats))
    return {"parameters": parameters, "forces": parameters, "values": values, "stats": table}


def with_row(records: Records, number: jax.Array, **row: PyTree) -> Records:
    """The records with one transition's values written into row `number`."""
    old = {name: records[name] for name in row}
    return records | jax.tree.map(lambda rows, value: rows.at[number].set(value), old, row)


def advance_by(
    transition: Callable[..., Transition],
    room: int,
    count: int,
    density: Density,
    controls: Controls,
    position: jax.Array,
    key: jax.Array,
) -> Advanced:
    """Make `count` transitions. Returns the last position, the step size, and `room` records."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation
    from blackjax.mcmc import hmc

    target, coordinates, _ = density
    adapt = dual_averaging_adaptation(controls.acceptance, gamma=0.1)[1]

    def iterate(number: jax.Array, carry: PyTree) -> PyTree:
        state, step, records = carry
        step_size = jnp.exp(step.log_step_size)
        subkey = jax.random.fold_in(key, number)
        with jax.default_matmul_precision("highest"):  # for the kinetic energy
            state, info, n_steps = transition(
                subkey, state, density.log_density, density.force, step_size, controls.duration
            )
        adapted = adapt(step, jnp.nan_to_num(info.acceptance_rate))
        step = jax.tree.map(lambda new, old: jnp.where(controls.adapting, new, old), adapted, step)
        parameters, white, log_jacobian = coordinates.split(state.position)
        values = target.colour(parameters, white)[0]
        lp = state.logdensity - log_jacobian
        columns = lp, info.energy, info.acceptance_rate, info.is_divergent, n_steps
        stats = jnp.array([*columns, step_size], dtype=float)
        forces = state.logdensity_grad[: len(parameters)]
        records = with_row(
            records, number, parameters=parameters, forces=forces, values=values, stats=stats
        )
        return state, step, records

    if transition is jittered_hmc:  # which spares compiling a second gradient
        first = hmc.HMCState(position, density.log_density(position), jnp.zeros_like(position))
    else:
        first = hmc.init(position, density.log_density)
    start = first, controls.step, empty_records(room, density, len(STATS))
    state, step, records = jax.lax.fori_loop(0, count, iterate, start)
    return state.position, step, records


advance_by_hmc = functools.partial(advance_by, jittered_hmc)
advance_by_nuts = functools.partial(advance_by, no_u_turn)

# The columns of the records' "stats", named and typed as ArviZ expects.
STATS: dict[str, type] = {"lp": float, "energy": float, "acceptance_rate": float}
STATS |= {"diverging": bool, "n_steps": int, "step_size": float}
