"""The Hessian's dense border, in which all local coefficients share one row.

A local coefficient touches one group of the field's rows alone. The rows of all of them therefore
fit side by side in one, and the work on the border does not grow with the number of groups.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Bools, Indices


class Border(NamedTuple):
    """`table[a, g]` is the coefficient that row a stands for over group g of the field's rows.

    The groups are equally long runs. With several, the last row is that of their own coefficients.
    """

    table: Indices

    @classmethod
    def of(cls, local: Bools) -> "Border":
        """From a mask of those coefficients that belong to one group each, in the groups' order."""
        shared = np.repeat(np.flatnonzero(~local)[:, None], max(local.sum(), 1), axis=1)
        table = (
            np.vstack([shared, np.flatnonzero(local)])
            if local.sum() > 1
            else np.arange(len(local))[:, None]
        )
        return cls(table.astype(np.int32))

    @property
    def grouped(self) -> bool:
        """Whether any row is shared."""
        return self.table.shape[1] > 1

    def directions(self, count: int) -> Any:
        """For each row, ones at the coefficients that it stands for."""
        return jnp.any(self.table[..., None] == jnp.arange(count), axis=1).astype(float)

    def corner(self, products: jax.Array) -> jax.Array:
        """The Hessian among the coefficients, from its products with `directions`."""
        if not self.grouped:
            return products
        shared = self.table[:-1, 0]
        return (
            jnp.diag(products[-1]).at[shared].set(products[:-1]).at[:, shared].set(products[:-1].T)
        )

    def spread_out(self, rows: np.ndarray) -> Any:
        """The matrix with a row for each coefficient."""
        if not self.grouped:
            return rows
        size = rows.shape[1]
        owners = np.repeat(self.table, size // self.table.shape[1], axis=1)
        return sparse.csc_array(
            (rows.T.ravel(), owners.T.ravel(), len(rows) * np.arange(size + 1)),
            (self.table.max() + 1, size),
        )

    def premultiplied(self, matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Those entries of `matrix @ spread_out(rows)` that the border has."""
        if not self.grouped:
            return matrix @ rows
        blocks = matrix[self.table.T[:, :, None], self.table.T[:, None]]
        return (
            (blocks @ rows.reshape(*self.table.shape, -1).swapaxes(0, 1))
            .swapaxes(0, 1)
            .reshape(rows.shape)
        )
