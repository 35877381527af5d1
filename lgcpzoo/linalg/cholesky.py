"""The interface to the sparse Cholesky factorisation, and the choice of an ordering."""

from typing import Protocol

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.linalg.banded import BandedPlan
from lgcpzoo.linalg.multifrontal import DissectionPlan
from lgcpzoo.linalg.sparsity import Sparsity

# Beyond this band, nested dissection repays its slower compilation within one fit.
WIDEST_BAND = 240


class Factor(Protocol):
    """A factorised matrix. It is a pytree, and its methods are differentiable."""

    def log_det(self) -> jax.Array:
        """The log-determinant; NaN if the matrix was not positive definite."""

    def solve(self, right: jax.Array) -> jax.Array:
        """The solution for a vector, or for each column of a matrix."""

    def sample(self, white: jax.Array) -> jax.Array:
        """Turn standard normal values into a draw whose precision is the matrix, by columns."""

    def selected_inverse(self) -> jax.Array:
        """The entries of the inverse on the matrix's own sparsity."""


class Plan(Protocol):
    """All that can be worked out from a sparsity alone. It is a pytree of index arrays."""

    def factor(self, values: jax.Array) -> Factor:
        """Factorise the matrix with these values."""


def analyse(sparsity: Sparsity, xy: Floats) -> Plan:
    """Plan the factorisation of a matrix whose rows have the (n, 2) locations `xy`."""
    rows, columns, _ = sparsity.entries()
    graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
    # Replicated fields may share their coordinates, but are eliminated apart.
    component = csgraph.connected_components(graph, directed=False)[1]

    def band(order: Ints) -> int:
        position = np.argsort(order)
        return int(np.abs(position[rows] - position[columns]).max())

    orders = [np.lexsort((*axes, component)) for axes in (xy.T, xy.T[::-1])]
    order = min([*orders, csgraph.reverse_cuthill_mckee(graph, True).astype(np.intp)], key=band)
    if band(order) <= WIDEST_BAND:
        return BandedPlan.build(sparsity, order)
    apart = xy + np.outer(component, (2 * np.ptp(xy, axis=0).max(), 0))
    return DissectionPlan.build(sparsity, apart)
