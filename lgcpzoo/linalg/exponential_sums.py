"""Weighted sums of the exponential of a sparse product, without storing that product."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from scipy import sparse

from lgcpzoo.arrays import Floats, Indices
from lgcpzoo.loops import compiled_loop

# log(2) in two parts, of which the first is short enough for exact products.
_LOG_2, _REST_OF_LOG_2 = 0.693145751953125, 1.4286068203094173e-06
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
# Adding this rounds a number, and leaves it in the last bits with a float's bias of 1023.
_ROUNDER = 1.5 * 2**52 + 1023


def _shift_bits(_: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], context.get_value_type(types.int64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), arguments[0].type)

    return types.float64(types.float64), generate


_shifted_into_exponent: Any = intrinsic(_shift_bits)


@compiled_loop(nogil=True, fastmath={"contract"}, inline="always")
def _exp(value: float) -> float:
    """The exponential to 15 digits, in steps that the compiler can vectorise, unlike NumPy's."""
    rounded = value * (1 / math.log(2)) + _ROUNDER
    halvings = rounded - _ROUNDER
    rest, series = value - halvings * _LOG_2 - halvings * _REST_OF_LOG_2, 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    result = series * _shifted_into_exponent(rounded)
    return 0.0 if value < -708 else math.inf if value > 709 else result


@compiled_loop(nogil=True, inline="always")
def _term(columns: Indices, entries: Floats, entry: int, end: int) -> tuple[float, np.uint64]:
    """A row's entry and its column; beyond the row's end, a zero."""
    place = np.uint64(min(entry, end - 1))
    return entries[place] if entry < end else 0.0, np.uint64(columns[place])


@compiled_loop(nogil=True, fastmath={"reassoc"})
def _sum(row: Floats) -> float:
    total = 0.0
    for k in range(len(row)):
        total += row[k]
    return total


@compiled_loop(nogil=True, fastmath={"contract"})
def _add_sums(
    matrix: tuple[Indices, Indices, Floats],
    weights: tuple[Indices, Indices, Floats],
    inputs: Floats,
    sums: Floats,
    by_row: Floats,
) -> None:
    (starts, columns, entries), (weight_starts, targets, shares) = matrix, weights
    count = inputs.shape[1]
    row = np.empty(count)
    for node in range(len(starts) - 1):
        if weight_starts[node] == weight_starts[node + 1] and not len(by_row):
            continue
        for k in range(count):
            row[k] = 0
        first, end = starts[node], starts[node + 1]
        # Four entries at a time, since storing the row costs more than adding to it.
        for entry in range(first, end, 4):
            a, i = _term(columns, entries, entry, end)
            b, j = _term(columns, entries, entry + 1, end)
            c, m = _term(columns, entries, entry + 2, end)
            d, n = _term(columns, entries, entry + 3, end)
            for k in range(count):
                row[k] += a * inputs[i, k] + b * inputs[j, k] + c * inputs[m, k] + d * inputs[n, k]
        for k in range(count):
            row[k] = _exp(row[k])
        if len(by_row):
            by_row[node] += _sum(row)
        for entry in range(weight_starts[node], weight_starts[node + 1]):
            target, factor = np.uint64(targets[entry]), shares[entry]
            for k in range(count):
                sums[target, k] += factor * row[k]


def exponential_sums(
    matrix: sparse.csr_array,
    weights: sparse.csr_array,
    inputs: Floats,
    by_row: Floats | None = None,
) -> Floats:
    """`weights.T @ exp(matrix @ inputs)`. It is quickest if `inputs` has some tens of columns.

    The sum of each row of the exponential is added to `by_row`, if that is given.
    """
    sums = np.zeros((weights.shape[1], inputs.shape[1]))
    left, right = (
        (np.asarray(own.indptr, np.int32), np.asarray(own.indices, np.int32), own.data)
        for own in (matrix, weights)
    )
    by_row = np.zeros(0) if by_row is None else by_row
    _add_sums(left, right, np.ascontiguousarray(inputs), sums, by_row)
    return sums
