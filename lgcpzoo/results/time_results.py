"""The results of a fit on a SpaceTime: series, forecasts, small multiples and an animation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from lgcpzoo.data.drawing import ground_of
from lgcpzoo.data.io.files import Source
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.display.time import Frames, plot_series
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.domains.spacetime import dated
from lgcpzoo.errors import InputError, positive
from lgcpzoo.results.by_period import counts_by_period, in_time, observed_by_period, with_units
from lgcpzoo.results.figure_results import FigureResults
from lgcpzoo.results.forecasts import Future
from lgcpzoo.results.maps import Mapper, Thresholds
from lgcpzoo.results.summaries import along_time, summarise
from lgcpzoo.results.surfaces import Surface

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Shown(NamedTuple):
    """What a fit's figures map, and the points to draw on it."""

    surface: Surface
    points: PointPattern | None
    name: str
    is_ratio: bool = False


class TimeResults(FigureResults):
    """The results of a fit whose domain is a SpaceTime."""

    def forecast(
        self,
        periods: Any,
        covariates: Mapping[str, object] | None = None,
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
        cell: float | None = None,
        log: bool = False,
        site: str | None = None,
    ) -> xr.Dataset:
        """Maps of the periods to come, with the variables of `intensity`.

        For `case_control` they are of the relative risk, against the fitted periods' average.

        Args:
            periods: How many, each as long as the last; or the times at which they end.
            covariates: The values in those periods of each covariate that changes, in any form that
                the model takes, or as one number or level for all places. One that did not change
                may be replaced too, and so may the "population", which otherwise stays as it was.
            interval, exceed, cell, log: As for `intensity`.
        """
        future = Future(self._posterior, periods, covariates)
        surface = self._mapped_ahead(future, site)
        summary = Mapper.log_summary if log else Mapper.summary
        maps = summary(Mapper(surface, "parent", cell, future.numbers), interval, exceed)
        is_intensity = surface.site in self._posterior.record.blocks
        return with_units(maps, in_time(surface.obs)[1], log) if is_intensity else maps

    def _mapped_ahead(self, future: Future, site: str | None) -> Surface:
        return future.surface(site)

    def forecast_count(
        self,
        periods: Any,
        region: object = None,
        covariates: Mapping[str, object] | None = None,
        *,
        site: str | None = None,
    ) -> np.ndarray:
        """Draws of the expected number of points, with a column for each period to come.

        A row is the same draw in every call, and in `count(by_period=True)`. So sums and
        differences over periods and regions have the right uncertainty.

        Args:
            periods, covariates: As for `forecast`.
            region: As for `count`. Several polygons count as one region.
        """
        future = Future(self._posterior, periods, covariates)
        return counts_by_period(future.surface(site), region, False)[:, future.numbers]

    def series(
        self,
        region: object = None,
        *,
        ahead: Any = 0,
        covariates: Mapping[str, object] | None = None,
        interval: float = 0.95,
        exceed: Thresholds = None,
        thinned: bool = False,
        site: str | None = None,
    ) -> xr.Dataset:
        """The expected number of points in each period, along `time`, summarised as `intensity`.

        `observed` has the number that was seen, except for a region of counts in polygons.

        Args:
            region, thinned: As for `count`.
            ahead, covariates: The `periods` and `covariates` of a forecast to add.
            interval, exceed: As for `intensity`, but of the number.
        """
        surface = past = self._posterior.surface(site)
        if np.ndim(ahead) or ahead:
            surface = Future(self._posterior, ahead, covariates).surface(site)
        draws, periods = counts_by_period(surface, region, thinned), in_time(surface.obs)[1]
        series = along_time(summarise(draws, interval, exceed), periods).squeeze("location")
        if (observed := observed_by_period(past.obs, region)) is not None:
            unknown = 0, len(periods) - len(observed)
            series["observed"] = "time", np.pad(observed, unknown, constant_values=np.nan)
        return series.assign_attrs(fitted=len(in_time(past.obs)[1]))

    def plot_series(
        self, region: object = None, *, ax: "Axes | None" = None, **options: Any
    ) -> "Axes":
        """Draw `series`, which takes the options. Returns the Matplotlib axes."""
        return plot_series(self.series(region, **options), ax)

    def _shown(self, site: str | None) -> Shown:
        surface = self._posterior.surface(site)
        points = surface.obs.pattern if layout_of(surface.obs).has_pattern else None
        return Shown(surface, points, "Intensity")

    def _frames(self, points: bool, cell: float | None, site: str | None) -> Frames:
        shown = self._shown(site)
        domain, periods = in_time(shown.surface.obs)
        if shown.is_ratio:
            maps = Mapper(shown.surface, "parent", cell).summary(0.95, None)
        else:
            maps = self._posterior.overview(shown.surface, cell)
        ground = ground_of(shown.surface.obs.window)
        per = periods.per.replace("unit area", ground.area_unit)
        label = f"Median {shown.name.lower()}" + f"\n(points {per})" * (not shown.is_ratio)
        patterns = None
        if points and shown.points is not None:
            _, pattern, found = dated(domain, shown.points)
            patterns = [pattern[found == number] for number in range(len(periods))]
        return Frames(maps, ground, periods.labels(), label, patterns, shown.is_ratio)

    def plot(
        self, *, points: bool = True, cell: float | None = None, site: str | None = None
    ) -> "Figure":
        if self._posterior.periods(site) is None:
            return super().plot(points=points, cell=cell, site=site)
        return self._frames(points, cell, site).small_multiples()

    def animate(
        self,
        path: Source | None = None,
        *,
        fps: float = 2,
        points: bool = True,
        cell: float | None = None,
        site: str | None = None,
        overwrite: bool = False,
    ) -> "FuncAnimation":
        """Play the map of `plot` through all periods. Returns the Matplotlib animation.

        Args:
            path: A GIF file to write. In a notebook, the animation shows by itself.
            fps: The periods in each second.
            points, cell: As for `plot`.
            overwrite: Whether an existing file may be replaced.
        """
        if path is not None and not str(path).lower().endswith(".gif"):
            raise InputError("path must end in .gif. For other formats, use the result's `save`.")
        return self._frames(points, cell, site).animation(positive("fps", fps), path, overwrite)

    def _total_lines(self, site: str) -> list[str]:
        lines, periods = super()._total_lines(site), self._posterior.periods(site)
        if periods is None:
            return lines
        return [*lines, f"That is the sum over the periods. Intensities are {periods.per}."]
