"""The part of the Hessian by which a pool of nodes couples all the latent rows that it reads.

Each pool adds the outer product b b' of one sparse vector, so its rows form a clique. The entries
of all the vectors b are held in one array, pool after pool.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.engines.base import NotServedError
from lgcpzoo.engines.laplace.reads import Reads
from lgcpzoo.linalg import Sparsity

# The Hessian is stored with as many slots in each row as its longest row needs.
_MAX_SLOTS = 4e7


class Cliques:
    """The cliques of one observation.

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
        if lengths.max() * size > _MAX_SLOTS:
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
