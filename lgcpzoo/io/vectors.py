"""Points, windows and transects, from tables, WKT and the formats of a GIS."""

import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.errors import DataWarning, InputError, instance, one_of, warn
from lgcpzoo.geometry.crs import refuse_degree_names, require_projected, require_same
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.survey import Survey
from lgcpzoo.geometry.window import Window, as_polygon, describe_extent
from lgcpzoo.io.files import chosen_layer, existing, from_geo_extra, read_text
from lgcpzoo.io.tables import DEGREES, PLANAR, Names, coordinate_columns, no_coordinates, read_table

_DRIVERS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpkg": "GPKG", ".shp": "ESRI Shapefile"}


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


def _stated(crs: Any) -> Any:
    """A reader's `crs`, where "none" says that there is none."""
    return None if crs == "none" else crs


def _beyond_degrees(frame: Any) -> bool:
    """Whether a GeoDataFrame claims to be in degrees, and has numbers too large for that."""
    in_degrees = frame.crs and frame.crs.is_geographic
    return bool(in_degrees and (np.abs(frame.total_bounds) > (360, 90, 360, 90)).any())


def _layer(path: Path, layer: str | None) -> Any:
    """A GIS file's layer as a GeoDataFrame."""
    geopandas = from_geo_extra("geopandas", f"Reading {path.name}")
    errors = from_geo_extra("pyogrio.errors", f"Reading {path.name}")
    driver = _DRIVERS[path.suffix.lower()]
    if path.suffix.lower() == ".shp":
        _require_whole(path)
    try:
        layers = geopandas.list_layers(path).dropna(subset="geometry_type")["name"].tolist()
        frame = geopandas.read_file(path, layer=chosen_layer(path, layer, layers))
    except (
        errors.DataSourceError,
        errors.DataLayerError,
        shapely.errors.ShapelyError,
        UnicodeDecodeError,
    ) as error:
        raise InputError(f"{path.name} is not a readable {driver} file: {error}") from None
    # GeoJSON that names no CRS is in degrees by its standard, but much of it plainly is not.
    if driver == "GeoJSON" and _beyond_degrees(frame):
        return frame.set_crs(None, allow_override=True)
    return frame


def _wkt(path: Path) -> np.ndarray:
    parts = re.split(r"(?im)^\s*(?=(?:multi)?(?:polygon|linestring))", read_text(path))
    try:
        return shapely.from_wkt([part.strip() for part in parts if part.strip()])
    except shapely.errors.ShapelyError as error:
        raise InputError(
            f"{path.name} is not WKT ({error}). Shapes are read from WKT, and from files that end "
            f"in {', '.join(_DRIVERS)}."
        ) from None


def _shapes(source: Any, layer: str | None, crs: Any) -> tuple[np.ndarray, pd.DataFrame, Any]:
    """The geometries, their attributes and their CRS, which `crs` overrides."""
    if not hasattr(source, "geometry"):
        path = existing(source)
        if path.suffix.lower() not in _DRIVERS:
            return _wkt(path), pd.DataFrame(), _stated(crs)
        source = _layer(path, layer)
    if crs is None and source.crs is not None:
        crs = source.crs.to_string()
    table = (
        pd.DataFrame(source).drop(columns=source.geometry.name)
        if isinstance(source, pd.DataFrame)
        else pd.DataFrame()
    )
    return np.asarray(source.geometry.values), table.reset_index(drop=True), _stated(crs)


def _is_gis(source: Any) -> bool:
    return hasattr(source, "crs") or (
        not isinstance(source, pd.DataFrame) and existing(source).suffix.lower() in _DRIVERS
    )


def _table(
    source: Any, x: str | None, y: str | None, names: Names, **options: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    if (x is None) != (y is None):
        raise InputError("Name both x and y, or neither.")
    names = names if x is None or y is None else [(x, y)]
    if not isinstance(source, pd.DataFrame):
        return read_table(existing(source), names, **options)
    if (pair := coordinate_columns(list(source.columns), names)) is None:
        raise no_coordinates("The table", list(source.columns), names)
    xy = source.iloc[:, list(pair)].set_axis(["x", "y"], axis=1)
    return xy, source.drop(columns=source.columns[list(pair)])


def read_points(
    path: Any,
    window: Window,
    *,
    x: str | None = None,
    y: str | None = None,
    layer: str | None = None,
    crs: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    outside: str = "error",
    missing: str = "error",
) -> PointPattern:
    """A pattern whose marks are the source's other columns.

    Args:
        path: A CSV, TSV, xlsx, GeoJSON, GeoPackage or shapefile; or a DataFrame or GeoDataFrame.
        window: The study area, in the same coordinates.
        x, y: A table's columns of coordinates, if not x and y or easting and northing.
        layer: The layer or sheet, where there are several.
        crs: Replaces the source's own; "none" says that it has none.
        encoding, decimal: A text table's, where the file leaves them in doubt.
        outside, missing: As for `PointPattern`.
    """
    instance("window", window, Window)
    if not _is_gis(path):
        require_same("the points", _stated(crs), window.crs)
        if x and y:
            refuse_degree_names([x, y])
        xy, marks = _table(path, x, y, PLANAR, encoding=encoding, decimal=decimal, layer=layer)
        return PointPattern(xy, window, marks, outside=outside, missing=missing)
    shapes, marks, crs = _shapes(path, layer, crs)
    require_same("the points", crs, window.crs)
    kinds = {shape.geom_type for shape in shapes if shape is not None}
    if other := kinds - {"Point", "MultiPoint"}:
        raise InputError(
            f"The points' source holds a {other.pop()}. Pick another `layer`, or take centroids "
            "first."
        )
    # A feature without a location is a missing coordinate, and a MultiPoint a row for each point.
    places, rows = shapely.get_coordinates(shapes, return_index=True)
    blank = np.setdiff1d(np.arange(len(shapes)), rows)
    order = np.argsort(rows := np.append(rows, blank), kind="stable")
    places = np.vstack([places, np.full((len(blank), 2), np.nan)])[order]
    return PointPattern(
        places,
        window,
        marks.iloc[rows[order]] if len(marks.columns) else None,
        outside=outside,
        missing=missing,
    )


def read_window(path: Any, *, layer: str | None = None, crs: Any = None) -> Window:
    """The union of the polygons in a WKT, GeoJSON, GeoPackage or shapefile, or a GeoDataFrame.

    `layer` and `crs` are as for `read_points`.
    """
    shapes, _, crs = _shapes(path, layer, crs)
    require_projected(crs)
    polygons = [
        as_polygon(shape, f"Shape {row} of the window")
        for row, shape in enumerate(shapes)
        if shape is not None
    ]
    if not polygons:
        raise InputError("The window's source holds no polygon.")
    if blank := len(shapes) - len(polygons):
        warn(
            f"{blank} of {len(shapes)} features have no shape, and add nothing to the window.",
            DataWarning,
        )
    return Window(polygons[0] if len(polygons) == 1 else shapely.union_all(polygons), crs)


def read_transects(
    path: Any,
    half_width: Any,
    *,
    ids: str | None = None,
    visits: str | None = None,
    covariates: list[str] | None = None,
    layer: str | None = None,
    crs: Any = None,
) -> Survey:
    """A `Survey.lines` from the sources that `read_window` takes.

    Args:
        half_width: The greatest perpendicular distance, or the pair (least, greatest).
        ids, visits, covariates: The names of the attributes that hold those of `Survey.lines`.
        layer, crs: As for `read_points`.
    """
    shapes, table, crs = _shapes(path, layer, crs)
    require_projected(crs)

    def column(name: str) -> pd.Series:
        return table[one_of("An attribute of the transects", name, list(table.columns))]

    lines: Any = (
        list(shapes)
        if crs is None
        else from_geo_extra("geopandas", "A CRS for transects").GeoSeries(shapes, crs=crs)
    )
    return Survey.lines(
        lines,
        half_width,
        ids=None if ids is None else column(ids),
        visits=1 if visits is None else column(visits),
        covariates={name: column(name) for name in covariates or ()},
    )


def project(
    source: Any,
    to: Any = None,
    *,
    crs: Any = None,
    x: str | None = None,
    y: str | None = None,
    layer: str | None = None,
) -> Any:
    """Longitude and latitude, or any other CRS, as a projected GeoDataFrame that the readers take.

    Args:
        source: Whatever `read_points` or `read_window` takes.
        to: The projected CRS, such as `window.crs`. The default is the UTM zone of the middle.
        crs: That of the source, if it names none. The default is WGS 84's degrees.
        x, y: A table's columns, if they are not named longitude and latitude, or lon and lat.
        layer: The layer or sheet, where there are several.
    """
    geopandas = from_geo_extra("geopandas", "Projecting")
    if _is_gis(source) or (
        not isinstance(source, pd.DataFrame) and existing(source).suffix.lower() == ".wkt"
    ):
        shapes, table, crs = _shapes(source, layer, crs)
    else:
        xy, table = _table(source, x, y, (*DEGREES, *PLANAR), layer=layer)
        shapes = shapely.points(xy.to_numpy(dtype=float))
    frame = geopandas.GeoDataFrame(
        table.reset_index(drop=True).reindex(range(len(shapes))),
        geometry=shapes,
        crs=crs or "EPSG:4326",
    )
    if _beyond_degrees(frame):
        raise InputError(
            f"The coordinates span {describe_extent(frame.total_bounds)}, so they are not "
            "longitude and latitude in that order. Pass their `crs`."
        )
    require_projected(to)
    return frame.to_crs(frame.estimate_utm_crs() if to is None else to)
