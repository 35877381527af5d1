"""Where a table's rows lie: at points, along segments, in shapes of WKT, or on a lattice."""

import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from lgcpzoo.data.columns import column_named, refuse_stray_words
from lgcpzoo.data.coordinates import (
    DEGREES,
    PLANAR,
    Names,
    are_degrees,
    as_coordinates,
    coordinate_columns,
    no_coordinates,
)
from lgcpzoo.data.crs import WGS84, CRSLike
from lgcpzoo.data.io.tables import file_table
from lgcpzoo.errors import InputError
from lgcpzoo.limits import require_within

WKT = re.compile(r"(?i)\s*(?:SRID=(\d+);)?(?=(?:multi)?(?:point|linestring|polygon)[ zm]*\()")
_ENDS = ("0", "1"), ("1", "2"), ("start", "end"), ("begin", "end"), ("from", "to")


def from_wkt(texts: list[str | None], what: str) -> tuple[np.ndarray, CRSLike]:
    """Shapes from their WKT, and the CRS that PostGIS writes before them."""
    starts = [text and WKT.match(text) for text in texts]
    if len(codes := {start[1] for start in starts if start}) > 1:
        raise InputError(f"The shapes in {what} have several SRIDs. Export them in one.")
    bare = np.array([text and WKT.sub("", text, count=1) for text in texts], object)
    try:
        return shapely.from_wkt(bare), next((f"EPSG:{code}" for code in codes if code), None)
    except (TypeError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{what} is not WKT ({error}). Shapes are read from whole WKT, GeoJSON, GeoPackages "
            "and shapefiles."
        ) from None


def _xy(table: pd.DataFrame, pair: tuple[int, int]) -> np.ndarray:
    return as_coordinates(table.iloc[:, list(pair)].set_axis(["x", "y"], axis=1))


def table_places(
    table: pd.DataFrame, names: Names, what: str
) -> tuple[np.ndarray, pd.DataFrame, CRSLike]:
    """Rows of x and y from columns in `names`, or else shapes; the other columns; and the CRS."""
    header = list(table.columns)
    if pair := coordinate_columns(header, names):
        used = [header[k] for k in pair]
        return _xy(table, pair), table.drop(columns=used), WGS84 if are_degrees(used) else None
    for name, column in table.items():
        if any(WKT.match(str(cell)) for cell in column.dropna().iloc[:1]):
            cells = [None if pd.isna(cell) else str(cell) for cell in column]
            shapes, crs = from_wkt(cells, f"The column {name!r}")
            return shapes, table.drop(columns=[name]), crs
    if names:
        raise no_coordinates(what, header, names)
    for axes, ends, form in itertools.product((*PLANAR[:2], *DEGREES), _ENDS, ("{}{}", "{1}{0}")):
        spelt = [(form.format(axes[0], end), form.format(axes[1], end)) for end in ends]
        start, end = (coordinate_columns(header, [pair]) for pair in spelt)
        if start and end:
            lines = shapely.linestrings(np.stack([_xy(table, start), _xy(table, end)], axis=1))
            rest = table.drop(columns=[header[k] for k in start + end])
            return lines, rest, WGS84 if axes in DEGREES else None
    raise InputError(
        f"{what} has no column of WKT, and no columns x0, y0, x1 and y1 of segments; it begins "
        f"with: {', '.join(map(str, header))[:200] or 'nothing'}."
    )


def _lattice_axis(values: np.ndarray, what: str) -> tuple[np.ndarray, np.ndarray]:
    """An even axis through some coordinates, which may be rounded, and the position of each."""
    lines, line = np.unique(values, return_inverse=True)
    gaps = np.diff(lines)
    if len(gaps) and np.isfinite(lines).all():
        least = gaps[gaps > 1e-3 * np.quantile(gaps, 0.9)].min()
        steps = np.append(0, np.cumsum(np.round(gaps / gaps[abs(gaps / least - 1) < 0.5].mean())))
        step = np.ptp(lines) / steps[-1]
        # Any whole numbers lie on a lattice, but scattered ones leave most of its lines empty.
        if np.allclose(lines - lines[0], step * steps, 0, step / 10) and steps[-1] < 4 * len(lines):
            return lines[0] + step * np.arange(steps[-1] + 1), steps.astype(int)[line]
    raise InputError(
        f"The coordinates in {what} are not those of a lattice with even steps and at least two "
        "lines each way. Interpolate the values to one first."
    )


def table_lattice(path: Path, band: int | str | None) -> xr.DataArray:
    """A table of x, y and values as a map on `y` and `x`. `band` names the column of values."""
    names = *PLANAR, *DEGREES
    table = file_table(path, names, None, None, None, keep_codes=True)  # `nodata` decides those
    xy, table, crs = table_places(table, names, path.name)
    only = band is None and table.shape[1] == 1
    column = table.iloc[:, 0] if only else table[column_named(f"In {path.name}, band", band, table)]
    (x, across), (y, up) = (_lattice_axis(axis, path.name) for axis in xy.reshape(-1, 2).T)
    require_within("pixels", len(x) * len(y), f"{path.name} has", "Coarsen it")
    if (twice := pd.Index(up * len(x) + across).duplicated()).any():
        raise InputError(f"{path.name} has two rows for the pixel at {xy[twice][0]}. Keep one.")
    attrs: dict[str, object] = {"crs": crs} if crs else {}
    if column.dtype.kind not in "biuf":
        refuse_stray_words(f"In {path.name}, {column.name}", column)
        codes, levels = pd.factorize(column, sort=True)
        column, attrs["levels"] = np.where(codes < 0, np.nan, codes), list(map(str, levels))
    values = np.full((len(y), len(x)), np.nan)
    values[up, across] = column
    return xr.DataArray(values, {"y": y, "x": x}, attrs=attrs)
