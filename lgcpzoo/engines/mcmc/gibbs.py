"""The sampler of Hildeman et al. (2018): parameters by MALA, fields by pCNL.

Any discrete variables that a likelihood sums out are first drawn from their exact conditional.
"""

import functools
import time
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.common.coordinates import Coordinates, inverse_root
from lgcpzoo.engines.common.target import Target, hessian_rows, starting_states
from lgcpzoo.engines.draws.convergence import chain_lengths
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.engines.mcmc import pcnl
from lgcpzoo.engines.mcmc.chains import Chains, Schedule, Stage, window_lengths
from lgcpzoo.engines.mcmc.placement import Placement
from lgcpzoo.engines.mcmc.transitions import Advanced, Controls, Density, empty_records, with_row
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.errors import whole
from lgcpzoo.jax_types import Array, PyTree

_ACCEPTANCE = 0.574
_WINDOWS = (0.2, 0.3, 0.3, 0.2)


def sweep(
    key: Array, target: Target, coordinates: Coordinates, position: jax.Array, step_sizes: Array
) -> tuple[jax.Array, jax.Array]:
    """Update everything once. Returns the position, and each block's acceptance rate.

    The blocks are the parameters and then each field. The target must not be centred.
    """
    from blackjax.mcmc import mala

    program, size = target.program, len(coordinates.centre)
    keys = iter(jax.random.split(key, 1 + len(program.fields) + len(program.likelihoods)))
    free, white = position[:size], position[size:]

    def parameters_at(free: jax.Array) -> jax.Array:
        return coordinates.centre + coordinates.root @ free

    values = target.colour(parameters_at(free), white)[0]
    current = program.run(parameters_at(free), program.project(values))
    discrete = [
        likelihood.draw_discrete(next(keys), predictor) if likelihood.sums_out else None
        for likelihood, predictor in program.sites(current)
    ]

    def log_density(parameters: jax.Array, values: list[jax.Array]) -> jax.Array:
        outcome = program.run(parameters, program.project(values))
        return outcome.log_prior + program.log_likelihood(outcome, discrete)

    def parameter_density(free: jax.Array) -> jax.Array:
        return log_density(parameters_at(free), target.colour(parameters_at(free), white)[0])

    start = mala.init(free, parameter_density)
    state, info = mala.build_kernel()(next(keys), start, parameter_density, step_sizes[0])
    free, rates = state.position, [info.acceptance_rate]
    parameters = parameters_at(free)
    values = target.colour(parameters, white)[0]
    ends = np.cumsum([field.white_size for field in program.fields], dtype=int)
    whites = jnp.split(white, ends)[:-1]
    colours = [functools.partial(field.colour, at) for field, at in program.fields_at(parameters)]

    def field_density(number: int, white: jax.Array) -> jax.Array:
        value = colours[number](white)[0]
        return log_density(parameters, [*values[:number], value, *values[number + 1 :]])

    for number, colour in enumerate(colours):
        density = functools.partial(field_density, number)
        state = pcnl.init(whites[number], density)
        state, info = pcnl.step(next(keys), state, density, jnp.minimum(step_sizes[1 + number], 2))
        whites[number], values[number] = state.position, colour(state.position)[0]
        rates.append(info.acceptance_rate)
    return jnp.concatenate([free, *whites]), jnp.nan_to_num(jnp.stack(rates))


def advance(
    room: int, count: int, density: Density, controls: Controls, position: jax.Array, key: jax.Array
) -> Advanced:
    """Make `count` transitions, each of `controls.duration` sweeps.

    Returns the last position, each block's step size adaptation, and `room` records.
    """
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    target, coordinates, _ = density
    adapt = dual_averaging_adaptation(controls.acceptance, gamma=0.1)[1]
    sweeps = controls.duration.astype(int)
    by_block = type(controls.step)(0, 0, None, 0, 0)

    def sweep_and_adapt(number: jax.Array, carry: PyTree) -> PyTree:
        position, step, total = carry
        subkey = jax.random.fold_in(key, number)
        position, rates = sweep(subkey, target, coordinates, position, jnp.exp(step.log_step_size))
        adapted = jax.vmap(adapt, (by_block, 0), by_block)(step, rates)
        step = jax.tree.map(lambda new, old: jnp.where(controls.adapting, new, old), adapted, step)
        return position, step, total + rates

    def iterate(number: jax.Array, carry: PyTree) -> PyTree:
        position, step, records = carry
        start = position, step, jnp.zeros_like(step.log_step_size)
        first, last = number * sweeps, (number + 1) * sweeps
        position, step, total = jax.lax.fori_loop(first, last, sweep_and_adapt, start)
        parameters, white, _ = coordinates.split(position)
        values = target.colour(parameters, white)[0]
        stats = jnp.append(target.log_density(parameters, white), total / sweeps)
        records = with_row(records, number, parameters=parameters, values=values, stats=stats)
        return position, step, records

    records = empty_records(room, density, 1 + len(controls.step.log_step_size))
    return jax.lax.fori_loop(0, count, iterate, (position, controls.step, records))


def _given_fields(problem: Problem, target: Target, states: Floats) -> Coordinates:
    """Coordinates that whiten the parameters' posterior given the fields.

    They precondition MALA as a mass matrix does HMC. The fields' noise is left as it is, since
    pCNL needs its prior to be standard normal.
    """
    size = problem.size
    rows = np.mean([hessian_rows(target, state, np.arange(size)) for state in states], axis=0)
    root = inverse_root(np.nan_to_num(rows[:, :size]), problem.spread)
    return Coordinates(states[:, :size].mean(axis=0), root, np.zeros((size, target.white_size)))


@dataclass(frozen=True, kw_only=True)
class PCNLGibbs(Engine[Problem]):
    """Sample the exact posterior by Metropolis within Gibbs.

    Attributes:
        chains, draws, warmup: As for `mcmc`.
        thin: The number of sweeps for each draw, and for each transition of the warm-up.
    """

    chains: int = 4
    draws: int | None = None
    warmup: int = 400
    thin: int = 50

    def run(self, problem: Problem, context: Context) -> tuple[Record, Report]:
        count, (draws, most) = whole("chains", self.chains), chain_lengths(self.draws, 1000)
        warmup = whole("warmup", self.warmup, least=10)
        began, record = time.perf_counter(), Record(problem, count, draws)
        target = Target.of(problem)._replace(centring=np.zeros(len(problem.fields)))
        if context.warm is None:
            states = starting_states(problem, target, count)
            states[:, problem.size :] += 0.3 * context.rng.normal(size=(count, target.white_size))
        else:
            states = context.warm
        stats: dict[str, type] = {"lp": float, "acceptance_rate": float}
        stats |= {f"acceptance_rate_{name}": float for name in problem.fields}
        coordinates = _given_fields(problem, target, states)
        chains = Chains(problem, target, advance, stats, coordinates, list(states), context.rng)
        chains.step_size = np.array([0.1] + [1e-4] * len(problem.fields))
        chains.duration = whole("thin", self.thin)

        def retune(chains: Chains, stage: Stage, window: int) -> None:
            chains.coordinates = _given_fields(problem, target, np.concatenate(stage.snapshots))

        schedule = Schedule(window_lengths(warmup, _WINDOWS), [_ACCEPTANCE], most)
        record, report = chains.sample(
            record, schedule, retune, Placement(problem, count), context.progress, "pcnl"
        )
        report.warm = np.array(chains.states)
        report.diagnostics["sweeps"] = count * record.shape[1] * self.thin
        seconds = time.perf_counter() - began
        report.diagnostics["warmup_seconds"] = seconds - report.diagnostics["sampling_seconds"]
        return record, report
