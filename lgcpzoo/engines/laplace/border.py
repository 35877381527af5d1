"""The Hessian's dense border, in which all local coefficients share one row.

A local coefficient touches one group of the field's rows alone. The rows of all of them therefore
fit side by side in one, and the work on the border does not grow with the number of groups.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Bools, Indices


class Border(NamedTuple):
    """The layout of the border's rows.

    `table[a, g]` is the coefficient that row a stands for over group g of the field's rows.

    The groups are equally long runs. With several, the last row is that of their own coefficients.
    """

    table: Indices

    @classmethod
    def of(cls, local: Bools) -> "Border":
        """The layout for a mask of the local coefficients, which come in the groups' order."""
        if local.sum() <= 1:
            return cls(np.arange(len(local), dtype=np.int32)[:, None])
        shared = np.repeat(np.flatnonzero(~local)[:, None], local.sum(), axis=1)
        return cls(np.vstack([shared, np.flatnonzero(local)]).astype(np.int32))

    @property
    def grouped(self) -> bool:
        """Whether any row is shared."""
        return self.table.shape[1] > 1

    def directions(self, count: int) -> jax.Array:
        """A (rows, `count`) matrix with ones at the coefficients that each row stands for."""
        return jnp.any(self.table[..., None] == jnp.arange(count), axis=1).astype(float)

    def corner(self, products: jax.Array) -> jax.Array:
        """The Hessian among the coefficients, from its products with `directions`."""
        if not self.grouped:
            return products
        shared = self.table[:-1, 0]
        corner = jnp.diag(products[-1]).at[shared].set(products[:-1])
        return corner.at[:, shared].set(products[:-1].T)

    def spread_out(self, rows: np.ndarray) -> np.ndarray | sparse.csc_array:
        """The border unpacked to a row for each coefficient, and sparse if rows were shared."""
        if not self.grouped:
            return rows
        size = rows.shape[1]
        owners = np.repeat(self.table, size // self.table.shape[1], axis=1)
        starts, shape = len(rows) * np.arange(size + 1), (self.table.max() + 1, size)
        return sparse.csc_array((rows.T.ravel(), owners.T.ravel(), starts), shape)

    def premultiplied(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Those entries of `matrix @ spread_out(rows)` that the border has."""
        if not self.grouped:
            return matrix @ rows
        blocks = matrix[self.table.T[:, :, None], self.table.T[:, None]]
        by_group = rows.reshape(*self.table.shape, -1).swapaxes(0, 1)
        return (blocks @ by_group).swapaxes(0, 1).reshape(rows.shape)
