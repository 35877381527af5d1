"""The layout of a sparse symmetric matrix's values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Indices, Ints


class Sparsity(NamedTuple):
    """Which entries of a symmetric matrix may be non-zero.

    Values are a vector, with a slot for each entry of both triangles, by row and then by column.

    Attributes:
        rows, columns: Those of each slot.
        starts: The first slot of each row, and then the number of slots.
    """

    rows: Indices
    columns: Indices
    starts: Indices

    @classmethod
    def of(cls, matrix: Any) -> "Sparsity":
        """The stored entries of a symmetric SciPy matrix."""
        matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
        rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
        return cls(rows, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.starts) - 1

    def entries(self) -> tuple[Ints, Ints, Ints]:
        """The row, the column and the number of every slot."""
        return self.rows.astype(np.intp), self.columns.astype(np.intp), np.arange(len(self.rows))

    def slots(self, rows: Any, columns: Any) -> Ints:
        """The slots of the given entries, which must be among those stored."""
        wanted = np.asarray(rows, dtype=np.int64) * self.size + columns
        return np.searchsorted(self.rows * np.int64(self.size) + self.columns, wanted)

    def values_of(self, matrix: Any) -> np.ndarray:
        """The values of a SciPy matrix whose entries are all among those stored."""
        matrix = sparse.coo_array(matrix)
        return np.bincount(self.slots(matrix.row, matrix.col), matrix.data, len(self.rows))

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """The SciPy matrix that has some values."""
        return sparse.csr_array((values, self.columns, self.starts), (self.size, self.size))

    def multiply(self, values: jax.Array, vector: jax.Array) -> jax.Array:
        """The product of the matrix with a vector."""
        return add_at(jnp.zeros_like(vector), self.rows, values * take(vector, self.columns))


def take(array: Any, indices: Any) -> jax.Array:
    """`array[indices]` for indices known to be valid; unchecked, it compiles and runs faster."""
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: jax.Array, indices: Any, values: jax.Array) -> jax.Array:
    """`array` with `values` added at indices known to be valid."""
    return array.at[indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
