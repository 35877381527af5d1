"""`lz.project`: any source of points, shapes or pixels, in a projected CRS."""

import contextlib
from typing import Any

import pandas as pd
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.data.columns import DEGREES, PLANAR
from lgcpzoo.data.coordinates import as_coordinates
from lgcpzoo.data.crs import Bounds, CRSLike, as_text, is_geographic, plane_of, require_projected
from lgcpzoo.data.io import projections
from lgcpzoo.data.io.archives import opened
from lgcpzoo.data.io.files import from_geo_extra
from lgcpzoo.data.io.raster_files import RASTER_ENDINGS, file_pixels
from lgcpzoo.data.io.rasters import Levels, with_levels
from lgcpzoo.data.io.vectors import POINT_ENDINGS, beyond_degrees, is_gis, read_shapes, read_xy
from lgcpzoo.data.pixels import Pixels, read_pixels
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.window import Window, describe_extent
from lgcpzoo.errors import InputError, instance

_WGS84 = "EPSG:4326"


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
    projections.transformer(crs := crs or _WGS84, _WGS84)  # refuses one that is not known
    table = table.drop(columns="geometry", errors="ignore").reset_index(drop=True)
    frame = geopandas.GeoDataFrame(table.reindex(range(len(shapes))), geometry=shapes, crs=crs)
    if is_gis(source) and hasattr(source, "index") and len(source) == len(frame):
        frame.index = source.index
    if is_geographic(crs):
        _require_degrees(frame.total_bounds)
    return frame


def _project_frame(frame: Any, to: CRSLike) -> Any:
    shapes = projections.densified(frame.geometry.values, frame.crs)
    to = to or projections.choose_crs(shapely.get_coordinates(shapes), frame.crs)
    projections.transformer(frame.crs, to)
    if plane_of(to) == plane_of(frame.crs):
        return frame
    return frame.set_geometry(shapes, crs=frame.crs).to_crs(to)


def _project_raster(
    source: Any, to: Any, window: Window | None, crs: Any, band: Any, levels: Levels, nodata: Any
) -> Raster:
    def bounds_in(stated: CRSLike) -> Bounds:
        assert window is not None
        return projections.carried(window.bounds, window.crs, stated or _WGS84)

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
    to = to or projections.choose_crs(projections.outline(projections.edges_of(pixels)), pixels.crs)
    bounds = None if window is None else projections.carried(window.bounds, window.crs, to)
    return projections.warped(pixels, as_text(to), bounds)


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
