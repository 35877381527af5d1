"""Reading and checking the coordinates of points, from any kind of source."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.columns import plain
from lgcpzoo.data.crs import HOW_TO_PROJECT, DegreesError, is_geographic
from lgcpzoo.data.projecting import degrees_of, in_plane_of
from lgcpzoo.data.window import Window
from lgcpzoo.errors import InputError

Names = Sequence[tuple[str, str]]

# Pairs of names that are taken for the coordinates. The first pair that a table has wins.
PLANAR = (
    ("x", "y"),
    ("easting", "northing"),
    ("east", "north"),
    ("xcoord", "ycoord"),
    ("pointx", "pointy"),
    ("xcoordinate", "ycoordinate"),
    ("eastings", "northings"),
    ("utmx", "utmy"),
    ("utme", "utmn"),
    ("utmeasting", "utmnorthing"),
    ("xutm", "yutm"),
    ("xm", "ym"),
    ("xkm", "ykm"),
)
DEGREES = (
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("decimallongitude", "decimallatitude"),
    ("londd", "latdd"),
    ("longdd", "latdd"),
)
_DEGREE_NAMES = {name for pair in DEGREES for name in pair}


def coordinate_columns(header: Sequence[object], names: Names) -> tuple[int, int] | None:
    """The positions of the first pair of names that a header has."""
    plain_header = [plain(name) for name in header]
    for pair in names:
        # An exact name wins, as R's x does beside the X that it calls its row numbers.
        matches = [
            [i for i, given in enumerate(header) if given == name]
            or [i for i, given in enumerate(plain_header) if given == plain(name)]
            for name in pair
        ]
        if all(matches):
            if len(twice := max(matches, key=len)) > 1:
                raise InputError(
                    f"The columns {' and '.join(repr(header[i]) for i in twice)} could both be a "
                    "coordinate. Rename one, or name yours with x= and y=."
                )
            return matches[0][0], matches[1][0]
    return None


def names_for(window: Window) -> Names:
    """The columns to look for. Beside a window that came in degrees, x and y may be in any CRS."""
    return (*DEGREES, *PLANAR) if is_geographic(window.source_crs) else (*PLANAR, *DEGREES)


def are_degrees(names: Iterable[object]) -> bool:
    """Whether the names of some coordinates say that they are longitude and latitude."""
    return any(plain(name) in _DEGREE_NAMES for name in names)


def refuse_degree_names(names: Iterable[object]) -> None:
    """Refuse coordinates whose names say that they are degrees."""
    if angular := [str(name) for name in names if plain(name) in _DEGREE_NAMES]:
        raise DegreesError(f"The coordinates are named {' and '.join(angular)}. {HOW_TO_PROJECT}")


def no_coordinates(where: str, header: Sequence[object], names: Names) -> InputError:
    """The error for a table that has none of the pairs of coordinate columns in `names`."""
    wanted = " and ".join(names[0]) if len(names) == 1 else "x and y, lon and lat, or WKT"
    seen = ", ".join(map(str, header))[:200]
    absent = [name for name in names[0] if plain(name) not in map(plain, header)]
    if len(names) == len(absent) == 1:
        return InputError(f"{where} has no column {absent[0]}; it begins with: {seen}.")
    return InputError(
        f"{where} has no columns {wanted}; it begins with: {seen or 'nothing'}. Name the "
        "coordinates' columns with x= and y=, or add a header."
    )


def planar_columns(header: Sequence[object]) -> tuple[int, int]:
    """The coordinates of a table in memory: by their names, or else its only two columns."""
    if (pair := coordinate_columns(header, PLANAR)) is not None:
        return pair
    refuse_degree_names(header)
    if len(header) != 2:
        raise InputError(
            f"The table has no columns x and y, but {', '.join(map(str, header))[:200] or 'none'}. "
            "Select the two that are its coordinates, x first."
        )
    first, second = (set(re.findall("[a-z]+", str(name).casefold())) for name in header)
    swapped = first & {"y", "n", "north", "northing"} and second & {"x", "e", "east", "easting"}
    return (1, 0) if swapped else (0, 1)


def points_of(shapes: Sequence[shapely.Geometry | None] | np.ndarray) -> tuple[Floats, Ints]:
    """The locations in some Shapely geometries, and the geometry that each comes from.

    One without a location gives a row of NaN, and a MultiPoint a row for each of its points.
    """
    shapes = np.asarray(shapes, dtype=object)
    kinds = {shape.geom_type for shape in shapes if shape is not None}
    if other := kinds - {"Point", "MultiPoint"}:
        remedy = "Pick another `layer`, or take centroids first."
        raise InputError(f"The points' source holds a {min(other)}. {remedy}")
    places, rows = shapely.get_coordinates(shapes, return_index=True)
    blank = np.setdiff1d(np.arange(len(shapes)), rows)
    order = np.argsort(rows := np.append(rows, blank), kind="stable")
    return np.vstack([places, np.full((len(blank), 2), np.nan)])[order], rows[order]


def as_table(xy: Any) -> Any:
    """A mapping of columns, or a structured array, as a DataFrame; anything else as it is."""
    named = isinstance(xy, Mapping) or (isinstance(xy, np.ndarray) and xy.dtype.names)
    try:
        return pd.DataFrame(xy) if named else xy
    except ValueError as error:
        raise InputError(f"The coordinates must be columns of one length: {error}") from None


def as_coordinates(xy: Any, window: Window | None = None) -> Floats:
    """An (n, 2) array from an array, a table, or Shapely points such as a GeoSeries holds.

    With a window they are brought to its CRS, and a table may have longitude and latitude.
    """
    xy = [xy] if isinstance(xy, shapely.Geometry) else as_table(xy)
    if window is None:
        return _as_array(xy)
    crs = xy.crs if hasattr(xy, "get_coordinates") else None
    if isinstance(xy, pd.DataFrame) and not hasattr(xy, "get_coordinates"):
        header = list(xy.columns)
        pair = coordinate_columns(header, names_for(window))
        if pair is not None and are_degrees(header[i] for i in pair):
            xy, crs = xy.iloc[:, list(pair)].set_axis(["x", "y"], axis=1), degrees_of(window)
    return in_plane_of(window, _as_array(xy), "the points", crs)


def _as_array(xy: Any) -> Floats:
    if hasattr(xy, "get_coordinates"):
        return points_of(xy.geometry.values)[0]
    rows = xy if isinstance(xy, list | tuple) else ()
    if rows and all(isinstance(row, shapely.Geometry) for row in rows):
        return points_of(xy)[0]
    if isinstance(xy, pd.DataFrame) and len(xy.columns):
        xy = xy.iloc[:, list(planar_columns(list(xy.columns)))]
        xy = xy.astype(object).where(xy.notna(), np.nan) if xy.isna().any(axis=None) else xy
    try:
        points = np.array(np.ma.filled(xy.astype(float), np.nan) if np.ma.isMA(xy) else xy, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The coordinates must be numbers: {error}") from None
    if points.size == 0:
        return points.reshape(0, 2)
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(
            f"The coordinates must have shape (n, 2), one row for each point, not {points.shape}."
        )
    return points
