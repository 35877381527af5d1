"""`lz.project`: the choice of a map projection, and points, shapes and pixels carried into it."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.data.coordinates import DEGREES, PLANAR, as_coordinates
from lgcpzoo.data.crs import (
    Bounds,
    CRSLike,
    area_scales,
    as_text,
    is_geographic,
    plane_of,
    require_projected,
)
from lgcpzoo.data.io.files import from_geo_extra, opened
from lgcpzoo.data.io.rasters import RASTER_ENDINGS, Levels, file_pixels, with_levels
from lgcpzoo.data.io.vectors import POINT_ENDINGS, beyond_degrees, is_gis, read_shapes, read_xy
from lgcpzoo.data.pixels import Pixels, read_pixels
from lgcpzoo.data.raster import Raster, as_codes
from lgcpzoo.data.window import Window, describe_extent
from lgcpzoo.errors import InputError, instance
from lgcpzoo.limits import require_within

# A UTM zone serves data over which its areas are this near to the truth.
_MAX_ZONE_ERROR = 0.01
# An edge of this length bends by some centimetres when it is projected.
_EDGE_DEGREES, _EDGE_METRES = 0.02, 2000
_MAX_PARTS = 2000
_WGS84 = "EPSG:4326"


def transformer(source: CRSLike, target: CRSLike) -> Any:
    """A pyproj Transformer between two CRSs, with x or longitude first in both."""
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


def choose_crs(xy: np.ndarray, crs: CRSLike) -> str:
    """The UTM zone of some locations' middle, or an equal-area projection if no zone will do."""
    degrees = np.column_stack(transformer(crs, 4326).transform(*xy.T))
    if not len(degrees := degrees[np.isfinite(degrees).all(axis=1)]):
        raise InputError("The source has no location from which to choose a projection. Pass `to`.")
    longitude = _middle_longitude(degrees[:, 0])
    latitude = float(degrees[:, 1].min() + degrees[:, 1].max()) / 2
    reach = np.abs((degrees[:, 0] - longitude + 180) % 360 - 180).max()
    if reach < 30 and degrees[:, 1].min() > -80 and degrees[:, 1].max() < 84:
        zone = f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60}"
        x, y = transformer(4326, zone).transform(*degrees.T)
        low, high = area_scales(zone, (x.min(), y.min(), x.max(), y.max()))
        if max(high - 1, 1 - low) < _MAX_ZONE_ERROR:
            return zone
    if reach > 120 and np.abs(latitude) > 45:  # around a pole
        latitude = 90 * np.sign(latitude)
    centre = f"+lat_0={latitude:.1f} +lon_0={longitude:.1f}"
    return f"+proj=laea {centre} +datum=WGS84 +units=m +type=crs"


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


def densified(shapes: np.ndarray, crs: CRSLike) -> np.ndarray:
    """Shapes with so many vertices that their edges keep their course in another projection."""
    plane, shapes = plane_of(crs), np.array(shapes, dtype=object)
    edged = np.flatnonzero(shapely.get_dimensions(shapes) > 0)
    if len(edged):
        if plane.is_geographic:
            shapes[edged] = [_unwrapped(shape) for shape in shapes[edged]]
            edge = _EDGE_DEGREES
        else:
            edge = _EDGE_METRES / plane.axis_info[0].unit_conversion_factor
        extent = np.ptp(shapely.total_bounds(shapes[edged]).reshape(2, 2), axis=0).max()
        shapes[edged] = shapely.segmentize(shapes[edged], np.fmax(edge, extent / _MAX_PARTS))
    return shapes


def outline(bounds: Bounds) -> np.ndarray:
    """Locations along the sides of a box."""
    x0, y0, x1, y1 = bounds
    return shapely.get_coordinates(shapely.box(*bounds).segmentize(max(x1 - x0, y1 - y0) / 50))


def carried(bounds: Bounds, source: CRSLike, target: CRSLike) -> Bounds:
    """The box in one CRS around a box in another. Across the date line it reaches beyond 180."""
    x0, y0, x1, y1 = transformer(source, target).transform_bounds(*bounds, densify_pts=50)
    return x0, y0, x1 + 360 if x1 < x0 else x1, y1


def edges_of(pixels: Pixels) -> Bounds:
    """The outer edges of some pixels."""
    if min(len(pixels.x), len(pixels.y)) < 2:
        raise InputError("A raster needs at least two pixels each way.")
    x, y = (
        np.array([axis.min(), axis.max()]) + np.ptp(axis) / (len(axis) - 1) * np.array([-0.5, 0.5])
        for axis in (pixels.x, pixels.y)
    )
    return x[0], y[0], x[1], y[1]


def warped(pixels: Pixels, target: CRSLike, bounds: Bounds | None) -> Raster:
    """Pixels in another CRS, over some bounds or all over, and of about their former area.

    Numbers are interpolated bilinearly, and classes come from the nearest pixel.
    """
    warp = from_geo_extra("rasterio.warp", "Projecting a raster")
    affine = from_geo_extra("rasterio", "Projecting a raster").Affine
    values, levels = pixels.values, None
    if pixels.levels is not None:
        values, levels = as_codes(pixels.values, pixels.levels)
    # This checks the axes, and warns of a code for missing values before that is blurred.
    source = Raster(values, pixels.x, pixels.y, levels)
    (x0, y0, x1, y1), (across, up) = source.bounds, source.pixel
    corner = (x0 + x1 - across) / 2, (y0 + y1 - up) / 2
    middle = shapely.box(*corner, (x0 + x1 + across) / 2, (y0 + y1 + up) / 2)
    convert = transformer(pixels.crs, target).transform
    side = np.sqrt(shapely.transform(middle, convert, interleaved=False).area)
    margin = 0 if bounds is None else 2  # in pixels
    left, bottom, right, top = bounds or carried(source.bounds, pixels.crs, target)
    if not np.isfinite([side, left, bottom, right, top]).all():
        raise InputError(
            f"The raster reaches beyond what {as_text(target)} can map. Pass `window`."
        )
    side = float(f"{side:.2g}")
    x, y = (
        side * (np.arange(np.floor(low / side) - margin, np.ceil(high / side) + margin) + 0.5)
        for low, high in ((left, right), (bottom, top))
    )
    require_within("pixels", len(x) * len(y), "The projected raster has", "Pass `window`")
    result = np.full((len(y), len(x)), np.nan)
    warp.reproject(
        source.values[::-1].copy(),
        result,
        src_transform=affine(across, 0, x0, 0, -up, y1),
        src_crs=plane_of(pixels.crs).to_wkt(),
        src_nodata=np.nan,
        dst_transform=affine(side, 0, x[0] - side / 2, 0, -side, y[-1] + side / 2),
        dst_crs=plane_of(target).to_wkt(),
        dst_nodata=np.nan,
        resampling=warp.Resampling.bilinear if levels is None else warp.Resampling.nearest,
        # Left to itself, GDAL widens the kernel where pixels are oblong, and it is then lopsided.
        XSCALE=1,
        YSCALE=1,
    )
    return Raster(result, x, y[::-1], levels, crs=target)


def _require_degrees(bounds: ArrayLike) -> None:
    if beyond_degrees(bounds):
        raise InputError(
            f"The coordinates span {describe_extent(bounds)}, so they are not longitude and "
            "latitude in that order. Pass their `crs`."
        )


def _frame(source: Any, crs: CRSLike, x: str | None, y: str | None, **reading: Any) -> Any:
    """A source of points or shapes as a GeoDataFrame in its own CRS."""
    geopandas = from_geo_extra("geopandas", "Projecting")
    if isinstance(source, Window):
        source = geopandas.GeoSeries([source.geometry], crs=source.crs)
    if is_gis(source) or (not isinstance(source, pd.DataFrame) and source.suffix.lower() == ".wkt"):
        shapes, table, crs = read_shapes(source, reading["layer"], crs, reading["encoding"])
    else:
        # A table may have both kinds of columns, and the CRS says which are meant.
        names = (*DEGREES, *PLANAR) if crs is None or is_geographic(crs) else PLANAR
        xy, table = read_xy(source, x, y, names, **reading)
        shapes = shapely.points(as_coordinates(xy))
    transformer(crs := crs or _WGS84, _WGS84)  # refuses one that is not known
    table = table.drop(columns="geometry", errors="ignore").reset_index(drop=True)
    frame = geopandas.GeoDataFrame(table.reindex(range(len(shapes))), geometry=shapes, crs=crs)
    if is_gis(source) and hasattr(source, "index") and len(source) == len(frame):
        frame.index = source.index
    if is_geographic(crs):
        _require_degrees(frame.total_bounds)
    return frame


def _project_frame(frame: Any, to: CRSLike) -> Any:
    shapes = densified(frame.geometry.values, frame.crs)
    to = to or choose_crs(shapely.get_coordinates(shapes), frame.crs)
    transformer(frame.crs, to)
    if plane_of(to) == plane_of(frame.crs):
        return frame
    return frame.set_geometry(shapes, crs=frame.crs).to_crs(to)


def _project_raster(
    source: Any, to: Any, window: Window | None, crs: Any, band: Any, levels: Levels, nodata: Any
) -> Raster:
    def bounds_in(stated: CRSLike) -> Bounds:
        assert window is not None
        return carried(window.bounds, window.crs, stated or _WGS84)

    options = {"crs": crs, "bounds_in": window and bounds_in, "nodata": nodata}
    if isinstance(source, Raster):
        pixels = Pixels(source.values, source.x, source.y, source.levels, crs or source.crs)
    elif isinstance(source, xr.DataArray):
        pixels = read_pixels(source, "The DataArray", **options)
    else:
        pixels = file_pixels(source, band, **options)
    pixels = with_levels(pixels, levels)._replace(crs=pixels.crs or _WGS84)
    if is_geographic(pixels.crs):
        _require_degrees((pixels.x.min(), pixels.y.min(), pixels.x.max(), pixels.y.max()))
    to = to or choose_crs(outline(edges_of(pixels)), pixels.crs)
    bounds = None if window is None else carried(window.bounds, window.crs, to)
    return warped(pixels, as_text(to), bounds)


def project(
    source: Any,
    to: CRSLike = None,
    *,
    crs: CRSLike = None,
    x: str | None = None,
    y: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    band: int | str | None = None,
    levels: Levels = None,
    window: Window | None = None,
    nodata: ArrayLike | None = None,
) -> Any:
    """Longitude and latitude, or any other CRS, in a projection that the models take.

    Points and shapes give a GeoDataFrame for the readers, and a raster gives a Raster.

    Args:
        source: Whatever a reader takes, or a Window, a Raster or a DataArray.
        to: The projected CRS. The default is that of `window`. Without one, it is the UTM zone of
            the middle, or Lambert's equal-area projection there if that zone distorts by over 1%.
        crs: Replaces the source's own. Without either, it is WGS 84's degrees.
        x, y: A table's columns, if they are not named longitude and latitude, or lon and lat.
        layer, encoding, decimal: As for `read_points`.
        band, levels, nodata: As for `read_raster`.
        window: A study area with a CRS. Of a raster, only the part over it is read.
    """
    if window is not None:
        instance("window", window, Window)
        if window.crs is None:
            raise InputError(
                "The window has no CRS to project to. Give it one: lz.Window(window, crs)."
            )
        to = window.crs if to is None else to
    require_projected(to)
    crs = None if isinstance(crs, str) and crs == "none" else crs
    with contextlib.ExitStack() as stack:
        if not isinstance(source, pd.DataFrame | xr.DataArray) and not hasattr(source, "crs"):
            endings = *POINT_ENDINGS, ".wkt", *RASTER_ENDINGS
            source, layer = stack.enter_context(opened(source, endings, layer))
            is_raster = source.suffix.lower() in RASTER_ENDINGS
        else:
            is_raster = isinstance(source, Raster | xr.DataArray)
        if is_raster:
            return _project_raster(source, to, window, crs, band, levels, nodata)
        frame = _frame(source, crs, x, y, layer=layer, encoding=encoding, decimal=decimal)
    return _project_frame(frame, to)
