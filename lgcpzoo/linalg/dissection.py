"""Nested dissection: the symbolic plan of a multifrontal Cholesky factorisation.

The nodes are halved again and again by straight separators. Each separator is eliminated
after the two halves that it divides, in a dense front that also holds the later nodes that
those halves touch. All fronts of one level are padded to one size, so that a level is a
few batched operations. A planar field of N nodes then costs about N^1.5.
"""

from typing import NamedTuple

import numpy as np

from lgcpzoo.arrays import Indices, Ints
from lgcpzoo.linalg.sparsity import Sparsity

# Halving stops at parts of about this many nodes.
_LEAF = 48


class Level(NamedTuple):
    """The fronts of one level of the tree. A front's rows are its pivots, then its border.

    Positions number the padded pivots of all levels, from the root down.

    Attributes:
        pivots: (fronts, s). The original row of each pivot, or one past the end for padding.
        border: (fronts, b). The position of each border node; padding repeats position 0.
        lift: (fronts, b). Each border node's row in the parent's front; padding repeats row 0.
        drop: (fronts, the parent's rows). The inverse of `lift`, and elsewhere the last
            of the border, which is always padding.
        source: The flat slots of the level's entries. One past the end stands for the 1 on a
            padded pivot's diagonal.
        target: Their places in the flattened (fronts, s + b, s) array of pivot columns.
    """

    pivots: Indices
    border: Indices
    lift: Indices
    drop: Indices
    source: Indices
    target: Indices


def _rank_within(groups: Ints, count: int) -> tuple[Ints, Ints]:
    """For sorted group numbers, each item's rank in its group, and the groups' sizes."""
    sizes = np.bincount(groups, minlength=count)
    return np.arange(len(groups)) - (np.cumsum(sizes) - sizes)[groups], sizes


def _bisect(
    sparsity: Sparsity, xy: np.ndarray, nodes: Ints, part: Ints, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """For nodes in `count` parts: which lie beyond their part's cut, and which in it."""
    low, high = np.full((count, 2), np.inf), np.full((count, 2), -np.inf)
    for axis in (0, 1):
        np.minimum.at(low[:, axis], part, xy[nodes, axis])
        np.maximum.at(high[:, axis], part, xy[nodes, axis])
    along = xy[nodes, np.argmax(high - low, axis=1)[part]]
    ordered = along[np.lexsort((along, part))]
    sizes = np.bincount(part, minlength=count)
    separated = np.zeros(count, dtype=int)
    # The separator is taken from the near side, so a second pass moves the cut by half of it.
    for _ in range(2):
        middle = np.cumsum(sizes) - sizes + (sizes + separated - 1) // 2
        far = along > ordered[middle.clip(0, len(nodes) - 1)][part]
        is_far = np.zeros(sparsity.size, dtype=bool)
        is_far[nodes[far]] = True
        separator = np.asarray(is_far[sparsity.columns].any(axis=0))[nodes] & ~far
        separated = np.bincount(part[separator], minlength=count)
    return far, separator


def _dissect(sparsity: Sparsity, xy: np.ndarray) -> tuple[Ints, Ints]:
    """The level of each node, and its front within that level."""
    level, front = np.zeros((2, sparsity.size), dtype=np.intp)
    nodes, depth = np.arange(sparsity.size), 0
    while len(nodes) > _LEAF * 2**depth:
        far, separator = _bisect(sparsity, xy, nodes, front[nodes], 2**depth)
        nodes, depth = nodes[~separator], depth + 1
        level[nodes], front[nodes] = depth, 2 * front[nodes] + far[~separator]
    return level, front


def plan_levels(sparsity: Sparsity, xy: np.ndarray) -> tuple[list[Level], Indices, Indices]:
    """The levels from the root down, each row's position, and each slot's place among entries."""
    size = sparsity.size
    level, front = _dissect(sparsity, xy)
    rows, columns, slots = sparsity.entries()
    mirrors = sparsity.slots(columns, rows)
    upward = level[rows] < level[columns]
    above, below = rows[upward], columns[upward]

    levels: list[Level] = []
    position, local = np.zeros((2, size), dtype=np.intp)
    back = np.full(sparsity.columns.shape, -1)
    positions = entries = height = 0
    parent_keys, parent_rows = np.zeros((2, 0), dtype=np.intp)
    for depth in range(level.max() + 1):
        count = 2**depth
        own = np.flatnonzero(level == depth)
        own = own[np.argsort(front[own], kind="stable")]
        local[own], sizes = _rank_within(front[own], count)
        width = max(int(sizes.max()), 1)
        pivots = np.full((count, width), size)
        pivots[front[own], local[own]] = own
        position[own] = positions + front[own] * width + local[own]

        # A front's border is every node above it that touches its subtree.
        touching = (level[above] < depth) & (level[below] >= depth)
        subtree = front[below[touching]] >> (level[below[touching]] - depth)
        border_keys = np.unique(subtree * size + above[touching])
        owner, node = np.divmod(border_keys, size)
        rank, sizes = _rank_within(owner, count)
        border, lift = np.zeros((2, count, int(sizes.max()) + 1), dtype=np.intp)
        border[owner, rank] = position[node]
        lift[owner, rank] = parent_rows[np.searchsorted(parent_keys, owner // 2 * size + node)]
        drop = np.full((count, height), sizes.max())
        drop[owner, lift[owner, rank]] = rank

        keys = np.concatenate([front[own] * size + own, border_keys])
        order = np.argsort(keys)
        parent_keys, parent_rows = keys[order], np.concatenate([local[own], width + rank])[order]

        chosen = (level[columns] == depth) & (level[rows] <= depth)
        column = columns[chosen]
        row = parent_rows[np.searchsorted(parent_keys, front[column] * size + rows[chosen])]
        height = width + border.shape[1]
        spare_front, spare = np.nonzero(pivots == size)
        source = np.concatenate([slots[chosen], np.full(len(spare), sparsity.columns.size)])
        target = np.concatenate(
            [
                (front[column] * height + row) * width + local[column],
                (spare_front * height + spare) * width + spare,
            ]
        )
        back.flat[slots[chosen]] = back.flat[mirrors[chosen]] = entries + np.arange(len(column))
        levels.append(
            Level(*(a.astype(np.int32) for a in (pivots, border, lift, drop, source, target)))
        )
        positions, entries = positions + pivots.size, entries + len(source)
    return levels, position.astype(np.int32), np.where(back < 0, entries, back).astype(np.int32)
