"""The results of a survey: its detection, and the abundance."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.errors import InputError
from lgcpzoo.results.arguments import region_within
from lgcpzoo.results.by_period import period_at
from lgcpzoo.results.intensity_results import IntensityResults
from lgcpzoo.results.results import needs
from lgcpzoo.results.simulation import Census
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.summaries import summarise
from lgcpzoo.results.surfaces import PeriodSurface


def _require_points(posterior: Posterior) -> None:
    sites = posterior.intensities()
    located = [site for site, obs in sites.items() if layout_of(obs).has_pattern]
    posterior.surface(next(iter(located or sites))).require_pattern()


def _require_detection(posterior: Posterior) -> None:
    is_surveyed = any(obs.survey is not None for obs in posterior.intensities().values())
    if not (is_surveyed or posterior.record.problem.thinned):
        raise InputError("This model detects every point; see lz.models.thinned_lgcp.")


def _require_distances(posterior: Posterior) -> None:
    surveys = (obs.survey for obs in posterior.intensities().values())
    if not any(survey is not None and survey.limits for survey in surveys):
        raise InputError(
            "A detection curve needs a Survey of lines or points; see lz.models.thinned_lgcp."
        )


class SurveyResults(IntensityResults):
    """The results of a fit whose points may not all have been seen."""

    @needs(_require_detection)
    def detection(
        self, *, interval: float = 0.95, cell: float | None = None, site: str | None = None
    ) -> xr.Dataset:
        """A map of how often a point is expected to be detected, with the variables of `intensity`.

        That is its probability of detection, summed over visits and averaged over each cell.

        Args:
            interval, cell: As for `intensity`.
        """
        return self._map("detection", interval, None, cell, site)

    @needs(_require_distances)
    def detection_curve(
        self,
        distance: ArrayLike | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        *,
        interval: float = 0.95,
        site: str | None = None,
    ) -> xr.Dataset:
        """The probability of detection along `distance`, with the variables of `intensity`.

        Args:
            distance: The default is 51 distances from zero to the survey's greatest.
            covariates: One value for each of some covariates. The curve is averaged over the
                survey's own values of the others.
        """
        surface, args = self._posterior.surface(site), self._posterior.args
        draws, distances = surface.detection_curve(distance, covariates or {}, self.model, args)
        curve = summarise(draws, interval, None).rename(location="distance")
        return curve.assign_coords(distance=distances)

    @needs(_require_points)
    def abundance(
        self, region: object = None, *, time: object = None, site: str | None = None
    ) -> pd.DataFrame:
        """Draws of the `expected` and the `realised` number of points, in a region as for `count`.

        The realised number is the points that were seen plus a draw of those that were not.
        Where a place was searched several times, it is the number during one of the visits.
        With group sizes the points are groups, and `expected_individuals` and
        `realised_individuals` count their members.

        Args:
            time: On a SpaceTime, any time in the period that is meant.
        """
        surface = self._posterior.surface(site)
        window = surface.require_pattern().window
        inside = region_within(window if region is None else region, window)
        if time is not None or layout_of(surface.obs).periods:
            period = period_at(surface, time)
            census = Census(PeriodSurface(surface, period), inside, self.seed, period)
        else:
            census = Census(surface, inside, self.seed)
        return pd.DataFrame(self._abundance_columns(census)).rename_axis("draw")

    def _abundance_columns(self, census: Census) -> dict[str, np.ndarray]:
        return {"expected": census.expected, "realised": census.seen + census.missed}
