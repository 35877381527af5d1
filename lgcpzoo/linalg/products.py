"""A sparse map whose weights are products of two thin tables, and are never stored.

A node that reads four values of a field has sixteen entries in the Hessian. Multiplying them out
each time is quicker than fetching them from memory.
"""

import numpy as np

from lgcpzoo.arrays import Floats, Indices
from lgcpzoo.linalg.sparsity import Sparsity
from lgcpzoo.loops import compiled_loop

# The run of each node, the places of each run, and the two tables.
_Tables = tuple[Indices, Indices, Floats, Floats]


@compiled_loop(nogil=True, fastmath={"contract"})
def _spread(tables: _Tables, terms: tuple[int, ...], values: Floats, sums: Floats) -> None:
    runs, places, left, right = tables
    for node in range(len(runs)):
        run = np.uint64(runs[node])
        for i in range(len(left)):
            value = left[i, node] * values[node]
            for j in range(len(terms)):
                sums[np.uint64(places[run, i, j])] += right[j, node] * value


@compiled_loop(nogil=True, fastmath={"contract"})
def _collect(tables: _Tables, terms: tuple[int, ...], values: Floats, sums: Floats) -> None:
    runs, places, left, right = tables
    for node in range(len(runs)):
        run, total = np.uint64(runs[node]), 0.0
        for i in range(len(left)):
            inner = 0.0
            for j in range(len(terms)):
                inner += right[j, node] * values[np.uint64(places[run, i, j])]
            total += left[i, node] * inner
        sums[node] = total


def _read_only(array: np.ndarray, kind: type) -> np.ndarray:
    """The one form of array that the loops are compiled for, since JAX's cannot be written to."""
    view: np.ndarray = np.ascontiguousarray(array, kind).view()
    view.flags.writeable = False
    return view


class Products:
    """The matrix whose row n has `left[i, n] * right[j, n]` in column `places[runs[n], i, j]`."""

    def __init__(self, runs: np.ndarray, places: np.ndarray, left: Floats, right: Floats) -> None:
        indices = (_read_only(array, np.int32) for array in (runs, places))
        self._tables = *indices, _read_only(left, float), _read_only(right, float)
        # The length of a tuple is part of its type, so the compiler unrolls the inner loops.
        self._terms = tuple(range(len(right)))

    def collect(self, values: Floats) -> Floats:
        """The matrix times a vector."""
        sums = np.empty(len(self._tables[0]))
        _collect(self._tables, self._terms, _read_only(values, float), sums)
        return sums

    def spread(self, values: Floats, sums: Floats) -> None:
        """Add the transposed matrix times a vector to `sums`."""
        _spread(self._tables, self._terms, _read_only(values, float), sums)


@compiled_loop(nogil=True, fastmath=True)
def _subtract(values: Floats, rows: Indices, columns: Indices, left: Floats, right: Floats) -> None:
    for slot in range(len(values)):
        row, column, total = np.uint64(rows[slot]), np.uint64(columns[slot]), 0.0
        for k in range(left.shape[1]):
            total += left[row, k] * right[column, k]
        values[slot] -= total


def subtract_products(values: Floats, sparsity: Sparsity, left: Floats, right: Floats) -> None:
    """Subtract from some values those entries of `left.T @ right` that their sparsity has."""
    indices = (_read_only(array, np.int32) for array in sparsity[:2])
    _subtract(values, *indices, _read_only(left.T, float), _read_only(right.T, float))
