"""Maps of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.display.maps import draw_image, ground_of, map_pair, map_panels, overlay_points
from lgcpzoo.display.scales import colour_bar, intensity_scale, linear_scale, ratio_scale
from lgcpzoo.display.style import literal, name_axes
from lgcpzoo.display.time import frames_of
from lgcpzoo.models.joint.risk import RiskFamily
from lgcpzoo.results.results import posterior_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The median is mapped if the mean is so many times as high in more than this share of the cells.
_HEAVY_TAIL, _HEAVY_SHARE = 3, 0.01


def _centre(maps: xr.Dataset) -> str:
    """The variable to map: "mean", or "median" if a few high draws make up the mean."""
    means, medians = maps["mean"].values, maps["median"].values
    is_heavy = (means > _HEAVY_TAIL * medians) & (medians > 0)
    return "median" if is_heavy.sum() > _HEAVY_SHARE * np.isfinite(means).sum() else "mean"


def plot_risk(maps: xr.Dataset, cases: PointPattern, *, points: bool) -> "Figure":
    """A figure of the median relative risk, and of the probability that it is above 1."""
    ground, extent = ground_of(cases.window), maps.attrs["extent"]
    figure, (first, second) = map_pair(ground)
    image = draw_image(first, maps["median"], extent, ground, **ratio_scale(maps["median"]))
    colour_bar(first, image, "Median risk over the average", below=ground.has_bars_below)
    image = draw_image(second, maps["exceedance"], extent, ground, **linear_scale([0, 1], "PuOr_r"))
    colour_bar(
        second, image, "Probability of a risk above the average", below=ground.has_bars_below
    )
    name_axes(first, title="Relative risk")
    if points and len(cases):
        overlay_points(second, cases.xy)
        name_axes(second, title="Raised risk, with the cases")
    name_axes(second, title="Raised risk")
    return figure


def plot_intensity(maps: xr.Dataset, pattern: PointPattern, *, points: bool) -> "Figure":
    """A figure of the intensity, and of the sd of its log.

    The points go on the second map, since on the first they would cover the very peaks.
    """
    ground, extent, centre = ground_of(pattern.window), maps.attrs["extent"], _centre(maps)
    figure, (first, second) = map_pair(ground)
    image = draw_image(first, maps[centre], extent, ground, **intensity_scale(maps[centre]))
    colour_bar(first, image, f"Points per {ground.area_unit}", below=ground.has_bars_below)
    scale = linear_scale(maps["log_sd"], "Oranges")
    image = draw_image(second, maps["log_sd"], extent, ground, **scale)
    colour_bar(second, image, "SD of the log intensity", below=ground.has_bars_below)
    name_axes(first, title=f"{centre.capitalize()} intensity")
    if points and len(pattern):
        overlay_points(second, pattern.xy)
        name_axes(second, title="Uncertainty, with the points")
    name_axes(second, title="Uncertainty")
    return figure


def plot_types(maps: xr.Dataset, patterns: dict[str, PointPattern], *, points: bool) -> "Figure":
    """A figure of each type's intensity, on one colour scale."""
    ground, centre = ground_of(next(iter(patterns.values())).window), _centre(maps)
    figure, axes = map_panels(ground, len(patterns))
    scale, most = intensity_scale(maps[centre]), max(map(len, patterns.values()))
    for ax, (name, pattern) in zip(axes, patterns.items(), strict=True):
        image = draw_image(ax, maps[centre].sel(type=name), maps.attrs["extent"], ground, **scale)
        name_axes(ax, title=literal(name))
        if points:
            overlay_points(ax, pattern.xy, most)
    label = f"{centre.capitalize()} intensity\n(points per {ground.area_unit})"
    colour_bar(axes, image, label, maps[centre])
    return figure


def plot_fit(fit: Any, points: bool, cell: float | None, site: str | None) -> "Figure":
    """The figure of `Fit.plot`."""
    posterior = posterior_of(fit)
    if posterior.periods(site) is not None:
        return frames_of(posterior, points, cell, site).small_multiples()
    if isinstance(family := posterior.family, RiskFamily):
        cases = family.cases or fit.model.observation.pattern
        return plot_risk(fit.relative_risk(exceed=1, cell=cell), cases, points=points)
    if types := posterior.types(site):
        patterns = {name: posterior.pattern(name) for name in types}
        return plot_types(fit.intensity(cell=cell), patterns, points=points)
    surface = posterior.surface(site)
    return plot_intensity(posterior.overview(surface, cell), surface.obs.pattern, points=points)
