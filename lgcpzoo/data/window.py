"""The study area."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Bools
from lgcpzoo.data.crs import (
    Bounds,
    CRSLike,
    Extent,
    is_geographic,
    length_unit,
    same_plane,
    shortest_name,
    unit_symbol,
    warn_of_distortion,
)
from lgcpzoo.data.crs import describe_extent as describe_extent
from lgcpzoo.data.mending import valid
from lgcpzoo.data.prepared import covers_xy, prepared
from lgcpzoo.data.projecting import in_plane_of, name_of_shape, projected, sound_crs
from lgcpzoo.errors import DataWarning, InputError, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def union_of(shapes: Collection[shapely.Geometry | None], what: str) -> shapely.Geometry:
    """The union of some features' polygons."""
    polygons = [
        as_polygon(shape, name_of_shape(row, len(shapes), what))
        for row, shape in enumerate(shapes)
        if shape is not None
    ]
    if not polygons:
        raise InputError(f"{what}'s source holds no polygon.")
    if blank := len(shapes) - len(polygons):
        warn(f"{blank} of {len(shapes)} features have no shape, and add nothing.", DataWarning)
    return polygons[0] if len(polygons) == 1 else shapely.union_all(polygons)


def _shapes_of(geometry: Any, what: str) -> np.ndarray:
    """The Shapely geometries of a Window, Shapely, WKT, vertices or a GeoDataFrame."""
    if hasattr(geometry, "crs") and hasattr(geometry, "geometry"):
        geometry = geometry.geometry
        return np.asarray(getattr(geometry, "values", [geometry]))
    try:
        if isinstance(geometry, str):
            geometry = shapely.from_wkt(geometry)
        elif not isinstance(geometry, shapely.Geometry):
            geometry = shapely.Polygon(np.asarray(geometry, dtype=float))
    except (shapely.errors.ShapelyError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{what} must be a Shapely polygon, its WKT or an (n, 2) array of vertices: {error}"
        ) from None
    return np.array([geometry])


def polygon_in(window: "Window", geometry: Any, what: str) -> shapely.Geometry:
    """Whatever `as_polygon` takes, as a polygon in a window's CRS."""
    shapes, crs = _shapes_of(geometry, what), getattr(geometry, "crs", None)
    return union_of(in_plane_of(window, shapes, what[0].lower() + what[1:], crs), what)


def as_polygon(geometry: Any, what: str) -> shapely.Geometry:
    """A valid polygon or multipolygon from a Window, Shapely, WKT, vertices or a GeoDataFrame."""
    if isinstance(geometry, Window):
        return geometry.geometry
    if not isinstance(geometry, shapely.Geometry):
        return union_of(_shapes_of(geometry, what), what)
    if isinstance(geometry, shapely.GeometryCollection) and geometry.area > 0:
        # Repairing a polygon leaves its spikes beside it as lines.
        return union_of([part for part in geometry.geoms if part.area > 0], what)
    if not isinstance(geometry, shapely.Polygon | shapely.MultiPolygon):
        raise InputError(f"{what} must be a polygon or multipolygon, not a {geometry.geom_type}.")
    geometry = valid(geometry, what)
    if not geometry.area > 0:
        raise InputError(f"{what} has no area.")
    return shapely.force_2d(geometry)


class Window:
    """The region in which points were looked for: a polygon or multipolygon, holes allowed.

    Args:
        geometry: A Shapely polygon or multipolygon, its WKT, an (n, 2) array of vertices, or a
            GeoDataFrame, whose polygons are joined and whose CRS is taken.
        crs: The coordinate reference system, if known, such as "EPSG:32632". A GeoDataFrame in
            another is projected to it. A window in degrees is projected as by `read_window`.
        unit: The name of the coordinates' unit where no CRS gives it, such as "km" or "100 m". It
            labels figures and reports, and converts nothing.

    Attributes:
        crs: The projected CRS, in whose units all lengths and areas are.
        source_crs: The CRS from which the window was projected, or None.
        unit: The unit of length, as it was given or as the CRS has it; None if it is unknown.
    """

    def __init__(self, geometry: Any, crs: Any = None, *, unit: str | None = None) -> None:
        stated = getattr(geometry, "crs", None)
        stated = stated.to_string() if stated and hasattr(stated, "to_string") else stated
        shapes = _shapes_of(geometry, "The window")
        if isinstance(geometry, Window) and crs in (None, stated):
            vars(self).update(vars(geometry))
        else:
            self._place(shapes, stated or crs, None if is_geographic(crs) else crs)
        if unit is not None:
            self.unit: str | None = self._checked(unit_symbol(unit))

    def _checked(self, unit: str) -> str:
        if (own := length_unit(self.crs)) not in (None, unit):
            raise InputError(
                f"The window's CRS, {shortest_name(self.crs)}, has its lengths in {own}, and not "
                f"in {unit}. Leave out `unit`; or the CRS, if the coordinates are in {unit}."
            )
        return unit

    def _place(self, shapes: np.ndarray, source: CRSLike, to: CRSLike) -> None:
        """Join shapes that are in one CRS in another, which is by default a sound one."""
        if is_geographic(to):
            raise InputError(f"`to` must be a projected CRS, and {to} is in degrees. Leave it out.")
        if source is None and to is not None:
            raise InputError("The window has no CRS to project it from. Pass its `crs`.")
        self.crs: Any = sound_crs(shapes, source) if to is None else to
        self.source_crs: CRSLike = None
        self.unit = length_unit(self.crs)
        bounds = tuple(shapely.total_bounds(shapes)) if len(shapes) else (0, 0, 0, 0)
        if is_geographic(source) or not same_plane(self.crs, Extent(source, bounds)):
            shapes = projected(shapes, source, self.crs, "The window")
            self.source_crs = source if to is None or is_geographic(source) else None
        self.geometry = union_of(shapes, "The window")
        self._is_box = self.geometry.equals(self.geometry.envelope)
        warn_of_distortion(self)

    @classmethod
    def box(
        cls, x0: float, y0: float, x1: float, y1: float, crs: Any = None, *, unit: str | None = None
    ) -> "Window":
        """The rectangle with lower left corner (x0, y0) and upper right corner (x1, y1)."""
        if not (np.isfinite([x0, y0, x1, y1]).all() and x0 < x1 and y0 < y1):
            raise InputError(
                "Window.box takes x0, y0, x1, y1, finite and with x0 < x1 and y0 < y1, "
                f"but got {describe_extent((x0, y0, x1, y1))}."
            )
        return cls(shapely.box(x0, y0, x1, y1), crs, unit=unit)

    @property
    def area(self) -> float:
        """The area, holes excluded."""
        return float(self.geometry.area)

    @property
    def bounds(self) -> Bounds:
        """The bounding box, as (x0, y0, x1, y1)."""
        return self.geometry.bounds

    @property
    def size(self) -> float:
        """The side of a square as large as the bounding box: the length that defaults follow."""
        x0, y0, x1, y1 = self.bounds
        return float(np.sqrt((x1 - x0) * (y1 - y0)))

    @property
    def scale(self) -> float:
        """`size`, or less for a window that fills under a quarter of its bounding box."""
        return min(self.size, 2 * float(np.sqrt(self.area)))

    def contains(self, xy: ArrayLike) -> Bools:
        """Which of the (n, 2) locations are inside. The boundary counts as inside."""
        points = np.asarray(xy, dtype=float).reshape(-1, 2)
        if self._is_box:
            x0, y0, x1, y1 = self.bounds
            x, y = points.T
            inside = (x >= x0) & (x <= x1) & (y >= y0) & (y <= y1)
        else:
            inside = covers_xy(self.geometry, points[:, 0], points[:, 1])
        # A point on a slanted edge falls to either side of it by rounding.
        doubtful = np.flatnonzero(~inside)
        doubtful = doubtful[np.isfinite(points[doubtful]).all(axis=1)]
        slack = max(1e-9 * self.size, 4 * np.spacing(np.abs(self.bounds).max()))
        candidates = shapely.points(points[doubtful])
        inside[doubtful] = shapely.dwithin(prepared(self.geometry), candidates, slack)
        return inside

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the boundary, and return the Matplotlib axes."""
        from lgcpzoo.display.patterns import plot_window

        return plot_window(self, ax, style)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Window):
            return False
        return self is other or bool(self.geometry.equals(other.geometry))

    def __hash__(self) -> int:
        return hash(self.bounds)

    def __repr__(self) -> str:
        crs = "" if self.crs is None else f", CRS {self.crs}"
        crs += f", projected from {shortest_name(self.source_crs)}" if self.source_crs else ""
        crs += f", in {self.unit}" if self.unit and self.crs is None else ""
        return f"Window({describe_extent(self.bounds)}, area {self.area:.6g}{crs})"


def window_of(shapes: np.ndarray, crs: CRSLike, to: CRSLike = None) -> Window:
    """The union of some polygons in a CRS, projected `to` another or else to a sound one."""
    window = Window.__new__(Window)
    window._place(shapes, crs, to)
    return window


def restored_window(
    geometry: shapely.Geometry, crs: CRSLike, source_crs: CRSLike = None, unit: str | None = None
) -> Window:
    """A window from its attributes."""
    window = Window(geometry, crs, unit=unit)
    window.source_crs = source_crs
    return window
