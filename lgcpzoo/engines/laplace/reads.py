"""Which rows of the latent vector the nodes read, and the sparse maps that follow from that."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Bools, Floats, Indices, Ints
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.linalg import Sparsity
from lgcpzoo.linalg.products import Products


class Reads(NamedTuple):
    """One latent block at the nodes of one observation.

    Attributes:
        rows, weights: A row for each term of the projection, and a column for each node.
        is_new: Whether a node reads other rows than the node before it, which most do not.
    """

    rows: Indices
    weights: Floats
    is_new: Bools

    @classmethod
    def of(cls, projection: Projection, value_rows: Ints) -> Self:
        """From a projection of the values that lie in `value_rows`."""
        indices, weights = projection
        rows = value_rows.astype(np.int32)[None if indices is None else indices]
        is_new = np.asarray(np.diff(rows, prepend=np.int32(-1)).any(axis=0))
        return cls(rows, np.ones(rows.shape) if weights is None else weights, is_new)

    def matrix(self, size: int) -> sparse.csr_array:
        """The projection from all `size` rows to the nodes."""
        return Projection(self.rows, self.weights).matrix(size)

    def pattern(self, other: Self, size: int) -> sparse.csr_array:
        """A square matrix with an entry for each pair of rows that one node reads."""
        is_new = self.is_new | other.is_new
        left, right = (Projection(reads.rows[:, is_new], None) for reads in (self, other))
        return left.matrix(size).T @ right.matrix(size)

    def coupling(self, other: Self, sparsity: Sparsity) -> Products:
        """The matrix of nodes by slots, which takes the curvature between two blocks there."""
        is_new = self.is_new | other.is_new
        slots = sparsity.slots(self.rows.T[is_new, :, None], other.rows.T[is_new, None])
        return Products(np.cumsum(is_new) - 1, slots, self.weights, other.weights)
