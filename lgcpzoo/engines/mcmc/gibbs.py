"""The sampler of Hildeman et al. (2018): parameters by MALA, fields by pCNL.

Any discrete variables that a likelihood sums out are first drawn from their exact conditional.
"""

import functools
import time
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.mcmc import mala

from lgcpzoo.arrays import Floats
from lgcpzoo.draws.record import Record
from lgcpzoo.draws.report import Report
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.common.coordinates import Coordinates, inverse_root
from lgcpzoo.engines.common.starts import starting_states
from lgcpzoo.engines.common.target import Target, hessian_rows
from lgcpzoo.engines.mcmc import pcnl
from lgcpzoo.engines.mcmc.chains import Chains, Stretch
from lgcpzoo.engines.mcmc.placement import Placement
from lgcpzoo.engines.mcmc.transitions import Controls, empty_records
from lgcpzoo.errors import whole
from lgcpzoo.tracing.problem import Problem

_ACCEPTANCE = 0.574
_WINDOWS = (0.2, 0.3, 0.3, 0.2)


def sweep(
    key: jax.Array,
    target: Target,
    coordinates: Coordinates,
    position: jax.Array,
    step_sizes: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Update everything once. Returns the position, and each block's acceptance rate.

    The blocks are the parameters and then each field. The target must not be centred.
    """
    program, size = target.program, len(coordinates.centre)
    keys = iter(jax.random.split(key, 1 + len(program.fields) + len(program.likelihoods)))
    free, white = position[:size], position[size:]

    def parameters_at(free: jax.Array) -> jax.Array:
        return coordinates.centre + coordinates.root @ free

    def run(parameters: jax.Array, values: list[jax.Array]) -> Any:
        return program.run(parameters, program.project(values))

    current = run(parameters_at(free), target.colour(parameters_at(free), white)[0])
    discrete = [
        likelihood.draw_discrete(next(keys), predictor) if likelihood.sums_out else None
        for likelihood, predictor in program.sites(current)
    ]

    def log_density(parameters: jax.Array, values: list[jax.Array]) -> jax.Array:
        outcome = run(parameters, values)
        return outcome.log_prior + program.log_likelihood(outcome, discrete)

    def of_parameters(free: jax.Array) -> jax.Array:
        return log_density(parameters_at(free), target.colour(parameters_at(free), white)[0])

    state, info = mala.build_kernel()(
        next(keys), mala.init(free, of_parameters), of_parameters, step_sizes[0]
    )
    free, rates = state.position, [info.acceptance_rate]
    parameters = parameters_at(free)
    values = target.colour(parameters, white)[0]
    whites = jnp.split(white, np.cumsum([field.white_size for field in program.fields], dtype=int))[
        :-1
    ]
    for number, (field, hyperparameters) in enumerate(program.fields_at(parameters)):
        colour = functools.partial(field.colour, hyperparameters)

        def of_field(white: jax.Array, number: int = number, colour: Any = colour) -> jax.Array:
            return log_density(
                parameters, [*values[:number], colour(white)[0], *values[number + 1 :]]
            )

        start = pcnl.init(whites[number], of_field)
        moved, outcome = pcnl.step(
            next(keys), start, of_field, jnp.minimum(step_sizes[1 + number], 2)
        )
        whites[number], values[number] = moved.position, colour(moved.position)[0]
        rates.append(outcome.acceptance_rate)
    return jnp.concatenate([free, *whites]), jnp.nan_to_num(jnp.stack(rates))


@functools.partial(jax.jit, static_argnums=0)
def advance(
    room: int,
    count: Any,
    target: Target,
    coordinates: Coordinates,
    controls: Controls,
    position: jax.Array,
    key: jax.Array,
) -> tuple[jax.Array, Any, dict[str, Any]]:
    """As `transitions.advance`, with `controls.duration` sweeps to a transition."""
    adapt = dual_averaging_adaptation(controls.acceptance, gamma=0.1)[1]
    sweeps = controls.duration.astype(int)
    by_block = type(controls.step)(0, 0, None, 0, 0)

    def inner(number: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        position, step, total = carry
        own_key = jax.random.fold_in(key, number)
        position, rates = sweep(own_key, target, coordinates, position, jnp.exp(step.log_step_size))
        adapted = jax.vmap(adapt, (by_block, 0), by_block)(step, rates)
        return (
            position,
            jax.tree.map(lambda new, old: jnp.where(controls.adapting, new, old), adapted, step),
            total + rates,
        )

    def one(number: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        position, step, records = carry
        start = position, step, jnp.zeros_like(step.log_step_size)
        position, step, total = jax.lax.fori_loop(
            number * sweeps, (number + 1) * sweeps, inner, start
        )
        parameters, white = coordinates.split(position)
        record = {
            "parameters": parameters,
            "values": target.colour(parameters, white)[0],
            "stats": jnp.append(target.log_density(parameters, white), total / sweeps),
        }
        return (
            position,
            step,
            jax.tree.map(lambda all_, new: all_.at[number].set(new), records, record),
        )

    records = empty_records(room, target, coordinates, 1 + len(controls.step.log_step_size))
    return jax.lax.fori_loop(0, count, one, (position, controls.step, records))


def _given_fields(problem: Problem, target: Target, states: Floats) -> Coordinates:
    """Coordinates that whiten the parameters' posterior given the fields."""
    rows = np.mean(
        [hessian_rows(target, state, np.arange(problem.size)) for state in states], axis=0
    )
    root = inverse_root(np.nan_to_num(rows[:, : problem.size]), problem.spread)
    return Coordinates(
        states[:, : problem.size].mean(axis=0), root, np.zeros((problem.size, target.white_size))
    )


@dataclass(frozen=True, kw_only=True)
class PCNLGibbs(Engine[Problem]):
    """Sample the exact posterior by Metropolis within Gibbs.

    Attributes:
        chains, draws, warmup: As for `mcmc`.
        thin: The number of sweeps for each draw, and for each transition of the warm-up.
    """

    chains: int = 4
    draws: int = 1000
    warmup: int = 400
    thin: int = 50

    def run(self, problem: Problem, context: Context) -> tuple[Record, Report]:
        count, draws = whole("chains", self.chains), whole("draws", self.draws, least=4)
        ends = np.round(whole("warmup", self.warmup, least=10) * np.cumsum([0, *_WINDOWS])).astype(
            int
        )
        began, record = time.perf_counter(), Record(problem, count, draws)
        target = Target.of(problem)._replace(centring=np.zeros(len(problem.fields)))
        if context.warm is None:
            states = starting_states(problem, target, count)
            states[:, problem.size :] += 0.3 * context.rng.normal(size=(count, target.white_size))
        else:
            states = context.warm
        names = ["lp", "acceptance_rate", *(f"acceptance_rate_{name}" for name in problem.fields)]
        coordinates, stats = _given_fields(problem, target, states), dict.fromkeys(names, float)
        group = Chains(problem, target, advance, stats, coordinates, list(states), context.rng)
        group.step_size = np.array([0.1] + [1e-4] * len(problem.fields))
        group.duration = whole("thin", self.thin)

        def retune(group: Chains, stretch: Stretch) -> None:
            group.coordinates = _given_fields(problem, target, stretch.states)

        windows, placement = np.diff(ends).tolist(), Placement(problem, count)
        record, report = group.sample(
            record, windows, _ACCEPTANCE, retune, placement, context.progress, "pcnl"
        )
        report.warm = np.array(group.states)
        report.diagnostics |= {
            "sweeps": count * record.shape[1] * self.thin,
            "warmup_seconds": time.perf_counter() - began - report.diagnostics["sampling_seconds"],
        }
        return record, report
