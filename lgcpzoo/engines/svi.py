"""Stochastic variational inference, with a diagonal Gaussian in decorrelated coordinates.

The coordinates are those that serve HMC as a mass matrix. Being linear, they make the
approximation a Gaussian in which the parameters are correlated with each other and the fields.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.common.coordinates import Coordinates, fit_coordinates
from lgcpzoo.engines.common.target import Target, starting_states
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.errors import FitError, whole
from lgcpzoo.jax_types import PyTree, Scalar

if TYPE_CHECKING:
    import optax
    from blackjax.vi.meanfield_vi import MFVIState

# The share of the steps in each round. Coordinates are refitted between rounds.
_ROUNDS = (0.15, 0.25, 0.6)
_CHUNK = 50
_RATE = 0.05


def _optimiser(rate: Scalar) -> optax.GradientTransformation:
    import optax

    return optax.chain(optax.zero_nans(), optax.adam(rate, b2=0.99))


@jax.jit
def _descend(
    target: Target, coordinates: Coordinates, state: MFVIState, key: jax.Array, rate: Scalar
) -> tuple[MFVIState, jax.Array]:
    """Take `_CHUNK` steps of Adam. Returns the last state, and the ELBO at each step."""
    from blackjax.vi import meanfield_vi

    def step(state: MFVIState, key: jax.Array) -> tuple[MFVIState, jax.Array]:
        def log_density(position: jax.Array) -> jax.Array:
            return target.log_density(*coordinates.split(position)[:2])

        state, info = meanfield_vi.step(key, state, log_density, _optimiser(rate), num_samples=1)
        return state, -info.elbo  # BlackJAX reports the loss under this name

    return jax.lax.scan(step, state, jax.random.split(key, _CHUNK))


@QuickJit
def _colour(target: Target, coordinates: Coordinates, positions: jax.Array) -> PyTree:
    parameters, white, _ = jax.vmap(coordinates.split)(positions)
    return parameters, jax.vmap(target.colour)(parameters, white)[0]


@dataclass(frozen=True, kw_only=True)
class VariationalInference(Engine[Problem]):
    """Maximise the evidence lower bound (ELBO) with Adam.

    Attributes:
        steps: The number of gradient steps.
        draws: The number of draws from the approximation.
    """

    steps: int = 6000
    draws: int = 1000

    def run(self, problem: Problem, context: Context) -> tuple[Record, Report]:
        from blackjax.vi.meanfield_vi import MFVIState

        steps, draws = whole("steps", self.steps), whole("draws", self.draws, least=10)
        record, target = Record(problem, 1, draws), Target.of(problem)
        centre = starting_states(problem, target, 1)[0] if context.warm is None else context.warm
        log_scales = np.full(len(centre), -1.0)
        coordinates = fit_coordinates(problem, target, centre[None])
        chunks = [max(round(share * steps / _CHUNK), 1) for share in _ROUNDS]
        total_steps = sum(chunks) * _CHUNK

        def sample(count: int) -> np.ndarray:
            noise = context.rng.standard_normal((count, len(centre)))
            return coordinates.position(centre) + np.exp(log_scales) * noise

        with context.progress.bar(total_steps, "svi") as bar:
            for number, count in enumerate(chunks):
                if number:
                    states = coordinates.state(sample(32))
                    coordinates = fit_coordinates(problem, target, states)
                start = coordinates.position(centre), log_scales
                state = MFVIState(*start, _optimiser(0.0).init(start))
                bounds = []
                for chunk in range(count):
                    rate = _RATE * np.cos(0.5 * np.pi * chunk / count) ** 2
                    key = context.rng.integers(2**32, size=2, dtype=np.uint32)
                    state, bound = _descend(target, coordinates, state, key, rate)
                    bounds.append(np.asarray(bound))
                    bar.update(_CHUNK)
                centre, log_scales = coordinates.state(np.asarray(state.mu)), np.asarray(state.rho)
                if not np.isfinite(bounds[-1]).all():
                    raise FitError("The ELBO is not finite. Use tighter priors, or method='mcmc'.")

        for first in range(0, draws, problem.batch):
            numbers = np.arange(first, min(first + problem.batch, draws))
            positions = jnp.asarray(sample(problem.batch))
            parameters, values = _colour.host(target, coordinates, positions)
            used = slice(len(numbers))
            record.add(numbers, parameters[used], [rows[used] for rows in values])

        # The rate falls to zero in each round, so drift shows in the parameters, not in the ELBO.
        drift = np.abs(coordinates.position(centre) - start[0])[: problem.size].max(initial=0)
        report = Report({"elbo": float(np.mean(bounds[-1])), "steps": total_steps}, warm=centre)
        if drift > 1 or _RATE * count * _CHUNK < 15:
            report.problems.append(
                f"The variational fit had not settled after {total_steps} steps. "
                "Raise `steps`, or use method='laplace' or 'mcmc'."
            )
        if problem.fields:
            report.cautions.append(
                "method='svi' understates a field's sigma, by almost half on the bei data, and its "
                "intervals are not to be trusted. Report results from method='laplace' or 'mcmc'."
            )
        return record, report
