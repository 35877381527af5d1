"""Maps that are constant on each of some polygons, such as districts or soil types."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.prepared import prepared_copy
from lgcpzoo.data.sharing import shared
from lgcpzoo.data.tiling import polygonal
from lgcpzoo.data.window import Window
from lgcpzoo.errors import InputError
from lgcpzoo.kinds import attributes, register

# A gap is a fault of drawing up to these shares of the usual polygon's side, and of all of theirs.
_THIN = 0.05, 0.01
# A location on a border is moved by this share of the extent, to the side that owns it.
_NUDGE = 1e-9 * np.array([1, 0.618])


class Overlaps(NamedTuple):
    """The pairs of polygons from two sets that share an area, and the shape of that."""

    first: Ints
    second: Ints
    shapes: np.ndarray

    @classmethod
    def of(cls, large: np.ndarray, small: np.ndarray) -> "Overlaps":
        """They are in the order of the first set, whose polygons should be the larger."""
        tested = prepared_copy(large)
        pairs = shapely.STRtree(small).query(tested, "intersects")
        first, second = pairs[:, np.lexsort(pairs[::-1])]
        shapes = small[second]
        partial = ~shapely.covers(tested[first], shapes)
        shapes[partial] = shapely.intersection(large[first[partial]], shapes[partial])
        smaller = np.minimum(shapely.area(large)[first], shapely.area(small)[second])
        filled = shapely.area(shapes) > 1e-9 * smaller
        shapes = shapes[filled]
        is_mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
        shapes[is_mixed] = list(map(polygonal, shapes[is_mixed]))
        return cls(first[filled], second[filled], shapes)


def inner_points(shapes: np.ndarray, within: np.ndarray | None = None) -> Floats:
    """Each polygon's centroid; or another point of it, if that is not `within` a given one."""
    inner = shapely.centroid(shapes)
    stray = ~shapely.intersects(shapes if within is None else within, inner)
    inner[stray] = shapely.point_on_surface(shapes[stray])
    return shapely.get_coordinates(inner)


def nudged(xy: Floats, size: float) -> np.ndarray:
    """Shapely points, of which those on a border lie in the polygon to its right or above it."""
    return np.asarray(shapely.points(xy + size * _NUDGE))


@dataclass(frozen=True, eq=False)
class Borders:
    """Valid polygons that do not overlap, in a window's CRS, with the names of their rows."""

    shapes: np.ndarray
    names: list[str]

    @cached_property
    def key(self) -> bytes:
        """The same for the same polygons."""
        return hashlib.sha256(b"".join(shapely.to_wkb(self.shapes))).digest()

    @cached_property
    def size(self) -> float:
        """The side of a square as large as all the polygons."""
        return float(np.sqrt(shapely.area(self.shapes).sum()))

    @cached_property
    def reach(self) -> float:
        """How far into a gap a polygon's value holds."""
        side = np.sqrt(np.median(shapely.area(self.shapes)))
        return float(np.multiply(_THIN, (side, self.size)).min())

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.shapes)

    def locate(self, xy: Floats) -> Ints:
        """The polygon that holds each location, or that is within `reach` of it; or else -1."""
        points, found = nudged(xy, self.size), np.full(len(xy), -1)
        polygons, inside = shapely.STRtree(points).query(prepared_copy(self.shapes), "intersects")
        found[inside] = polygons
        lost = np.flatnonzero(found < 0)
        near, polygons = self._tree.query_nearest(points[lost], self.reach, all_matches=False)
        found[lost[near]] = polygons
        return found

    def gap_in(self, window: Window) -> shapely.Geometry:
        """The part of a window that no polygon covers, but for what mere rounding leaves."""
        gap = polygonal(window.geometry.difference(shapely.union_all(self.shapes)))
        parts = shapely.get_parts(gap)
        return shapely.MultiPolygon(list(parts[shapely.area(parts) > 1e-10 * window.area]))


@dataclass(frozen=True, eq=False)
class Zones:
    """A covariate that is constant on each polygon.

    Attributes:
        values: One for each polygon, with NaN where it is missing; with `levels`, their codes.
    """

    borders: Borders
    values: Floats
    levels: tuple[str, ...] | None = None

    def __call__(self, x: Floats, y: Floats) -> Floats:
        return np.append(self.values, np.nan)[self.borders.locate(np.column_stack([x, y]))]

    def known_at(self, what: str, xy: Floats) -> Floats:
        """The values at some locations, none of which may lack one."""
        values = self(*xy.T)
        if not (missing := ~np.isfinite(values)).any():
            return values
        [(x, y)] = first = xy[missing][:1]
        if (row := self.borders.locate(first)[0]) >= 0:
            raise InputError(
                f"{what} is missing or infinite in the polygon {self.borders.names[row]}, at "
                f"x={x:.8g}, y={y:.8g}. Fill it in, or cut that polygon out of the window."
            )
        raise InputError(
            f"{what} has no polygon at x={x:.8g}, y={y:.8g}. Add one there, or take the polygons "
            "themselves as the window, with lz.Window(polygons)."
        )

    def spread_over(self, window: Window) -> "Zones":
        """These numbers for each unit of area, with zero on the ground that no polygon covers."""
        own = self.borders

        def completed() -> tuple[Borders, Borders]:
            gap, radius = own.gap_in(window), own.reach / 3
            wide = gap.buffer(-radius).buffer(1.5 * radius, join_style="mitre")
            if (void := polygonal(gap.intersection(wide))).is_empty:
                return own, own
            return own, Borders(np.append(own.shapes, void), [*own.names, ""])

        borders = shared((id(own), window), completed)[1]
        densities = self.values / shapely.area(own.shapes)
        return Zones(borders, np.pad(densities, (0, len(borders.shapes) - len(densities))))


def _borders_parts(borders: Borders) -> dict[str, object]:
    wkb = shapely.GeometryCollection(list(borders.shapes)).wkb
    return {"wkb": np.frombuffer(wkb, np.uint8), "names": borders.names}


def _borders(wkb: np.ndarray, names: list[str]) -> Borders:
    return Borders(shapely.get_parts(shapely.from_wkb(wkb.tobytes())), names)


register("borders", Borders, _borders_parts, _borders)
register("zones", Zones, attributes("borders", "values", "levels"), Zones)
