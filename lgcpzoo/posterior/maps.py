"""Maps of an intensity, whose means and sds do not hang on a few high draws."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import sparse

from lgcpzoo.geometry.grid import map_cells
from lgcpzoo.geometry.tiling import Floats
from lgcpzoo.posterior.summaries import as_map, summarise
from lgcpzoo.posterior.surfaces import Quantity, Surface

Thresholds = float | Sequence[float] | None
# From this sd of the log intensity on, a few draws make up most of the intensity's variance.
_HEAVY_TAIL = 0.7
_MAX_SKEWNESS = 0.5


def _steady_sds(draws: Floats, means: Floats, sds: Floats) -> Floats:
    """The sds; but where the draws are widely spread and log-normal, that distribution's."""
    wide = np.flatnonzero((sds > _HEAVY_TAIL * draws.mean(axis=0)) & (draws.min(axis=0) > 0))
    logs = np.log(draws[:, wide])
    logs -= logs.mean(axis=0)
    variances = logs.var(axis=0, ddof=1)
    normal = np.mean(logs**2 * logs, axis=0) > -_MAX_SKEWNESS * variances**1.5
    steady = sds.copy()
    steady[wide[normal]] = (means[wide] * np.sqrt(np.expm1(np.minimum(variances, 700))))[normal]
    return steady


class MapDraws:
    """Draws of a quantity's mean over the window's part of each cell of a map."""

    def __init__(self, surface: Surface, quantity: Quantity, cell: float | None) -> None:
        obs, nodes = surface.obs, surface.obs._nodes
        self._crs = obs.window.crs
        self._tiling = obs._map if cell is None else map_cells(obs.window, cell, weight=10)
        self._tiles, areas, shares = nodes.pieces.shares(self._tiling)
        whole = nodes.whole if quantity == "parent" else nodes.searched
        weights = sparse.diags_array(1 / areas) @ (shares @ whole)
        self._draws = surface.integrals(quantity, weights)
        known = surface.record.means.get(surface.site) if quantity == "parent" else None
        self._means = None if known is None else weights @ known
        self._log_normal = surface.site not in surface.record.problem.classes

    def _laid_out(self, located: xr.Dataset) -> xr.Dataset:
        return as_map(located, self._tiling, self._tiles, self._crs)

    def summary(self, interval: float = 0.95, exceed: Thresholds = None) -> xr.Dataset:
        """The map of the quantity."""
        located = summarise(self._draws, interval, exceed)
        if self._means is not None:
            located["mean"].values = self._means
            if self._log_normal:
                located["sd"].values = _steady_sds(self._draws, self._means, located["sd"].values)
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
