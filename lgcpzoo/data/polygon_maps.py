"""A user's polygons with their values, which are a map: of one time, or of several."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.columns import (
    column_named,
    names_an_identifier,
    refuse_stray_words,
    without_fill_codes,
)
from lgcpzoo.data.labels import Labels, shown
from lgcpzoo.data.mending import without_slivers
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.projecting import in_plane_of
from lgcpzoo.data.sharing import shared
from lgcpzoo.data.time_axes import slices_by_period
from lgcpzoo.data.window import Window, as_polygon, describe_extent
from lgcpzoo.data.zones import Borders, Zones
from lgcpzoo.errors import InputError

# In a table with a row for each polygon at each time, a column of times may have these names too.
_TIMES = "time", "date", "month", "year"
POPULATION = "population"


def has_polygons(value: Any) -> bool:
    """Whether a value is a GeoDataFrame of polygons."""
    if not (isinstance(value, pd.DataFrame) and hasattr(value, "crs")):
        return False
    return bool((shapely.get_dimensions(np.asarray(value.geometry)) == 2).any())


def as_polygon_map(name: str, value: Any) -> Any:
    """A value with each GeoDataFrame in it, or pair of one and its values, as a `PolygonMap`."""
    if has_polygons(value):
        return PolygonMap(name, value)
    if isinstance(value, Mapping) and any(map(_is_map, value.values())):
        return {key: as_polygon_map(name, one) for key, one in value.items()}
    if not (isinstance(value, list | tuple) and value):
        return value
    if len(value) == 2 and has_polygons(value[0]) and not _is_map(value[1]):
        return PolygonMap(name, *value)
    return [as_polygon_map(name, one) for one in value] if any(map(_is_map, value)) else value


def _is_map(value: Any) -> bool:
    return has_polygons(value[0] if isinstance(value, list | tuple) and value else value)


def _is_number(column: pd.Series) -> bool:
    return bool(pd.api.types.is_numeric_dtype(column))


def _borders_in(window: Window, frame: Any, what: str) -> tuple[Borders, Ints]:
    """The polygons in and around a window, mended and in its CRS; and their rows."""
    given, labels, name = np.asarray(frame.geometry), Labels.of(frame), what[0].lower() + what[1:]
    if (blank := shapely.is_missing(given) | shapely.is_empty(given)).any():
        raise InputError(
            f"{what} has no shape in {blank.sum()} of {len(blank)} rows (first: "
            f"{labels.shown(int(blank.argmax()))}). Leave them out."
        )
    shapes = in_plane_of(window, given, name, frame.crs)
    boxes = shapely.envelope(shapes)
    if not shapely.intersects(boxes, window.geometry.envelope).any():
        raise InputError(
            f"{what} spans {describe_extent(shapely.total_bounds(shapes))} and does not overlap "
            f"the window, which spans {describe_extent(window.bounds)}. Check its units and CRS."
        )
    rows = np.flatnonzero(shapely.dwithin(boxes, window.geometry.envelope, window.size))
    names = [labels.shown(row) for row in rows.tolist()]
    if pd.Index(shapely.to_wkb(shapes[rows])).has_duplicates:
        raise InputError(
            f"{what} has the same polygon in several rows. Keep one of them; or on a SpaceTime, "
            "give the rows' times in a column that is named as the points' times are."
        )
    pairs = zip(shapes[rows], names, strict=True)
    polygons = np.array([as_polygon(shape, f"The polygon {row} of {name}") for shape, row in pairs])
    return Borders(without_slivers(polygons, names, f"{name} has two values there"), names), rows


@dataclass(frozen=True, eq=False)
class PolygonMap:
    """A GeoDataFrame, and which of its values are meant. Nothing has been checked.

    Attributes:
        values: A column's name, a list of names, or values that are matched to the rows by their
            labels. None stands for the only column that can be meant.
    """

    name: str
    frame: Any
    values: Any = None

    def __call__(self, x: Floats, y: Floats) -> Floats:
        return self.zones(Window(self.frame))(x, y)

    def _chosen(self, what: str, when: Any = None) -> Any:
        """The values that are meant: a column, or a table with a column for each time."""
        table = pd.DataFrame(self.frame).drop(columns=self.frame.geometry.name)
        values = self._unnamed(what, table, when) if self.values is None else self.values
        if np.isscalar(values):
            return table[column_named(f"The column of {self.name}", values, table)]
        if isinstance(values, list | tuple | pd.Index) and all(one in table for one in values):
            return table[list(values)]
        values = Labels.of(table, "polygons").aligned(what, values)
        if np.ndim(values) not in (1, 2) or len(values) != len(table):
            raise InputError(
                f"{what} needs a column's name, or a value for each of its {len(table)} polygons. "
                f"The columns are: {', '.join(map(str, table))}."
            )
        return pd.DataFrame(values) if np.ndim(values) == 2 else pd.Series(values)

    def _unnamed(self, what: str, table: pd.DataFrame, when: Any) -> Any:
        """The column that has the map's name, or else the only one that holds such values."""
        name, counts = self.name, self.name == POPULATION
        fitting = [key for key in table if key != when and (_is_number(table[key]) or not counts)]
        named = [key for key in fitting if str(key).casefold() == name.casefold()]
        found = named or [key for key in fitting if not names_an_identifier(key)] or fitting
        if len(found) == 1:
            return found[0]
        if found and all(re.search(r"(?<!\d)(19|20)\d\d(?!\d)", str(key)) for key in found):
            return found
        if not found:
            kind = "numbers" if counts else "values"
            raise InputError(f"{what} is polygons with no column of {kind}. Add one.")
        raise InputError(
            f"{what} is polygons with the columns {', '.join(map(shown, found))}. Say which is "
            f"meant, as in (polygons, {shown(found[0])})."
        )

    def zones(self, window: Window) -> Zones:
        """The map in a window's CRS."""
        name, what = self.name, describe_map(self.name)
        key = id(self.frame), window, str(window.crs)
        # The table is kept beside its result, so that its `id` is not used again.
        (borders, rows), _ = shared(
            key, lambda: (_borders_in(window, self.frame, what), self.frame)
        )
        column = self._chosen(what)
        if column.ndim > 1 and column.shape[1] > 1:
            raise InputError(
                f"{what} has the columns {', '.join(map(shown, column))}, and the model has no "
                f"periods. Name one, as in (polygons, {shown(column.columns[0])})."
            )
        column = (column.iloc[:, 0] if column.ndim > 1 else column).infer_objects()
        if _is_number(column):
            numbers = without_fill_codes(name, column).to_numpy(float, na_value=np.nan)
            return Zones(borders, numbers[rows])
        if name == POPULATION:
            row = (pd.to_numeric(column, errors="coerce").isna() & column.notna()).argmax()
            raise InputError(f"{what} must be numbers, and has the text {column.iloc[row]!r}.")
        refuse_stray_words(what, column)
        factor = pd.Categorical(column.iloc[rows]).remove_unused_categories()
        codes = np.where(factor.codes < 0, np.nan, factor.codes)
        return Zones(borders, codes, tuple(map(str, factor.categories)))

    def by_period(self, what: str, periods: Periods, time: str) -> list["PolygonMap"] | None:
        """The map of each period; None if it has one time alone."""
        frame = self.frame
        numbers = pd.factorize(shapely.to_wkb(shapely.normalize(np.asarray(frame.geometry))))[0]
        firsts = np.unique(numbers, return_index=True)[1]
        keys = {str(key).casefold(): key for key in (*frame.index.names, *frame.columns)}
        when = next((keys[key] for key in (time.casefold(), *_TIMES) if key in keys), None)
        values = self._chosen(what, when if len(firsts) < len(frame) else None)
        if len(firsts) < len(frame) and when is not None and values.ndim == 1:
            times = frame[when] if when in frame else frame.index.get_level_values(when)
            long = values.set_axis(pd.MultiIndex.from_arrays([numbers, times]))
            if long.index.has_duplicates:
                raise InputError(f"{what} has several rows for one polygon and {when}. Keep one.")
            frame, values = frame.iloc[firsts].drop(columns=when, errors="ignore"), long.unstack()
        if values.ndim == 1 or values.shape[1] == 1:
            if frame is self.frame:
                return None
            return [PolygonMap(self.name, frame, values.to_numpy().ravel())] * len(periods)
        kind = float if all(_is_number(column) for _, column in values.items()) else object
        array = xr.DataArray(values.to_numpy(kind, na_value=np.nan).T, dims=("time", "polygon"))
        slices = slices_by_period(what, array.assign_coords(time=list(values)), "time", periods)
        return [PolygonMap(self.name, frame, one.to_numpy()) for one in slices]


def describe_map(name: str) -> str:
    """What a message calls a covariate, or the population."""
    return "The population" if name.strip("()") == POPULATION else f"The covariate {name!r}"
