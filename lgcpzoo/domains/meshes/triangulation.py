"""Graded triangulations of a window and its surroundings."""

import numpy as np
import shapely
from scipy.spatial import Delaunay

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.prepared import covers_xy
from lgcpzoo.data.window import Window

_HEIGHT = np.sqrt(3) / 2


def _lattice(bounds: tuple[float, ...], spacing: float) -> Floats:
    """The corners of equilateral triangles over `bounds`; one corner is the origin."""
    x0, y0, x1, y1 = np.array(bounds) / spacing
    rows = np.arange(np.floor(y0 / _HEIGHT), y1 / _HEIGHT + 1)[:, None]
    x = np.arange(np.floor(x0) - 1, x1 + 1) + rows % 2 / 2
    return spacing * np.column_stack([x.ravel(), np.repeat(rows * _HEIGHT, x.shape[1])])


def triangulate(window: Window, edge: float, pad: float) -> tuple[Floats, Ints]:
    """Vertices and triangles: equilateral over the window, then doubling in size outwards.

    The triangles need not follow the window's boundary, since the quadrature does that.
    Each coarser lattice is a subset of the finer one, which keeps the transitions well shaped.
    """
    origin = np.array(window.bounds[:2])
    shape = shapely.transform(window.geometry, lambda xy: (xy - origin) / edge)
    goal = pad / edge
    shape = shape.simplify(0.01)
    rings, spacing, covered = [], 1, 0.0
    while True:
        # A triangle is complete once all within one spacing of it is filled with vertices. The
        # odd fraction keeps lattice points off the limit, where rounding would decide.
        covered = min(covered + (1 if spacing == 1 else 2) * spacing, goal)
        region = shape.buffer(covered + 1.037 * spacing)
        parts = shapely.get_parts(region)
        points = np.concatenate([_lattice(part.bounds, spacing) for part in parts])
        rings.append(points[covers_xy(region, *points.T)])
        if covered >= goal:
            break
        covered, spacing = covered + spacing, 2 * spacing

    points = np.concatenate(rings)
    spacings = np.concatenate([np.full(len(ring), 2**i) for i, ring in enumerate(rings)])
    _, first = np.unique(np.round(points, 6), axis=0, return_index=True)
    points, spacings = points[first], spacings[first]
    # A slight shear decides between the two diagonals of the transitions' rectangles.
    triangles = Delaunay(points @ np.array([[1, 1e-5], [0, 1]])).simplices
    corners = points[triangles]
    sides = corners - np.roll(corners, 1, axis=1)
    longest = np.linalg.norm(sides, axis=2).max(axis=1)
    doubled_area = np.abs(np.linalg.det(sides[:, :2]))
    # Delaunay fills the convex hull; what bridges a bay or a ragged rim is not wanted.
    allowed = np.minimum(2.01 * spacings[triangles].max(axis=1), 1.01 * spacing)
    triangles = triangles[(longest < allowed) & (doubled_area > 1e-3)]
    used, triangles = np.unique(triangles, return_inverse=True)
    return origin + edge * points[used], triangles.reshape(-1, 3)
