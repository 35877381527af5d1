"""Points, windows and transects, from tables, WKT and the formats of a GIS."""

import re
import struct
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from lgcpzoo.data import coordinates
from lgcpzoo.data.coordinates import points_of, with_tidy_labels
from lgcpzoo.data.crs import CRSLike, is_geographic, require_projected, require_same
from lgcpzoo.data.io.files import chosen_layer, from_geo_extra, opened, read_text
from lgcpzoo.data.io.tables import TABLE_ENDINGS, read_table
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.projecting import beyond_degrees
from lgcpzoo.data.surveys.survey import Survey
from lgcpzoo.data.window import Window, window_of
from lgcpzoo.errors import InputError, instance, one_of

_DRIVERS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpkg": "GPKG", ".shp": "ESRI Shapefile"}
POINT_ENDINGS = *_DRIVERS, *TABLE_ENDINGS


def _require_whole(shapefile: Path) -> None:
    """Refuse a shapefile shorter than its headers say, of which GDAL would read the first part."""
    for part in (shapefile, shapefile.with_suffix(".dbf")):
        if not part.is_file():
            continue
        with part.open("rb") as file:
            head = file.read(32).ljust(32, b"\0")
        if part is shapefile:
            stated = 2 * int.from_bytes(head[24:28], "big")
        else:
            rows, start, width = struct.unpack_from("<IHH", head, 4)
            stated = start + rows * width
        if (size := part.stat().st_size) < max(stated, 32):
            raise InputError(
                f"{part.name} ends after {size} bytes, so part of it is missing. Copy or export "
                "the shapefile again."
            )


def _stated(crs: CRSLike) -> CRSLike:
    """A reader's `crs`, where "none" says that there is none."""
    return None if crs == "none" else crs


def _is_unmarked_utf8(shapefile: Path) -> bool:
    """Whether a shapefile names no encoding, for which GDAL would assume Latin-1, and is UTF-8."""
    table = shapefile.with_suffix(".dbf")
    if shapefile.with_suffix(".cpg").exists() or not table.is_file():
        return False
    data = table.read_bytes()
    records = data[int.from_bytes(data[8:10], "little") :]
    return not records.isascii() and "\ufffd" not in records.decode(errors="replace")


def _layer(path: Path, layer: str | None, encoding: str | None) -> Any:
    """A GIS file's layer as a GeoDataFrame."""
    geopandas = from_geo_extra("geopandas", f"Reading {path.name}")
    errors = from_geo_extra("pyogrio.errors", f"Reading {path.name}")
    driver, options = _DRIVERS[path.suffix.lower()], {}
    if path.suffix.lower() == ".shp":
        _require_whole(path)
        if encoding or _is_unmarked_utf8(path):
            options["encoding"] = encoding or "utf-8"
    unreadable = errors.DataSourceError, errors.DataLayerError, shapely.errors.ShapelyError
    try:
        layers = geopandas.list_layers(path).dropna(subset="geometry_type")["name"].tolist()
        frame = geopandas.read_file(path, layer=chosen_layer(path, layer, layers), **options)
    except (*unreadable, UnicodeDecodeError) as error:
        raise InputError(f"{path.name} is not a readable {driver} file: {error}") from None
    # GeoJSON that names no CRS is in degrees by its standard, but much of it plainly is not.
    if driver == "GeoJSON" and is_geographic(frame.crs) and beyond_degrees(frame.total_bounds):
        return frame.set_crs(None, allow_override=True)
    return frame


def _wkt(path: Path, encoding: str | None) -> np.ndarray:
    parts = re.split(r"(?im)^\s*(?=(?:multi)?(?:polygon|linestring))", read_text(path, encoding))
    try:
        return shapely.from_wkt([part.strip() for part in parts if part.strip()])
    except shapely.errors.ShapelyError as error:
        raise InputError(
            f"{path.name} is not WKT ({error}). Shapes are read from WKT, and from files that end "
            f"in {', '.join(_DRIVERS)}."
        ) from None


def read_shapes(
    source: Any, layer: str | None, crs: CRSLike, encoding: str | None = None
) -> tuple[np.ndarray, pd.DataFrame, CRSLike]:
    """The geometries, their attributes and their CRS, which `crs` overrides."""
    if not hasattr(source, "geometry"):
        with opened(source, (*_DRIVERS, ".wkt"), layer) as (path, layer):
            if path.suffix.lower() not in _DRIVERS:
                return _wkt(path, encoding), pd.DataFrame(), _stated(crs)
            source = _layer(path, layer, encoding)
    if crs is None and source.crs is not None:
        crs = source.crs.to_string()
    table = pd.DataFrame()
    if isinstance(source, pd.DataFrame):
        table = pd.DataFrame(source).drop(columns=source.geometry.name)
    table = with_tidy_labels(table.reset_index(drop=True))
    return np.asarray(source.geometry.values), table, _stated(crs)


def is_gis(source: object) -> bool:
    """Whether a frame, or the path of a file, has geometries and not columns of coordinates."""
    if isinstance(source, Path):
        return source.suffix.lower() in _DRIVERS
    return hasattr(source, "get_coordinates")


def read_xy(
    source: Path | pd.DataFrame,
    x: str | None,
    y: str | None,
    names: coordinates.Names,
    **options: Any,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table's coordinates, as x and y, and its other columns."""
    if (x is None) != (y is None):
        raise InputError("Name both x and y, or neither.")
    names = names if x is None or y is None else [(x, y)]
    if not isinstance(source, pd.DataFrame):
        return read_table(source, names, **options)
    if (pair := coordinates.coordinate_columns(list(source.columns), names)) is None:
        raise coordinates.no_coordinates("The table", list(source.columns), names)
    xy = source.iloc[:, list(pair)].set_axis(["x", "y"], axis=1)
    return xy, with_tidy_labels(source.drop(columns=source.columns[list(pair)]))


def read_points(
    path: Any,
    window: Window,
    *,
    x: str | None = None,
    y: str | None = None,
    layer: str | None = None,
    crs: CRSLike = None,
    encoding: str | None = None,
    decimal: str | None = None,
    outside: str = "error",
    missing: str = "error",
    absent: str = "drop",
) -> PointPattern:
    """A pattern whose marks are the source's other columns.

    Args:
        path: A CSV, TSV, xlsx, GeoJSON, GeoPackage or shapefile, which may be zipped; or a
            DataFrame or GeoDataFrame.
        window: The study area, in the same coordinates.
        x, y: A table's columns of coordinates, if not x and y or easting and northing.
        layer: The layer, the sheet or the archive's file, where there are several.
        crs: Replaces the source's own; "none" says that it has none.
        encoding, decimal: A text table's, where the file leaves them in doubt. A shapefile
            takes `encoding` too.
        outside, missing, absent: As for `PointPattern`.
    """
    instance("window", window, Window)
    in_memory = isinstance(path, pd.DataFrame | pd.Series)
    reading = nullcontext((path, layer)) if in_memory else opened(path, POINT_ENDINGS, layer)
    with reading as (source, layer):
        if is_gis(source):
            shapes, table, crs = read_shapes(source, layer, crs, encoding)
            require_same("the points", crs, window)
            xy, rows = points_of(shapes)
            marks = table.iloc[rows] if len(table.columns) else None
        else:
            require_same("the points", _stated(crs), window)
            if x and y and crs != "none":
                coordinates.refuse_degree_names([x, y])
            names = (
                (*coordinates.PLANAR, *coordinates.DEGREES) if crs == "none" else coordinates.PLANAR
            )
            options = {"encoding": encoding, "decimal": decimal, "layer": layer}
            xy, marks = read_xy(source, x, y, names, **options)
    return PointPattern(xy, window, marks, outside=outside, missing=missing, absent=absent)


def read_window(
    path: Any, *, layer: str | None = None, crs: CRSLike = None, to: CRSLike = None
) -> Window:
    """The union of the polygons in a WKT, GeoJSON, GeoPackage or shapefile, or a GeoDataFrame.

    A file in degrees, in Web Mercator, or in another CRS that distorts its areas by over 3%, is
    projected to its UTM zone or to an equal-area projection. The printed window says which.

    Args:
        layer, crs: As for `read_points`.
        to: The projected CRS to work in, if you would rather choose it.
    """
    shapes, _, crs = read_shapes(path, layer, crs)
    return window_of(shapes, crs, to)


def read_transects(
    path: Any,
    half_width: float | Sequence[float],
    *,
    ids: str | None = None,
    visits: str | None = None,
    covariates: list[str] | None = None,
    layer: str | None = None,
    crs: CRSLike = None,
    encoding: str | None = None,
    sides: str = "both",
    bins: ArrayLike | None = None,
) -> Survey:
    """A `Survey.lines` from the sources that `read_window` takes.

    Args:
        half_width: The greatest perpendicular distance, or the pair (least, greatest).
        ids, visits, covariates: The names of the attributes that hold those of `Survey.lines`.
        layer, crs, encoding: As for `read_points`.
        sides: As for `Survey.lines`, or the name of the attribute that holds each line's.
        bins: As for `Survey.lines`.
    """
    shapes, table, crs = read_shapes(path, layer, crs, encoding)
    require_projected(crs)

    def column(name: str) -> pd.Series:
        return table[one_of("An attribute of the transects", name, list(table.columns))]

    lines = list(shapes)
    if crs is not None:
        lines = from_geo_extra("geopandas", "A CRS for transects").GeoSeries(shapes, crs=crs)
    return Survey.lines(
        lines,
        half_width,
        ids=None if ids is None else column(ids),
        visits=1 if visits is None else column(visits),
        covariates={name: column(name) for name in covariates or ()},
        sides=column(sides) if sides in table.columns else sides,
        bins=bins,
    )
