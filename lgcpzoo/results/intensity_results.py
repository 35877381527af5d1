"""The results of a model with an intensity surface: maps, totals and predictions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from lgcpzoo.data.crs import crs_attribute
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.results.arguments import region_within
from lgcpzoo.results.by_period import counts_by_period, with_units
from lgcpzoo.results.maps import OVERVIEW_INTERVAL, Mapper, Thresholds, summarise_predictions
from lgcpzoo.results.results import Results, needs
from lgcpzoo.results.scenarios import predicted, under
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.summaries import along_time
from lgcpzoo.results.surfaces import Quantity, Surface


class IntensityResults(Results):
    """The results of a fit that has an intensity of points."""

    def _map(
        self,
        quantity: Quantity,
        interval: float,
        exceed: Thresholds,
        cell: float | None,
        site: str | None,
        log: bool = False,
        scenario: tuple[object, object] = (None, None),
    ) -> xr.Dataset:
        def mapped(fitted: Surface) -> xr.Dataset:
            surface = under(self._posterior, fitted, *scenario)
            is_plain = surface is fitted and quantity == "parent" and not log
            is_plain &= exceed is None and cell is None
            if is_plain and isinstance(interval, float) and interval == OVERVIEW_INTERVAL:
                return self._posterior.overview(surface, cell).drop_vars("log_sd")
            summary = Mapper.log_summary if log else Mapper.summary
            return summary(Mapper(surface, quantity, cell), interval, exceed)

        maps = self._posterior.by_type(mapped, site)
        periods = self._posterior.periods(site)
        return maps if quantity == "detection" else with_units(maps, periods, log)

    @needs(Posterior.intensities)
    def intensity(
        self,
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
        cell: float | None = None,
        thinned: bool = False,
        site: str | None = None,
        log: bool = False,
        covariates: Mapping[str, object] | None = None,
        window: object = None,
    ) -> xr.Dataset:
        """A map, on `y` and `x`, of the expected number of points for each unit of area.

        Its variables are `mean`, `sd`, `lower`, `median` and `upper`. Each value is for the
        average over the part of a cell that is in the window, and NaN where there is none. On a
        SpaceTime it has the dimension `time` too, and is for each unit of time; `units` says which.

        Args:
            interval: The probability between `lower` and `upper`.
            exceed: An intensity, or several. Adds `exceedance`, the probability of a higher one.
            cell: The side of the map's cells. The default follows the domain or the finest raster.
            thinned: True maps the survey's detections, and not all points.
            log: True summarises the logarithm of each cell's intensity, on which `exceed` then is.
            covariates: A scenario. It maps some covariates' names to other maps, in any form that
                the model takes, or to one number or level for all places. Fields stay as fitted.
            window: Other ground to predict on. Away from the fitted window a field returns to its
                prior. The covariates must be known there.
        """
        quantity: Quantity = "thinned" if thinned else "parent"
        return self._map(quantity, interval, exceed, cell, site, log, (covariates, window))

    @needs(Posterior.intensities)
    def count(
        self,
        region: object = None,
        *,
        thinned: bool = False,
        by_period: bool = False,
        covariates: Mapping[str, object] | None = None,
        window: object = None,
        site: str | None = None,
    ) -> np.ndarray:
        """Posterior draws of the expected number of points in the window, or in a part of it.

        Args:
            region: A Window, a Shapely polygon or a GeoDataFrame. Only its part inside the window
                counts, and only the draws whose fields were kept are used.
            thinned: True counts the survey's detections, and not all points.
            by_period: On a SpaceTime, True gives a column for each period, and not their sum.
            covariates, window: A scenario, as for `intensity`. Its rows are the same draws as those
                of any region, so the two can be subtracted.
        """
        posterior, is_fitted = self._posterior, covariates is None and window is None
        if sites := posterior.plots(site) or posterior.types(site):
            scenario: dict[str, Any] = {"covariates": covariates, "window": window}
            parts = (
                self.count(region, thinned=thinned, by_period=by_period, site=name, **scenario)
                for name in sites
            )
            return np.sum(list(parts), axis=0)
        problem = posterior.record.problem
        is_whole = site is None and region is None and is_fitted
        if is_whole and problem.has_plots and len(problem.observed) == 1:
            return np.sum(list(posterior.record.totals.values()), axis=0)
        surface = under(posterior, posterior.surface(site), covariates, window)
        if by_period:
            return counts_by_period(surface, region, thinned)
        if region is None and is_fitted:
            counts = posterior.record.detections if thinned else posterior.record.totals
            return counts[surface.site].copy()
        ground, layout = surface.obs.window, layout_of(surface.obs)
        inside = region_within(ground if region is None else region, ground)
        weights = layout.weights_in(inside) if thinned else layout.areas_in(inside)
        return surface.integrals("thinned" if thinned else "parent", weights[None])[:, 0]

    @needs(Posterior.intensities)
    def predict(
        self,
        xy: object,
        covariates: Mapping[str, Any] | None = None,
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
        site: str | None = None,
    ) -> xr.Dataset:
        """The intensity at some locations, along `location`, summarised as `intensity`.

        Outside the window a field returns to its prior, and a warning says so.

        Args:
            xy: An (n, 2) array, Shapely points, a GeoDataFrame in any CRS, or a table with x and y
                or longitude and latitude. A column that is named after a covariate gives its
                values. On a SpaceTime the result is for all periods, unless a column gives each
                location's time.
            covariates: Values to use in place of the fitted covariates' own: for each name one
                value, one for each location, or a map. A factor's are level names.
            interval, exceed: As for `intensity`.
        """

        def summarised(surface: Surface) -> xr.Dataset:
            points, draws, periods = predicted(self._posterior, surface, xy, covariates)
            result = along_time(
                summarise_predictions(surface, points, draws, interval, exceed), periods
            )
            result = result.assign_attrs(crs_attribute(surface.obs.window))
            return result.assign_coords(x=("location", points[:, 0]), y=("location", points[:, 1]))

        return self._posterior.by_type(summarised, site)
