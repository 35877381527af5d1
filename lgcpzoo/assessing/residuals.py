"""Residuals: the points, less the fit's posterior mean intensity (Baddeley et al., 2005)."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from lgcpzoo.arrays import Floats
from lgcpzoo.geometry.crs import crs_attribute
from lgcpzoo.geometry.raster import colour_bar
from lgcpzoo.geometry.sharing import sharing
from lgcpzoo.geometry.tiling import Tiling
from lgcpzoo.observations.observation import Observation, layout_of
from lgcpzoo.observations.stacking import parts_in_time
from lgcpzoo.posterior.results import Results, posterior_of, require_fit
from lgcpzoo.stats._arguments import ratio
from lgcpzoo.stats._smoothing import Bandwidth, Smoother, bandwidths, map_tiling

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _mean_at_nodes(fit: Results, site: str | None) -> tuple[Observation, Floats]:
    """The observation, and the mean intensity of detections at its nodes."""
    require_fit(fit)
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
    crs = crs_attribute(obs.window.crs)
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


def draw_residuals(ax: "Axes", values: xr.DataArray, limit: float) -> None:
    """A map in colours that run from blue at `-limit`, through white, to red at `limit`."""
    image = ax.pcolormesh(values["x"], values["y"], values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    colour_bar(ax, image)


def plot_diagnostics(
    fit: Results, bandwidth: Bandwidth = None, *, cell: float | None = None, site: str | None = None
) -> "Figure":
    """A figure of the Pearson and the smoothed residuals, and of the raw ones summed along x and y.

    The sums' grey band is two sd of a Poisson pattern with the fitted intensity and total.

    Args:
        bandwidth: As for `smoothed_residuals`.
        cell, site: As for `residuals`.
    """
    import matplotlib.pyplot as plt

    obs, expected = _expected(fit, site)
    figure, (maps, sums) = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    panels = {
        "Pearson residuals": _in_tiles(obs, expected, map_tiling(obs.window, cell, 10))["pearson"],
        "Smoothed residuals": _smoothed(obs, expected, bandwidth, None),
    }
    for ax, (title, values) in zip(maps, panels.items(), strict=True):
        draw_residuals(ax, values, float(abs(values).max()))
        obs.pattern.plot(ax, alpha=0.4).set_title(title)
    for ax, axis, shape in zip(sums, "xy", ((200, 1), (1, 200)), strict=True):
        tiling = Tiling.even(obs.window.bounds, *shape)
        strips = _in_tiles(obs, expected, tiling)
        raw = np.append(0, np.nancumsum(strips["raw"].values))
        fitted = np.append(0, np.nancumsum(strips["expected"].values))
        band = 2 * np.sqrt(fitted * (1 - fitted / fitted[-1]))
        edges = getattr(tiling, f"{axis}_edges")
        ax.fill_between(edges, -band, band, color="0.85")
        ax.plot(edges, raw, color="black")
        ax.set(xlabel=axis, title=f"Raw residuals summed along {axis}")
    return figure
