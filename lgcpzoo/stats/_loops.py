"""Compiled loops over close pairs of points. Memory grows with the points, not with the pairs.

A window's boundary is given as rows of x0, y0, x1, y1, with the inside on each edge's left.
"""

import math
from typing import Any

import numpy as np

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.loops import compiled_loop

# The corrections, by their positions in `_second_order`; 0 is none.
BORDER, TRANSLATE, ISOTROPIC = 1, 2, 3
_MAX_WEIGHT = 100.0
_STRIPS = 4  # within the greatest distance

_compiled = compiled_loop(nogil=True, error_model="numpy")


@_compiled
def _edge_frame(edge: Floats, x: float, y: float) -> tuple[float, float, float, float]:
    """A point's height over an edge's line, the edge's ends along that line, and its distance."""
    dx, dy = edge[2] - edge[0], edge[3] - edge[1]
    length = math.sqrt(dx * dx + dy * dy)
    height = (dx * (y - edge[1]) - dy * (x - edge[0])) / length
    start = (dx * (edge[0] - x) + dy * (edge[1] - y)) / length
    past = max(start, -start - length, 0.0)
    return height, start, start + length, math.sqrt(height * height + past * past)


@_compiled
def _depth(edges: Floats, x: float, y: float) -> float:
    least = math.inf
    for e in range(len(edges)):
        least = min(least, _edge_frame(edges[e], x, y)[3])
    return least


@_compiled
def fill_depths(xy: Floats, edges: Floats, depths: Floats) -> None:
    """Set each location's distance from the boundary."""
    for i in range(len(xy)):
        depths[i] = _depth(edges, xy[i, 0], xy[i, 1])


@_compiled
def _first_above(values: Floats, low: Any, high: Any, bound: float) -> int:
    """Bisection in a sorted stretch. NumPy's own takes seconds to compile."""
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if values[middle] > bound else (middle + 1, high)
    return low


@_compiled
def _overlap(edges: Floats, dx: float, dy: float) -> float:
    """The area that a polygon shares with its own shift, as a signed sum over trapezoids."""
    total = 0.0
    for e in range(len(edges)):
        ax, ay, bx, by = edges[e, 0], edges[e, 1], edges[e, 2], edges[e, 3]
        for f in range(len(edges)):
            cx, ex = edges[f, 0] + dx, edges[f, 2] + dx
            left, right = max(min(ax, bx), min(cx, ex)), min(max(ax, bx), max(cx, ex))
            if left >= right:
                continue
            first, second = (by - ay) / (bx - ax), (edges[f, 3] - edges[f, 1]) / (ex - cx)
            low, high = ay + first * (left - ax), ay + first * (right - ax)
            p = low - (edges[f, 1] + dy + second * (left - cx))
            q = high - (edges[f, 1] + dy + second * (right - cx))
            # The mean of the lower line is that of the first, less the mean of its excess.
            excess = max(p + q, 0.0) if p * q >= 0 else max(p, q) ** 2 / abs(p - q)
            area = (right - left) * (low + high - excess) / 2
            total += area if (bx > ax) == (ex > cx) else -area
    return total


@_compiled
def _looked_up(table: Floats, row: float, column: float) -> float:
    """Bilinear interpolation, at an offset from a table's centre."""
    row, column = row + table.shape[0] // 2, column + table.shape[1] // 2
    i = min(max(int(row), 0), table.shape[0] - 2)
    j = min(max(int(column), 0), table.shape[1] - 2)
    s, t = row - i, column - j
    lower = (1 - t) * table[i, j] + t * table[i, j + 1]
    return (1 - s) * lower + s * ((1 - t) * table[i + 1, j] + t * table[i + 1, j + 1])


@_compiled
def _isotropic(
    edges: Floats, x: float, y: float, reach: float, gaps: Floats, weights: Floats
) -> None:
    """Set each weight to the reciprocal of the window's share of a circle about (x, y).

    The angle inside is the whole angle, less that under which each edge's part within the
    circle is seen, counted as negative for edges that face away.
    """
    for k in range(len(gaps)):
        weights[k] = 0.0
    on_boundary, whole = False, 2 * math.pi
    for e in range(len(edges)):
        height, start, end, gap = _edge_frame(edges[e], x, y)
        on_boundary |= gap < 1e-9 * reach
        if gap < reach and abs(height) >= 1e-9 * reach:
            sign, height = math.copysign(1.0, height), abs(height)
            first, last = math.atan(start / height), math.atan(end / height)
            for k in range(len(gaps)):
                if gaps[k] > gap:
                    half = math.acos(height / gaps[k])
                    weights[k] -= sign * (min(last, half) - max(first, -half))
    if on_boundary:
        whole = 0.0
        for e in range(len(edges)):
            height, start, end, _ = _edge_frame(edges[e], x, y)
            if abs(height) >= 1e-9 * reach:
                whole += math.atan(end / height) - math.atan(start / height)
    for k in range(len(gaps)):
        weights[k] = 2 * math.pi / max(whole + weights[k], 2 * math.pi / _MAX_WEIGHT)


@_compiled
def fill_isotropic(xy: Floats, starts: Ints, gaps: Floats, edges: Floats, weights: Floats) -> None:
    """Set Ripley's weight for each pair. Those of centre i run from `starts[i]` to the next."""
    for i in range(len(xy)):
        first, end = starts[i], starts[i + 1]
        if end > first:
            reach = max(gaps[first:end].max(), 1e-9 * np.abs(edges).max())
            _isotropic(edges, xy[i, 0], xy[i, 1], reach, gaps[first:end], weights[first:end])


def pair_sums(
    centres: Floats,
    targets: Floats | None,
    breaks: Floats,
    power: int,
    moments: int,
    correction: int,
    window: tuple[Floats, Floats, Floats],
) -> Floats:
    """Sums of weight * distance^(power + m) over pairs, by the first break that is not below it.

    Under the border correction a pair is taken off again at the first break that is beyond its
    centre's distance from the boundary.

    Args:
        centres, targets: Rows of x, y and weight, with no coordinate below zero. Without targets
            the centres are paired with each other.
        window: The window's edges; its area, width, height and the pixel of the table; and the
            table of its overlaps with its shifts, which may be empty.
    """
    reach, points = breaks[-1], centres if targets is None else targets
    # Targets are sorted into strips, and within each strip from left to right.
    height = max(reach / _STRIPS, window[1][2] / (len(points) + 1))
    strip = (points[:, 1] / height).astype(np.int64)
    order = np.argsort(strip * 2 * window[1][1] + points[:, 0])
    points = points[order]
    starts = np.searchsorted(strip[order], np.arange(strip.max() + 2))
    per_slot = 8 * len(breaks) / max(reach, 1e-300)
    slots = np.searchsorted(breaks, (np.arange(8 * len(breaks) + 2) - 1e-6) / per_slot)
    sums = np.zeros((moments, len(breaks) + 1))
    scratch = np.empty(len(points) + 1, np.int64), np.empty(len(points) + 1), np.ones(len(points))
    strips: Any = (*points.T.copy(), starts, height)
    same, bins = targets is None, (breaks, slots, per_slot)
    origins = points if same else centres
    _add_pairs(sums, origins, strips, same, bins, power, correction, window, scratch)
    return sums[:, :-1]


@_compiled
def _add_pairs(
    sums: Floats,
    centres: Floats,
    strips: tuple[Floats, Floats, Floats, Ints, float],
    same: bool,
    bins: tuple[Floats, Ints, float],
    power: int,
    correction: int,
    window: tuple[Floats, Floats, Floats],
    scratch: tuple[Ints, Floats, Floats],
) -> None:
    """Add each close pair to `sums`, as `pair_sums` describes. `same` skips a point's own pair."""
    xs, ys, ws, starts, height = strips
    breaks, slots, per_slot = bins
    edges, shape, table = window
    close, gaps, weights = scratch
    reach, count = breaks[-1], len(breaks)
    is_box = abs(shape[1] * shape[2] - shape[0]) <= 1e-12 * shape[0]
    for i in range(len(centres)):
        x, y, n = centres[i, 0], centres[i, 1], 0
        for s in range(
            max(int((y - reach) / height), 0), min(int((y + reach) / height) + 1, len(starts) - 1)
        ):
            away = max(s * height - y, y - (s + 1) * height, 0.0)
            half = (
                math.sqrt(max(reach * reach - away * away, 0.0)) + 1e-6 * reach + 1e-12 * shape[1]
            )
            first = _first_above(xs, starts[s], starts[s + 1], x - half)
            for j in range(first, _first_above(xs, first, starts[s + 1], x + half)):
                close[n], gaps[n] = j, math.sqrt((xs[j] - x) ** 2 + (ys[j] - y) ** 2)
                n += (gaps[n] <= reach) & (not (same and j == i))

        limit = count
        if correction == BORDER:
            limit = _first_above(breaks, np.int64(0), count, _depth(edges, x, y))
        elif correction == ISOTROPIC:
            _isotropic(edges, x, y, max(reach, 1e-9 * shape[1]), gaps[:n], weights[:n])
        elif correction == TRANSLATE:
            for k in range(n):
                dx, dy = xs[close[k]] - x, ys[close[k]] - y
                if is_box:
                    shared = (shape[1] - abs(dx)) * (shape[2] - abs(dy))
                elif table.size:
                    shared = _looked_up(table, dy / shape[3], dx / shape[3])
                else:
                    shared = _overlap(edges, dx, dy)
                weights[k] = shape[0] / max(shared, shape[0] / _MAX_WEIGHT)

        for k in range(n):
            gap, value = gaps[k], weights[k] * centres[i, 2] * ws[close[k]]
            at = slots[int(gap * per_slot)]
            while breaks[at] < gap:
                at += 1
            if power:
                value = value / gap if gap > 0 else 0.0
            if at < limit:
                if limit < count:
                    sums[0, limit] -= value
                for m in range(len(sums)):
                    sums[m, at] += value
                    value *= gap
