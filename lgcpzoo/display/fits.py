"""Maps of a fit, in space alone or period by period."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lgcpzoo.data.io.files import Source
from lgcpzoo.data.io.writing import replacing
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.display.maps import (
    Ground,
    draw_image,
    ground_of,
    map_pair,
    map_panels,
    overlay_points,
    scale_bar,
)
from lgcpzoo.display.scales import Scale, colour_bar, intensity_scale, linear_scale, ratio_scale
from lgcpzoo.display.style import literal, name_axes
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.domains.spacetime import dated
from lgcpzoo.models.common.risk import RiskFamily, risk_of
from lgcpzoo.results.arguments import is_of_risk
from lgcpzoo.results.by_period import in_time
from lgcpzoo.results.maps import Mapper
from lgcpzoo.results.results import posterior_of
from lgcpzoo.results.several import surfaces_of
from lgcpzoo.results.state import Posterior

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The median is mapped if the mean is so many times as high in more than this share of the cells.
_HEAVY_MEAN, _HEAVY_SHARE = 3, 0.01
# More periods or patterns than this are shown by so many, evenly spaced.
_MAX_PANELS = 12


def _centre(maps: xr.Dataset) -> str:
    """The variable to map: "mean", or "median" if a few high draws make up the mean."""
    means, medians = maps["mean"].values, maps["median"].values
    is_heavy = (means > _HEAVY_MEAN * medians) & (medians > 0)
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


def plot_patterns(
    posterior: Posterior, site: str | None, cell: float | None, *, points: bool
) -> "Figure":
    """A figure of the intensity in each replicate, or in evenly spaced ones, on one scale."""
    plots, study = posterior.plots(site), posterior.family.study
    count = min(len(plots), max(_MAX_PANELS // len(posterior.parts(plots[0])), 1))
    picks = np.linspace(0, len(plots) - 1, count).round().astype(int)
    groups = {k: "" if study.groups is None else f" ({study.groups[k]})" for k in picks}
    titles = {part: f"{part}{groups[k]}" for k in picks for part in posterior.parts(plots[k])}
    surfaces = list(surfaces_of(posterior.record, list(titles)))
    maps = [posterior.overview(surface, cell) for surface in surfaces]
    values = np.concatenate([own["median"].values.ravel() for own in maps])
    grounds = [ground_of(surface.obs.window) for surface in surfaces]
    figure, axes = map_panels(grounds[-1], len(maps))
    scale, most = intensity_scale(values), max(len(own.obs.pattern) for own in surfaces)
    for ax, surface, own, ground in zip(axes, surfaces, maps, grounds, strict=True):
        image = draw_image(ax, own["median"], own.attrs["extent"], ground, **scale)
        ax.set_title(literal(titles[surface.site]), fontsize="small")
        if points:
            overlay_points(ax, surface.obs.pattern.xy, most)
        if ax is not axes[-1] and len({one.shape.bounds for one in grounds}) > 1:
            scale_bar(ax, ground)
    colour_bar(axes, image, f"Median intensity\n(points per {grounds[0].area_unit})", values)
    if count < len(plots):
        figure.suptitle(f"{count} of the {len(plots)} patterns", size="medium")
    return figure


@dataclass(frozen=True, eq=False)
class Frames:
    """The median map of each period, on one colour scale.

    Attributes:
        titles, label: Each period's name, and that of the colour bar.
        patterns: Each period's points, if they are to be drawn.
        is_ratio: Whether the values lie around 1.
    """

    maps: xr.Dataset
    ground: Ground
    titles: list[str]
    label: str
    patterns: list[PointPattern] | None
    is_ratio: bool

    @cached_property
    def _scale(self) -> Scale:
        values = self.maps["median"].values
        ends = np.quantile(values[values > 0], [0.002, 0.9995])
        return ratio_scale(ends) if self.is_ratio else intensity_scale(ends)

    def _draw(self, ax: "Axes", period: int) -> Any:
        values, extent = self.maps["median"].values[period], self.maps.attrs["extent"]
        image = draw_image(ax, values, extent, self.ground, **self._scale)
        if self.patterns is not None:
            overlay_points(ax, self.patterns[period].xy, max(map(len, self.patterns)))
        ax.title.set_text(self.titles[period])
        return image

    def small_multiples(self) -> "Figure":
        """A panel for each period, or for evenly spaced ones of many."""
        count = min(len(self.titles), _MAX_PANELS)
        shown = np.linspace(0, len(self.titles) - 1, count).round().astype(int)
        figure, axes = map_panels(self.ground, count)
        for ax, period in zip(axes, shown, strict=True):
            image = self._draw(ax, period)
            if max(map(len, self.titles)) > 16:
                ax.set_title(self.titles[period].replace(" to ", " to\n"), fontsize="small")
        colour_bar(axes, image, self.label, self.maps["median"])
        return figure

    def animation(self, fps: float, path: Source | None, overwrite: bool) -> "FuncAnimation":
        """All periods in turn, written to a GIF file if there is a path."""
        import matplotlib.pyplot as plt
        from matplotlib.animation import FuncAnimation

        class Playing(FuncAnimation):
            def _repr_html_(self) -> str:
                return self.to_jshtml()

        figure, [ax] = map_panels(self.ground, 1)
        colour_bar([ax], self._draw(ax, 0), self.label, self.maps["median"])
        # The layout is settled once, so that the map does not move from frame to frame.
        figure.draw_without_rendering()
        figure.set_layout_engine("none")

        def show(period: int) -> list[Any]:
            for artist in (*ax.images, *ax.lines, *ax.collections):
                artist.remove()
            return [self._draw(ax, period)]

        animation = Playing(figure, show, len(self.titles), interval=1000 / fps)
        if path is not None:
            with replacing(path, overwrite) as scratch:
                animation.save(scratch, writer="pillow")
        plt.close(figure)
        return animation


def frames_of(
    posterior: Posterior,
    points: bool,
    cell: float | None,
    site: str | None,
    may_be_risk: bool = True,
) -> Frames:
    """A fit's relative risk in each period if it has one, and otherwise its intensity."""
    family = posterior.family if may_be_risk else None
    is_risk = isinstance(family, RiskFamily)
    surface = risk_of(posterior).surface if is_risk else posterior.total(site)
    (domain, periods), ground = in_time(surface.obs), ground_of(surface.obs.window)
    if isinstance(family, RiskFamily):
        maps = Mapper(surface, "parent", cell).summary(0.95, None)
        label, shown = "Median relative risk", family.cases
    else:
        maps = posterior.overview(surface, cell)
        label = f"Median intensity\n(points {periods.per.replace('unit area', ground.area_unit)})"
        shown = surface.obs.pattern if layout_of(surface.obs).has_pattern else None
    patterns = None
    if points and shown is not None:
        _, pattern, found = dated(domain, shown)
        patterns = [pattern[found == number] for number in range(len(periods))]
    return Frames(maps, ground, periods.labels(), label, patterns, is_risk)


def plot_fit(
    fit: Any, points: bool, cell: float | None, site: str | None, of: str | None
) -> "Figure":
    """The figure of `Fit.plot`."""
    posterior, is_risk = posterior_of(fit), is_of_risk(fit, of)
    if posterior.periods(site) is not None:
        return frames_of(posterior, points, cell, site, is_risk).small_multiples()
    if is_risk and isinstance(family := posterior.family, RiskFamily):
        cases = family.cases or fit.model.observation.pattern
        return plot_risk(fit.relative_risk(exceed=1, cell=cell), cases, points=points)
    if len(posterior.plots(site)) > 1:
        return plot_patterns(posterior, site, cell, points=points)
    site = next(iter(posterior.plots(site)), site)
    if types := posterior.types(site):
        maps = fit.intensity(cell=cell, site=site)
        patterns = dict(zip(maps["type"].values, map(posterior.pattern, types), strict=True))
        return plot_types(maps, patterns, points=points)
    surface = posterior.surface(site)
    return plot_intensity(posterior.overview(surface, cell), surface.obs.pattern, points=points)
