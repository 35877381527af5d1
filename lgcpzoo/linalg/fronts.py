"""Factorising and inverting a run of fronts of a `Tree`, in Numba's loops around LAPACK.

With [L11; L21] a front's pivot columns of the Cholesky factor, its stored *panel* is
P = [L11^-1; -L21 L11^-1]. Each step of a solve is then one product with P or its transpose.
Matrices are flat and in Fortran's order, and of a symmetric one only the lower triangle counts.
"""

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.linalg.blas import (
    LEFT,
    LOWER,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    gemm,
    potrf,
    symm,
    syrk,
    trmm,
    trtri,
)
from lgcpzoo.linalg.tree import Tree
from lgcpzoo.loops import compiled_loop


@compiled_loop(nogil=True)
def shape_of(tree: Tree, front: int) -> tuple[int, int, int]:
    """The number of a front's pivots, of its border's rows, and of both."""
    width = tree.pivot_starts[front + 1] - tree.pivot_starts[front]
    length = tree.border_starts[front + 1] - tree.border_starts[front]
    return width, length, width + length


@compiled_loop(nogil=True)
def factorise(
    tree: Tree, first: int, end: int, values: Floats, panels: Floats, work: Floats
) -> float:
    """Fill the panels. Returns their part of the log-determinant, or NaN."""
    log_det, failed = 0.0, np.zeros(1, np.int64)
    for front in range(first, end):
        width, length, height = shape_of(tree, front)
        panel, update = panels[tree.panel_starts[front] :], work[tree.work_starts[front] :]
        panel[: width * height] = 0
        for entry in range(tree.entry_starts[front], tree.entry_starts[front + 1]):
            panel[tree.places[entry]] = values[tree.slots[entry]]
        update[: length * length] = 0
        for child in tree.children[front]:
            if child < 0:
                continue
            lifts = tree.lifts[tree.border_starts[child] : tree.border_starts[child + 1]]
            inherited, size = work[tree.work_starts[child] :], len(lifts)
            for j in range(size):
                target, start = panel, lifts[j] * height
                if lifts[j] >= width:
                    target, start = update, (lifts[j] - width) * length - width
                for i in range(j, size):
                    place = np.uint64(start + lifts[np.uint64(i)])
                    target[place] += inherited[np.uint64(j * size + i)]
        if width == 0:
            continue
        potrf(LOWER, width, panel, height, failed)
        if failed[0]:
            return np.nan
        for j in range(width):
            log_det += 2 * np.log(panel[j * (height + 1)])
        trtri(LOWER, PLAIN, width, panel, height, failed)
        if length:
            below = panel[width:]
            trmm(RIGHT, LOWER, TRANSPOSED, PLAIN, length, width, 1.0, panel, height, below, height)
            syrk(LOWER, PLAIN, length, width, -1.0, below, height, 1.0, update, length)
            trmm(RIGHT, LOWER, PLAIN, PLAIN, length, width, -1.0, panel, height, below, height)
    return log_det


@compiled_loop(nogil=True)
def invert(tree: Tree, first: int, end: int, panels: Floats, work: Floats, values: Floats) -> None:
    """Fill in the inverse's entries on the sparsity, from the root down (Takahashi's recursion)."""
    for front in range(end - 1, first - 1, -1):
        width, length, height = shape_of(tree, front)
        panel, columns = panels[tree.panel_starts[front] :], work[tree.work_starts[front] :]
        square = columns[width * height :]
        if length:
            parent, lifts = tree.parents[front], tree.lifts[tree.border_starts[front] :]
            pivots, border, rows = shape_of(tree, parent)
            above = work[tree.work_starts[parent] :]
            for j in range(length):
                start = lifts[j] * rows
                if lifts[j] >= pivots:
                    start = pivots * rows + (lifts[j] - pivots) * border - pivots
                for i in range(j, length):
                    place = np.uint64(start + lifts[np.uint64(i)])
                    square[np.uint64(j * length + i)] = above[place]
        if width == 0:
            continue
        gemm(TRANSPOSED, PLAIN, width, width, width,
             1.0, panel, height, panel, height, 0.0, columns, height)  # fmt: skip
        if length:
            lower, below = panel[width:], columns[width:]
            symm(LEFT, LOWER, length, width, 1.0, square, length, lower, height, 0.0, below, height)
            gemm(TRANSPOSED, PLAIN, width, width, length,
                 1.0, lower, height, below, height, 1.0, columns, height)  # fmt: skip
        for entry in range(tree.entry_starts[front], tree.entry_starts[front + 1]):
            values[tree.slots[entry]] = columns[tree.places[entry]]
