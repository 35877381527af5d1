"""The results of a fit on a SpaceTime: series, forecasts and an animation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lgcpzoo.data.io.files import Source
from lgcpzoo.errors import InputError, positive
from lgcpzoo.results.by_period import (
    NO_PERIODS,
    in_time,
    observed_by_period,
    realised_by_period,
    with_units,
)
from lgcpzoo.results.forecasts import Future
from lgcpzoo.results.maps import Mapper, Thresholds
from lgcpzoo.results.realised import with_realised
from lgcpzoo.results.results import Results, needs
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.summaries import along_time, summarise
from lgcpzoo.results.surfaces import Surface

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes


def require_periods(posterior: Posterior) -> None:
    """Refuse a fit in space alone."""
    posterior.require_model()
    if posterior.periods() is None:
        raise InputError(NO_PERIODS)


class TimeResults(Results):
    """The results of a fit whose domain is a SpaceTime."""

    @needs(require_periods, Posterior.intensities)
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
            periods: How many, of the same frequency or else as long as the last; or
                the times at which they end.
            covariates: The values in those periods of each covariate that changes, in any form that
                the model takes, or as one number or level for all places. One that did not change
                may be replaced too, and so may the "population", which otherwise stays as it was.
            interval, exceed, cell, log: As for `intensity`.
        """
        future = Future(self._posterior, periods, covariates)
        surface = self._mapped_ahead(future, site)
        summary, types = Mapper.log_summary if log else Mapper.summary, self._posterior.types(site)

        def mapped(one: Surface) -> xr.Dataset:
            ahead = Surface(surface.record, one.site) if types else one
            return summary(Mapper(ahead, "parent", cell, future.numbers), interval, exceed)

        maps = self._posterior.by_type(mapped, site) if types else mapped(surface)
        is_intensity = bool(self._posterior.record.blocks)
        return with_units(maps, in_time(surface.obs)[1], log) if is_intensity else maps

    def _mapped_ahead(self, future: Future, site: str | None) -> Surface:
        return future.surface(site)

    @needs(require_periods, Posterior.intensities)
    def forecast_count(
        self,
        periods: Any,
        region: object = None,
        covariates: Mapping[str, object] | None = None,
        *,
        realised: bool = False,
        site: str | None = None,
    ) -> np.ndarray:
        """Draws of the expected number of points, with a column for each period to come.

        A row is the same draw in every call, and in `count(by_period=True)`. So sums and
        differences over periods and regions have the right uncertainty.

        Args:
            periods, covariates: As for `forecast`.
            region: As for `count`. Several polygons count as one region.
            realised: True gives the numbers that will occur, which scatter around the expected
                ones. Those of regions that do not overlap may be added.
        """
        future = Future(self._posterior, periods, covariates)
        expected, counts = realised_by_period(future.surface(site), region, False, self.seed)
        return (counts if realised else expected)[:, future.numbers]

    @needs(require_periods, Posterior.intensities)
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

        `realised_lower`, `realised_median` and `realised_upper` are of the number that occurs,
        which scatters around the expected one; in a forecast, they say what will be seen.
        `observed` has the number that was seen, except for a region of counts in polygons.

        Args:
            region, thinned: As for `count`.
            ahead, covariates: The `periods` and `covariates` of a forecast to add.
            interval, exceed: As for `intensity`, but of the number. `exceed` adds
                `realised_exceedance` too.
        """
        surface = past = self._posterior.total(site)
        if np.ndim(ahead) or ahead:
            surface = Future(self._posterior, ahead, covariates).surface(site)
        expected, realised = realised_by_period(surface, region, thinned, self.seed)
        summary = with_realised(summarise(expected, interval, exceed), realised)
        periods = in_time(surface.obs)[1]
        series = along_time(summary, periods).squeeze("location")
        if (observed := observed_by_period(past.obs, region)) is not None:
            observed = np.where(np.isin(range(len(observed)), periods.unwatched), np.nan, observed)
            unknown = 0, len(periods) - len(observed)
            series["observed"] = "time", np.pad(observed, unknown, constant_values=np.nan)
        return series.assign_attrs(fitted=len(in_time(past.obs)[1]))

    @needs(require_periods, Posterior.intensities)
    def plot_series(
        self, region: object = None, *, ax: "Axes | None" = None, **options: Any
    ) -> "Axes":
        """Draw `series`, which takes the options. Returns the Matplotlib axes."""
        from lgcpzoo.display.series import plot_series

        return plot_series(self.series(region, **options), ax)

    @needs(require_periods, Posterior.intensities)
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
        from lgcpzoo.display.fits import frames_of

        if path is not None and not str(path).lower().endswith(".gif"):
            raise InputError("path must end in .gif. For other formats, use the result's `save`.")
        frames = frames_of(self._posterior, points, cell, site)
        return frames.animation(positive("fps", fps), path, overwrite)
