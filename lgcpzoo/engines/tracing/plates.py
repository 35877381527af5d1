"""What plates and masks mean for a traced model: the names of axes, and members that are idle."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from lgcpzoo.arrays import Dims
from lgcpzoo.engines.runtime.compiling import SmallJit
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.errors import InputError


def plate_axes(site: dict[str, Any], shape: tuple[int, ...]) -> Dims:
    """The axes of a variable within plates; nothing if its shape does not follow theirs."""
    name, plates = site["name"], site["cond_indep_stack"]
    # A deterministic site does not say how many of its axes lie to the right of the plates'.
    counts = [site["fn"].event_dim] if site["type"] == "sample" else range(len(shape), -1, -1)
    for count in counts:
        at = {len(shape) - count + plate.dim: plate for plate in plates}
        if all(axis >= 0 and shape[axis] == plate.size for axis, plate in at.items()):
            named = {
                axis: own.name for axis, own in at.items() if own.name not in ("chain", "draw")
            }
            names = [named.get(axis, f"{name}_dim_{axis}") for axis in range(len(shape))]
            return {name: {own: list(range(size)) for own, size in zip(names, shape, strict=True)}}
    return {}


def without_masks(prior: Any, masks: Any) -> tuple[dist.Distribution, jax.Array]:
    """The prior of a site within masks, and which of its members count."""
    shape = prior.batch_shape
    while isinstance(prior, dist.MaskedDistribution | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior.expand(shape), jnp.broadcast_to(functools.reduce(jnp.logical_and, masks), shape)


@SmallJit
def _log_likelihood(program: Any, parameters: jax.Array, values: list[jax.Array]) -> jax.Array:
    return program.log_likelihood(program.run(parameters, program.project(values)))


def require_idle(problem: Problem, masks: dict[str, np.ndarray]) -> None:
    """Refuse data that depend on a field, or on a member of a plate, whose prior is masked.

    Such an unknown keeps its prior here, where NumPyro would leave it without any. That changes
    nothing else, as long as no data depend on it.
    """
    program, rng = problem.program, np.random.default_rng(0)
    for name, mask in masks.items():
        if mask.all():
            continue
        parameters = problem.start + 0.1 * problem.spread * rng.uniform(size=problem.size)
        values = [0.1 * rng.normal(size=field.value_size) for field in program.fields]
        before = _log_likelihood.host(program, parameters, values)
        parameters, values = parameters.copy(), [own.copy() for own in values]
        if name in problem.fields:
            moved = values[list(problem.fields).index(name)]
        else:
            moved = parameters[problem.sites[name]]
        moved += np.repeat(~mask.ravel(), moved.size // mask.size) * rng.uniform(size=moved.size)
        after = _log_likelihood.host(program, parameters, values)
        if not np.isclose(before, after, rtol=1e-12, atol=0, equal_nan=True):
            raise InputError(
                f"A mask takes the prior from {name!r}, or from some of its members, although data "
                "depend on them. Draw it outside the mask, or mask those data too."
            )
