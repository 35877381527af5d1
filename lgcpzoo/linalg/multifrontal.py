"""The numerical side of nested dissection: one batch of dense fronts for each level."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from lgcpzoo.arrays import Indices
from lgcpzoo.linalg.dissection import Level, plan_levels
from lgcpzoo.linalg.sparsity import Sparsity, add_at, take


def _in_parents(level: Level, height: int) -> jax.Array:
    """(fronts, b, b): where each entry of a border block lies in the flattened parent fronts."""
    lift = jnp.asarray(level.lift)
    rows = (jnp.arange(len(lift), dtype=lift.dtype) // 2 * height)[:, None] + lift
    return rows[:, :, None] * height + lift[:, None, :]


def _inherited(children: tuple[Level, jax.Array] | None, width: int) -> tuple[Any, Any]:
    """The sum of each front's two children's updates: its pivot columns, and the rest.

    The updates are symmetric, so both axes can be rearranged by copying whole rows, which is far
    faster than gathering or scattering single entries.
    """
    if children is None:
        return 0, 0
    level, updates = children
    count, size, _ = updates.shape
    drop = jnp.asarray(level.drop)
    rows = jnp.arange(count, dtype=drop.dtype)[:, None] * size + drop
    once = take(updates.reshape(-1, size), rows).mT
    blocks = []
    for first, part in ((0, once[:, :, :width]), (width, once[:, :, width:])):
        twice = take(part.reshape(count * size, part.shape[2]), rows[:, first:])
        blocks.append(twice[::2] + twice[1::2])
    return blocks[0], blocks[1]


def _inverse_roots(matrices: jax.Array) -> jax.Array:
    """The inverse of each matrix's Cholesky factor."""

    def one(matrix: jax.Array) -> jax.Array:
        return solve_triangular(
            lax.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype), lower=True
        )

    # On the CPU, batched LAPACK calls wait on XLA's thread pool from inside it, and deadlock
    # when as many run at once as it has threads.
    return lax.platform_dependent(matrices, cpu=partial(lax.map, one), default=jax.vmap(one))


def _times(matrices: jax.Array, right: jax.Array, *, transposed: bool = False) -> jax.Array:
    """A product for each front, with a vector or with columns."""
    if right.ndim == 3:
        return (matrices.mT if transposed else matrices) @ right
    if transposed:
        return jnp.sum(matrices * right[:, :, None], axis=1)
    return jnp.sum(matrices * right[:, None, :], axis=2)


class DissectionPlan(NamedTuple):
    """The levels from the root down, each row's position, and each slot's place among entries."""

    levels: list[Level]
    position: Indices
    back: Indices

    @classmethod
    def build(cls, sparsity: Sparsity, xy: np.ndarray) -> "DissectionPlan":
        """Plan for rows at these locations."""
        return cls(*plan_levels(sparsity, xy))

    def factor(self, values: jax.Array) -> "DissectionFactor":
        """Factorise. If the matrix is not positive definite, `log_det()` of the result is NaN."""
        values = jnp.append(values, 1)
        inverses, multipliers = [], []
        children: Any = None
        for level in reversed(self.levels):
            count, width = level.pivots.shape
            height = width + level.border.shape[1]
            empty = jnp.zeros(count * height * width, values.dtype)
            columns = add_at(empty, level.target, take(values, level.source)).reshape(
                count, height, width
            )
            inherited, rest = _inherited(children, width)
            columns += inherited
            inverse = _inverse_roots(columns[:, :width])
            below = columns[:, width:] @ inverse.mT
            children = level, rest - below @ below.mT
            inverses.append(inverse)
            multipliers.append(below @ inverse)
        return DissectionFactor(self, inverses[::-1], multipliers[::-1])


class DissectionFactor(NamedTuple):
    """For each front's columns [L11; L21] of the Cholesky factor, L11^-1 and L21 L11^-1.

    Padded border rows of the multipliers are zero, so whatever they index has no effect.
    """

    plan: DissectionPlan
    inverses: list[jax.Array]
    multipliers: list[jax.Array]

    def log_det(self) -> jax.Array:
        """The log-determinant of the matrix."""
        diagonals = [jnp.diagonal(inverse, axis1=1, axis2=2).ravel() for inverse in self.inverses]
        return -2 * jnp.sum(jnp.log(jnp.concatenate(diagonals)))

    def solve(self, right: jax.Array) -> jax.Array:
        """The solution for a vector, or for each column of a matrix."""
        pending, parts = self._by_position(right), []
        for level, inverse, multiplier in reversed(self._steps()):
            pending, own = pending[: -level.pivots.size], pending[-level.pivots.size :]
            own = own.reshape(*level.pivots.shape, *right.shape[1:])
            if len(pending):
                pending = add_at(pending, level.border, -_times(multiplier, own))
            parts.append(_times(inverse, own))
        return self._backward(parts[::-1])

    def sample(self, white: jax.Array) -> jax.Array:
        """Turn standard normal values into a draw whose precision is the matrix, by columns."""
        padded = _with_zero_row(white)
        return self._backward([take(padded, level.pivots) for level in self.plan.levels])

    def selected_inverse(self) -> jax.Array:
        """The entries of the inverse on the matrix's own sparsity, by Takahashi's recursion."""
        entries, fronts = [], jnp.zeros((1, 1, 1), self.inverses[0].dtype)
        for level, inverse, multiplier in self._steps():
            later = take(fronts.ravel(), _in_parents(level, fronts.shape[1]))
            below = -later @ multiplier
            corner = inverse.mT @ inverse - multiplier.mT @ below
            columns = jnp.concatenate([(corner + corner.mT) / 2, below], axis=1)
            entries.append(take(columns.ravel(), level.target))
            fronts = jnp.concatenate([columns, jnp.concatenate([below.mT, later], axis=1)], axis=2)
        return take(_with_zero_row(jnp.concatenate(entries)), self.plan.back)

    def _steps(self) -> list[tuple[Level, jax.Array, jax.Array]]:
        return list(zip(self.plan.levels, self.inverses, self.multipliers, strict=True))

    def _by_position(self, rows: jax.Array) -> jax.Array:
        order = jnp.concatenate([level.pivots.ravel() for level in self.plan.levels])
        return take(_with_zero_row(rows), order)

    def _backward(self, parts: list[jax.Array]) -> jax.Array:
        columns = parts[0].shape[2:]
        solution = jnp.zeros(
            (sum(level.pivots.size for level in self.plan.levels), *columns), parts[0].dtype
        )
        first = 0
        for (level, inverse, multiplier), part in zip(self._steps(), parts, strict=True):
            own = _times(inverse, part, transposed=True)
            if first:
                own -= _times(multiplier, take(solution, level.border), transposed=True)
            solution = lax.dynamic_update_slice_in_dim(
                solution, own.reshape(-1, *columns), first, 0
            )
            first += level.pivots.size
        return take(solution, self.plan.position)


def _with_zero_row(rows: jax.Array) -> jax.Array:
    return jnp.concatenate([rows, jnp.zeros_like(rows[:1])])
