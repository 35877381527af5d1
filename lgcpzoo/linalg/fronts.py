"""Factorising, inverting and solving over a run of a `Tree`'s fronts, in loops around LAPACK.

With [L11; L21] a front's pivot columns of the Cholesky factor, its stored *panel* is
P = [L11^-1; -L21 L11^-1]. Each step of a solve is then one product with P or its transpose.
Matrices are flat and in Fortran's order, and of a symmetric one only the lower triangle counts.

A solve's operand has a row for each position and many columns, or a row for each of a few vectors.
A sweep waits on the memory that holds the panels, so it serves all its right sides at once.
`scratch` has room for a front's part of the operand, or of one vector. Indices are unsigned so that
they cannot count from the end, which lets the compiler vectorise a loop.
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
    gemv,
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
            in_parent = tree.parent_rows[tree.border_starts[child] : tree.border_starts[child + 1]]
            inherited, size = work[tree.work_starts[child] :], len(in_parent)
            for j in range(size):
                target, start = panel, in_parent[j] * height
                if in_parent[j] >= width:
                    target, start = update, (in_parent[j] - width) * length - width
                for i in range(j, size):
                    place = np.uint64(start + in_parent[np.uint64(i)])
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
            parent, in_parent = tree.parents[front], tree.parent_rows[tree.border_starts[front] :]
            pivots, border, rows = shape_of(tree, parent)
            above = work[tree.work_starts[parent] :]
            for j in range(length):
                start = in_parent[j] * rows
                if in_parent[j] >= pivots:
                    start = pivots * rows + (in_parent[j] - pivots) * border - pivots
                for i in range(j, length):
                    place = np.uint64(start + in_parent[np.uint64(i)])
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


@compiled_loop(nogil=True)
def forward(tree: Tree, panels: Floats, rows: Floats, scratch: Floats) -> None:
    """Multiply columns by L^-1 in place."""
    count = rows.shape[1]
    for front in range(len(tree.parents)):
        width, length, height = shape_of(tree, front)
        if width == 0:
            continue
        panel, pivots = panels[tree.panel_starts[front] :], rows[tree.pivot_starts[front] :]
        gemm(PLAIN, TRANSPOSED, count, height, width,
             1.0, pivots, count, panel, height, 0.0, scratch, count)  # fmt: skip
        for i in range(width):
            for k in range(count):
                pivots[i, k] = scratch[i, k]
        for i in range(length):
            row = tree.borders[tree.border_starts[front] + i]
            for k in range(count):
                rows[row, k] += scratch[width + i, k]


@compiled_loop(nogil=True)
def backward(tree: Tree, panels: np.ndarray, rows: np.ndarray, scratch: np.ndarray) -> None:
    """Multiply columns by L^-T in place, from the root down. The arrays may all be float32."""
    count, one, zero = rows.shape[1], rows.dtype.type(1), rows.dtype.type(0)
    for front in range(len(tree.parents) - 1, -1, -1):
        width, _, height = shape_of(tree, front)
        if width == 0:
            continue
        panel, start = panels[tree.panel_starts[front] :], tree.pivot_starts[front]
        for i in range(height):
            row = start + i if i < width else tree.borders[tree.border_starts[front] + i - width]
            for k in range(count):
                scratch[i, k] = rows[np.uint64(row), k]
        gemm(PLAIN, PLAIN, count, width, height,
             one, scratch, count, panel, height, zero, rows[start:], count)  # fmt: skip


@compiled_loop(nogil=True, fastmath={"contract"})
def forward_vectors(
    tree: Tree, first: int, end: int, panels: Floats, vectors: Floats, scratch: Floats
) -> Floats:
    """As `forward`, for vectors. A small panel is done before a call of BLAS has begun.

    Returns what must be added to the positions after these fronts', which other runs change too.
    """
    beyond = tree.pivot_starts[end]
    later = np.zeros((len(vectors), vectors.shape[1] - beyond))
    for front in range(first, end):
        width, length, height = shape_of(tree, front)
        start, border = tree.pivot_starts[front], tree.border_starts[front]
        for k in range(len(vectors)):
            for i in range(height):
                scratch[i] = 0
            for j in range(0, width, 2):
                # Two columns at a time. An odd last one is paired with none of itself.
                other = min(j + 1, width - 1)
                a, b = vectors[k, start + j], vectors[k, start + other] * (other - j)
                left = np.uint64(tree.panel_starts[front] + j * height)
                right = np.uint64(tree.panel_starts[front] + other * height)
                for i in range(np.uint64(height)):
                    scratch[i] += a * panels[left + i] + b * panels[right + i]
            for i in range(width):
                vectors[k, np.uint64(start + i)] = scratch[i]
            for i in range(length):
                row, change = tree.borders[np.uint64(border + i)], scratch[np.uint64(width + i)]
                if row < beyond:
                    vectors[k, np.uint64(row)] += change
                else:
                    later[k, row - beyond] += change
    return later


@compiled_loop(nogil=True)
def backward_vectors(
    tree: Tree, first: int, end: int, panels: Floats, vectors: Floats, scratch: Floats
) -> None:
    """As `backward`, for vectors."""
    for front in range(end - 1, first - 1, -1):
        width, length, height = shape_of(tree, front)
        if width == 0:
            continue
        panel, start = panels[tree.panel_starts[front] :], tree.pivot_starts[front]
        border = tree.border_starts[front]
        for k in range(len(vectors)):
            for i in range(width):
                scratch[i] = vectors[k, np.uint64(start + i)]
            for i in range(length):
                row = np.uint64(tree.borders[np.uint64(border + i)])
                scratch[np.uint64(width + i)] = vectors[k, row]
            gemv(TRANSPOSED, height, width,
                 1.0, panel, height, scratch, 1, 0.0, vectors[k, start:], 1)  # fmt: skip
