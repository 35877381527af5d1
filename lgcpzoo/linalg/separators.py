"""Small separators for a matrix that has several rows at each place, as periods and types give.

Its fronts are so large that a better separator than a flat one repays its search. Between the two
ends of a direction, the smallest is a minimum cut of the graph of the places.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lgcpzoo.arrays import Bools, Floats, Ints

# Two parts that share no entry, and the rows that separate them.
Halves = tuple[Ints, Ints, Ints]

# A search is made for a separator of so many rows or more, with so many rows to a place or more.
_LEAST_ROWS, _LEAST_DEPTH = 100, 3
# It tries so many directions, and keeps this share of the rows at each end.
_DIRECTIONS, _END = 12, 0.35


def _cost(halves: Halves) -> float:
    near, far, separator = map(len, halves)
    return separator / np.sqrt(near * far) if near * far else np.inf


def _minimum_cut(
    links: sparse.coo_array, sizes: Ints, first: Bools, last: Bools
) -> tuple[Bools, Bools]:
    """The places on either side of the lightest set that cuts the `first` off from the `last`."""
    count, places = len(sizes), np.arange(len(sizes))
    source, sink = 2 * count, 2 * count + 1
    # Each place is an entrance and an exit, and only the edge between those two can fill up.
    tails = [places, count + links.row, np.full(first.sum(), source), count + places[last]]
    heads = [count + places, links.col, places[first], np.full(last.sum(), sink)]
    ends = np.array([np.concatenate(tails), np.concatenate(heads)], np.int32)
    capacities = np.pad(sizes, (0, ends.shape[1] - count), constant_values=sizes.sum())
    network = sparse.csr_array((capacities.astype(np.int32), tuple(ends)), (sink + 1, sink + 1))
    spare = network - csgraph.maximum_flow(network, source, sink).flow
    spare.eliminate_zeros()
    is_reached = np.zeros(sink + 1, bool)
    is_reached[csgraph.breadth_first_order(spare, source, return_predecessors=False)] = True
    return is_reached[count:source], ~is_reached[:count]


def improved(flat: Halves, graph: sparse.csr_array, locations: Floats) -> Halves:
    """Some halves of a graph's rows; or better ones, where a search is worth its while."""
    if len(flat[2]) < _LEAST_ROWS:
        return flat
    rows = np.sort(np.concatenate(flat))
    places, place, sizes = np.unique(locations[rows, :2] @ (1, 1j), False, True, True)
    if len(rows) < _LEAST_DEPTH * len(places):
        return flat
    gather = sparse.csr_array((np.ones(len(rows), np.float32), (place, np.arange(len(rows)))))
    links, found = (gather @ graph[rows][:, rows] @ gather.T).tocoo(), [flat]
    for angle in np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS:
        along = np.real(places * np.exp(-1j * angle))
        # Rounding keeps the ends the same in any units.
        along = np.round((along - along.min()) / (np.ptp(along) or 1), 7)
        low, high = np.quantile(along[place], [_END, 1 - _END])
        near, far = (
            side[place] for side in _minimum_cut(links, sizes, along <= low, along >= high)
        )
        found.append((rows[near], rows[far], rows[~(near | far)]))
    return min(found, key=_cost)
