"""Series and DataArrays along time, made into one slice for each period."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.period_labels import spans_of_labels
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.pixels import levels_of, unpacked
from lgcpzoo.data.sentinels import undeclared_missing
from lgcpzoo.data.times import Spans, Times, show_time
from lgcpzoo.errors import InputError

# These describe the stored numbers, and so no longer hold for a mean of the unpacked ones.
_OF_STORAGE = {"_FillValue", "missing_value", "nodata", "nodatavals", "_Unsigned", "dtype"}
_OF_STORAGE |= {"scale_factor", "add_offset", "valid_range", "valid_min", "valid_max"}


def time_axis(array: xr.DataArray, names: Sequence[str]) -> str | None:
    """The dimension that has one of some names, or dates, or that CF's attributes call time."""
    for dim in array.dims:
        axis, index = array[dim], array.indexes.get(dim)
        is_declared = axis.attrs.get("axis") == "T" or " since " in str(axis.attrs.get("units"))
        are_dates = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | xr.CFTimeIndex)
        if dim in names or are_dates or is_declared or str(dim).lower() in ("time", "year"):
            return str(dim)
    return None


def _decoded(what: str, times: xr.DataArray) -> xr.DataArray:
    """A coordinate with dates in place of any numbers in CF's units."""
    if " since " not in str(times.attrs.get("units")):
        return times
    try:
        return xr.decode_cf(xr.Dataset({"times": times.variable.to_base_variable()}))["times"]
    except ValueError as error:
        raise InputError(f"{what} has times that cannot be decoded: {error}") from None


def _as_labels(what: str, times: xr.DataArray) -> pd.Index:
    """A coordinate's labels. The dates of another calendar keep their months."""
    labels = _decoded(what, times).to_index()
    if not isinstance(labels, xr.CFTimeIndex):
        return labels
    months = pd.DatetimeIndex([f"{time.year:04}-{time.month:02}" for time in labels])
    days = np.minimum(labels.day, months.days_in_month) - 1
    return months + pd.to_timedelta(((days * 24 + labels.hour) * 60 + labels.minute) * 60, unit="s")


def _bounds(what: str, array: xr.DataArray, axis: str) -> list[pd.Index] | None:
    """The starts and ends of an array's slices, if it has them or its file does."""
    times = array[axis]
    if "time_end" in array.coords and array["time_end"].dims == (axis,):
        starts = _as_labels(what, array.coords.get("time_start", times))
        ends = _as_labels(what, array["time_end"])
        # Ends that were left behind when the times were moved no longer fit between them.
        fit = ends.sort_values()[:-1] <= starts.sort_values()[1:]
        if "time_start" in array.coords or ((starts < ends).all() and fit.all()):
            return [starts, ends]
    name, source = (times.attrs | times.encoding).get("bounds"), times.encoding.get("source", "")
    if name and Path(source).is_file():
        with contextlib.suppress(LookupError, OSError, ValueError), xr.open_dataset(source) as file:
            bounds = file[name].sel({axis: _decoded(what, times).values}).transpose(axis, ...)
            return [_as_labels(what, bounds[:, end]) for end in (0, 1)]
    return None


def _by_local_clock(
    labels: list[pd.Index], times: xr.DataArray, periods: Periods
) -> list[pd.Index]:
    """Labels with their zone. A CF file's are in UTC, but those of whole days only name them."""
    own, is_cf = (
        times.attrs.get("time_zone"),
        " since " in str((times.encoding | times.attrs).get("units")),
    )
    zone, first = periods.zone or own, labels[0]
    if not (zone and isinstance(first, pd.DatetimeIndex)) or first.tz or not (is_cf or own):
        return labels
    if not is_cf:
        if own == zone:
            return labels
        options = {"ambiguous": np.ones(len(first), bool), "nonexistent": "shift_forward"}
        return [one.tz_localize(own, **options) for one in labels]
    local = [one.tz_localize("UTC").tz_convert(zone) for one in labels]
    are_days = first.normalize().is_unique and not (local[0] == local[0].normalize()).all()
    return labels if are_days and not own else local


def _spans(what: str, array: xr.DataArray, axis: str, periods: Periods) -> Spans | None:
    """The times for which an array's slices stand; None if it has no such labels."""
    if axis not in array.indexes:
        return None
    times, bounds = array[axis], _bounds(what, array, axis)
    labels = _by_local_clock(bounds or [_as_labels(what, times)], times, periods)
    read = [spans_of_labels(what, one, periods) for one in labels]
    if read[0] is None or read[-1] is None:
        return None
    if bounds:
        return Spans(read[0].starts, read[-1].starts)
    name, stamps = (times.attrs | times.encoding).get("bounds"), read[0].starts
    if name and (on_edge := stamps.isin(periods.edges)).any():
        raise InputError(
            f"{what} has its times' bounds in {name!r}, which is not at hand, so the slice of "
            f"{show_time(stamps[on_edge][0])} may begin or end then. Give it them, as in "
            f"array.assign_coords(time_start=dataset[{name!r}][:, 0], "
            f"time_end=dataset[{name!r}][:, 1])."
        )
    return read[0]


def _shares(spans: Spans, start: Any, end: Any) -> Floats:
    """The share of each interval, or instant, that lies from a start to an end."""
    starts, ends = spans.starts, spans.ends
    shares = ((start <= starts) & (starts < end)).astype(float)
    if (cut := (starts < end) & (ends > start) & (ends > starts)).any():
        first, last = starts[cut], ends[cut]
        shares[cut] = (last.where(last < end, end) - first.where(first > start, start)) / (
            last - first
        )
    return shares


def _groups(what: str, spans: Spans, periods: Periods) -> list[tuple[Ints, Floats]]:
    """For each period: the slices in its watched part, or else in all of it, and their weights."""
    groups, order = [], spans.starts.argsort()
    for number, (start, end) in enumerate(zip(*periods.bounds, strict=True)):
        shares = _shares(spans, start, end)
        shares = shares if shares.any() else _shares(spans, *periods.edges[number : number + 2])
        rows = order[shares[order] > 0]
        groups.append((rows, shares[rows]))
    if lacking := [number for number, (rows, _) in enumerate(groups) if not len(rows)]:
        times: Times = spans.starts
        reach = (
            f"from {show_time(times.min())} to {show_time(times.max())}" if len(times) else "none"
        )
        raise InputError(
            f"{what} has no value in {len(lacking)} of {len(periods)} periods (first: "
            f"{periods.labels()[lacking[0]]}); its times are {reach}. Give it a time in each, or "
            "one value for each without labels."
        )
    return groups


def _mean(values: Floats, weights: Floats) -> Floats:
    """The weighted mean along the first axis, of the values that are known."""
    total = np.tensordot(weights, ~np.isnan(values), 1)
    return np.tensordot(weights, np.where(np.isnan(values), 0, values), 1) / np.where(
        total, total, np.nan
    )


def _commonest(values: np.ndarray, weights: Floats) -> np.ndarray:
    """The class with the most weight along the first axis; of equals, the one that came first."""
    codes = pd.factorize(values.ravel())[0].reshape(values.shape)
    held = np.zeros(values.shape)
    for code in range(codes.max() + 1):
        held += (codes == code) * np.tensordot(weights, codes == code, 1)
    return np.take_along_axis(values, np.argmax(held.round(9), axis=0)[None], 0)[0]


def _combined(what: str, group: xr.DataArray, axis: str, weights: Floats) -> Any:
    """One map, or one value, for some slices."""
    first = group.isel({axis: 0}, drop=True)
    if first.ndim and len(weights) == 1:
        return first
    values, levels = unpacked(group.transpose(axis, ...), what=what), levels_of(group)
    are_classes = (
        levels is not None or values.dtype.kind not in "biuf" or "flag_masks" in group.attrs
    )
    value = _commonest(values, weights) if are_classes else _mean(values.astype(float), weights)
    if not first.ndim:
        value = np.asarray(value).item()
        names = levels if isinstance(levels, dict) else dict(enumerate(levels or ()))
        return names.get(value, value)
    combined = first.copy(data=value)
    for notes in (combined.attrs, combined.encoding):
        for key in _OF_STORAGE:
            notes.pop(key, None)
    return combined


def slices_by_period(what: str, array: xr.DataArray, axis: str, periods: Periods) -> list[Any]:
    """The mean, or the commonest class, of each period's slices; without labels, each in turn."""
    if (spans := _spans(what, array, axis, periods)) is None:
        return [
            _combined(what, array.isel({axis: [k]}), axis, np.ones(1))
            for k in range(array.sizes[axis])
        ]
    groups = _groups(what, spans, periods)
    return [_combined(what, array.isel({axis: rows}), axis, shares) for rows, shares in groups]


def values_by_period(
    what: str, series: pd.Series, periods: Periods, rows: int | None
) -> list[Any] | None:
    """The same for a Series; None if its index names no times, or it has a value for each row."""
    if len(series) == rows and series.index.equals(pd.RangeIndex(rows)):
        return None
    if (spans := spans_of_labels(what, series.index, periods)) is None:
        return None
    values, combine = series.to_numpy(object), _commonest
    if pd.api.types.is_numeric_dtype(series):
        values, combine = series.to_numpy(float, na_value=np.nan), _mean
        values = np.where(undeclared_missing(values, what), np.nan, values)
    groups = _groups(what, spans, periods)
    return [np.asarray(combine(values[within], shares)).item() for within, shares in groups]
