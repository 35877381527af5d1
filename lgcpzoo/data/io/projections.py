"""`lz.project`: points, shapes and rasters from any source, in a CRS of the user's choice."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from lgcpzoo.data.coordinates import DEGREES, PLANAR, Names
from lgcpzoo.data.crs import WGS84, CRSLike, as_text
from lgcpzoo.data.extras import from_geo_extra
from lgcpzoo.data.io.files import opened
from lgcpzoo.data.io.rasters import RASTER_ENDINGS, Levels, are_named, file_pixels, with_levels
from lgcpzoo.data.io.vectors import POINT_ENDINGS, point_names, read_shapes
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.pixels import read_pixels
from lgcpzoo.data.projecting import carried, choose_crs, projected, transformer, with_shapes
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.sentinels import NoData
from lgcpzoo.data.warping import outline_of, part_of, warped
from lgcpzoo.data.window import Window
from lgcpzoo.errors import InputError, instance


def _frame(source: Any, layer: Any, crs: CRSLike, encoding: Any, decimal: Any, names: Names) -> Any:
    """A source of points or shapes as a GeoDataFrame in its own CRS."""
    instance("source", source, Path, pd.DataFrame, pd.Series, Window, PointPattern)
    geopandas = from_geo_extra("geopandas", "Projecting")
    if isinstance(source, Window):
        source = geopandas.GeoSeries([source.geometry], crs=source.crs)
    elif isinstance(source, PointPattern):
        places = geopandas.points_from_xy(*source.xy.T, crs=source.window.crs)
        source = geopandas.GeoDataFrame(source.marks.copy(), geometry=places)
    shapes, table, crs = read_shapes(source, layer, crs, encoding, decimal, names)
    shapes = shapes if shapes.dtype == object else shapely.points(shapes)
    transformer(crs := crs or WGS84, WGS84)  # refuses one that is not known
    frame = geopandas.GeoDataFrame(
        table.drop(columns="geometry", errors="ignore"), geometry=shapes, crs=crs
    )
    return frame.set_axis(source.index) if hasattr(source, "crs") else frame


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
    nodata: NoData = None,
    counts: bool = False,
) -> Any:
    """Points and shapes in another CRS, as a GeoDataFrame; or a raster, as a Raster.

    The readers project by themselves, so this is for a CRS of your own choice.

    Args:
        source: Whatever a reader takes, or a Window, a PointPattern, a Raster or a DataArray.
        to: The CRS. The default is that of `window`. Without one, it is the UTM zone of the
            middle, or Lambert's equal-area projection there if that zone distorts by over 1%.
        crs: Replaces the source's own. Without either, it is WGS 84's degrees.
        x, y: A table's columns, if they are not named longitude and latitude, or lon and lat.
        layer, encoding, decimal: As for `read_points`.
        band, levels, nodata, counts: As for `read_raster`.
        window: A study area with a CRS. Of a raster, only the part over it is read.
    """
    if window is not None:
        instance("window", window, Window)
        if window.crs is None:
            raise InputError(
                "The window has no CRS to project to. Give it one: lz.Window(window, crs)."
            )
        to = window.crs if to is None else to
    crs = None if isinstance(crs, str) and crs == "none" else crs
    with contextlib.ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            endings = *POINT_ENDINGS, ".wkt", *RASTER_ENDINGS
            source, layer = stack.enter_context(opened(source, endings, layer))
        options: Any = {"crs": crs, "default_crs": WGS84, "window": window}
        reading = options | {"nodata": nodata, "named": are_named(levels)}
        if isinstance(source, Raster):
            pixels = part_of(source, "The raster", **options)
        elif isinstance(source, xr.DataArray):
            pixels = read_pixels(source, "The DataArray", **reading)
        elif isinstance(source, Path) and source.suffix.lower() in RASTER_ENDINGS:
            pixels = file_pixels(source, band, **reading)
        else:
            names = point_names(x, y, crs, (*DEGREES, *PLANAR))
            frame = _frame(source, layer, crs, encoding, decimal, names)
            shapes = np.asarray(frame.geometry.values)
            to = to or choose_crs(shapes, frame.crs)
            return with_shapes(frame, projected(shapes, frame.crs, to, "The source"), to)
    to = to or choose_crs(np.array([outline_of(pixels)]), pixels.crs)
    bounds = None if window is None else carried(window.bounds, window.crs, to)
    return warped(with_levels(pixels, levels, counts), as_text(to), bounds)
