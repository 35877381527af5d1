"""Points, windows and transects, from tables, WKT and the formats of a GIS."""

import re
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from lgcpzoo.data.columns import cleaned, column_named
from lgcpzoo.data.coordinates import DEGREES, PLANAR, Names, names_for, points_of
from lgcpzoo.data.crs import WGS84, CRSLike, is_geographic
from lgcpzoo.data.extras import from_geo_extra
from lgcpzoo.data.io.files import chosen_layer, opened, read_utf8
from lgcpzoo.data.io.layouts import WKT, from_wkt, table_places
from lgcpzoo.data.io.numbers import with_numbers
from lgcpzoo.data.io.tables import TABLE_ENDINGS, file_table
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.projecting import beyond_degrees, degrees_of, in_plane_of
from lgcpzoo.data.studies import for_each_pattern, rows_by_pattern
from lgcpzoo.data.surveys.survey import Survey
from lgcpzoo.data.window import Window, window_of
from lgcpzoo.errors import InputError, instance

_DRIVERS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpkg": "GPKG", ".shp": "ESRI Shapefile"}
GIS_ENDINGS = tuple(_DRIVERS)
POINT_ENDINGS = *GIS_ENDINGS, *TABLE_ENDINGS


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


def _file_places(
    path: Path, names: Names, layer: str | None, encoding: str | None, decimal: str | None
) -> tuple[np.ndarray, pd.DataFrame, CRSLike]:
    ending = path.suffix.lower()
    if ending in _DRIVERS:
        shapes, table, crs = _frame_places(_layer(path, layer, encoding), names)
        return shapes, cleaned(with_numbers(table)), crs
    is_wkt = ending == ".wkt" if names else ending == ".txt" or ending not in TABLE_ENDINGS
    text = read_utf8(path, encoding).decode() if is_wkt else ""
    if not is_wkt or (ending == ".txt" and not WKT.match(text)):
        return table_places(file_table(path, names, layer, encoding, decimal), names, path.name)
    parts = re.split(r"(?im)^(?=\s*(?:srid|multi|point|poly|line))", text)
    shapes, crs = from_wkt([part.strip() for part in parts if part.strip()], path.name)
    return shapes, pd.DataFrame(), crs


def _frame_places(frame: Any, names: Names) -> tuple[np.ndarray, pd.DataFrame, CRSLike]:
    if not hasattr(frame, "get_coordinates"):
        return table_places(frame, names, "The table")
    table = pd.DataFrame(frame).drop(columns=frame.geometry.name) if frame.ndim > 1 else None
    crs = frame.crs and frame.crs.to_string()
    return np.asarray(frame.geometry.values), pd.DataFrame(table), crs


def read_shapes(
    source: Any,
    layer: str | None,
    crs: CRSLike,
    encoding: str | None = None,
    decimal: str | None = None,
    names: Names = (),
) -> tuple[np.ndarray, pd.DataFrame, CRSLike]:
    """The geometries, their attributes and their CRS, which `crs` overrides.

    A table that has a pair of columns in `names` gives rows of x and y in place of geometries.
    """
    if isinstance(source, pd.DataFrame) or hasattr(source, "get_coordinates"):
        shapes, table, own = _frame_places(source, names)
        table = cleaned(table)
    else:
        with opened(source, POINT_ENDINGS if names else (*_DRIVERS, ".wkt"), layer) as found:
            shapes, table, own = _file_places(found[0], names, found[1], encoding, decimal)
    if not len(shapes) and not names:
        raise InputError("The source holds no shapes. Export it again.")
    crs = own if crs is None else None if crs == "none" else crs
    return shapes, table.reset_index(drop=True).reindex(range(len(shapes))), crs


def point_names(x: str | None, y: str | None, crs: CRSLike, usual: Names) -> Names:
    """The columns to look for. Where a table has both kinds, its CRS says which are meant."""
    if (x is None) != (y is None):
        raise InputError("Name both x and y, or neither.")
    if x is not None and y is not None:
        return [(x, y)]
    if crs is None:
        return usual
    return (*DEGREES, *PLANAR) if is_geographic(crs) else (*PLANAR, *DEGREES)


def read_points(
    path: Any,
    window: Window | Mapping[Any, Window],
    *,
    pattern: str | None = None,
    x: str | None = None,
    y: str | None = None,
    layer: str | None = None,
    crs: CRSLike = None,
    encoding: str | None = None,
    decimal: str | None = None,
    outside: str = "error",
    missing: str = "error",
    absent: str = "drop",
) -> Any:
    """A PointPattern whose marks are the source's other columns; with `pattern`, a dict of them.

    Args:
        path: A CSV, TSV, xlsx, GeoJSON, GeoPackage or shapefile, which may be zipped; or a
            DataFrame or GeoDataFrame.
        window: The study area. Points in degrees or another CRS are brought to its own.
        pattern: The column that names each point's replicate. `window` may then map each name to
            its own, as `read_window` does; a name there that has no points is an empty pattern.
        x, y: A table's columns of coordinates, if they are not named as x and y, easting and
            northing, or longitude and latitude are. A column of WKT serves too.
        layer: The layer, the sheet or the archive's file, where there are several.
        crs: A table's CRS, if it is not the window's. It replaces a GIS file's own, and "none"
            says that the source has none.
        encoding, decimal: A text table's, where the file leaves them in doubt. A shapefile
            takes `encoding` too.
        outside, missing, absent: As for `PointPattern`.
    """
    windows = dict(window) if pattern is not None and isinstance(window, Mapping) else None
    for own in [window] if not windows else windows.values():
        instance("window", own, Window)
    first: Any = next(iter(windows.values())) if windows else window
    names = point_names(x, y, crs, names_for(first))
    xy, marks, found = read_shapes(path, layer, crs, encoding, decimal, names)
    is_table = xy.dtype != object
    if not is_table:
        xy, rows = points_of(xy)
        marks = marks.iloc[rows]

    def within(own: Window, rows: Any) -> PointPattern:
        source = degrees_of(own) if is_table and crs is None and found == WGS84 else found
        points = xy[rows] if source is None else in_plane_of(own, xy[rows], "the points", source)
        options = {"outside": outside, "missing": missing, "absent": absent}
        return PointPattern(points, own, marks.iloc[rows], **options)

    if pattern is None:
        return within(first, slice(None))
    members = rows_by_pattern(marks, pattern, windows)
    marks = marks.drop(columns=column_named("pattern", pattern, marks))
    return for_each_pattern(
        members, lambda key: within((windows or {}).get(key, first), members[key])
    )


def read_window(
    path: Any,
    *,
    pattern: str | None = None,
    layer: str | None = None,
    crs: CRSLike = None,
    to: CRSLike = None,
    unit: str | None = None,
) -> Any:
    """The union of the polygons in WKT, a GIS file, a GeoDataFrame or a table with WKT.

    A file in degrees, in Web Mercator, or in another CRS that distorts its areas by over 3%, is
    projected to its UTM zone or to an equal-area projection. The printed window says which.

    Args:
        pattern: The column that names each polygon's replicate. The result is then a dict with a
            Window for each.
        layer, crs: As for `read_points`.
        to: The projected CRS to work in, if you would rather choose it.
        unit: As for `Window`.
    """
    shapes, table, crs = read_shapes(path, layer, crs)
    if pattern is None:
        return Window(window_of(shapes, crs, to), unit=unit)
    members = rows_by_pattern(table, pattern)
    return for_each_pattern(
        members, lambda key: Window(window_of(shapes[members[key]], crs, to), unit=unit)
    )


def read_transects(
    path: Any,
    half_width: float | Sequence[float],
    *,
    ids: str | None = None,
    visits: str | None = None,
    covariates: list[str] | None = None,
    layer: str | None = None,
    crs: CRSLike = None,
    window: Window | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sides: str = "both",
    bins: ArrayLike | None = None,
) -> Survey:
    """A `Survey.lines` from the sources that `read_window` takes, or from a table of segments.

    Such a table has the columns x0, y0, x1 and y1, or others such as start_lon and end_lat.

    Args:
        half_width: The greatest perpendicular distance, or the pair (least, greatest).
        ids, visits, covariates: The names of the attributes that hold those of `Survey.lines`.
        layer, crs, encoding, decimal: As for `read_points`.
        window: Brings the lines to its CRS at once. Otherwise a model does that.
        sides: As for `Survey.lines`, or the name of the attribute that holds each line's.
        bins: As for `Survey.lines`.
    """
    shapes, table, crs = read_shapes(path, layer, crs, encoding, decimal)
    if window is not None:
        instance("window", window, Window)
        shapes, crs = in_plane_of(window, shapes, "the transects", crs), window.crs

    def column(name: str) -> pd.Series:
        return table[column_named("An attribute of the transects", name, table)]

    lines, names = list(shapes), [str(name).casefold() for name in table]
    if crs is not None:
        lines = from_geo_extra("geopandas", "A CRS for transects").GeoSeries(shapes, crs=crs)
    return Survey.lines(
        lines,
        half_width,
        ids=None if ids is None else column(ids),
        visits=1 if visits is None else column(visits),
        covariates={name: column(name) for name in covariates or ()},
        sides=column(sides) if isinstance(sides, str) and sides.casefold() in names else sides,
        bins=bins,
    )
