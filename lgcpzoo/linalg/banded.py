"""Cholesky factorisation of a banded matrix, a panel of columns at a time.

With the rows ordered so that no entry is more than `band` from the diagonal, eliminating a
panel changes only the next `band` rows. Every operation is then one `lax.scan` of small
dense products, which compiles quickly. A lattice of N cells costs about N^2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular

from lgcpzoo.arrays import Indices, Ints
from lgcpzoo.linalg.sparsity import Sparsity, add_at, take

_PANEL = 32


def _transposed_times(matrix: jax.Array, right: jax.Array) -> jax.Array:
    # Written so, a product with a vector needs no transposed copy of the matrix.
    return right @ matrix if right.ndim == 1 else matrix.T @ right


class BandedPlan(NamedTuple):
    """Index maps between a sparsity and its panels, each (panel + band) rows by panel columns.

    Attributes:
        order: (steps, panel). The original row at each position; the last few repeat row 0.
        position: The inverse of `order`.
        source: (steps, m). Flat slots of each panel's entries. The two slots past the end stand
            for a 0, which fills short lists, and a 1, the diagonal of the rows added at the end.
        target: (steps, m). Where those entries go in the flattened panel.
        back: For each slot, its place in a flattened (steps, m) array, or one past the end.
        band: Empty, of shape (0, band), so that the width is static under `jit`.
    """

    order: Indices
    position: Indices
    source: Indices
    target: Indices
    back: Indices
    band: Indices

    @classmethod
    def build(cls, sparsity: Sparsity, order: Ints) -> "BandedPlan":
        """Plan for rows eliminated in `order`."""
        size, slot_count = sparsity.size, sparsity.columns.size
        position = np.argsort(order)
        rows, columns, slots = sparsity.entries()
        lower = position[rows] >= position[columns]
        mirrors = sparsity.slots(columns[lower], rows[lower])
        rows, columns, slots = position[rows[lower]], position[columns[lower]], slots[lower]
        band = int(np.max(rows - columns, initial=1))
        panel = min(_PANEL, band)
        steps = -(-size // panel)

        added = np.arange(size, steps * panel)
        rows, columns = np.concatenate([rows, added]), np.concatenate([columns, added])
        step = columns // panel
        lengths = np.bincount(step)
        ranked = np.argsort(step, kind="stable")
        place = np.empty_like(step)
        place[ranked] = np.flatnonzero(np.arange(lengths.max()) < lengths[:, None])

        source = np.full((steps, lengths.max()), slot_count)
        source.flat[place] = np.concatenate([slots, np.full(len(added), slot_count + 1)])
        target = np.zeros_like(source)
        target.flat[place] = (rows - step * panel) * panel + columns % panel
        back = np.full(sparsity.columns.shape, source.size)
        back.flat[slots] = back.flat[mirrors] = place[: len(slots)]
        padded = np.pad(order, (0, len(added))).reshape(steps, panel)
        maps = (padded, position, source, target, back, np.empty((0, band)))
        return cls(*(array.astype(np.int32) for array in maps))

    def factor(self, values: jax.Array) -> "BandedFactor":
        """Factorise. If the matrix is not positive definite, `log_det()` of the result is NaN."""
        panel, band = self.order.shape[1], self.band.shape[1]
        entries = take(jnp.append(values, jnp.arange(2, dtype=values.dtype)), self.source)

        def eliminate(update: jax.Array, step: tuple) -> tuple[jax.Array, tuple]:
            front = jnp.pad(update[:, :panel], ((0, panel), (0, 0)))
            front = add_at(front.ravel(), *step).reshape(front.shape)
            pivot = jnp.tril(front[:panel])
            root = lax.linalg.cholesky(pivot + jnp.tril(pivot, -1).T, symmetrize_input=False)
            inverse = solve_triangular(root, jnp.eye(panel, dtype=root.dtype), lower=True)
            below = front[panel:] @ inverse.T
            update = jnp.pad(update[panel:, panel:], (0, panel)) - below @ below.T
            return update, (inverse, below @ inverse)

        start = jnp.zeros((band, band), values.dtype)
        return BandedFactor(self, *lax.scan(eliminate, start, (self.target, entries))[1])


class BandedFactor(NamedTuple):
    """For each panel [L11; L21] of the Cholesky factor, L11^-1 and L21 L11^-1."""

    plan: BandedPlan
    inverses: jax.Array
    multipliers: jax.Array

    def log_det(self) -> jax.Array:
        """The log-determinant of the matrix."""
        return -2 * jnp.sum(jnp.log(jnp.diagonal(self.inverses, axis1=1, axis2=2)))

    def solve(self, right: jax.Array) -> jax.Array:
        """The solution for a vector, or for each column of a matrix."""

        def forward(pending: jax.Array, step: tuple) -> tuple[jax.Array, jax.Array]:
            inverse, multiplier, part = step
            part = part + pending[: len(part)]
            pending = jnp.concatenate([pending[len(part) :], jnp.zeros_like(part)])
            return pending - multiplier @ part, inverse @ part

        steps = (self.inverses, self.multipliers, take(right, self.plan.order))
        return self._backward(lax.scan(forward, self._window(right), steps)[1])

    def sample(self, white: jax.Array) -> jax.Array:
        """Turn standard normal values into a draw whose precision is the matrix, by columns."""
        return self._backward(take(white, self.plan.order))

    def selected_inverse(self) -> jax.Array:
        """The entries of the inverse on the matrix's own sparsity, by Takahashi's recursion."""
        band, panel = self.multipliers.shape[1:]
        kept = band - panel

        def backward(later: jax.Array, step: tuple) -> tuple[jax.Array, jax.Array]:
            inverse, multiplier, target = step
            below = -later @ multiplier
            corner = inverse.T @ inverse - multiplier.T @ below
            # Any asymmetry left by rounding would grow exponentially from panel to panel.
            column = jnp.concatenate([(corner + corner.T) / 2, below])
            rest = jnp.concatenate([below[:kept].T, later[:kept, :kept]])
            return jnp.concatenate([column[:band], rest], axis=1), take(column.ravel(), target)

        start = jnp.zeros((band, band), self.inverses.dtype)
        steps = (self.inverses, self.multipliers, self.plan.target)
        entries = lax.scan(backward, start, steps, reverse=True)[1]
        return take(jnp.append(entries, 0), self.plan.back)

    def _window(self, like: jax.Array) -> jax.Array:
        return jnp.zeros((self.multipliers.shape[1], *like.shape[1:]), self.inverses.dtype)

    def _backward(self, parts: jax.Array) -> jax.Array:
        def backward(later: jax.Array, step: tuple) -> tuple[jax.Array, jax.Array]:
            inverse, multiplier, part = step
            part = _transposed_times(inverse, part) - _transposed_times(multiplier, later)
            return jnp.concatenate([part, later])[: len(later)], part

        steps = (self.inverses, self.multipliers, parts)
        solution = lax.scan(backward, self._window(parts[0]), steps, reverse=True)[1]
        return take(solution.reshape(-1, *parts.shape[2:]), self.plan.position)
