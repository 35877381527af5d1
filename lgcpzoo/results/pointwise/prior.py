"""Runs of a model whose parameters and fields all come from their priors."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from lgcpzoo.engines.runtime.compiling import SmallJit
from lgcpzoo.engines.runtime.threads import TRACING, engine_settings
from lgcpzoo.engines.tracing.arguments import call
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Outcome, colour


def prior_outcomes(
    model: Any, args: tuple[object, ...], problem: Problem, count: int, rng: np.random.Generator
) -> Iterator[Outcome]:
    """Batches of `count` runs in all."""

    def sample(key: jax.Array) -> jax.Array:
        with TRACING:
            trace = handlers.trace(handlers.seed(partial(call, model, args), key)).get_trace()
        sites = (trace[name] for name in problem.sites)
        free = (biject_to(site["fn"].support).inv(site["value"]) for site in sites)
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, free)])

    with engine_settings():
        keys = jax.random.split(jax.random.key(rng.integers(2**62)), count)
        parameters = SmallJit(jax.vmap(sample)).host(keys)
    program = problem.program
    problem = problem.with_likelihoods(site.for_new_data() for site in program.likelihoods)
    for rows in np.split(parameters, np.arange(problem.batch, count, problem.batch)):
        whites = ([rng.standard_normal(field.white_size) for field in program.fields] for _ in rows)
        with engine_settings():
            draws = [colour.host(program, *both) for both in zip(rows, whites, strict=True)]
            outcome = problem.run(rows, [np.array(values) for values in zip(*draws, strict=True)])
        yield outcome
