"""Draws of maps, differences between scenarios, tables by district, and excursion sets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from lgcpzoo.arrays import Floats
from lgcpzoo.errors import collecting, whole
from lgcpzoo.results.arguments import is_of_risk
from lgcpzoo.results.by_period import with_units
from lgcpzoo.results.by_region import RegionSums, averaging, require_regions
from lgcpzoo.results.excursions import excursion_map, excursion_set
from lgcpzoo.results.maps import Mapper, Thresholds
from lgcpzoo.results.results import Results, needs
from lgcpzoo.results.scenarios import Scenario, under
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.summaries import summarise
from lgcpzoo.results.surfaces import Surface


class ScenarioResults(Results):
    """The results that compare or combine draws of the intensity."""

    @needs(Posterior.intensities)
    def intensity_draws(
        self,
        n: int = 100,
        *,
        cell: float | None = None,
        covariates: Mapping[str, object] | None = None,
        window: object = None,
        site: str | None = None,
    ) -> xr.DataArray:
        """Posterior draws of the map of `intensity`, along the dimension `draw`.

        The coordinate `draw` is each one's row in `count(region)`.

        Args:
            n: How many evenly spaced draws to take; at most all whose fields were kept.
            cell, covariates, window: As for `intensity`.
        """
        posterior = self._posterior
        picks = posterior.record.spaced(whole("n", n))

        def drawn(surface: Surface) -> xr.Dataset:
            mapper = Mapper(under(posterior, surface, covariates, window), "parent", cell)
            return mapper.draws(picks).to_dataset()

        return posterior.by_type(drawn, site)["intensity"]

    @needs(Posterior.intensities)
    def difference(
        self,
        covariates: Mapping[str, object],
        *,
        interval: float = 0.95,
        exceed: Thresholds = None,
        cell: float | None = None,
        site: str | None = None,
    ) -> xr.Dataset:
        """A map of the intensity under other covariates less the fitted one, draw by draw.

        It has the variables of `intensity`. With `exceed=0` it has the probability of a rise.

        Args:
            covariates, interval, exceed, cell: As for `intensity`.
        """
        posterior = self._posterior

        def mapped(surface: Surface) -> xr.Dataset:
            change = Scenario(posterior, surface, covariates, None, as_change=True)
            return Mapper(change, "parent", cell).summary(interval, exceed)

        return with_units(posterior.by_type(mapped, site), posterior.periods(site))

    @needs(Posterior.intensities)
    def counts(
        self,
        regions: object,
        *,
        by_period: bool = False,
        interval: float = 0.95,
        exceed: Thresholds = None,
        covariates: Mapping[str, object] | None = None,
        window: object = None,
        site: str | None = None,
    ) -> pd.DataFrame:
        """A table of the expected number of points in each of some regions, such as districts.

        It has each region's `area` in the window, the points `observed` there where that is known,
        and the variables of `intensity`. With `covariates` in the fitted window it also has the
        `change` from the fit, as its mean, `change_lower` and `change_upper`.

        Args:
            regions: A GeoDataFrame, whose index names the rows; or a list or a mapping of polygons.
            by_period: On a SpaceTime, True gives each region a row for each period, whose start is
                the index's level `time`.
            exceed: A number of points, or several. Adds `exceedance`, the probability that the
                expected number is higher.
            interval, covariates, window: As for `intensity`.
        """
        posterior = self._posterior
        fitted = list(map(posterior.surface, posterior.types(site))) or [posterior.surface(site)]
        surfaces = [under(posterior, surface, covariates, window) for surface in fitted]
        rows = RegionSums.of(regions, surfaces[0].obs, by_period)
        columns = {"area": shapely.area(rows.parts.to_numpy()).repeat(len(rows.periods or [0]))}
        if window is None:
            columns["observed"] = sum(rows.observed(one.obs) for one in fitted)

        def draws(surfaces: list[Surface]) -> Floats:
            return np.sum(
                [one.integrals("parent", rows.areas(one.obs)) for one in surfaces], axis=0
            )

        table = rows.table(summarise(draws(surfaces), interval, exceed), **columns)
        if covariates is None or window is not None:
            return table
        with collecting():  # the scenario's warnings have been given
            changes: list[Surface] = [
                Scenario(posterior, one, covariates, None, True) for one in fitted
            ]
        change = summarise(draws(changes), interval, None)
        ends = {f"change_{end}": change[end].to_numpy() for end in ("lower", "upper")}
        return table.assign(change=change["mean"].to_numpy(), **ends)

    @needs(Posterior.intensities)
    def excursion(
        self,
        threshold: float,
        probability: float = 0.95,
        *,
        of: str | None = None,
        cell: float | None = None,
        regions: object = None,
        by_period: bool = False,
        site: str | None = None,
    ) -> Any:
        """A map of the ground that exceeds a threshold everywhere at once, with some probability.

        `inside` is True in that set. `function` is the highest probability at which a cell is in
        the set, and `exceedance` the probability that this one cell exceeds. The cells where that
        is above 0.95 are more, and seldom all exceed. On a SpaceTime the map has the dimension
        `time`, and the statement holds for all periods at once.

        Args:
            threshold: A relative risk or an intensity, with which each cell's average is compared.
            of: "risk" or "intensity". The default is the risk, if the fit has a `relative_risk`.
            cell: As for `intensity`.
            regions, by_period: As for `counts`. They give a table of regions in place of the map.
        """
        require_regions(regions, by_period)
        posterior = self._posterior
        family: Any = posterior.family
        risk = family.risk(posterior) if is_of_risk(self, of) else None

        def mapped(surface: Surface) -> xr.Dataset:
            return excursion_map(surface, cell, threshold, probability)

        if regions is None:
            maps = mapped(risk.surface) if risk else posterior.by_type(mapped, site)
            return maps.assign_attrs(of="risk" if risk else "intensity")
        surface = risk.surface if risk else posterior.surface(site)
        rows = RegionSums.of(regions, surface.obs, by_period)
        means = risk.means(rows) if risk else averaging(rows.areas(surface.obs))
        table = rows.table(excursion_set(surface, means, threshold, probability))
        table.attrs["probability"] = probability
        return table
