"""Polygons that share out a study area, and the parts into which a quadrature cuts them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.crs import CRSLike
from lgcpzoo.data.prepared import prepared_copy
from lgcpzoo.data.window import Window, as_polygon
from lgcpzoo.domains.integration.quadrature import Quadrature, shared
from lgcpzoo.errors import InputError

# Borders that were drawn or simplified apart overlap in slivers. Up to this share is let pass.
_MAX_OVERLAP = 0.01


class Parts(NamedTuple):
    """Where each polygon meets each piece of a quadrature, polygon after polygon."""

    polygon: Ints
    piece: Ints
    shapes: np.ndarray
    xy: Floats


@dataclass(frozen=True, eq=False)
class Regions:
    """Valid polygons that do not overlap, and the window that they make up."""

    shapes: np.ndarray
    window: Window

    @classmethod
    def of(cls, polygons: Any, crs: CRSLike = None) -> "Regions":
        """Check a user's GeoDataFrame, or sequence of polygons. `crs` serves if they have none."""
        if isinstance(polygons, Regions):
            return polygons
        if isinstance(polygons, str | Window) or not isinstance(polygons, Iterable):
            raise InputError("The polygons must be a list of Shapely polygons, or a GeoDataFrame.")
        given = list(getattr(polygons, "geometry", polygons))
        if not given:
            raise InputError("There are no polygons.")
        shapes = np.array([as_polygon(shape, f"Polygon {row}") for row, shape in enumerate(given)])
        if (stated := getattr(polygons, "crs", None)) is not None:
            crs = stated.to_string()
        regions = cls(shapes, Window(shapely.union_all(shapes), crs))
        regions._require_apart()
        return regions

    def __len__(self) -> int:
        return len(self.shapes)

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.shapes)

    @cached_property
    def centres(self) -> Floats:
        """A location inside each polygon."""
        return shapely.get_coordinates(shapely.point_on_surface(self.shapes))

    def _require_apart(self) -> None:
        areas = shapely.area(self.shapes)
        if areas.sum() - self.window.area <= _MAX_OVERLAP * areas.min():
            return
        pairs = self._tree.query(self.shapes, "intersects")
        pairs = pairs[:, pairs[0] < pairs[1]]
        shares = shapely.area(shapely.intersection(*self.shapes[pairs])) / areas[pairs].min(axis=0)
        if (shares > _MAX_OVERLAP).any():
            first, second = pairs[:, np.argmax(shares)]
            raise InputError(
                f"Polygons {first} and {second} overlap, on {100 * shares.max():.3g}% of the "
                "smaller one, so a point there would be counted twice. Cut the overlap out of one, "
                "or merge the two and add up their counts."
            )

    def locate(self, x: Floats, y: Floats) -> Ints:
        """The polygon that holds each location, or else the nearest."""
        return self._tree.nearest(shapely.points(x, y))

    def cut(self, pieces: Quadrature) -> Parts:
        """The parts into which a quadrature of the window cuts the polygons."""
        return shared((id(self), id(pieces)), lambda: self._cut(pieces))

    def _cut(self, pieces: Quadrature) -> Parts:
        boxes = shapely.box(*pieces.tiling.boxes(pieces.tiles).T)
        polygons = prepared_copy(self.shapes)
        pairs = shapely.STRtree(boxes).query(polygons, "intersects")
        polygon, piece = pairs[:, np.lexsort(pairs[::-1])]
        shapes = boxes[piece]
        partial = ~shapely.covers(polygons[polygon], shapes)
        shapes[partial] = shapely.intersection(self.shapes[polygon[partial]], shapes[partial])
        smaller = np.minimum(shapely.area(boxes)[piece], shapely.area(self.shapes)[polygon])
        filled = shapely.area(shapes) > 1e-9 * smaller
        polygon, piece, shapes = polygon[filled], piece[filled], shapes[filled]
        inner = shapely.centroid(shapes)
        stray = ~shapely.intersects(polygons[polygon], inner)
        inner[stray] = shapely.point_on_surface(shapes[stray])
        return Parts(polygon, piece, shapes, shapely.get_coordinates(inner))
