"""Maps and predictions of an intensity, whose means and sds do not hang on a few high draws."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import sparse

from lgcpzoo.geometry.grid import map_cells
from lgcpzoo.geometry.tiling import Floats
from lgcpzoo.posterior.summaries import as_map, summarise
from lgcpzoo.posterior.surfaces import Quantity, Surface

Thresholds = float | Sequence[float] | None
# Beyond this sd over the mean, a few draws make up much of an intensity's variance.
_HEAVY_TAIL = 0.8
_MAX_SKEWNESS = 0.5


def _steadied(located: xr.Dataset, draws: Floats, means: Floats, log_normal: bool) -> xr.Dataset:
    """A summary with better means; and where the draws are wide and log-normal, that law's sds."""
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
    if known is None:
        return located
    whole = surface.obs._nodes.whole[surface.obs._nodes.pieces.locate(xy)]
    drawn = surface.mean("parent")
    before, after = whole @ drawn, whole @ np.where(np.isnan(known), drawn, known)
    means = after / whole.sum(axis=1)
    np.divide(located["mean"].values * after, before, out=means, where=before > 0)
    return _steadied(located, draws, means, not surface.record.problem.classes)


class MapDraws:
    """Draws of a quantity's mean over the window's part of each cell of a map."""

    def __init__(self, surface: Surface, quantity: Quantity, cell: float | None) -> None:
        obs, nodes, record = surface.obs, surface.obs._nodes, surface.record
        self._crs, self._log_normal = obs.window.crs, not record.problem.classes
        self._tiling = obs._map if cell is None else map_cells(obs.window, cell, weight=10)
        self._tiles, areas, shares = nodes.pieces.shares(self._tiling)
        whole = nodes.whole if quantity == "parent" else nodes.searched
        weights = sparse.diags_array(1 / areas) @ (shares @ whole)
        self._draws, done = np.empty((len(record.kept), len(areas))), 0
        drawn = np.zeros(len(obs))
        for batch in surface.batches(quantity):
            self._draws[done : done + len(batch)] = (weights @ batch.T).T
            drawn += batch.sum(axis=0) / len(record.kept)
            done += len(batch)
        known = record.means.get(surface.site) if quantity == "parent" else None
        self._means = None if known is None else weights @ np.where(np.isnan(known), drawn, known)

    def _laid_out(self, located: xr.Dataset) -> xr.Dataset:
        return as_map(located, self._tiling, self._tiles, self._crs)

    def summary(self, interval: float = 0.95, exceed: Thresholds = None) -> xr.Dataset:
        """The map of the quantity."""
        located = summarise(self._draws, interval, exceed)
        if self._means is not None:
            located = _steadied(located, self._draws, self._means, self._log_normal)
        return self._laid_out(located)

    def log_summary(self, interval: float = 0.95, exceed: Thresholds = None) -> xr.Dataset:
        """The map of its logarithm. Where a draw is zero, the mean is -inf and the sd NaN."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._laid_out(summarise(np.log(self._draws), interval, exceed))

    def log_sds(self) -> xr.DataArray:
        """The sd of its logarithm; or where a draw is zero, that of a log-normal of like spread."""
        with np.errstate(divide="ignore", invalid="ignore"):
            sds = np.log(self._draws).std(axis=0, ddof=1)
            alike = np.sqrt(np.log1p(self._draws.var(axis=0) / self._draws.mean(axis=0) ** 2))
        located = xr.Dataset({"sd": ("location", np.where(np.isnan(sds), alike, sds))})
        return self._laid_out(located)["sd"]
