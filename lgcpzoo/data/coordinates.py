"""Reading and checking the coordinates and marks of points, from any kind of source."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.data.columns import plain, planar_columns
from lgcpzoo.data.crs import require_same
from lgcpzoo.data.window import Window
from lgcpzoo.errors import DataWarning, InputError, instance, warn

_ODD_SPACES = re.compile("[\u00a0\u2007\u2009\u202f]")
_INVISIBLE = re.compile("[\u00ad\u200b\u2060\ufeff]")


def tidy_label(text: str) -> str:
    """A label as it looks: with plain spaces, composed accents, and nothing unseen around it."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", _ODD_SPACES.sub(" ", text))).strip()


def _labels(column: pd.Series) -> list[str]:
    values = column.tolist() if column.dtype.kind == "O" else []
    return list({value for value in values if isinstance(value, str)})


def with_tidy_labels(marks: pd.DataFrame) -> pd.DataFrame:
    """A table in which labels that look the same are the same."""
    marks = marks.copy()
    for name in marks.columns[~marks.columns.duplicated(keep=False)]:
        changes = {old: new for old in _labels(marks[name]) if (new := tidy_label(old)) != old}
        if changes:
            marks[name] = marks[name].astype(object).replace(changes)
    return marks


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
    """An (n, 2) array from an array, a table, or Shapely points such as a GeoSeries holds."""
    if window is not None:
        require_same("the points", getattr(xy, "crs", None), window)
    xy = [xy] if isinstance(xy, shapely.Geometry) else as_table(xy)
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


def as_marks(
    marks: pd.DataFrame | pd.Series | Mapping[str, object] | None, count: int
) -> pd.DataFrame:
    """The marks as a table, checked to have a row for each of `count` points."""
    if marks is None:
        return pd.DataFrame(index=pd.RangeIndex(count))
    if isinstance(marks, pd.Series):
        marks = marks.to_frame("mark" if marks.name is None else marks.name)
    instance("marks", marks, pd.DataFrame, Mapping)
    columns = {name: pd.Series(marks[name]).reset_index(drop=True) for name in marks}
    for name, column in columns.items():
        if len(column) != count:
            raise InputError(f"The mark {name!r} has {len(column)} values for {count} points.")
        seen: dict[str, str] = {}
        for label in sorted(_labels(column)):
            if (twin := seen.setdefault(tidy_label(label), label)) != label:
                warn(
                    f"The mark {name!r} has the labels {twin!a} and {label!a}, which look the same "
                    "and count as two. lz.read_points, given the table, makes them one.",
                    DataWarning,
                )
                break
    return pd.DataFrame(columns, index=pd.RangeIndex(count))


def absences(table: object, count: int) -> Bools:
    """The rows that Darwin Core's terms mark as a search that found nothing."""
    absent = np.zeros(count, dtype=bool)
    if isinstance(table, pd.DataFrame) and len(table) == count:
        for position, name in enumerate(map(plain, table.columns)):
            column = table.iloc[:, position]
            if name == "occurrencestatus":
                words = column.astype(str).str.strip().str.casefold()
                words = words.str.replace(r"[\W_]", "", regex=True)
                absent |= words.isin(["absent", "notdetected"]).to_numpy()
            elif name == "individualcount":
                counts = pd.to_numeric(column, errors="coerce")
                absent |= counts.to_numpy(float, na_value=np.nan) == 0
    return absent
