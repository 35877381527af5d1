"""The results of a survey: its detection, and the abundance."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.sightings import asking
from lgcpzoo.blocks.term import mark_extension
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.domains.observations.observation import Observation, layout_of, with_more_nodes
from lgcpzoo.errors import InputError
from lgcpzoo.results.arguments import region_within
from lgcpzoo.results.by_period import period_at
from lgcpzoo.results.by_region import districts_in
from lgcpzoo.results.census import Census
from lgcpzoo.results.intensity_results import IntensityResults
from lgcpzoo.results.realised import with_realised
from lgcpzoo.results.results import needs
from lgcpzoo.results.scenarios import Scenario, under
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.summaries import summarise
from lgcpzoo.results.surfaces import PeriodSurface

# A detection curve is averaged over so many places.
_PLACES = 100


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


def _along_distance(
    obs: Observation, distance: ArrayLike | None, covariates: object
) -> tuple[Observation, Floats]:
    """An observation with a further node for each distance at some places; and those distances."""
    if obs.survey is None or obs.survey.limits is None:
        raise InputError("A detection curve needs a Survey of lines or points.")
    far = obs.survey.limits[1]
    distances = np.atleast_1d(np.linspace(0, far, 51) if distance is None else distance).astype(
        float
    )
    if distances.ndim > 1 or not ((distances >= 0) & (distances <= far)).all():
        raise InputError(f"distance must be numbers from 0 to the survey's greatest, {far:g}.")
    # Places that stand for equal shares of the effort. Sorting by the covariates first gives
    # each of their levels its right share.
    order = np.lexsort([obs.x, *obs.covariates.values()])
    shares = (np.arange(_PLACES) + 0.5) / _PLACES * obs.weights.sum()
    places = order[np.searchsorted(np.cumsum(obs.weights[order]), shares)]
    wider, values = asking(obs, as_mapping(covariates))
    rows = np.tile(places, len(distances))
    extended = with_more_nodes(wider, rows, values, np.repeat(distances, _PLACES))
    mark_extension(extended, obs)
    return extended, distances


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
            covariates: One value for each of some covariates, or of marks that the detection
                reads. The curve is averaged over the survey's own values of the others.
        """
        surface, args = self._posterior.surface(site), self._posterior.args
        extended, distances = _along_distance(surface.obs, distance, covariates)
        draws = surface.predict("detection", extended, self.model, args)
        draws = draws.reshape(len(draws), len(distances), _PLACES).mean(axis=2)
        curve = summarise(draws, interval, None).rename(location="distance")
        return curve.assign_coords(distance=distances)

    @needs(_require_points)
    def abundance(
        self,
        region: object = None,
        *,
        regions: object = None,
        covariates: Mapping[str, object] | None = None,
        window: object = None,
        interval: float = 0.95,
        time: object = None,
        site: str | None = None,
    ) -> pd.DataFrame:
        """Draws of the `expected` and the `realised` number of points, in a region as for `count`.

        The realised number is the points that were seen plus a draw of those that were not.
        Where a place was searched several times, it is the number during one of the visits.
        With group sizes the points are groups, and `expected_individuals` and
        `realised_individuals` count their members.

        Args:
            regions: Strata, as for `counts`. The result is then a table with a row for each: its
                `area`, the points `observed`, the expected number with the variables of
                `intensity`, and `realised_lower`, `realised_median` and `realised_upper`. With
                group sizes the same follow for the members, as in `median_individuals`.
            covariates, window: A scenario, as for `intensity`. None of its points was seen, so its
                realised number is a fresh draw. The expected ones may be subtracted from the fit's.
            interval: The probability between the table's `lower` and `upper`.
            time: On a SpaceTime, any time in the period that is meant.
        """
        if region is not None and regions is not None:
            raise InputError("Give `region` for draws or `regions` for a table, and not both.")
        fitted = self._posterior.surface(site)
        fitted.require_pattern()
        is_dated = time is not None or layout_of(fitted.obs).periods
        period = period_at(fitted, time) if is_dated else 0
        surface = under(self._posterior, fitted, covariates, window)
        ground = surface.obs.window
        if regions is None:
            parts = pd.Series([region_within(ground if region is None else region, ground)])
        else:
            parts = districts_in(regions, ground)
        if isinstance(surface, Scenario):
            census = Census.under(surface, list(parts), self.seed, period)
        else:
            surface = PeriodSurface(surface, period) if is_dated else surface
            census = Census.of(surface, list(parts), self.seed, period)
        draws = self._abundance_columns(census)
        if regions is None:
            return pd.DataFrame({name: draws[name][:, 0] for name in draws}).rename_axis("draw")
        table = pd.DataFrame({"area": shapely.area(parts.to_numpy())})
        for ending in ("", "_individuals") if "expected_individuals" in draws else ("",):
            if not isinstance(surface, Scenario):
                weights = census.sizes if ending else np.ones(len(census.visits))
                table[f"observed{ending}"] = (census.inside @ weights).astype(int)
            summary = summarise(draws[f"expected{ending}"], interval, None)
            summary = with_realised(summary, draws[f"realised{ending}"])
            table = table.join(summary.to_dataframe().add_suffix(ending))
        return table.set_axis(parts.index)

    def _abundance_columns(self, census: Census) -> dict[str, np.ndarray]:
        return {"expected": census.expected, "realised": census.seen + census.missed}
