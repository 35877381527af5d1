"""The average curvature that the points put on the fields, as a fixed quadratic form.

Where a likelihood responds abruptly, the curvature is large and moves from draw to draw. Its
average over many draws is smooth, and cheap to multiply by.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Bools, Floats, Indices
from lgcpzoo.engines.common.target import Target
from lgcpzoo.linalg.sparsity import take
from lgcpzoo.runtime.compiling import Kernel

_BATCH = 16
_MAX_FREQUENCIES = 200
# The places of high curvature wander, so the field's low frequencies are freer than the curvature
# at any one time suggests. The preconditioner uses only this share of it.
_CURVATURE_SHARE = 0.07


class Preconditioner(NamedTuple):
    """A symmetric matrix that rescales some entries of the white noise, and leaves the rest."""

    entries: Indices
    matrix: np.ndarray

    def scale(self, white: Floats) -> Floats:
        """Rescale white noise along its last axis, in NumPy."""
        scaled = white.astype(float)
        scaled[..., self.entries] = white[..., self.entries] @ self.matrix
        return scaled

    def scale_traced(self, white: jax.Array) -> jax.Array:
        """Rescale one vector of white noise, in JAX."""
        scaled = jnp.matmul(self.matrix, take(white, self.entries), precision="highest")
        return white.at[self.entries].set(scaled, unique_indices=True, mode="promise_in_bounds")

    def inverse(self) -> "Preconditioner":
        """The scaling that undoes this one."""
        return Preconditioner(self.entries, np.linalg.inv(self.matrix))


@Kernel
def _curvatures(target: Target, state: jax.Array) -> list[jax.Array]:
    """Minus the log-likelihood's second derivative in each value of each field."""
    program, size = target.program, len(state) - target.white_size
    values = target.colour(state[:size], state[size:])[0]

    def energy(value: jax.Array, number: int) -> jax.Array:
        at_nodes = program.project([*values[:number], value, *values[number + 1 :]])
        return -program.log_likelihood(program.run(state[:size], at_nodes), steady=True)

    return [
        jax.jvp(jax.grad(partial(energy, number=number)), (value,), (jnp.ones_like(value),))[1]
        for number, value in enumerate(values)
    ]


@Kernel
def _products(mean_curvature: "MeanCurvature", whites: jax.Array) -> jax.Array:
    def energy(white: jax.Array) -> jax.Array:
        values, density = mean_curvature.target.colour(mean_curvature.parameters, white)
        pairs = zip(mean_curvature.curvatures, values, strict=True)
        return sum(jnp.vdot(curvature, value**2) / 2 for curvature, value in pairs) - density

    return jax.vmap(jax.grad(energy))(whites)


@Kernel
def _variances(target: Target, parameters: jax.Array) -> jax.Array:
    """The prior variance that each entry of the white noise stands for; zero where unknown."""
    fields = target.program.fields_at(parameters)
    return jnp.concatenate([field.white_variances(values) for field, values in fields])


class MeanCurvature(NamedTuple):
    """The fields' prior at some parameters, and a curvature for each of their values."""

    target: Target
    parameters: Any
    curvatures: list[Floats]

    @classmethod
    def near(cls, target: Target, states: Floats) -> "MeanCurvature":
        """The mean parameters and the mean curvatures of some states, one in each row."""
        by_field = zip(*(_curvatures.host(target, state) for state in states), strict=True)
        means = [np.mean(by_state, axis=0) for by_state in by_field]
        curvatures = [np.maximum(np.nan_to_num(mean, posinf=0), 0) for mean in means]
        return cls(target, states[:, : -target.white_size].mean(axis=0), curvatures)

    def times(self, whites: Floats) -> Floats:
        """The Hessian times each row of white noise."""
        return np.asarray(_products.host(self, whites))

    def preconditioner(self, among: Bools) -> Preconditioner | None:
        """The scaling that whitens the lowest frequencies within a mask of the white noise."""
        variances = _variances.host(self.target, self.parameters) * among
        count = min(_MAX_FREQUENCIES, np.count_nonzero(variances))
        entries = np.sort(np.argsort(-variances)[:count])
        if not len(entries):
            return None
        softer = self._replace(curvatures=[_CURVATURE_SHARE * values for values in self.curvatures])
        rows = []
        for batch in np.resize(entries, (-(-len(entries) // _BATCH), _BATCH)):
            units = np.arange(self.target.white_size) == batch[:, None]
            rows.append(softer.times(units.astype(float))[:, entries])
        values, vectors = np.linalg.eigh(np.concatenate(rows)[: len(entries)])
        return Preconditioner(entries.astype(np.int32), vectors / np.sqrt(values) @ vectors.T)
