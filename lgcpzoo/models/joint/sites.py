"""The checks of surveyed sites: of their columns against the maps, and of their area."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from lgcpzoo.domains.observations.locations import Locations
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.errors import InputError
from lgcpzoo.results.results import Results, needs
from lgcpzoo.results.scenario_results import ScenarioResults
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.survey_results import SurveyResults
from lgcpzoo.results.time_results import TimeResults

# A disagreement counts once it is so many standard errors.
_SIGNIFICANT = 4
NO_AREA = (
    "A total needs `site_area`, the area that was searched at each site, in the coordinates' "
    "units. Give it to lz.models.integrated (--site-area), and fit again."
)


def _disagreement(column: np.ndarray, mapped: np.ndarray, spread: float | None) -> str:
    """How a column is plainly at odds with a map, whose sd is `spread`; None for a factor."""
    root = np.sqrt(len(column))
    if spread is None:
        chance = sum(np.mean(column == level) * np.mean(mapped == level) for level in set(mapped))
        agreeing = np.mean(column == mapped)
        is_odd = (chance - agreeing) * root > _SIGNIFICANT * np.sqrt(chance * (1 - chance))
        return f"they agree at only {agreeing:.0%} of the sites" if is_odd else ""
    gaps = column - mapped
    if column.std() and mapped.std():
        correlation, ratio = np.corrcoef(column, mapped)[0, 1], column.std() / mapped.std()
        score = correlation * np.sqrt((len(column) - 2) / max(1 - correlation**2, 1e-12))
        if score < -_SIGNIFICANT:
            return f"their correlation is {correlation:.2f}"
        if score > _SIGNIFICANT and correlation > 0.9 and not 1 / 2 < ratio < 2:
            return f"the column varies {ratio:.3g} times as much"
    if abs(gaps.mean()) > max(spread, gaps.std(), _SIGNIFICANT * gaps.std() / root):
        return f"their means are {column.mean():.4g} and {mapped.mean():.4g}"
    return ""


def require_like_maps(sites: Locations, obs: Observation, names: list[str]) -> None:
    """Refuse a column of the surveys that cannot be the same covariate as the map of its name."""
    inside, nodes = obs.window.contains(sites.pattern.xy), np.flatnonzero(layout_of(obs).areas)
    if not names or inside.sum() < 3:
        return

    def in_space_and_time(at: Observation) -> np.ndarray:
        return np.column_stack([at.x, at.y, 10 * obs.window.size * layout_of(at).node_periods])

    nearest = nodes[
        KDTree(in_space_and_time(obs)[nodes]).query(in_space_and_time(sites)[inside])[1]
    ]
    for name in names:
        column, mapped = (np.asarray(at.covariates[name]) for at in (sites, obs))
        spread = None if name in obs.levels else mapped[nodes].std()
        if fault := _disagreement(column[inside], mapped[nearest], spread):
            raise InputError(
                f"The surveys' column {name!r} and the map of that name would share a coefficient, "
                f"but are at odds: {fault}. Give them one sign and one unit; or drop the column, "
                "so that the sites read the map."
            )


def _require_area(posterior: Posterior) -> None:
    raise InputError(NO_AREA)


class WithoutSiteArea(Results):
    """The results of surveys whose sites have no known area. Only the records have a total."""

    abundance = needs(_require_area)(SurveyResults.abundance)
    counts = needs(_require_area)(ScenarioResults.counts)
    forecast_count = needs(_require_area)(TimeResults.forecast_count)
    series = needs(_require_area)(TimeResults.series)
    plot_series = needs(_require_area)(TimeResults.plot_series)

    def count(self, region: object = None, *, thinned: bool = False, **options: Any) -> Any:
        """As for any fit, but only with `thinned=True`, which counts the records."""
        if not thinned:
            raise InputError(f"{NO_AREA} thinned=True counts the records, and needs none.")
        return SurveyResults(self._posterior).count(region, thinned=True, **options)

    def _total_lines(self, site: str) -> list[str]:
        return [NO_AREA]
