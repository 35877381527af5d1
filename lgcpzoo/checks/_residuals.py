"""Residuals: the points less a fit's mean intensity (Baddeley et al., 2005), and those of rows."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.arrays import Floats
from lgcpzoo.data.crs import crs_attribute
from lgcpzoo.data.sharing import sharing
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.stacking import parts_in_time
from lgcpzoo.errors import whole
from lgcpzoo.results.results import Results, posterior_of
from lgcpzoo.results.state import choose
from lgcpzoo.stats._arguments import ratio
from lgcpzoo.stats._smoothing import Bandwidth, Smoother, bandwidths, map_tiling

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _mean_at_nodes(fit: Results, site: str | None) -> tuple[Observation, Floats]:
    """The observation, and the mean intensity of detections at its nodes."""
    surface = posterior_of(fit).surface(site)
    surface.require_pattern()
    return surface.obs, surface.mean("thinned")


def _expected(fit: Results, site: str | None) -> tuple[Observation, Floats]:
    """The observation, and the expected number of detections in each of its pieces."""
    obs, at_nodes = _mean_at_nodes(fit, site)
    return obs, layout_of(obs).nodes.searched @ at_nodes


def _in_tiles(obs: Observation, expected: Floats, tiling: Tiling) -> xr.Dataset:
    tiles, _, shares = layout_of(obs).nodes.pieces.shares(tiling)
    observed, fitted = np.full((2, tiling.size), np.nan)
    observed[tiles] = np.bincount(tiling.locate_among(tiles, obs.pattern.xy), minlength=len(tiles))
    fitted[tiles] = shares @ expected
    raw = observed - fitted
    pearson = ratio(raw, np.sqrt(fitted))
    maps = {"observed": observed, "expected": fitted, "raw": raw, "pearson": pearson}
    crs = crs_attribute(obs.window)
    laid_out = {name: (("y", "x"), maps[name].reshape(tiling.shape), crs) for name in maps}
    return xr.Dataset(laid_out, {"y": tiling.y, "x": tiling.x}, crs)


def _smoothed(
    obs: Observation, expected: Floats, bandwidth: Bandwidth, cell: float | None
) -> xr.DataArray:
    tiling = map_tiling(obs.window, cell, 128)
    smoother = Smoother(layout_of(obs).nodes.pieces, bandwidths(obs.pattern, bandwidth), tiling)
    residual = smoother.of_points(obs.pattern.xy) - smoother.of_pieces(expected)
    return smoother.as_map("residual", residual)


def residuals(fit: Results, *, cell: float | None = None, site: str | None = None) -> xr.Dataset:
    """Maps of the `observed` and `expected` counts in square cells, and the residuals.

    `raw` is their difference, and `pearson` that over the root of `expected`. On a SpaceTime there
    is a map for each period, where the other residuals are summed over all.

    Args:
        cell: The side of the cells. The default is `window.size / 10`.
        site: The type or the plot, where the fit has several.
    """
    obs, at_nodes = _mean_at_nodes(fit, site)
    layout, tiling = layout_of(obs), map_tiling(obs.window, cell, 10)
    if layout.periods is None:
        return _in_tiles(obs, layout.nodes.searched @ at_nodes, tiling)
    by_period = (layout.split_by_period(layout.nodes.searched) @ at_nodes).reshape(
        len(layout.periods), -1
    )
    pairs = zip(parts_in_time(layout), by_period, strict=True)
    with sharing():
        maps = [_in_tiles(part.obs, expected, tiling) for part, expected in pairs]
    return xr.concat(maps, "time", data_vars="all").assign_coords(layout.periods.coords())


def smoothed_residuals(
    fit: Results, bandwidth: Bandwidth = None, *, cell: float | None = None, site: str | None = None
) -> xr.DataArray:
    """The kernel intensity of the points, less the fitted intensity smoothed in the same way.

    Args:
        bandwidth, cell: As for `lz.stats.kernel_intensity`.
        site: The type or the plot, where the fit has several.
    """
    return _smoothed(*_expected(fit, site), bandwidth, cell)


def plot_diagnostics(
    fit: Results, bandwidth: Bandwidth = None, *, cell: float | None = None, site: str | None = None
) -> "Figure":
    """A figure of the Pearson and the smoothed residuals, and of the raw ones summed along x and y.

    The sums' grey band is two sd of a Poisson pattern with the fitted intensity and total.

    Args:
        bandwidth: As for `smoothed_residuals`, but the default kernel is round.
        cell, site: As for `residuals`.
    """
    from lgcpzoo.display.checks import plot_residuals

    obs, expected = _expected(fit, site)
    pearson = _in_tiles(obs, expected, map_tiling(obs.window, cell, 10))["pearson"]
    if bandwidth is None:  # an oblong kernel leaves streaks, which look like structure
        bandwidth = float(np.sqrt(bandwidths(obs.pattern, None).prod()))
    strips = [
        _in_tiles(obs, expected, Tiling.even(obs.window.bounds, *shape))
        for shape in ((200, 1), (1, 200))
    ]
    return plot_residuals(obs.pattern, pearson, _smoothed(obs, expected, bandwidth, None), strips)


def row_residuals(
    fit: Results,
    *,
    seed: int,
    simulations: int = 499,
    field: str = "fitted",
    site: str | None = None,
) -> pd.DataFrame:
    """Set each mark, survey or polygon's count beside values that are simulated for it.

    The table has each row's `x`, `y`, any `period`, and `observed` value; the `mean` and the 95%
    interval (`lower`, `upper`) of its simulations; and `quantile`, the share of them below the
    observed value, with ties broken at random (Dunn and Smyth, 1996). Under the right model the
    quantiles are uniform, or nearer to a half where a field has followed the data. Too many near 0
    and 1 mean overdispersion.

    Args:
        seed: The same seed gives the same result.
        simulations: The number of values that are simulated for each row.
        field, site: As for `Fit.simulate_rows`.
    """
    record = posterior_of(fit).record
    count = whole("simulations", simulations, least=19)
    new = fit.simulate_rows(count, seed=seed, field=field, site=site).astype(float)
    xy, observed, _, period, periods, bounds = record.rows[choose("site", site, record.rows)]
    shares = np.random.default_rng([seed, 1]).random(len(xy))
    least, most = (observed, observed) if bounds is None else bounds
    ties = ((least <= new) & (new <= most)).sum(axis=0)
    ranks = (new < least).sum(axis=0) + shares * (1 + ties)
    lower, upper = np.quantile(new, [0.025, 0.975], axis=0)
    data = {"x": xy[:, 0], "y": xy[:, 1], **({"period": period} if periods else {})}
    data["observed"] = observed
    simulated = {"mean": new.mean(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame(data | simulated | {"quantile": ranks / (count + 1)})
