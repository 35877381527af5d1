"""The average curvature that the points put on the fields, as a fixed quadratic form.

Where a likelihood responds abruptly, the curvature is large and moves from draw to draw. Its average
over many draws is smooth, and cheap to multiply by.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.common.target import Target
from lgcpzoo.linalg.sparsity import take
from lgcpzoo.runtime.compiling import Kernel

_BATCH = 16
_LONG_WAVES = 200
# Such places wander, so the long waves are freer than the curvature at any one time suggests.
_SHARE = 0.07


class Preconditioner(NamedTuple):
    """A symmetric matrix that rescales some entries of the white noise, and leaves the rest."""

    entries: Any
    matrix: Any

    def scale(self, white: Floats) -> Floats:
        """Apply it along the last axis."""
        scaled = white.astype(float)
        scaled[..., self.entries] = white[..., self.entries] @ self.matrix
        return scaled

    def scale_traced(self, white: jax.Array) -> jax.Array:
        """Apply it to one vector, in JAX."""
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

    def energy(own: jax.Array, number: int) -> jax.Array:
        at_nodes = program.project([*values[:number], own, *values[number + 1 :]])
        return -program.log_likelihood(program.run(state[:size], at_nodes), steady=True)

    return [
        jax.jvp(lambda own, n=n: jax.grad(energy)(own, n), (value,), (jnp.ones_like(value),))[1]
        for n, value in enumerate(values)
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
    curvatures: list[Any]

    @classmethod
    def near(cls, target: Target, states: Floats) -> "MeanCurvature":
        """The average over some states."""
        each = zip(*(_curvatures.host(target, state) for state in states), strict=True)
        curvatures = [np.maximum(np.nan_to_num(np.mean(own, axis=0), posinf=0), 0) for own in each]
        return cls(target, states[:, : -target.white_size].mean(axis=0), curvatures)

    def times(self, whites: Floats) -> Floats:
        """The Hessian times each row of white noise."""
        return np.asarray(_products.host(self, whites))

    def preconditioner(self, among: np.ndarray) -> Preconditioner | None:
        """The scaling that whitens the longest waves among a mask of the white noise's entries."""
        variances = _variances.host(self.target, self.parameters) * among
        entries = np.sort(np.argsort(-variances)[: min(_LONG_WAVES, np.count_nonzero(variances))])
        if not len(entries):
            return None
        softer = self._replace(curvatures=[_SHARE * own for own in self.curvatures])
        rows = []
        for part in np.resize(entries, (-(-len(entries) // _BATCH), _BATCH)):
            units = np.arange(self.target.white_size) == part[:, None]
            rows.append(softer.times(units.astype(float))[:, entries])
        values, vectors = np.linalg.eigh(np.concatenate(rows)[: len(entries)])
        return Preconditioner(entries.astype(np.int32), vectors / np.sqrt(values) @ vectors.T)
