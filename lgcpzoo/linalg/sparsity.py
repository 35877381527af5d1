"""The layout of a sparse symmetric matrix's values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Bools, Indices, Ints


class Sparsity(NamedTuple):
    """Which entries of a symmetric matrix may be non-zero.

    Values are an array of the shape of `columns`, and both triangles are stored:
    `values[k, i]` is the entry in row i and column `columns[k, i]`. Short rows are filled
    out with slots that are not `used`, whose values must be zero.
    """

    columns: Indices
    used: Bools

    @classmethod
    def of(cls, matrix: Any) -> "Sparsity":
        """The stored entries of a symmetric SciPy matrix."""
        matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
        size, lengths = matrix.shape[0], np.diff(matrix.indptr)
        used = np.arange(lengths.max(initial=1)) < lengths[:, None]
        columns = np.repeat(np.arange(size, dtype=np.int32)[:, None], used.shape[1], axis=1)
        columns[used] = matrix.indices
        return cls(np.ascontiguousarray(columns.T), np.ascontiguousarray(used.T))

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.columns.shape[1]

    def entries(self) -> tuple[Ints, Ints, Ints]:
        """The row, the column and the flat slot of every entry, sorted by row and then column."""
        rows, depth = np.nonzero(self.used.T)
        return rows, self.columns[depth, rows].astype(np.intp), depth * self.size + rows

    def slots(self, rows: Any, columns: Any) -> Ints:
        """The flat slots of the given entries, which must be among those stored."""
        own_rows, own_columns, slots = self.entries()
        wanted = np.asarray(rows, dtype=np.int64) * self.size + columns
        return slots[np.searchsorted(own_rows * self.size + own_columns, wanted)]

    def values_of(self, matrix: Any) -> np.ndarray:
        """The values of a SciPy matrix whose entries are all among those stored."""
        matrix = sparse.coo_array(matrix)
        slots = self.slots(matrix.row, matrix.col)
        return np.bincount(slots, matrix.data, self.columns.size).reshape(self.columns.shape)

    def multiply(self, values: jax.Array, vector: jax.Array) -> jax.Array:
        """The product of the matrix with a vector."""
        return jnp.sum(values * take(vector, self.columns), axis=0)


def take(array: Any, indices: Any) -> jax.Array:
    """`array[indices]` for indices known to be valid; unchecked, it compiles and runs faster."""
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: jax.Array, indices: Any, values: jax.Array) -> jax.Array:
    """`array` with `values` added at indices known to be valid."""
    return array.at[indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
