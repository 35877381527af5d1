"""A window's boundary, in the form that the compiled loops take."""

import functools

import numpy as np
import shapely

from lgcpzoo.arrays import Floats
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window

# The exact overlap of a polygon with its shift costs the square of its edges for every pair.
_MAX_EXACT_EDGES = 40
_PIXELS = 1024


class Boundary:
    """The edges of a window, with its corner moved to the origin to keep digits.

    Attributes:
        edges: Rows of x0, y0, x1, y1, with the inside on each edge's left.
        shape: The window's area, width and height, and the side of a pixel of `overlaps`.
    """

    def __init__(self, window: Window) -> None:
        self.window, self.origin = window, np.array(window.bounds[:2])
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(window.geometry)))
        corners = [shapely.get_coordinates(ring) - self.origin for ring in rings]
        edges = np.concatenate([np.hstack([xy[:-1], xy[1:]]) for xy in corners])
        self.edges = edges[(edges[:, :2] != edges[:, 2:]).any(axis=1)]
        sides = np.array(window.bounds[2:]) - self.origin
        self.shape = np.array([window.area, *sides, sides.max() / _PIXELS])

    @functools.cached_property
    def overlaps(self) -> Floats:
        """The area shared with each shift by whole pixels; empty where it is computed exactly."""
        from scipy import signal

        if len(self.edges) <= _MAX_EXACT_EDGES:
            return np.empty((0, 0))
        tiling = Tiling.squares(self.window.bounds, self.shape[3])
        tiles, areas, _ = tiling.cut(self.window.geometry)
        inside = np.pad(np.bincount(tiles, areas, tiling.size).reshape(tiling.shape), 1)
        table = signal.fftconvolve(inside, inside[::-1, ::-1]) / self.shape[3] ** 2
        table[table.shape[0] // 2, table.shape[1] // 2] = self.window.area
        return np.ascontiguousarray(table)

    def distances(self, xy: Floats) -> Floats:
        """How far each location is from the boundary."""
        from lgcpzoo.stats._loops import fill_depths

        depths = np.empty(len(xy))
        fill_depths(np.ascontiguousarray(xy - self.origin), self.edges, depths)
        return depths


boundary_of = functools.lru_cache(maxsize=8)(Boundary)
