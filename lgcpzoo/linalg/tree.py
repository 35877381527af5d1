"""The elimination tree of a nested dissection, for the factor that LAPACK computes on a CPU.

The rows are halved again and again by flat separators, in two dimensions or more. A separator is
eliminated after the two halves that it divides, in a dense *front*. The front's rows are its
*pivots*, which are the separator, and its *border*: the later rows that those halves touch.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from lgcpzoo.arrays import Floats, Indices, Ints
from lgcpzoo.linalg.separators import Halves, improved
from lgcpzoo.linalg.sparsity import Sparsity

# A part of at most so many rows is not halved.
_LEAF = 40
# Subtrees this deep may be worked on at the same time.
_PARALLEL_DEPTH = 2
# A cut leaves at least this share of its rows on the smaller side.
_MIN_SHARE = 0.15
# A row with this many times the usual number of entries is a hub. It joins any separator that
# passes among its neighbours, so that they need not.
_HUB = 4


class Tree(NamedTuple):
    """The fronts, each after its children. A row's *position* is its turn in the elimination.

    The arrays that end in `_starts` have one entry more than there are fronts.

    Attributes:
        order: The row at each position.
        parents: The parent of each front, or -1.
        children: The two children of each front, or -1.
        pivot_starts: The position of each front's first pivot.
        border_starts, borders: The positions of each front's border, in ascending order.
        parent_rows: For each entry of `borders`, its row in the parent's front.
        panel_starts: Where each front's pivot columns lie in the factor, column after column.
        entry_starts, slots, places: The flat slots of the matrix's entries in each front's pivot
            columns, and their places there. An entry above the diagonal has its mirror's place.
        work_starts: Where each front may keep a panel and a square of its border's size, in a
            workspace. Its last entry is the workspace's length.
    """

    order: Ints
    parents: Ints
    children: Ints
    pivot_starts: Ints
    border_starts: Ints
    borders: Ints
    parent_rows: Ints
    panel_starts: Ints
    entry_starts: Ints
    slots: Indices
    places: Indices
    work_starts: Ints

    @property
    def work_per_entry(self) -> float:
        """The arithmetic operations of a factorisation, for each of the factor's entries."""
        widths, lengths = np.diff([self.pivot_starts, self.border_starts]).astype(float)
        return float(
            widths @ (widths**2 / 3 + widths * lengths + lengths**2) / self.panel_starts[-1]
        )


# Runs of fronts, as (first, end). Those of one stage are independent, given the earlier stages.
Stages = list[list[tuple[int, int]]]


def _extents(graph: sparse.csr_array, locations: Floats) -> tuple[Floats, Floats]:
    """For each direction of cutting, the least and the greatest coordinate that each row spans."""
    axes = list(locations.T)
    # On a square lattice a diagonal separator has 0.7 times the rows for each unit of length.
    diagonals = [axes[0] + axes[1], axes[0] - axes[1]]
    # Replicated fields may share their coordinates, but are eliminated apart.
    count, components = csgraph.connected_components(graph, directed=False)
    apart = [components] if count > 1 else []
    along = np.array([*apart, *diagonals, *axes], dtype=float)
    spans = np.ptp(along, axis=1, keepdims=True)
    along = np.round(along / np.where(spans > 0, spans, 1), 9)
    degrees, firsts = np.diff(graph.indptr), graph.indptr[:-1]
    is_hub = degrees > _HUB * np.median(degrees)
    rows = np.repeat(np.arange(len(degrees)), degrees)
    for row in along if is_hub.any() else ():
        # A hub such as a plot's level has no place of its own, and lies among its neighbours.
        plain = np.where(is_hub[graph.indices], np.nan, row[graph.indices])
        low, high = np.fmin.reduceat(plain, firsts), np.fmax.reduceat(plain, firsts)
        row[is_hub] = np.fmin(np.fmax(row, low), high)[is_hub]
    spanned = np.where(is_hub[graph.indices] & ~is_hub[rows], rows, graph.indices)
    reach = np.array([np.maximum.reduceat(row[spanned], firsts) for row in along])
    for row in along if is_hub.any() else ():
        row[is_hub] = np.minimum.reduceat(row[spanned], firsts)[is_hub]
    return along, reach


def _halve(rows: Ints, along: Floats, reach: Floats) -> Halves | None:
    """Two parts that share no entry, and the smallest separator that the directions offer."""
    here, furthest = along.take(rows, axis=1), reach.take(rows, axis=1)
    middle = (len(rows) - 1) // 2
    cuts = np.partition(here + furthest, middle, axis=1)[:, middle, None] / 2
    near, far = furthest <= cuts, here > cuts
    near_counts, far_counts = near.sum(axis=1), far.sum(axis=1)
    balanced = np.minimum(near_counts, far_counts) >= _MIN_SHARE * len(rows)
    best = np.argmax(balanced * (near_counts + far_counts))
    if not balanced[best]:
        return None
    return rows[near[best]], rows[far[best]], rows[~(near[best] | far[best])]


def _dissect(graph: sparse.csr_array, locations: Floats) -> tuple[list[Ints], Ints, Stages]:
    """Each front's pivots and its children, and the stages in which threads can take them."""
    along, reach = _extents(graph, locations)
    pivots: list[Ints] = []
    children: list[tuple[int, int]] = []
    stages: Stages = [[] for _ in range(_PARALLEL_DEPTH + 1)]

    def add(rows: Ints, depth: int) -> int:
        first, pair = len(pivots), (-1, -1)
        if len(rows) > _LEAF and (parts := _halve(rows, along, reach)):
            parts = improved(parts, graph, locations)
            pair, rows = (add(parts[0], depth + 1), add(parts[1], depth + 1)), parts[2]
        pivots.append(rows)
        children.append(pair)
        if depth <= _PARALLEL_DEPTH:
            start = first if depth == _PARALLEL_DEPTH else len(pivots) - 1
            stages[_PARALLEL_DEPTH - depth].append((start, len(pivots)))
        return len(pivots) - 1

    add(np.arange(len(locations)), 0)
    return pivots, np.array(children), stages


def _starts(lengths: np.ndarray) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths)])


def _work_starts(children: Ints, sizes: Ints) -> Ints:
    """A stack on which each front lies above its parent, and parallel subtrees lie apart."""
    starts = np.zeros(len(sizes) + 1, dtype=np.intp)

    def place(front: int, start: int, depth: int) -> int:
        starts[front], end = start, start + sizes[front]
        left, right = children[front]
        if left < 0:
            return end
        left_end = place(left, end, depth + 1)
        after = left_end if depth < _PARALLEL_DEPTH else end + sizes[left]
        return max(left_end, place(right, after, depth + 1))

    starts[-1] = place(len(sizes) - 1, 0, 0)
    return starts


def build_tree(sparsity: Sparsity, locations: Floats) -> tuple[Tree, Stages]:
    """Plan the factorisation of a matrix whose rows lie at locations in two dimensions or more."""
    size, (rows, columns, slots) = sparsity.size, sparsity.entries()
    pivots, children, stages = _dissect(sparsity.matrix(np.ones(len(rows), np.int8)), locations)
    order, fronts = np.concatenate(pivots), np.arange(len(pivots))
    widths = np.array(list(map(len, pivots)))
    pivot_starts, position = _starts(widths), np.argsort(order)

    # Each entry belongs to the front that has the earlier of its row and its column as a pivot.
    rows, columns = position[rows], position[columns]
    earlier, later = np.minimum(rows, columns), np.maximum(rows, columns)
    owners = np.repeat(fronts, widths)[earlier]
    by_front = np.argsort(owners.astype(np.min_scalar_type(len(fronts))), kind="stable")
    earlier, later, slots = earlier[by_front], later[by_front], slots[by_front]
    entry_starts = _starts(np.bincount(owners, minlength=len(fronts)))

    borders: list[Ints] = []
    parent_rows, parents = [order[:0]] * len(fronts), np.full(len(fronts), -1)
    places, local = np.empty(len(slots), np.int32), np.empty(size, np.intp)
    spans = zip(pairwise(pivot_starts.tolist()), pairwise(entry_starts.tolist()), strict=True)
    for front, ((first, end), entries) in enumerate(spans):
        part, pair = slice(*entries), [child for child in children[front].tolist() if child >= 0]
        touched = np.concatenate([later[part], *(borders[child] for child in pair)])
        borders.append(np.unique(touched[touched >= end]))
        height = end - first + len(borders[-1])
        local[first:end] = np.arange(end - first)
        local[borders[-1]] = np.arange(end - first, height)
        places[part] = (earlier[part] - first) * height + local[later[part]]
        for child in pair:
            parents[child], parent_rows[child] = front, local[borders[child]]

    lengths = np.array(list(map(len, borders)))
    panels = widths * (widths + lengths)
    layout = order, parents, children, pivot_starts, _starts(lengths), np.concatenate(borders)
    storage = _starts(panels), entry_starts, slots.astype(np.int32), places
    work_starts = _work_starts(children, panels + lengths**2)
    return Tree(*layout, np.concatenate(parent_rows), *storage, work_starts), stages
