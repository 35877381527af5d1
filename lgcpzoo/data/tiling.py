"""Rectangular tilings of the plane, and the exact area of a polygon in each tile."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.data.crs import Bounds
from lgcpzoo.data.prepared import covers_xy, prepared
from lgcpzoo.data.window import Window

# Edges closer than this share of the tiling's extent are one edge that rounding has split.
_SAME = 1e-9


def cells_across(length: float, cell: float) -> int:
    """How many cells cover a length, whatever rounding error a change of units has left."""
    return int(np.ceil(np.round(length / cell, 7)))


def polygonal(geometry: shapely.Geometry) -> shapely.Geometry:
    """An intersection without the lines and points where its operands only touch."""
    parts = shapely.get_parts(geometry)
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))


def _merge(edges: Floats, low: float, high: float) -> Floats:
    """The distinct edges from `low` to `high`, both included, in ascending order."""
    slack = _SAME * (high - low)
    inner = np.sort(edges[(edges > low + slack) & (edges < high - slack)])
    return np.concatenate([[low], inner[np.diff(inner, prepend=low) > slack], [high]])


def subdivide(edges: Floats, step: float) -> Floats:
    """The edges, and more between them, so that no gap is longer than `step`."""
    counts = [max(cells_across(gap, step), 1) for gap in np.diff(edges)]
    parts = [np.linspace(edges[i], edges[i + 1], n, endpoint=False) for i, n in enumerate(counts)]
    return np.concatenate([*parts, edges[-1:]])


@dataclass(frozen=True, eq=False)
class Tiling:
    """The rectangles between ascending x and y edges, numbered row by row from the bottom."""

    x_edges: Floats
    y_edges: Floats

    @classmethod
    def squares(cls, bounds: Bounds, side: float) -> "Tiling":
        """Squares that cover `bounds`, from its lower left corner."""
        x0, y0, x1, y1 = bounds
        nx, ny = (max(cells_across(length, side), 1) for length in (x1 - x0, y1 - y0))
        return cls(x0 + side * np.arange(nx + 1), y0 + side * np.arange(ny + 1))

    @classmethod
    def even(cls, bounds: Bounds, nx: int, ny: int) -> "Tiling":
        """`bounds` divided into nx by ny equal rectangles."""
        x0, y0, x1, y1 = bounds
        return cls(np.linspace(x0, x1, nx + 1), np.linspace(y0, y1, ny + 1))

    @classmethod
    def blocks(cls, window: Window) -> "Tiling":
        """Nearly square blocks, about 64 of which meet the window."""
        x0, y0, x1, y1 = window.bounds
        side = np.sqrt(max(window.area, window.size**2 / 100) / 64)
        nx, ny = (max(round(round(length / side, 7)), 1) for length in (x1 - x0, y1 - y0))
        return cls.even(window.bounds, nx, ny)

    @classmethod
    def overlay(cls, tilings: Iterable["Tiling"], bounds: Bounds) -> "Tiling":
        """The coarsest tiling of `bounds` that refines all of `tilings`."""
        x0, y0, x1, y1 = bounds
        layers = list(tilings)
        x_edges = np.concatenate([[], *(layer.x_edges for layer in layers)])
        y_edges = np.concatenate([[], *(layer.y_edges for layer in layers)])
        return cls(_merge(x_edges, x0, x1), _merge(y_edges, y0, y1))

    def refined(self, step: float) -> "Tiling":
        """The same edges, and more, so that no side is longer than `step`."""
        return Tiling(subdivide(self.x_edges, step), subdivide(self.y_edges, step))

    def halved(self) -> "Tiling":
        """Each tile cut into four."""
        return Tiling(np.union1d(self.x_edges, self.x), np.union1d(self.y_edges, self.y))

    def without_gaps(self, polygon: shapely.Geometry) -> "Tiling":
        """The same tiles over a polygon, with the rows and columns between its parts merged."""
        bounds = shapely.bounds(shapely.get_parts(polygon))

        def needed(edges: Floats, lows: Floats, highs: Floats) -> Floats:
            begun = np.searchsorted(np.sort(lows), edges[1:], side="right")
            used = begun > np.searchsorted(np.sort(highs), edges[:-1])
            return edges[np.append(used, True) | np.append(True, used)]

        return Tiling(needed(self.x_edges, *bounds.T[::2]), needed(self.y_edges, *bounds.T[1::2]))

    def fitted_to(self, bounds: Bounds) -> "Tiling":
        """Tiles in line with these even ones, but just those that cover `bounds`."""

        def cover(edges: Floats, low: float, high: float) -> Floats:
            side = (edges[-1] - edges[0]) / (len(edges) - 1)
            first = -cells_across(edges[0] - low, side)
            last = cells_across(high - edges[0], side)
            return edges[0] + side * np.arange(first, last + 1)

        return Tiling(cover(self.x_edges, *bounds[::2]), cover(self.y_edges, *bounds[1::2]))

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return len(self.y_edges) - 1, len(self.x_edges) - 1

    @property
    def size(self) -> int:
        """The number of tiles."""
        return self.shape[0] * self.shape[1]

    @property
    def x(self) -> Floats:
        """The centres of the columns."""
        return (self.x_edges[1:] + self.x_edges[:-1]) / 2

    @property
    def y(self) -> Floats:
        """The centres of the rows."""
        return (self.y_edges[1:] + self.y_edges[:-1]) / 2

    def centres(self, tiles: Ints | None = None) -> Floats:
        """The (x, y) of the middle of some tiles, or of all."""
        row, column = np.divmod(np.arange(self.size) if tiles is None else tiles, self.shape[1])
        return np.column_stack([self.x[column], self.y[row]])

    def locate(self, xy: Floats) -> Ints:
        """The tile of each location. A tile owns its lower and left edges."""
        column, row = (
            np.searchsorted(edges[1:-1], values + _SAME * (edges[-1] - edges[0]), side="right")
            for edges, values in ((self.x_edges, xy[:, 0]), (self.y_edges, xy[:, 1]))
        )
        return row * self.shape[1] + column

    def locate_among(self, tiles: Ints, xy: Floats) -> Ints:
        """Which of some ascending tiles holds each location, or else is nearest to it.

        A point on a window's boundary may lie in a tile that only touches the window.
        """
        tile = self.locate(xy)
        position, lost = np.searchsorted(tiles, tile), ~np.isin(tile, tiles)
        if lost.any():
            tree = shapely.STRtree(shapely.box(*self.boxes(tiles).T))
            position[lost] = tree.nearest(shapely.points(xy[lost]))
        return position

    def boxes(self, tiles: Ints) -> Floats:
        """The (x0, y0, x1, y1) of each tile."""
        row, column = np.divmod(tiles, self.shape[1])
        x, y = self.x_edges, self.y_edges
        return np.column_stack([x[column], y[row], x[column + 1], y[row + 1]])

    def split(
        self, starts: Floats, ends: Floats, *more: tuple[Ints, Floats]
    ) -> tuple[Ints, Floats, Floats]:
        """Split segments at the edges. Returns the segment, the start and the end of each part.

        `more` has further cuts, as some segments and how far along each that is.
        """
        every = np.arange(len(starts))
        cuts = [(every, 0.0 * every), (every, 0.0 * every + 1), *more]
        for axis, edges in enumerate((self.x_edges, self.y_edges)):
            cuts.append(_crossings(starts, ends, axis, edges))
        segment, share = map(np.concatenate, zip(*cuts, strict=True))
        order = np.lexsort((share, segment))
        segment, share = segment[order], share[order]
        xy = starts[segment] + share[:, None] * (ends - starts)[segment]
        within = segment[1:] == segment[:-1]
        return segment[1:][within], xy[:-1][within], xy[1:][within]

    def cut(self, polygon: shapely.Geometry) -> tuple[Ints, Floats, Floats]:
        """The tiles that meet a polygon, the polygon's area in each, and a location in each part.

        The location is the part's centroid, unless that lies outside the polygon.
        """
        centres = np.stack(np.meshgrid(self.x, self.y), axis=-1)
        whole = np.outer(np.diff(self.y_edges), np.diff(self.x_edges))
        areas = whole * covers_xy(polygon, centres[..., 0], centres[..., 1])
        crossed = self._near_boundary(polygon)
        x, y = self.x_edges, self.y_edges
        # Clipping a row first keeps each tile's intersection small, however long the boundary.
        for row in np.flatnonzero(crossed.any(axis=1)):
            columns = np.flatnonzero(crossed[row])
            boxes = shapely.box(x[columns], y[row], x[columns + 1], y[row + 1])
            partial = ~shapely.covers(prepared(polygon), boxes)
            columns, boxes = columns[partial], boxes[partial]
            if not len(columns):
                continue
            strip = polygon.intersection(shapely.box(x[0], y[row], x[-1], y[row + 1]))
            parts = shapely.intersection(polygonal(strip), boxes)
            areas[row, columns] = np.nan_to_num(shapely.area(parts))
            filled = areas[row, columns] > 0
            columns, parts = columns[filled], parts[filled]
            inner = shapely.centroid(parts)
            stray = ~shapely.intersects(prepared(polygon), inner)
            inner[stray] = shapely.point_on_surface(parts[stray])
            centres[row, columns] = shapely.get_coordinates(inner)
        tiles = np.flatnonzero(areas > 1e-3 * _SAME * whole)
        return tiles, areas.ravel()[tiles], centres.reshape(-1, 2)[tiles]

    def _near_boundary(self, polygon: shapely.Geometry) -> Bools:
        """A mask that holds every tile that the polygon's boundary enters, and some neighbours."""
        marked = np.zeros(self.size, dtype=bool)
        for ring in shapely.get_rings(shapely.get_parts(polygon)):
            vertices = shapely.get_coordinates(ring)
            marked[self.locate(self.split(vertices[:-1], vertices[1:])[1])] = True
        return ndimage.binary_dilation(marked.reshape(self.shape), np.ones((3, 3), dtype=bool))


def _crossings(start: Floats, end: Floats, axis: int, edges: Floats) -> tuple[Ints, Floats]:
    """The segments in which coordinate `axis` passes an edge, and how far along each that is."""
    first = np.searchsorted(edges, np.minimum(start[:, axis], end[:, axis]))
    counts = np.searchsorted(edges, np.maximum(start[:, axis], end[:, axis])) - first
    segment = np.repeat(np.arange(len(start)), counts)
    edge = np.arange(counts.sum()) + (first - np.cumsum(counts) + counts)[segment]
    return segment, (edges[edge] - start[segment, axis]) / (end - start)[segment, axis]
