"""The choice of a map projection, and points and shapes brought from one CRS to another."""

import functools
from typing import Any, Protocol

import numpy as np
import shapely
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.data.crs import (
    MAX_DISTORTION,
    WGS84,
    Bounds,
    CRSLike,
    Located,
    area_scales,
    as_text,
    describe_extent,
    is_geographic,
    plane_of,
    same_plane,
    shortest_name,
)
from lgcpzoo.data.extras import from_geo_extra
from lgcpzoo.data.mending import valid
from lgcpzoo.data.prepared import covers_xy, prepared
from lgcpzoo.errors import InputError

# A UTM zone serves data over which its areas are this near to the truth.
_MAX_ZONE_ERROR = 0.01
# An edge of this length bends by some centimetres when it is projected.
_EDGE_DEGREES, _EDGE_METRES = 0.02, 2000
_MAX_PARTS = 2000
# So a point on a boundary may land outside: by at most this many metres, and this share of the
# window's size.
_BEND_METRES, BEND_SHARE = 2.0, 1e-4
# In a window that reaches this far from the origin, data do not keep within 360 units of it.
_SMALL = 36_000


class Ground(Located, Protocol):
    """A window: a polygon in a CRS, and the CRS from which it was projected, if it was."""

    geometry: shapely.Geometry
    source_crs: CRSLike


def transformer(source: CRSLike, target: CRSLike) -> Any:
    """A pyproj Transformer between two CRSs, with x or longitude first in both."""
    return _transformer(as_text(source), as_text(target))


@functools.lru_cache(64)
def _transformer(source: str, target: str) -> Any:
    pyproj = from_geo_extra("pyproj", "Projecting")
    for crs in (source, target):
        if plane_of(crs) is None:
            raise InputError(
                f"The CRS {crs} is not known. Give a code such as 'EPSG:32632', or WKT."
            )
    try:
        return pyproj.Transformer.from_crs(plane_of(source), plane_of(target), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"There is no way from {source} to {target}: {error}") from None


def _middle_longitude(longitudes: np.ndarray) -> float:
    """The middle of the shortest arc that holds the longitudes. It may cross the date line."""
    around = np.unique(longitudes % 360)
    gaps = np.diff(around, append=around[0] + 360)
    widest = np.argmax(gaps)
    return float((around[widest] + gaps[widest] / 2) % 360 - 180)


def choose_crs(shapes: np.ndarray, crs: CRSLike) -> str:
    """The UTM zone of some shapes' middle, or an equal-area projection if no zone will do."""
    xy = shapely.get_coordinates(_densified(shapes, crs, "The source"))
    degrees = np.column_stack(transformer(crs, WGS84).transform(*xy.T))
    if not len(degrees := degrees[np.isfinite(degrees).all(axis=1)]):
        raise InputError("The source has no location from which to choose a projection. Pass `to`.")
    longitude = _middle_longitude(degrees[:, 0])
    latitude = float(degrees[:, 1].min() + degrees[:, 1].max()) / 2
    reach = np.abs((degrees[:, 0] - longitude + 180) % 360 - 180).max()
    if reach < 30 and degrees[:, 1].min() > -80 and degrees[:, 1].max() < 84:
        zone = f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60}"
        x, y = transformer(WGS84, zone).transform(*degrees.T)
        low, high = area_scales(zone, (x.min(), y.min(), x.max(), y.max()))
        if max(high - 1, 1 - low) < _MAX_ZONE_ERROR:
            return zone
    if reach > 120 and np.abs(latitude) > 45:  # around a pole
        latitude = 90 * np.sign(latitude)
    return _equal_area(longitude, latitude)


def _equal_area(longitude: float, latitude: float, origin: str = "") -> str:
    centre = f"+lat_0={latitude:.1f} +lon_0={longitude:.1f}{origin}"
    return f"+proj=laea {centre} +datum=WGS84 +units=m +type=crs"


def sound_crs(shapes: np.ndarray, crs: CRSLike) -> CRSLike:
    """The CRS in which to measure some shapes: their own, unless it is degrees or distorts."""
    bounds = tuple(shapely.total_bounds(shapes))
    if is_geographic(crs):
        return choose_crs(shapes, crs)
    if crs is None or (plane := plane_of(crs)) is None or not np.isfinite(bounds).all():
        return crs
    low, high = area_scales(as_text(crs), bounds)
    is_web = "Pseudo" in getattr(plane.coordinate_operation, "method_name", "")
    if not is_web and max(high - 1, 1 - low) <= MAX_DISTORTION:
        return crs
    chosen = choose_crs(shapes, crs)
    # Bare numbers could be in either system, unless the two put the window apart.
    box = shapely.box(*bounds)
    if box.disjoint(shapely.box(*carried(bounds, crs, chosen))):
        return chosen
    longitude, latitude = transformer(crs, WGS84).transform(box.centroid.x, box.centroid.y)
    return _equal_area(longitude, latitude, " +x_0=50000000")


def _unwrapped(shape: shapely.Geometry | None) -> shapely.Geometry | None:
    """A line or polygon in degrees, in one piece if it crosses the date line or is cut by it."""
    if shape is None or shape.is_empty or shapely.get_dimensions(shape) == 0:
        return shape
    parts = shapely.get_parts(shape)
    lines = shapely.get_rings(parts) if shapely.get_dimensions(shape) == 2 else parts
    xy, line = shapely.get_coordinates(lines, return_index=True)
    steps = np.abs(np.diff(xy[:, 0]))[line[1:] == line[:-1]]
    leaps = ((steps > 180) & (steps < 360)).any()
    cut = xy[:, 0].min() == -180 and xy[:, 0].max() == 180 and not (steps == 360).any()
    if not (leaps or (cut and len(parts) > 1)):
        return shape
    shape = shapely.transform(shape, lambda xy: xy + np.outer(xy[:, 0] < 0, (360, 0)))
    parts = shapely.get_parts(shape)
    return shapely.union_all(parts) if shape.area and shapely.is_valid(parts).all() else shape


def _densified(shapes: np.ndarray, crs: CRSLike, what: str) -> np.ndarray:
    """Shapes with so many vertices that their edges keep their course in another projection."""
    transformer(crs, WGS84)  # refuses one that is not known
    plane, shapes = plane_of(crs), np.array(shapes, dtype=object)
    if plane.is_geographic and len(xy := shapely.get_coordinates(shapes)):
        # The outline of a raster may pass a pole by half a pixel.
        require_degrees(np.trunc([*xy.min(axis=0), *xy.max(axis=0)]))
    edged = np.flatnonzero(shapely.get_dimensions(shapes) > 0)
    if len(edged):
        if plane.is_geographic:
            shapes[edged] = [_unwrapped(shape) for shape in shapes[edged]]
            edge = _EDGE_DEGREES
        else:
            edge = _EDGE_METRES / plane.axis_info[0].unit_conversion_factor
        # GEOS would drop a lobe of a ring that crosses itself.
        for row in np.flatnonzero(shapely.get_dimensions(shapes) == 2):
            shapes[row] = valid(shapes[row], name_of_shape(int(row), len(shapes), what))
        extent = np.ptp(shapely.total_bounds(shapes[edged]).reshape(2, 2), axis=0).max()
        shapes[edged] = shapely.segmentize(shapes[edged], np.fmax(edge, extent / _MAX_PARTS))
    return shapes


def name_of_shape(row: int, count: int, what: str) -> str:
    """What a message calls one of the `count` shapes of `what`."""
    return (
        f"Shape {row} of {what[0].lower()}{what[1:]}" if count > 1 else what[0].upper() + what[1:]
    )


def projected(shapes: np.ndarray, source: CRSLike, target: CRSLike, what: str) -> np.ndarray:
    """An array of Shapely geometries in another CRS."""
    convert = transformer(source, target).transform
    if plane_of(source) == plane_of(target):
        return shapes
    return shapely.transform(_densified(shapes, source, what), convert, interleaved=False)


def carried(bounds: Bounds, source: CRSLike, target: CRSLike) -> Bounds:
    """The box in one CRS around a box in another. Across the date line it reaches beyond 180."""
    x0, y0, x1, y1 = transformer(source, target).transform_bounds(*bounds, densify_pts=50)
    return x0, y0, x1 + 360 if x1 < x0 else x1, y1


def beyond_degrees(bounds: ArrayLike) -> bool:
    """Whether some bounds have numbers too large for longitude and latitude."""
    return bool((np.abs(bounds) > (360, 90, 360, 90)).any())


def require_degrees(bounds: ArrayLike) -> None:
    """Refuse bounds that are said to be in degrees, and cannot be."""
    if beyond_degrees(bounds):
        raise InputError(
            f"The coordinates span {describe_extent(bounds)}, so they are not longitude and "
            "latitude in that order. Pass their `crs`."
        )


def degrees_of(window: Ground | None) -> CRSLike:
    """The CRS of longitudes and latitudes that name no datum: the window's file's, or WGS 84."""
    return window.source_crs if window and is_geographic(window.source_crs) else WGS84


def presumed_crs(window: Ground, xy: Floats, what: str) -> CRSLike:
    """The CRS of locations that name none: that of the window's file, if their numbers fit it."""
    if (source := window.source_crs) is None or (bounds := _bulk(xy)) is None:
        return None
    if is_geographic(source):
        if np.abs(bounds).max() > 360:
            return None
        # Only a small window around its CRS's origin has such small numbers of its own.
        if np.abs(window.bounds).max() > _SMALL:
            return source
    corners = shapely.get_coordinates(window.geometry)
    former = np.column_stack(transformer(window.crs, source).transform(*corners.T))
    in_source, in_own = (
        (bounds[:2] <= own.max(axis=0)).all() and (bounds[2:] >= own.min(axis=0)).all()
        for own in (former, corners)
    )
    if is_geographic(source):
        return source if in_source else None
    if in_source and in_own:
        raise InputError(
            f"There is no CRS for {what}, whose numbers fit both {shortest_name(source)}, from "
            f"which the window was projected, and the window's {window.crs}. Give the `crs`."
        )
    return source if in_source else None


def _bulk(xy: Floats) -> Floats | None:
    """The bounds of most of some locations, which a few stray rows do not change."""
    known = xy[np.isfinite(xy).all(axis=1)]
    return np.quantile(known, (0.1, 0.9), axis=0, method="nearest").ravel() if len(known) else None


def must_project(window: Ground, crs: CRSLike, what: str) -> bool:
    """Whether something in a CRS has to be projected to lie in a window's plane."""
    if is_geographic(crs) and window.crs is None:
        raise InputError(
            f"The coordinates of {what} are longitude and latitude, and the window has no CRS to "
            "project them to. If it is in degrees too, read it with crs='EPSG:4326', or on the "
            "command line pass --crs EPSG:4326. If not, give it its own, as in lz.Window(window, "
            "'EPSG:32632'). If the numbers are not degrees, rename them or read with crs='none'."
        )
    return is_geographic(crs) or not same_plane(crs, window)


def _points_in(window: Ground, xy: Floats, crs: CRSLike) -> Floats:
    """Locations in a window's CRS. Those that were on its boundary stay there."""
    if is_geographic(crs) and (bounds := _bulk(xy)) is not None:
        require_degrees(bounds)
    convert, given = transformer(crs, window.crs).transform, xy
    xy = np.column_stack(convert(*given.T))
    outside = np.flatnonzero(~covers_xy(window.geometry, *xy.T) & np.isfinite(xy).all(axis=1))
    if len(outside) == len(xy) > 1 and covers_xy(window.geometry, *convert(*given.T[::-1])).all():
        raise InputError(
            f"All {len(xy)} points lie outside the window, and all would be inside with x and y "
            "swapped. Give the longitude or the easting as x."
        )
    metres = plane_of(window.crs).axis_info[0].unit_conversion_factor
    reach = min(_BEND_METRES / metres, BEND_SHARE * np.sqrt(window.geometry.envelope.area))
    near = outside[shapely.dwithin(prepared(window.geometry), shapely.points(xy[outside]), reach)]
    steps = shapely.shortest_line(window.geometry, shapely.points(xy[near]))
    xy[near] = shapely.get_coordinates(steps)[::2]
    return xy


def in_plane_of(window: Ground, thing: Any, what: str, crs: CRSLike = None) -> Any:
    """Points or shapes in a window's CRS, as the same kind of thing.

    Args:
        thing: An (n, 2) array of floats, a Shapely geometry or an array of them, a GeoSeries or
            a GeoDataFrame.
        what: Its name in messages, such as "the points".
        crs: Its CRS, if it does not know that itself. Without either, see `presumed_crs`.
    """
    crs = getattr(thing, "crs", None) if crs is None else crs
    if isinstance(thing, shapely.Geometry):
        return in_plane_of(window, np.array([thing]), what, crs)[0]
    is_frame = hasattr(thing, "geometry")
    items = np.asarray(thing.geometry.values if is_frame else thing)
    are_shapes = items.dtype == object
    if crs is None:
        crs = presumed_crs(window, shapely.get_coordinates(items) if are_shapes else items, what)
    if not must_project(window, crs, what):
        return thing
    if not are_shapes:
        return _points_in(window, items, crs)
    if (shapely.get_dimensions(items) > 0).any():
        items = projected(items, crs, window.crs, what)
    else:
        items = shapely.transform(items, lambda xy: _points_in(window, xy, crs))
    return with_shapes(thing, items, window.crs) if is_frame else items


def with_shapes(frame: Any, shapes: np.ndarray, crs: CRSLike) -> Any:
    """A GeoSeries or a GeoDataFrame with other shapes, in another CRS."""
    series = type(frame.geometry)(shapes, index=frame.index, crs=crs, name=frame.geometry.name)
    return series if frame.ndim == 1 else frame.set_geometry(series)
