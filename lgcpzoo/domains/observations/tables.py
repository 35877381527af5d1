"""Values for each row in each period, as users have them: wide, long, or in a DataArray."""

import calendar
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.data.changing import Changing, by_period
from lgcpzoo.data.labels import Labels, as_pandas, is_default, shown
from lgcpzoo.data.period_labels import in_period_order, periods_of_labels, spans_of_labels
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.time_axes import time_axis
from lgcpzoo.errors import InputError

_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr)}
# Shorter counts fill their periods if no period has this share fewer, for its length, than another.
_UNEVEN = 0.05


def _is_time(labels: pd.Index, time: str) -> bool:
    """Whether labels are of times by their type or their name."""
    is_named = str(labels.name).casefold() in (time.casefold(), "time")
    return is_named or isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.IntervalIndex)


def _time_comes_first(first: pd.Index, second: pd.Index, rows: Labels, time: str) -> bool:
    """Which of a table's two axes has the times."""
    if _is_time(first, time) != _is_time(second, time):
        return _is_time(first, time)
    named = [rows.named(axis.names) is not None for axis in (first, second)]
    if any(named):
        return not named[0]
    return not is_default(second) and rows.share_known(second) > rows.share_known(first)


def _from_array(array: xr.DataArray, rows: Labels, time: str) -> Any:
    """A DataArray with two dimensions as a table, unless it is a map."""
    axes = [array.get_index(dim) for dim in array.dims]
    if not any(
        _is_time(axis, time) or axis.dtype.kind == "O" or rows.named(axis.names) is not None
        for axis in axes
    ):
        return array
    array = array.T if _time_comes_first(axes[0], axes[1], rows, time) else array
    index, columns = (array.indexes.get(dim) for dim in array.dims)
    if index is None and len(array) == len(rows):
        index = rows.table.index
    return pd.DataFrame(array.to_numpy(), index, columns)


def time_column(table: pd.DataFrame, time: str) -> Any:
    """The column that is named as the times are, in any case; None if there is none."""
    return next((name for name in table if time and str(name).casefold() == time.casefold()), None)


def indexed(table: pd.DataFrame, rows: Labels, time: str) -> pd.DataFrame:
    """A table whose index has its columns of identifiers and of times. The former stay columns."""
    table, when = rows.by_row(table), time_column(table, time)
    return table if when is None else table.set_index(when, append=any(table.index.names))


def _refuse_blanks(what: str, is_blank: pd.DataFrame, rows: Labels) -> None:
    if (blank := np.argwhere(is_blank)).size:
        raise InputError(
            f"{what} is missing in {len(blank)} cells (first: {rows.shown(blank[0, 0])} in "
            f"{is_blank.columns[blank[0, 1]]}). Fill them in; if they are zero, as with "
            ".unstack(fill_value=0) or .fillna(0)."
        )


def _wide(what: str, long: pd.Series, rows: Labels, time: str, are_counts: bool) -> pd.DataFrame:
    """A Series whose index has the rows and the times, as a table with a column for each time."""
    levels = [long.index.get_level_values(k) for k in range(long.index.nlevels)]
    if len(levels) == 2:
        level = 0 if _time_comes_first(levels[0].unique(), levels[1].unique(), rows, time) else 1
    else:
        level = next((k for k, labels in enumerate(levels) if _is_time(labels, time)), -1)
    if (repeated := long.index.duplicated()).any():
        raise InputError(
            f"{what} has several values for {long.index[repeated].tolist()[0]}. Keep one, or add "
            "them up with groupby."
        )
    wide: Any = long.unstack(level)
    if are_counts:  # a blank count is unknown, but one without a row may as well be zero
        absent: Any = pd.Series(False, long.index).unstack(level, fill_value=True)
        _refuse_blanks(what, absent.iloc[rows.order(what, absent.index)], rows)
    return wide


def as_table_or_column(
    what: str, value: Any, rows: Labels, time: str, *, are_counts: bool = False
) -> Any:
    """A value in any labelled form as a Series, or as a table with a column for each time.

    `time` is the name of the times, and empty without any. What has no labels stays as it is.
    """
    if not (
        time
        and isinstance(value, xr.DataArray)
        and value.ndim == 1
        and (time_axis(value, ("time", time)))
    ):
        value = as_pandas(value)
    if time and isinstance(value, xr.DataArray) and value.ndim == 2:
        value = _from_array(value, rows, time)
    if isinstance(value, pd.DataFrame):
        value = indexed(value, rows, time)
        value = value.drop(columns=[name for name in value.index.names if name in value.columns])
        is_long = value.index.nlevels > 1 and rows.named(value.index.names) is None
        if value.shape[1] == 1 and (is_long or not time):
            value = value.iloc[:, 0]
        elif time and is_long:
            raise InputError(
                f"{what} is a long table with the columns {', '.join(map(str, value.columns))}. "
                "Keep only the one that is meant, beside the identifiers and the times."
            )
        elif time and _time_comes_first(value.index, value.columns, rows, time):
            value = value.T
    if time and isinstance(value, pd.Series) and value.index.nlevels > 1:
        is_own = value.index.equals(rows.table.index) or rows.named(value.index.names) is not None
        return value if is_own else _wide(what, value, rows, time, are_counts)
    return value


def _require_natural_order(what: str, labels: pd.Index) -> None:
    """Labels that name no time go by position, unless their months or numbers say otherwise."""
    texts = labels.astype(str).str.lower()
    months, numbers = texts.str[:3].map(_MONTHS), texts.str.extract(r"(\d+)\D*$", expand=False)
    if months.notna().all():
        is_natural = (np.diff(months) % 12 == 1).all()
    else:
        is_natural = numbers.hasnans or numbers.astype(float).is_monotonic_increasing
    if not is_natural:
        raise InputError(
            f"{what} has the labels {', '.join(map(shown, labels[:4]))}, which name none of the "
            "periods and seem to be out of order. Label them with the periods' starts; or if they "
            "are in the periods' order, pass them bare, with .to_numpy()."
        )


def _summed(what: str, table: pd.DataFrame, periods: Periods) -> pd.DataFrame:
    """Counts in the periods' order. Those of shorter times are added, if they fill the periods."""
    found = periods_of_labels(what, table.columns, periods)
    assert found is not None
    rates = np.bincount(found, minlength=len(periods)) / periods.lengths
    are_numbers = all(map(pd.api.types.is_numeric_dtype, table.dtypes))
    is_filled = rates.min() > (1 - _UNEVEN) * rates.max() and table.columns.is_unique
    if len(found) > len(periods) and is_filled and are_numbers and table.min(axis=None) >= 0:
        return table.T.groupby(found).sum().mask(table.T.isna().groupby(found).any()).T
    return table.iloc[:, in_period_order(what, table.columns, periods)]


def _in_periods(
    what: str, table: pd.DataFrame, rows: Labels, periods: Periods, time: str, *, adds: bool
) -> Changing | None:
    """A column for each period, in the rows' order."""
    if (spans := spans_of_labels(what, table.columns, periods)) is None:
        _require_natural_order(what, table.columns)
    elif not adds and (inside := periods.locate(spans.starts) >= 0).any():
        table = table.loc[:, inside]
    table = table.iloc[rows.order(what, table.index)]
    if not adds:
        _refuse_blanks(what, table.isna(), rows)
    if adds and spans is not None:
        table = _summed(what, table, periods).set_axis(range(len(periods)), axis=1)
    return by_period(what, table.reset_index(drop=True), periods, time, len(rows))


def names_periods(what: str, labels: pd.Index, periods: Periods) -> bool:
    """Whether any of some labels names a time in the periods."""
    try:
        spans = spans_of_labels(what, labels, periods)
    except InputError:
        return False
    return spans is not None and bool((periods.locate(spans.starts) >= 0).any())


def _is_by_period(what: str, value: Any, rows: Labels, periods: Periods, time: str) -> bool:
    """Whether a sequence has a value for each period, and not for each row. Both is an error."""
    by_row, for_each_period = len(value) == len(rows), len(value) == len(periods)
    if isinstance(value, pd.Series):
        labels, own = value.index, rows.table.get(value.name)
        if value.equals(own) or rows.named(labels.names) is not None:
            return False
        if not is_default(labels):
            if labels.equals(rows.table.index) and labels.name in (None, rows.table.index.name):
                return False
            known, is_timely = rows.share_known(labels), names_periods(what, labels, periods)
            if _is_time(labels, time):
                return not (known == 1 and by_row and labels.dtype.kind == "M")
            if not known:
                return is_timely or (for_each_period and not by_row)
            if not (is_timely and for_each_period):
                return False
            by_row &= known == 1
    if by_row and for_each_period and len(value) > 1:
        raise InputError(
            f"{what} has {len(value)} values, which could be one for each of the {rows.noun} or "
            f"one for each period. For the {rows.noun}, make it a column of their table, or a "
            "Series with their labels; an index named 'region' numbers polygons from 0. For the "
            f"periods, make it a Series whose index is named {time!r} and has their starts."
        )
    return not by_row


def is_sequence(value: Any) -> bool:
    """Whether a value is one run of numbers or labels."""
    if isinstance(value, list | tuple | range):
        return all(map(np.isscalar, value))
    return getattr(value, "ndim", 0) == 1


def in_order(
    what: str, value: Any, rows: Labels, periods: Periods | None, time: str, *, adds: bool = False
) -> Any:
    """A value of `as_table_or_column` in the rows' order; a `Changing` if it has several periods.

    Counts `adds` up over shorter times, and may have no time that is outside the periods.
    """
    if isinstance(value, xr.DataArray):  # a map, or a series along time
        return value
    if periods is None:
        return rows.aligned(what, value)
    if isinstance(value, pd.DataFrame):
        return _in_periods(what, value, rows, periods, time, adds=adds)
    if isinstance(value, list | tuple) and value and all(isinstance(v, pd.Series) for v in value):
        return Changing([rows.aligned(what, column) for column in value])
    if is_sequence(value) and _is_by_period(what, value, rows, periods, time):
        if isinstance(value, pd.Series) and spans_of_labels(what, value.index, periods) is None:
            _require_natural_order(what, value.index)
        return by_period(what, value, periods, time) if len(value) == len(rows) else value
    return rows.aligned(what, value)
