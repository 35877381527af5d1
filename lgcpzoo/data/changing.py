"""Covariates and populations that change from period to period."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.arrays import Floats
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.raster import Raster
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


def _at_time(function: Callable[..., Any], time: Any) -> Callable[[Floats, Floats], Any]:
    return lambda x, y: function(x, y, time)


def _time_axis(array: xr.DataArray, names: Sequence[str]) -> str | None:
    named = [dim for dim in array.dims if dim in names or array[dim].dtype.kind == "M"]
    return str(named[0]) if named else None


def _from_array(what: str, array: xr.DataArray, axis: str, periods: Periods) -> list[Any]:
    """The mean of the slices that fall in each period; or without such labels, each in turn."""
    labels = array.indexes.get(axis, pd.Index([]))
    is_dated = isinstance(labels, pd.DatetimeIndex)
    if is_dated and labels.tz is not None:
        labels = labels.tz_convert(periods.zone or labels.tz).tz_localize(None)
    comparable = is_dated if periods.are_dates else labels.dtype.kind in "iuf"
    found = periods.locate(labels) if comparable else np.zeros(0, int)
    lacking = np.setdiff1d(np.arange(len(periods)), found)
    if len(lacking) and not is_dated and array.sizes[axis] == len(periods):
        found = np.arange(len(periods))
    elif len(lacking):
        raise InputError(
            f"{what} has no value in {len(lacking)} of {len(periods)} periods (first: "
            f"{periods.labels()[lacking[0]]}). Give it a time in each, or one value for each."
        )
    groups = (array.isel({axis: found == number}) for number in range(len(periods)))
    means = [
        group.isel({axis: 0}, drop=True)
        if group.sizes[axis] == 1
        else group.mean(axis, keep_attrs=True)
        for group in groups
    ]
    return [mean if mean.ndim else mean.item() for mean in means]


def by_period(
    what: str, value: Any, periods: Periods, time: str, rows: int | None = None
) -> Changing | None:
    """A user's value for each period; None if it is one that does not change.

    `time` is the name of the data's times, and `rows` the number of polygons or places, if a
    column may have a value for each of those.
    """
    if isinstance(value, pd.Series) and isinstance(value.index, pd.DatetimeIndex | pd.PeriodIndex):
        index = value.index.start_time if isinstance(value.index, pd.PeriodIndex) else value.index
        value = xr.DataArray(value.to_numpy(), {"time": index.rename("time")}, "time")
    if isinstance(value, Changing):
        slices = value.slices
    elif isinstance(value, xr.DataArray):
        axis = _time_axis(value, ("time", time))
        if axis is None:
            return None
        slices = _from_array(what, value, axis, periods)
    elif callable(value):
        if not _takes_time(value):
            return None
        return Changing([_at_time(value, middle) for middle in periods.middles], value)
    elif isinstance(value, list | tuple) and any(
        callable(item) or isinstance(item, xr.DataArray) for item in value
    ):
        slices = list(value)
    elif np.ndim(value) == 2 and len(value) == rows:
        slices = [column for _, column in pd.DataFrame(value).reset_index(drop=True).items()]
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
