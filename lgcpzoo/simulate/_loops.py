"""The simulators' compiled loops, kept apart because Numba is slow to import."""

import math
from typing import Any

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.loops import compiled_loop

_compiled = compiled_loop(nogil=True, error_model="numpy")
# Squares are then as small as the coordinates' last digits.
_DEEPEST = 48


@_compiled
def _inside(edges: Floats, x: float, y: float) -> bool:
    crossings = 0
    for x0, y0, x1, y1 in edges:
        crossings += (y0 > y) != (y1 > y) and x < x0 + (y - y0) / (y1 - y0) * (x1 - x0)
    return crossings % 2 == 1


@_compiled
def _meets(edges: Floats, x: float, y: float, reach: float) -> bool:
    """Whether the window comes within `reach` of a place."""
    for x0, y0, x1, y1 in edges:
        dx, dy = x1 - x0, y1 - y0
        along = min(max(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy), 0), 1)
        if (x0 + along * dx - x) ** 2 + (y0 + along * dy - y) ** 2 <= reach**2:
            return True
    return _inside(edges, x, y)


@_compiled
def _covered(table: Floats, side: float, radius: float, x: float, y: float, half: float) -> bool:
    """Whether one point's disc holds all of the square around a place."""
    row, column = int(y / side) + 2, int(x / side) + 2
    for i in (0, -1, 1, -2, 2):
        for j in (0, -1, 1, -2, 2):
            across = abs(table[row + i, column + j, 0] - x)
            up = abs(table[row + i, column + j, 1] - y)
            if (across + half) ** 2 + (up + half) ** 2 < radius**2:
                return True
    return False


@_compiled
def saturate(rows: int, columns: int, radius: float, edges: Floats, rng: Any) -> Floats:
    """The points, in their order, on cells whose diagonal is the radius, so that each holds one.

    With no `edges` the cells form a torus, of at least 5 by 5. Otherwise they cover that window.

    Proposals fall in squares that may still have room. Once most fail, each square is split in
    four, and those within the radius of one point are dropped. All squares are of one size, so
    each accepted point is uniform on the room that is left.
    """
    side, torus = radius / math.sqrt(2), len(edges) == 0
    table = np.full((rows + 4, columns + 4, 2), np.inf)
    points, count = np.empty((rows * columns, 2)), 0
    squares = np.empty((rows * columns, 2))
    for k in range(len(squares)):
        squares[k, 0], squares[k, 1] = (k % columns + 0.5) * side, (k // columns + 0.5) * side
    live, half = len(squares), side / 2
    for _ in range(_DEEPEST):
        for _ in range(live):
            k = int(rng.random() * live)
            x = squares[k, 0] + half * (2 * rng.random() - 1)
            y = squares[k, 1] + half * (2 * rng.random() - 1)
            row, column = int(y / side), int(x / side)
            if (
                row >= rows
                or column >= columns
                or _covered(table, side, radius, x, y, 0.0)
                or not (torus or _inside(edges, x, y))
            ):
                continue
            points[count, 0], points[count, 1] = x, y
            count += 1
            for i in (0, -rows, rows):
                for j in (0, -columns, columns):
                    if (
                        (torus or i == j == 0)
                        and -2 <= row + i < rows + 2
                        and -2 <= column + j < columns + 2
                    ):
                        table[row + i + 2, column + j + 2, 0] = x + j * side
                        table[row + i + 2, column + j + 2, 1] = y + i * side
        half /= 2
        smaller, kept = np.empty((4 * live, 2)), 0
        for k in range(live):
            if _covered(table, side, radius, squares[k, 0], squares[k, 1], 2 * half):
                continue
            for x in (squares[k, 0] - half, squares[k, 0] + half):
                for y in (squares[k, 1] - half, squares[k, 1] + half):
                    if not _covered(table, side, radius, x, y, half) and (
                        torus or _meets(edges, x, y, 1.5 * half)
                    ):
                        smaller[kept, 0], smaller[kept, 1] = x, y
                        kept += 1
        squares, live = smaller, kept
        if not live:
            break
    return points[:count]


@compiled_loop(nogil=True)
def accepted_births(
    xy: Floats, births: Floats, deaths: Floats, tolerated: Floats, radius: float
) -> np.ndarray:
    """Which proposals, in order of birth, have no more living neighbours than they tolerate."""
    corner = np.array([xy[:, 0].min(), xy[:, 1].min()])
    side = max(radius, (xy - corner).max() / min(np.sqrt(len(xy)), 2000))
    cells = ((xy - corner) / side).astype(np.int64) + 1
    heads = np.full((cells[:, 0].max() + 2, cells[:, 1].max() + 2), -1)
    links, accepted = np.full(len(xy), -1), np.zeros(len(xy), dtype=np.bool_)
    for i in range(len(xy)):
        neighbours = 0
        for column in range(cells[i, 0] - 1, cells[i, 0] + 2):
            for row in range(cells[i, 1] - 1, cells[i, 1] + 2):
                last, j = -1, heads[column, row]
                while j >= 0:
                    if deaths[j] > births[i]:
                        gap = (xy[i, 0] - xy[j, 0]) ** 2 + (xy[i, 1] - xy[j, 1]) ** 2
                        neighbours, last = neighbours + (gap < radius**2), j
                    elif last < 0:  # the dead are unlinked as they are met
                        heads[column, row] = links[j]
                    else:
                        links[last] = links[j]
                    j = links[j]
        if neighbours <= tolerated[i]:
            accepted[i], links[i] = True, heads[cells[i, 0], cells[i, 1]]
            heads[cells[i, 0], cells[i, 1]] = i
    return accepted
