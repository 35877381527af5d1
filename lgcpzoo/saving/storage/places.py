"""The plain form of tables, windows, patterns, covariates, surveys and observations."""

import contextlib
from collections.abc import Iterable
from datetime import date
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Ints
from lgcpzoo.data.changing import Changing
from lgcpzoo.data.covariates import TabulatedFunction
from lgcpzoo.data.crs import length_unit
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.surveys.survey import Survey, shapes_of
from lgcpzoo.data.window import Window, restored_window
from lgcpzoo.domains.integration.regions import Regions
from lgcpzoo.domains.observations.areas import Areas
from lgcpzoo.domains.observations.districts import Districts
from lgcpzoo.domains.observations.locations import Locations
from lgcpzoo.domains.observations.observation import Observation, arguments_of
from lgcpzoo.errors import DataWarning, warn
from lgcpzoo.kinds import attributes, register


def _is_missing(value: object) -> bool:
    return value is None or value is pd.NA or value is pd.NaT


def _is_plain(value: object) -> bool:
    return isinstance(value, np.generic | bool | int | float | str) or type(value) is date


def _items(values: Iterable[object], what: str) -> list[object]:
    """Values that a file can hold, and the text of the others."""
    if odd := [item for item in values if not (_is_plain(item) or _is_missing(item))]:
        warn(
            f"A file keeps {what} only as text, such as {str(odd[0])!r}, and not as "
            f"{type(odd[0]).__name__}.",
            DataWarning,
        )
    return [
        item if _is_plain(item) else None if _is_missing(item) else str(item) for item in values
    ]


def _zone(column: pd.Series) -> str:
    """The name of a column's time zone, if that gives the same clock times again."""
    name, clock = str(column.dt.tz), column.dt.tz_localize(None)
    with contextlib.suppress(LookupError, OSError, TypeError, ValueError):
        if column.dt.tz_convert(name).dt.tz_localize(None).equals(clock):
            return name
    warn(f"A file keeps {column.name!r} in UTC, as its time zone has no name.", DataWarning)
    return "UTC"


def _column_parts(column: pd.Series) -> dict[str, object]:
    kind = column.dtype
    if isinstance(kind, pd.CategoricalDtype):
        levels = pd.Series(kind.categories, name=column.name)
        return {"values": column.cat.codes.to_numpy(), "levels": levels, "ordered": kind.ordered}
    if isinstance(kind, pd.DatetimeTZDtype):
        return {"values": column.dt.tz_convert(None).to_numpy(), "zone": _zone(column)}
    if isinstance(kind, np.dtype) and kind.kind in "biufmM":
        return {"values": column.to_numpy()}
    typed = pd.api.types.infer_dtype(column) in ("string", "integer", "floating", "boolean")
    values = _items(column, f"the values of {column.name!r}")
    return {"values": values, "dtype": str(kind) if typed else "object"}


def _column(
    values: Any, dtype: Any = None, levels: Any = None, ordered: bool = False, zone: Any = None
) -> pd.Series:
    if levels is not None:
        return pd.Series(pd.Categorical.from_codes(values, pd.Index(levels), ordered))
    column = pd.Series(values, dtype=dtype)
    return column if zone is None else column.dt.tz_localize("UTC").dt.tz_convert(zone)


def _table_parts(table: pd.DataFrame) -> dict[str, object]:
    counted = table.index.equals(pd.RangeIndex(len(table)))
    return {
        "rows": len(table) if counted else pd.Series(table.index),
        "names": _items(table.columns, "the names of some columns"),
        "columns": [column for _, column in table.items()],
    }


def _table(rows: int | pd.Series, names: list[object], columns: list[pd.Series]) -> pd.DataFrame:
    index = pd.RangeIndex(rows) if isinstance(rows, int) else pd.Index(rows)
    named = zip(names, columns, strict=True)
    return pd.DataFrame({name: column.set_axis(index) for name, column in named}, index)


register("date", date, lambda day: {"text": day.isoformat()}, lambda text: date.fromisoformat(text))
register("column", pd.Series, _column_parts, _column)
register("table", pd.DataFrame, _table_parts, _table)


def _crs(crs: object) -> int | str | None:
    return crs if crs is None or isinstance(crs, int) else str(crs)


def _survey_parts(survey: Survey) -> dict[str, object]:
    shapes = shapes_of(survey)
    return {
        "kind": survey.kind,
        "limits": survey.limits,
        "ids": pd.Series(survey.ids),
        "visits": survey.visits,
        "covariates": survey.covariates,
        "crs": _crs(survey.crs),
        "shapes": list(shapes.geometry) if survey.kind == "plots" else shapes.geometry,
        "owner": shapes.owner,
        "bins": survey.bins,
        "sides": shapes.sides,
    }


def _survey(
    kind: str, ids: pd.Series, shapes: Any, owner: Ints, sides: Any = None, **rest: Any
) -> Survey:
    shapes = np.array(shapes) if kind == "plots" else shapes
    return Survey(kind, ids=pd.Index(ids), _shapes=shapes, _owner=owner, _sides=sides, **rest)


def _plane_parts(window: Window) -> dict[str, object]:
    source = {} if window.source_crs is None else {"source_crs": _crs(window.source_crs)}
    unit = {} if window.unit == length_unit(window.crs) else {"unit": window.unit}
    return {"crs": _crs(window.crs), **source, **unit}


def _window_parts(window: Window) -> dict[str, object]:
    return {"geometry": window.geometry} | _plane_parts(window)


def _regions_parts(regions: Regions) -> dict[str, object]:
    return {"polygons": list(regions.shapes)} | _plane_parts(regions.window)


def _districts_parts(districts: Districts) -> dict[str, object]:
    labels = districts.labels
    index = labels.table.index
    table = labels.identifiers if index.nlevels > 1 else labels.identifiers.set_axis(index)
    return {"regions": districts.regions, "labels": table, "has_index": labels.has_index}


def _raster_parts(raster: Raster) -> dict[str, object]:
    unit = {"length_unit": raster.length_unit} if raster.length_unit else {}
    return attributes("values", "x", "y", "levels")(raster) | {"crs": _crs(raster.crs), **unit}


for _shape in (shapely.Polygon, shapely.MultiPolygon):
    register(
        _shape.__name__,
        _shape,
        lambda polygon: {"wkb": np.frombuffer(polygon.wkb, np.uint8)},
        lambda wkb: shapely.from_wkb(wkb.tobytes()),
    )
_pattern = partial(PointPattern, absent="keep")
register("Window", Window, _window_parts, restored_window)
register("PointPattern", PointPattern, attributes("xy", "window", "marks"), _pattern)
register("Raster", Raster, _raster_parts, partial(Raster, nodata=False))
register("Tabulated", TabulatedFunction, attributes("name", "xy", "values"), TabulatedFunction)
register("changing", Changing, attributes("slices"), Changing)
register("Survey", Survey, _survey_parts, _survey)
register("Observation", Observation, arguments_of, Observation)
register("regions", Regions, _regions_parts, Regions.restored)
register("districts", Districts, _districts_parts, Districts.restored)
register("Locations", Locations, arguments_of, Locations)
register("Areas", Areas, arguments_of, Areas)
