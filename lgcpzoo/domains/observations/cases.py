"""Points that arise among a population, such as the cases of a disease."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.data.changing import Changing, by_period
from lgcpzoo.data.covariates import Covariate, as_covariate, as_mapping
from lgcpzoo.data.pattern import PointPattern, describe_rows
from lgcpzoo.data.polygon_maps import POPULATION, as_polygon_map
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.window import Window
from lgcpzoo.data.zones import Zones
from lgcpzoo.domains.domain import Domain, as_domain
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.timed_covariates import for_all_periods, in_period
from lgcpzoo.errors import InputError

# The population for each unit of area travels among the covariates, so further nodes get it too.
DENSITY = "(population)"


def _in_each_period(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, Changing):
        return Changing(list(map(function, value.slices)), value.function)
    return function(value)


def _checked(people: Any, window: Window) -> Covariate:
    if not (callable(people) or hasattr(people, "dims")):
        raise InputError(
            f"The population must say where people live, which this {type(people).__name__} does "
            "not. Pass a raster with the people in each pixel, as from lz.read_raster; a "
            "GeoDataFrame with those in each polygon, as in (districts, 'people'); or a function "
            "of x and y with those for each unit of area. Several maps need a SpaceTime."
        )
    people = as_covariate(POPULATION, people, window, counts=True)
    if getattr(people, "levels", None):
        raise InputError("The population must be numbers of people, and this map holds classes.")
    return people


def checked_population(population: Any, window: Window, domain: Domain) -> Any:
    """A user's map of people in a window's CRS; a `Changing` of those, if it changes with time."""
    population = as_polygon_map(POPULATION, population)
    with for_all_periods():
        if (periods := domain.periods) is not None:
            changing = by_period("The population", population, periods, str(domain.time))
            population = changing or population
        return _in_each_period(lambda people: _checked(people, window), population)


def per_area(people: Covariate, window: Window) -> Covariate:
    """A map of people as their density. Nobody lives on missing pixels, or beyond polygons."""
    if isinstance(people, Raster):
        density = np.where(np.isnan(people.values), 0, people.values) / np.prod(people.pixel)
        return Raster(density, people.x, people.y, crs=people.crs, nodata=False)
    return people.spread_over(window) if isinstance(people, Zones) else people


def require_not_negative(density: Floats, xy: Floats) -> None:
    """Refuse a density of people that is below zero at any of its locations."""
    if (density < 0).any():
        x, y = xy[np.argmin(density)]
        raise InputError(
            f"The population is negative at x={x:.8g}, y={y:.8g}. If that is a code for "
            "missing values, correct it, or read the raster with `nodata`."
        )


class Cases(Observation):
    """An observation on which `observe` takes the log of a risk, as it does on `Areas`.

    Args:
        population: As for `lz.models.lgcp`.
        options: As for `Observation`.
    """

    def __init__(
        self,
        pattern: PointPattern,
        domain: Domain | None = None,
        covariates: Mapping[str, object] | None = None,
        *,
        population: Any,
        **options: Any,
    ) -> None:
        window = pattern.window
        self._people = checked_population(population, window, as_domain(domain).spanning(pattern))
        with for_all_periods():
            density = _in_each_period(lambda people: per_area(people, window), self._people)
        super().__init__(pattern, domain, as_mapping(covariates) | {DENSITY: density}, **options)
        require_not_negative(self.density, self._layout.nodes.xy)
        if not self.at_risk.any():
            raise InputError("The population is zero all over the window. Check its CRS.")
        events, hosts = self._layout.events_and_hosts()
        if (alone := (self.density[events] == 0) | (self.density[hosts] == 0)).any():
            raise InputError(
                f"{describe_rows(self.pattern.xy, alone, 'lie where the population has nobody')}. "
                "Correct their places, or leave them out; or if people do live there, add them to "
                "the population."
            )

    @property
    def density(self) -> Floats:
        """The population for each unit of area, at each node."""
        return self.covariates[DENSITY]

    @property
    def at_risk(self) -> Floats:
        """The people that each node stands for, times the length of any period."""
        return self.weights * self.density

    def _arguments(self) -> dict[str, Any]:
        covariates = dict(self._sources)
        # A function is its own density, and that has the values which a file keeps of it.
        density = covariates.pop(DENSITY)
        people = self._people if isinstance(in_period(self._people, 0), Raster | Zones) else density
        return super()._arguments() | {"covariates": covariates, POPULATION: people}
