"""Maps and predictions of an intensity, whose means and sds do not hang on a few high draws."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.domains.grids.grid import map_cells
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.engines.runtime.threads import release_freed, thread_map
from lgcpzoo.limits import require_within
from lgcpzoo.results.summaries import along_time, as_map, summarise
from lgcpzoo.results.surfaces import Quantity, Surface

Thresholds = float | Sequence[float] | None
OVERVIEW_INTERVAL = 0.95
# Beyond this sd over the mean, a few draws make up much of an intensity's variance.
_HEAVY_TAIL = 0.8
_MAX_SKEWNESS = 0.5
# A map whose draws take more bytes is made in several passes, and from draws in float32.
_MAX_BYTES = 600_000_000
# So many draws of cells are summarised at once.
_AT_ONCE = 1_000_000


def _steadied(located: xr.Dataset, draws: Floats, means: Floats, log_normal: bool) -> xr.Dataset:
    """A summary whose means are replaced by `means`, which have less Monte Carlo error.

    If `log_normal`, a location whose draws are wide and look log-normal gets that law's sd.
    """
    sds = located["sd"].values.copy()
    if log_normal:
        wide = (sds > _HEAVY_TAIL * located["mean"].values) & (draws.min(axis=0) > 0)
        logs = np.log(draws[:, wide])
        logs -= logs.mean(axis=0)
        variances = logs.var(axis=0, ddof=1)
        normal = np.mean(logs**2 * logs, axis=0) > -_MAX_SKEWNESS * variances**1.5
        ratios = np.sqrt(np.expm1(np.minimum(variances, 700)))
        sds[wide] = np.where(normal, means[wide] * ratios, sds[wide])
    return located.assign(mean=("location", means), sd=("location", sds))


def summarise_predictions(
    surface: Surface, xy: Floats, draws: Floats, interval: float, exceed: Thresholds
) -> xr.Dataset:
    """A summary of draws of the intensity at some locations.

    Their Monte Carlo error is nearly that at the piece in which each lies. So where the mean of
    that piece is known, the location's mean is corrected in the same ratio.
    """
    located, known = summarise(draws, interval, exceed), surface.record.means.get(surface.site)
    if known is None or layout_of(surface.obs).periods or not surface.obs.window.contains(xy).all():
        return located
    nodes = layout_of(surface.obs).nodes
    whole = nodes.whole[nodes.pieces.locate(xy)]
    drawn = surface.mean("parent")
    before, after = whole @ drawn, whole @ np.where(np.isnan(known), drawn, known)
    means = after / whole.sum(axis=1)
    np.divide(located["mean"].values * after, before, out=means, where=before > 0)
    return _steadied(located, draws, means, not surface.likelihood.sums_out)


def _log_sds(draws: Floats) -> np.ndarray:
    """The sds of the logs; or where a draw is zero, that of a log-normal of like spread."""
    with np.errstate(divide="ignore", invalid="ignore"):
        sds = np.log(draws).std(axis=0, ddof=1)
        alike = np.sqrt(np.log1p(draws.var(axis=0) / draws.mean(axis=0) ** 2))
    return np.where(np.isnan(sds), alike, sds)


def field_map(
    obs: Observation, draws: np.ndarray, interval: float, exceed: Thresholds, changes: bool = False
) -> xr.Dataset:
    """The map of draws of a field on an observation's domain, by period if it `changes`."""
    layout = layout_of(obs)
    tiling, domain, periods = layout.map, layout.domain, layout.periods if changes else None
    tiles, _, xy = tiling.cut(obs.window.geometry)
    assert domain is not None
    summaries = [
        summarise(domain.at_cells(values, tiles, xy), interval, exceed)
        for values in np.split(draws, len(periods or [0]), axis=1)
    ]
    return as_map(along_time(_joined(summaries), periods), tiling, tiles, obs.window)


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    return xr.concat(parts, "location", data_vars="all", coords="minimal", compat="override")


class Mapper:
    """Summaries of a quantity's mean over the window's part of each cell of a map.

    Args:
        periods: On a SpaceTime, the periods to map; by default all.
    """

    def __init__(
        self, surface: Surface, quantity: Quantity, cell: float | None, periods: slice = slice(None)
    ) -> None:
        layout = layout_of(surface.obs)
        window = surface.obs.window
        self._surface, self._quantity = surface, quantity
        self._periods = layout.periods and layout.periods.only(periods)
        weight = 10 * len(self._periods or [0])
        self._tiling = layout.map if cell is None else map_cells(window, cell, weight)
        self._tiles, self._weights = layout.cell_means(self._tiling, searched=quantity != "parent")
        if layout.periods is not None:
            first, end, _ = np.multiply(periods.indices(len(layout.periods)), len(self._tiles))
            self._weights = self._weights[first:end]

    def _pass(self, weights: sparse.csr_array, dtype: type) -> tuple[np.ndarray, Floats | None]:
        """Run the model once for each kept draw, and average it over the cells in `weights`.

        Returns the draws, of shape (draws, cells), and the cells' means if the engine knows them.
        """
        record = self._surface.record
        draws, drawn = self._surface.sums_and_mean(self._quantity, weights, dtype)
        known = record.means.get(self._surface.site) if self._quantity == "parent" else None
        return draws, None if known is None else weights @ np.where(np.isnan(known), drawn, known)

    def _mapped(self, describe: Callable[[Floats, Floats | None], xr.Dataset]) -> xr.Dataset:
        """The map of a summary of the draws and the means, made a part at a time."""
        cells, count = self._weights.shape[0], len(self._surface.record.kept)
        dtype = np.float64 if 8 * cells * count <= _MAX_BYTES else np.float32
        size, step = _MAX_BYTES // count // np.dtype(dtype).itemsize, _AT_ONCE // count

        def described(draws: np.ndarray, means: Floats | None, chunk: slice) -> xr.Dataset:
            return describe(draws[:, chunk].astype(float), None if means is None else means[chunk])

        parts = []
        tidy = release_freed if cells * count > _AT_ONCE else lambda: None
        for first in range(0, cells, size):
            tidy()
            draws, means = self._pass(self._weights[first : first + size], dtype)
            tidy()
            chunks = [slice(start, start + step) for start in range(0, draws.shape[1], step)]
            parts += thread_map(partial(described, draws, means), chunks, most=2)
            del draws
        tidy()
        located = along_time(_joined(parts), self._periods)
        return as_map(located, self._tiling, self._tiles, self._surface.obs.window)

    def _summary(
        self, draws: Floats, means: Floats | None, interval: float, exceed: Thresholds
    ) -> xr.Dataset:
        located = summarise(draws, interval, exceed)
        log_normal = not self._surface.likelihood.sums_out
        return located if means is None else _steadied(located, draws, means, log_normal)

    def summary(self, interval: float, exceed: Thresholds) -> xr.Dataset:
        """The map of the quantity."""
        return self._mapped(partial(self._summary, interval=interval, exceed=exceed))

    def log_summary(self, interval: float, exceed: Thresholds) -> xr.Dataset:
        """The map of the quantity's log. Where a draw is zero, the mean is -inf and the sd NaN."""

        def describe(draws: Floats, _: Floats | None) -> xr.Dataset:
            with np.errstate(divide="ignore", invalid="ignore"):
                return summarise(np.log(draws), interval, exceed)

        return self._mapped(describe)

    def draws(self, picks: Ints) -> xr.DataArray:
        """The maps of some of the kept draws, along `draw`."""
        count = len(picks) * self._tiling.size * len(self._periods or [0])
        remedy = "Ask for fewer with `n`, or for larger cells with `cell`"
        require_within("values", count, f"{len(picks)} draws of this map have", remedy)
        batches = self._surface.batches(self._quantity, picks)
        values = np.concatenate([(self._weights @ batch.T).T for batch in batches])
        located = xr.Dataset({"intensity": (("draw", "location"), values)}, {"draw": picks})
        window = self._surface.obs.window
        maps = as_map(along_time(located, self._periods), self._tiling, self._tiles, window)
        return maps["intensity"].assign_attrs(maps.attrs)

    def overview(self) -> xr.Dataset:
        """The map of the quantity, with the sd of its logarithm as `log_sd`."""
        return self._mapped(
            lambda draws, means: self._summary(draws, means, OVERVIEW_INTERVAL, None).assign(
                log_sd=("location", _log_sds(draws))
            )
        )
