"""Covariates and populations that change from period to period."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.arrays import Floats
from lgcpzoo.data.period_labels import in_period_order
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.polygon_maps import PolygonMap
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.time_axes import slices_by_period, time_axis, values_by_period
from lgcpzoo.errors import InputError


@dataclass(frozen=True, eq=False)
class Changing:
    """Something with a value for each period: a number, a label, a map or a column.

    Attributes:
        function: The function of x, y and time that the values come from, if they do.
    """

    slices: list[Any]
    function: Callable[..., Any] | None = None

    @property
    def is_uniform(self) -> bool:
        """Whether each period has one value for all places."""
        return all(np.ndim(value) == 0 and not callable(value) for value in self.slices)


def _takes_time(function: Callable[..., Any]) -> bool:
    if isinstance(function, Raster):
        return False
    try:
        inspect.signature(function).bind(0, 0)
    except TypeError:
        return True
    except ValueError:  # a built-in function may have no signature
        return False
    return False


def _is_map(value: Any) -> bool:
    return callable(value) or isinstance(value, xr.DataArray)


def _at_time(function: Callable[..., Any], time: Any) -> Callable[[Floats, Floats], Any]:
    return lambda x, y: function(x, y, time)


def by_period(
    what: str, value: Any, periods: Periods, time: str, rows: int | None = None
) -> Changing | None:
    """A user's value for each period; None if it is one that does not change.

    `time` is the name of the data's times, and `rows` the number of polygons or places, if a
    column may have a value for each of those. Labels decide the periods, where there are any.
    """
    if isinstance(value, Changing):
        slices = value.slices
    elif isinstance(value, xr.DataArray):
        axis = time_axis(value, ("time", time))
        if axis is None:
            return None
        slices = slices_by_period(what, value, axis, periods)
    elif isinstance(value, pd.Series) and (found := values_by_period(what, value, periods, rows)):
        slices = found
    elif isinstance(value, PolygonMap):
        if (maps := value.by_period(what, periods, time)) is None:
            return None
        slices = maps
    elif callable(value):
        if not _takes_time(value):
            return None
        return Changing([_at_time(value, middle) for middle in periods.middles], value)
    elif isinstance(value, list | tuple) and any(map(_is_map, value)):
        slices = list(value)
    elif isinstance(value, Mapping) and any(map(_is_map, value.values())):
        # As text, the positions are picked and not averaged.
        maps, positions = (
            list(value.values()),
            pd.Series(range(len(value)), list(value)).astype(str),
        )
        slices = [
            maps[int(k)] for k in values_by_period(what, positions, periods, None) or positions
        ]
    elif np.ndim(value) == 2 and len(value) == rows:
        table = pd.DataFrame(value)
        order = in_period_order(what, table.columns, periods)
        slices = [
            column for _, column in (table if order is None else table.iloc[:, order]).items()
        ]
    elif np.ndim(value) == 1 and len(value) != rows:
        slices = pd.Series(value).tolist()
    else:
        return None
    if len(slices) != len(periods):
        by_row = f", or one for each of the {rows} rows" if rows is not None else ""
        raise InputError(
            f"{what} has {len(slices)} values. It needs one for each of the {len(periods)} "
            f"periods{by_row}."
        )
    return Changing(
        slices, getattr(value, "function", None) if isinstance(value, Changing) else None
    )


def uniform_values(what: str, changing: Changing) -> tuple[Floats, tuple[str, ...] | None]:
    """The number of each period, for something that `is_uniform`; and any levels."""
    column = pd.Series(changing.slices)
    is_numeric = pd.api.types.is_numeric_dtype(column)
    if (bad := column.isna() | (is_numeric and np.isinf(column))).any():
        raise InputError(f"{what} is missing or infinite in period {np.argmax(bad)}.")
    if is_numeric:
        return column.to_numpy(float), None
    factor = pd.Categorical(column.astype(str))
    return factor.codes.astype(float), tuple(factor.categories)
