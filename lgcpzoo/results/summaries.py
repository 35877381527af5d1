"""Tables and maps that summarise draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit, ndtri

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.crs import crs_attribute
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.engines.draws.variables import Draws, Report
from lgcpzoo.errors import InputError, positive


def _tails(interval: float) -> tuple[float, float]:
    if positive("interval", interval) >= 1:
        raise InputError(f"interval is a probability, such as 0.95, not {interval}.")
    return (1 - interval) / 2, (1 + interval) / 2


# Each scale on which an estimate may be normal: the link, its derivative and its inverse.
_SCALES: list[tuple[Any, Any, Any]] = [
    (np.positive, np.ones_like, np.positive),
    (np.log, np.reciprocal, np.exp),
    (logit, lambda share: 1 / (share * (1 - share)), expit),
]


def _wald(estimate: float, error: float, draws: np.ndarray, tails: Any) -> np.ndarray:
    """Wald's interval, on the scale on which the draws lie evenly around the estimate."""
    with np.errstate(all="ignore"):
        gaps = [
            abs(np.mean(link(draws)) - link(estimate)) / np.std(link(draws)) for link, *_ in _SCALES
        ]
    link, slope, inverse = _SCALES[np.argmin(np.nan_to_num(gaps, nan=np.inf))]
    return np.asarray(inverse(link(estimate) + ndtri(tails) * error * slope(estimate)))


def parameter_table(record: Draws, report: Report, interval: float) -> pd.DataFrame:
    """The table of `Fit.summary`, with a row for each scalar parameter."""
    tails = _tails(interval)
    rows: dict[str, np.ndarray] = {}
    for name, draws in record.variables.items():
        columns = draws.reshape(len(draws), -1)
        if name in report.moments:
            mean, sd = map(np.ravel, report.moments[name])
            ends = np.transpose(
                [_wald(*own, tails) for own in zip(mean, sd, columns.T, strict=True)]
            )
        else:
            mean, sd = columns.mean(axis=0), (columns - columns[0]).std(axis=0, ddof=1)
            ends = np.quantile(columns, tails, axis=0)
        rows.update(zip(record.labels(name), np.column_stack([mean, sd, *ends]), strict=True))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "lower", "upper"])
    return table if report.table is None else table.join(report.table)


def _quantiles(draws: np.ndarray, shares: list[float]) -> list[np.ndarray]:
    """`np.quantile` of each column, by a vectorised sort, which is far quicker than selection."""
    ordered = np.array(draws.T, order="C")
    ordered.sort()
    places = np.multiply(shares, len(draws) - 1)
    pairs = (ordered[:, int(place) : int(place) + 2] for place in places)
    values = [
        np.quantile(pair, place % 1, axis=1) for pair, place in zip(pairs, places, strict=True)
    ]
    return [np.where(np.isnan(ordered[:, -1]), np.nan, value).astype(float) for value in values]


def beyond(level: float) -> float:
    """What a value must pass to exceed a level by more than rounding."""
    return level * (1 + np.sign(level) * 1e-8)


def summarise(
    draws: np.ndarray, interval: float, thresholds: float | Sequence[float] | None
) -> xr.Dataset:
    """Summaries of each column of draws, along the dimension `location`."""
    lower, upper = _tails(interval)
    mean, sd = draws.mean(axis=0, dtype=float), draws.std(axis=0, ddof=1, dtype=float)
    quantiles = _quantiles(draws, [lower, 0.5, upper])
    columns = zip(("mean", "sd", "lower", "median", "upper"), (mean, sd, *quantiles), strict=True)
    result = xr.Dataset({name: ("location", values) for name, values in columns})
    if thresholds is not None:
        levels = np.atleast_1d(thresholds)
        if levels.ndim > 1 or levels.dtype.kind not in "iuf" or np.isnan(levels).any():
            raise InputError(f"exceed must be a number or a list of numbers, not {thresholds!r}.")
        shares = np.array([(draws > beyond(level)).mean(axis=0) for level in levels])
        above = xr.DataArray(shares, {"threshold": levels}, ("threshold", "location"))
        result["exceedance"] = above if np.ndim(thresholds) else above.isel(threshold=0)
    return result.assign_attrs(interval=interval, draws=len(draws))


def along_time(located: xr.Dataset, periods: Periods | None) -> xr.Dataset:
    """Summaries of each period's locations in turn, with `time` as a dimension of its own."""
    if periods is None:
        return located
    variables = {
        name: (
            (*array.dims[:-1], "time", "location"),
            array.values.reshape(*array.shape[:-1], len(periods), -1),
        )
        for name, array in located.data_vars.items()
    }
    return xr.Dataset(variables, {**located.coords, **periods.coords()}, located.attrs)


def as_map(located: xr.Dataset, tiling: Tiling, tiles: Ints, crs: Any) -> xr.Dataset:
    """Lay out values that belong to some tiles on y and x, with NaN in the other tiles."""
    coords = {"y": tiling.y, "x": tiling.x, **located.coords}
    result = xr.Dataset(coords=coords, attrs=located.attrs)
    result.attrs["extent"] = [*tiling.x_edges[[0, -1]].tolist(), *tiling.y_edges[[0, -1]].tolist()]
    for name, variable in located.data_vars.items():
        filled = np.full((*variable.shape[:-1], tiling.size), np.nan)
        filled[..., tiles] = variable.values
        on_grid = filled.reshape(*filled.shape[:-1], *tiling.shape)
        result[name] = (*variable.dims[:-1], "y", "x"), on_grid
    for part in (result, *result.data_vars.values()):
        part.attrs.update(crs_attribute(crs))
    return result


def by_label(draws: Draws) -> dict[str, Floats]:
    """The draws of each row of the summary."""
    return {
        label: column
        for name, values in draws.variables.items()
        for label, column in zip(draws.labels(name), values.reshape(len(values), -1).T, strict=True)
    }
