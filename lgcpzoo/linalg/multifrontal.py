"""The multifrontal Cholesky factorisation in JAX, ordered by nested dissection.

The nodes are halved again and again by straight separators. Each separator is eliminated
after the two halves that it divides, in a dense front that also holds the later nodes that
those halves touch. All fronts of one level are padded to one size, so that a level is a
few batched operations. A planar field of N nodes then costs about N^1.5.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from lgcpzoo.arrays import Indices, Ints
from lgcpzoo.linalg.sparsity import Sparsity, add_at, take

# Halving stops at parts of about this many nodes.
_LEAF = 48


class Level(NamedTuple):
    """The fronts of one level of the tree. A front's rows are its pivots, then its border.

    Positions number the padded pivots of all levels, from the root down.

    Attributes:
        pivots: (fronts, s). The original row of each pivot, or one past the end for padding.
        border: (fronts, b). The position of each border node; padding repeats position 0.
        to_parent: (fronts, b). Each border node's row in the parent's front; padding has row 0.
        from_parent: (fronts, the parent's rows). The inverse of `to_parent`, and elsewhere the last
            of the border, which is always padding.
        source: The flat slots of the level's entries. One past the end stands for the 1 on a
            padded pivot's diagonal.
        target: Their places in the flattened (fronts, s + b, s) array of pivot columns.
    """

    pivots: Indices
    border: Indices
    to_parent: Indices
    from_parent: Indices
    source: Indices
    target: Indices


def _rank_within(groups: Ints, count: int) -> tuple[Ints, Ints]:
    """For sorted group numbers, each item's rank in its group, and the groups' sizes."""
    sizes = np.bincount(groups, minlength=count)
    return np.arange(len(groups)) - (np.cumsum(sizes) - sizes)[groups], sizes


def _bisect(
    sparsity: Sparsity, xy: np.ndarray, nodes: Ints, part: Ints, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """For nodes in `count` parts: which lie beyond their part's cut, and which in it."""
    low, high = np.full((count, 2), np.inf), np.full((count, 2), -np.inf)
    for axis in (0, 1):
        np.minimum.at(low[:, axis], part, xy[nodes, axis])
        np.maximum.at(high[:, axis], part, xy[nodes, axis])
    along = xy[nodes, np.argmax(high - low, axis=1)[part]]
    ordered = along[np.lexsort((along, part))]
    sizes = np.bincount(part, minlength=count)
    separated = np.zeros(count, dtype=int)
    # The separator is taken from the near side, so a second pass moves the cut by half of it.
    for _ in range(2):
        middle = np.cumsum(sizes) - sizes + (sizes + separated - 1) // 2
        far = along > ordered[middle.clip(0, len(nodes) - 1)][part]
        is_far = np.zeros(sparsity.size, dtype=bool)
        is_far[nodes[far]] = True
        touches = np.bincount(sparsity.rows, is_far[sparsity.columns], sparsity.size)
        separator = (touches[nodes] > 0) & ~far
        separated = np.bincount(part[separator], minlength=count)
    return far, separator


def _dissect(sparsity: Sparsity, xy: np.ndarray) -> tuple[Ints, Ints]:
    """The level of each node, and its front within that level."""
    level, front = np.zeros((2, sparsity.size), dtype=np.intp)
    nodes, depth = np.arange(sparsity.size), 0
    while len(nodes) > _LEAF * 2**depth:
        far, separator = _bisect(sparsity, xy, nodes, front[nodes], 2**depth)
        nodes, depth = nodes[~separator], depth + 1
        level[nodes], front[nodes] = depth, 2 * front[nodes] + far[~separator]
    return level, front


def _plan_levels(sparsity: Sparsity, xy: np.ndarray) -> tuple[list[Level], Indices, Indices]:
    """The levels from the root down, each row's position, and each slot's place among entries."""
    size = sparsity.size
    level, front = _dissect(sparsity, xy)
    rows, columns, slots = sparsity.entries()
    mirrors = sparsity.slots(columns, rows)
    upward = level[rows] < level[columns]
    above, below = rows[upward], columns[upward]

    levels: list[Level] = []
    position, local = np.zeros((2, size), dtype=np.intp)
    back = np.full(sparsity.columns.shape, -1)
    positions = entries = height = 0
    parent_keys, parent_rows = np.zeros((2, 0), dtype=np.intp)
    for depth in range(level.max() + 1):
        count = 2**depth
        own = np.flatnonzero(level == depth)
        own = own[np.argsort(front[own], kind="stable")]
        local[own], sizes = _rank_within(front[own], count)
        width = max(int(sizes.max()), 1)
        pivots = np.full((count, width), size)
        pivots[front[own], local[own]] = own
        position[own] = positions + front[own] * width + local[own]

        # A front's border is every node above it that touches its subtree.
        touching = (level[above] < depth) & (level[below] >= depth)
        subtree = front[below[touching]] >> (level[below[touching]] - depth)
        border_keys = np.unique(subtree * size + above[touching])
        owner, node = np.divmod(border_keys, size)
        rank, sizes = _rank_within(owner, count)
        border, to_parent = np.zeros((2, count, int(sizes.max()) + 1), dtype=np.intp)
        border[owner, rank] = position[node]
        to_parent[owner, rank] = parent_rows[parent_keys.searchsorted(owner // 2 * size + node)]
        from_parent = np.full((count, height), sizes.max())
        from_parent[owner, to_parent[owner, rank]] = rank

        keys = np.concatenate([front[own] * size + own, border_keys])
        order = np.argsort(keys)
        parent_keys, parent_rows = keys[order], np.concatenate([local[own], width + rank])[order]

        chosen = (level[columns] == depth) & (level[rows] <= depth)
        column = columns[chosen]
        row = parent_rows[np.searchsorted(parent_keys, front[column] * size + rows[chosen])]
        height = width + border.shape[1]
        spare_front, spare = np.nonzero(pivots == size)
        source = np.concatenate([slots[chosen], np.full(len(spare), sparsity.columns.size)])
        places = (front[column] * height + row) * width + local[column]
        target = np.concatenate([places, (spare_front * height + spare) * width + spare])
        back.flat[slots[chosen]] = back.flat[mirrors[chosen]] = entries + np.arange(len(column))
        maps = pivots, border, to_parent, from_parent, source, target
        levels.append(Level(*(array.astype(np.int32) for array in maps)))
        positions, entries = positions + pivots.size, entries + len(source)
    return levels, position.astype(np.int32), np.where(back < 0, entries, back).astype(np.int32)


def _in_parents(level: Level, height: int) -> jax.Array:
    """(fronts, b, b): where each entry of a border block lies in the flattened parent fronts."""
    to_parent = jnp.asarray(level.to_parent)
    rows = (jnp.arange(len(to_parent), dtype=to_parent.dtype) // 2 * height)[:, None] + to_parent
    return rows[:, :, None] * height + to_parent[:, None, :]


def _inherited(children: tuple[Level, jax.Array] | None, width: int) -> tuple[Any, Any]:
    """The sum of each front's two children's updates: its pivot columns, and the rest.

    The updates are symmetric, so both axes can be rearranged by copying whole rows, which is far
    faster than gathering or scattering single entries.
    """
    if children is None:
        return 0, 0
    level, updates = children
    count, size, _ = updates.shape
    from_parent = jnp.asarray(level.from_parent)
    rows = jnp.arange(count, dtype=from_parent.dtype)[:, None] * size + from_parent
    once = take(updates.reshape(-1, size), rows).mT
    blocks = []
    for first, part in ((0, once[:, :, :width]), (width, once[:, :, width:])):
        twice = take(part.reshape(count * size, part.shape[2]), rows[:, first:])
        blocks.append(twice[::2] + twice[1::2])
    return blocks[0], blocks[1]


def _inverse_roots(matrices: jax.Array) -> jax.Array:
    """The inverse of each matrix's Cholesky factor."""

    def one(matrix: jax.Array) -> jax.Array:
        root = lax.linalg.cholesky(matrix)
        return solve_triangular(root, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)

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
        return cls(*_plan_levels(sparsity, xy))

    def factor(self, values: jax.Array) -> "DissectionFactor":
        """Factorise. If the matrix is not positive definite, `log_det()` of the result is NaN."""
        values = jnp.append(values, 1)
        inverses, multipliers = [], []
        children: Any = None
        for level in reversed(self.levels):
            count, width = level.pivots.shape
            height = width + level.border.shape[1]
            empty = jnp.zeros(count * height * width, values.dtype)
            entries = add_at(empty, level.target, take(values, level.source))
            columns = entries.reshape(count, height, width)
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
        order = jnp.concatenate([level.pivots.ravel() for level in self.plan.levels])
        pending, parts = take(_with_zero_row(right), order), []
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

    def _backward(self, parts: list[jax.Array]) -> jax.Array:
        columns, size = parts[0].shape[2:], sum(level.pivots.size for level in self.plan.levels)
        solution, first = jnp.zeros((size, *columns), parts[0].dtype), 0
        for (level, inverse, multiplier), part in zip(self._steps(), parts, strict=True):
            own = _times(inverse, part, transposed=True)
            if first:
                own -= _times(multiplier, take(solution, level.border), transposed=True)
            rows = own.reshape(-1, *columns)
            solution = lax.dynamic_update_slice_in_dim(solution, rows, first, 0)
            first += level.pivots.size
        return take(solution, self.plan.position)


def _with_zero_row(rows: jax.Array) -> jax.Array:
    return jnp.concatenate([rows, jnp.zeros_like(rows[:1])])
