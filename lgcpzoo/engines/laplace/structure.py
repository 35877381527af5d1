"""Where the latent vector's Hessian has entries: from single nodes, pools and coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Bools, Floats, Indices, Ints
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.engines.base import NotServedError
from lgcpzoo.linalg import Sparsity
from lgcpzoo.linalg.products import Products

# The most entries that the cliques may give the Hessian.
_MAX_SLOTS = 4e7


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


class Cliques:
    """The part of the Hessian by which each pool of an observation couples the rows that it reads.

    Each pool adds the outer product b b' of one sparse vector, so its rows form a clique. The
    entries of all the vectors b are held in one array, pool after pool.

    Args:
        pools: The pool of each node.
        reads: What the nodes read, by the number of each use.
        size: The number of rows.

    Attributes:
        pattern: A matrix with an entry wherever the cliques have one.
    """

    def __init__(self, pools: Ints, reads: Mapping[int, Reads], size: int) -> None:
        keys = {use: pools * np.int64(size) + read.rows for use, read in reads.items()}
        entries = np.unique(np.vstack(list(keys.values())))
        # Each is nodes by entries: what a node's factor adds to the vector of its pool.
        self._gathers = {}
        for use, read in reads.items():
            places = entries.searchsorted(keys[use]).astype(np.int32)
            self._gathers[use] = Projection(places, read.weights).matrix(len(entries))
        pool, self._rows = np.divmod(entries, size)
        lengths = np.bincount(pool)
        if np.sum(lengths.astype(float) ** 2) > _MAX_SLOTS:
            raise NotServedError(
                f"one of its sums couples {lengths.max()} values of the fields, too many for a "
                "sparse factor unless the domain is made coarser"
            )
        members = sparse.csr_array((np.ones(len(pool)), (pool, np.arange(len(pool)))))
        pairs = sparse.coo_array(members.T @ members)
        self._left, self._right = pairs.row, pairs.col
        self.pattern = sparse.csr_array((pairs.data, self._ends()), (size, size))

    def _ends(self) -> tuple[Ints, Ints]:
        return self._rows[self._left], self._rows[self._right]

    def place(self, sparsity: Sparsity) -> None:
        """Find the cliques' slots in a sparsity that holds `pattern`."""
        self._slots = sparsity.slots(*self._ends())

    def _vectors(self, factors: Sequence[Any]) -> Any:
        return sum(gather.T @ factors[use] for use, gather in self._gathers.items())

    def add_to(self, values: Floats, factors: Sequence[Any]) -> None:
        """Add the outer products to a Hessian's flat values, from each use's factors."""
        vectors = self._vectors(factors)
        np.add.at(values, self._slots, vectors[self._left] * vectors[self._right])

    def adjoints(self, covariance: Floats, factors: Sequence[Any]) -> dict[int, Floats]:
        """The derivative of half the Hessian's log-determinant by each use's factors."""
        products = covariance[self._slots] * self._vectors(factors)[self._right]
        by_vectors = np.bincount(self._left, products, len(self._rows))
        return {use: gather @ by_vectors for use, gather in self._gathers.items()}


class Border(NamedTuple):
    """The Hessian's dense border, in which all local coefficients share one row.

    A local coefficient touches one group of the field's rows alone, so the rows of all of them fit
    side by side in one, and the work does not grow with the number of groups.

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
