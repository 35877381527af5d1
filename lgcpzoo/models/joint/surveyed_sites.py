"""The table of a planned survey, with a presence or a count for each site."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Floats
from lgcpzoo.data.coordinates import as_coordinates, as_table
from lgcpzoo.data.covariates import given_values
from lgcpzoo.data.pattern import PointPattern, describe_rows
from lgcpzoo.domains.observations.locations import Locations
from lgcpzoo.domains.observations.observation import Observation, layout_of, with_nodes
from lgcpzoo.domains.observations.rows import as_column, as_counts, as_numbers, refuse_rows
from lgcpzoo.errors import InputError, instance, one_of, positive


def _sites(xy: Floats, table: pd.DataFrame, obs: Observation, used: Mapping[str, Any]) -> Locations:
    """The sites, with the covariates of the table where it has them, and else of the maps."""
    if obs.domain is None and (outside := ~obs.window.contains(xy)).any():
        fault = describe_rows(xy, outside, "of the surveys lie outside the window")
        raise InputError(f"{fault}. Check the units, or leave them out.")
    sites = Locations(xy, obs.domain, {name: used[name] for name in used if name not in table})
    values = dict(layout_of(sites).nodes.values)
    for name in used.keys() & set(table.columns):
        column = as_column(f"The surveys' column {name!r}", table[name], len(xy))
        values[name] = given_values(name, column.to_numpy(), len(xy), obs.levels.get(name))
    sites.levels = {name: levels for name, levels in obs.levels.items() if name in used}
    return with_nodes(sites, values=values)


@dataclass(frozen=True, eq=False)
class SurveyedSites:
    """Checked surveys.

    Attributes:
        values, areas: The response at each site, and the area that was searched there.
        table: All of that with the covariates' values, from which the same can be made again.
    """

    sites: Locations
    values: Floats
    areas: Floats
    is_binary: bool
    table: pd.DataFrame

    @classmethod
    def of(
        cls,
        surveys: Any,
        response: str,
        site_area: float | str,
        family: str | None,
        obs: Observation,
        used: Mapping[str, Any],
    ) -> "SurveyedSites":
        """Read the arguments of `integrated`. `used` are the covariates of its formula."""
        if isinstance(surveys, PointPattern):
            surveys = surveys.marks.assign(x=surveys.xy[:, 0], y=surveys.xy[:, 1])
        surveys = as_table(surveys)
        instance("surveys", surveys, pd.DataFrame)
        if not len(surveys):
            raise InputError("The surveys have no rows. For the records alone, use lgcp.")
        xy, count, names = as_coordinates(surveys, obs.window), len(surveys), list(surveys.columns)
        what = f"The response {one_of('response', response, names)!r}"
        values = as_counts(what, surveys[response], count)
        family = family or ("binary" if values.max() <= 1 else "poisson")
        if is_binary := one_of("family", family, ("binary", "poisson")) == "binary":
            refuse_rows(what, values > 1, "is above 1", "Recode them, or use family='poisson'.")
        columns: dict[str, Any] = {"x": xy[:, 0], "y": xy[:, 1], response: values}
        if isinstance(site_area, str):
            given = surveys[one_of("site_area", site_area, names)]
            areas = columns[site_area] = as_numbers("The site area", given, count)
            refuse_rows("The site area", areas <= 0, "is not positive", "Leave those rows out.")
        else:
            areas = np.full(count, positive("site_area", site_area))
        sites = _sites(xy, surveys, obs, used)
        for name, column in sites.covariates.items():
            columns[name] = np.array(sites.levels[name])[column] if name in sites.levels else column
        return cls(sites, values, areas, is_binary, pd.DataFrame(columns))

    @property
    def log_density(self) -> float:
        """The log of the intensity that the surveys suggest, if it were constant."""
        mean = (self.values.sum() + 0.5) / (len(self.values) + 1)
        return math.log((-math.log1p(-mean) if self.is_binary else mean) / self.areas.mean())
