"""Figures of a fit over time."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lgcpzoo.data.io.files import Source
from lgcpzoo.data.io.writing import replacing
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.display.maps import Ground, draw_image, ground_of, map_panels, overlay_points
from lgcpzoo.display.scales import Scale, colour_bar, intensity_scale, ratio_scale
from lgcpzoo.display.style import BLUE, PAGE_WIDTH, RED, chart_axes, legend, log_ticks, name_axes
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.domains.spacetime import dated
from lgcpzoo.models.joint.risk import RiskFamily
from lgcpzoo.models.joint.risk_results import risk_surface
from lgcpzoo.results.by_period import in_time
from lgcpzoo.results.maps import Mapper
from lgcpzoo.results.state import Posterior

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More periods than this are shown by so many, evenly spaced.
_MAX_PANELS = 12
# A series gets a logarithmic axis if a band rises to so many times the highest median.
_HEAVY_TAIL = 5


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


def frames_of(posterior: Posterior, points: bool, cell: float | None, site: str | None) -> Frames:
    """A fit's relative risk in each period if it has one, and otherwise its intensity."""
    family = posterior.family
    is_risk = isinstance(family, RiskFamily)
    surface = risk_surface(posterior) if is_risk else posterior.surface(site)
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


def plot_series(series: xr.Dataset, ax: "Axes | None") -> "Axes":
    """The median and the interval of each period's total, and the number observed."""
    from matplotlib import dates

    ax = chart_axes(ax, PAGE_WIDTH, 3)
    starts, ends = series["time"].values, series["time_end"].values
    edges, fitted = np.append(starts, ends[-1]), series.attrs["fitted"]
    share = f"{100 * series.attrs['interval']:g}%"
    for name, part, colour in (
        ("Fitted", slice(fitted), BLUE),
        ("Forecast", slice(fitted, None), RED),
    ):
        if count := len(starts[part]):
            at = edges[part.start or 0 :][: count + 1]
            lower, median, upper = (
                np.pad(series[key].values[part], (0, 1), "edge")
                for key in ("lower", "median", "upper")
            )
            ax.fill_between(at, lower, upper, step="post", color=colour, alpha=0.25, linewidth=0)
            ax.step(
                at, median, where="post", color=colour, label=f"{name}: median and {share} interval"
            )
    if "observed" in series:
        ax.plot(starts + (ends - starts) / 2, series["observed"], "k.", label="Observed")
    highest, lowest = series["upper"].max(), series.get("observed", series["lower"]).min()
    if highest > _HEAVY_TAIL * series["median"].max() and min(lowest, series["lower"].min()) > 0:
        ax.set_yscale("log")
        log_ticks(ax.yaxis, *ax.get_ylim())
    else:
        ax.set_ylim(bottom=0)
    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    name_axes(ax, "Time", "Points in each period")
    legend(ax)
    return ax
