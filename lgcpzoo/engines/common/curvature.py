"""The average curvature that the points put on the fields, as a fixed quadratic form.

It is lumped onto the fields' own values, so a product with it needs no pass over the nodes. Where
a likelihood responds abruptly, the curvature is large and moves from draw to draw, and only its
average over many draws is smooth.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.common.target import Target
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.runtime.threads import cores, thread_map
from lgcpzoo.engines.tracing.problem import Problem

_BATCH = 8

_MAX_ITERATIONS, _TOLERANCE = 30, 0.02


@QuickJit
def _curvatures(target: Target, state: jax.Array) -> list[jax.Array]:
    """Minus the log-likelihood's second derivatives, as (component, component, place) by field."""
    program, size = target.program, len(state) - target.white_size
    values = target.colour(state[:size], state[size:])[0]

    def energy(value: jax.Array, number: int) -> jax.Array:
        at_nodes = program.project([*values[:number], value.ravel(), *values[number + 1 :]])
        return -program.log_likelihood(program.run(state[:size], at_nodes), steady=True)

    curvatures = []
    for number, field in enumerate(program.fields):
        value = values[number].reshape(field.components, -1)
        product = jax.linearize(jax.grad(partial(energy, number=number)), value)[1]
        curvatures.append(jax.vmap(product)(jnp.eye(len(value))[..., None] + 0 * value))
    return curvatures


@QuickJit
def _products(
    target: Target, parameters: jax.Array, curvatures: list[jax.Array], whites: jax.Array
) -> jax.Array:
    def energy(white: jax.Array) -> jax.Array:
        values, density = target.colour(parameters, white)
        for curvature, value in zip(curvatures, values, strict=True):
            value = value.reshape(len(curvature), -1)
            density -= jnp.sum(curvature * value * value[:, None]) / 2
        return -density

    return jax.vmap(jax.grad(energy))(whites)


def prepare_curvature(target: Target, state: Floats) -> None:
    """Begin to compile a `MeanCurvature`, for states like this one."""
    if target.white_size:
        _curvatures.prepare(target, state)
        shapes = ((field.components, field.value_size) for field in target.program.fields)
        curvatures = [np.empty((count, count, size // count)) for count, size in shapes]
        whites = np.empty((_BATCH, target.white_size))
        _products.prepare(target, state[: -target.white_size], curvatures, whites)


def _positive_part(curvature: Floats) -> Floats:
    """The nearest curvature that is nowhere negative."""
    by_place = np.nan_to_num(curvature, posinf=0, neginf=0).T
    values, vectors = np.linalg.eigh((by_place + by_place.mT) / 2)
    return np.ascontiguousarray((vectors * np.maximum(values, 0)[:, None] @ vectors.mT).T)


class MeanCurvature(NamedTuple):
    """The fields' prior at some parameters, and a curvature at each of their places."""

    target: Target
    parameters: Any
    curvatures: list[Floats]

    @classmethod
    def near(cls, problem: Problem, target: Target, states: Floats) -> "MeanCurvature":
        """The mean parameters and the mean curvatures of some states, one in each row."""
        results = thread_map(partial(_curvatures.host, target), states, problem.threads(cores()))
        curvatures = jax.tree.map(lambda *rows: np.mean(rows, axis=0), *results)
        parameters = states[:, : problem.size].mean(axis=0)
        return cls(target, parameters, list(map(_positive_part, curvatures)))

    def times(self, whites: Floats) -> Floats:
        """The Hessian by the white noise, times each row."""
        batches = np.resize(whites, (-(-len(whites) // _BATCH), _BATCH, whites.shape[1]))
        multiply = partial(_products.host, self.target, self.parameters, self.curvatures)
        return np.concatenate(list(map(multiply, batches)))[: len(whites)]

    def solve(self, rights: Floats, precondition: Callable[[Floats], Floats]) -> Floats:
        """A rough solution for each row, by preconditioned conjugate gradients."""
        solutions, directions = np.zeros((2, *rights.shape))
        residuals, sizes = rights.copy(), [np.ones((len(rights), 1))]
        for _ in range(_MAX_ITERATIONS):
            preconditioned = precondition(residuals)
            sizes.append(np.sum(residuals * preconditioned, axis=1, keepdims=True) + 1e-300)
            if (sizes[-1] <= _TOLERANCE**2 * sizes[1] + 1e-300).all():
                break
            directions = preconditioned + sizes[-1] / sizes[-2] * directions
            products = self.times(directions)
            lengths = sizes[-1] / (np.sum(directions * products, axis=1, keepdims=True) + 1e-300)
            solutions += lengths * directions
            residuals -= lengths * products
        return np.nan_to_num(solutions, posinf=0, neginf=0)
