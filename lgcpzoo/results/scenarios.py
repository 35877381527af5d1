"""A fit's intensity under other covariates, or on other ground.

The model runs on its own nodes and, after those, on further ones that have the new values. So each
draw keeps its parameters and its fields, and a difference from the fit is known draw by draw.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.blocks.likelihoods.likelihood import Predictor
from lgcpzoo.blocks.term import mark_extension
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.data.labels import Labels
from lgcpzoo.data.pattern import describe_rows, unchecked_pattern
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.window import Window, describe_extent, polygon_in, restored_window
from lgcpzoo.domains.domain import as_domain
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.observations.cases import Cases
from lgcpzoo.domains.observations.observation import (
    Observation,
    arguments_of,
    layout_of,
    with_more_nodes,
    with_nodes,
)
from lgcpzoo.domains.observations.timed_covariates import in_period
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.errors import DataWarning, InputError, collecting, one_of, warn
from lgcpzoo.results.arguments import (
    as_map,
    at_places,
    given_covariates,
    in_fitted_codes,
    locations_of,
    warn_of_extrapolation,
)
from lgcpzoo.results.by_period import first_nodes
from lgcpzoo.results.new_ground import NewGround, anchors, require_portable
from lgcpzoo.results.new_levels import admitting, warn_of_new_levels
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.surfaces import Quantity, Surface

_KEPT = "integration", "step", "whole_pixels"


class _Further:
    """Draws of the intensity at the nodes that `extended` adds to a surface's observation.

    Args:
        outside: A mask of those that lie outside the window.
        ground: As for `NewGround`.
    """

    def __init__(
        self,
        posterior: Posterior,
        surface: Surface,
        extended: Observation,
        outside: np.ndarray,
        ground: tuple[Observation, Ints] | None = None,
    ) -> None:
        self._surface, self._first, self._beyond = surface, len(surface.obs), None
        if len(numbers := self._first + np.flatnonzero(outside)):
            require_portable(posterior, surface)
            nodes = layout_of(extended).nodes
            shifts = np.zeros_like(nodes.xy) if nodes.shifts is None else nodes.shifts.copy()
            anchored = anchors(surface.obs, nodes.xy[numbers])
            shifts[numbers] = anchored[0] - nodes.xy[numbers]
            extended = with_nodes(extended, shifts=shifts)
        mark_extension(extended, surface.obs)
        warn_of_new_levels(surface.record.problem, extended, extended.covariates)
        self.problem = surface.extend("parent", extended, posterior.model, posterior.args)
        if len(numbers):
            self._beyond = NewGround(
                surface, self.problem, extended, numbers, anchored, ground, posterior.seed
            )

    def batches(self, picks: Ints | None = None) -> Iterator[Floats]:
        """Batches of draws, for all or some of the kept ones."""
        return (predictor.intensity for predictor in self.predictors(picks))

    def predictors(self, picks: Ints | None = None) -> Iterator[Predictor]:
        """The same batches, each with its nugget."""
        surface = self._surface
        runs = (
            self._beyond.outcomes(picks) if self._beyond else surface.outcomes(picks, self.problem)
        )
        for outcome in runs:
            run = outcome.predictors[surface.number]
            logs, rates = run.log_parent[:, self._first :], run.parent[:, self._first :]
            yield Predictor(logs, nugget=run.nugget, exponential=rates)


def predicted(
    posterior: Posterior, surface: Surface, xy: object, covariates: Mapping[str, ArrayLike] | None
) -> tuple[Floats, Floats, Periods | None]:
    """A user's locations, draws of the intensity there, and any periods that they repeat for."""
    obs = surface.obs
    points = locations_of(xy, obs.window)
    given = given_covariates(xy, covariates, layout_of(obs).sources)
    labels = Labels.beside(xy, len(points), "locations")
    for name, value in given.items():
        value = labels.aligned(f"The covariate {name!r}", value)
        given[name] = at_places(name, value, points, obs.window)
    like, periods = first_nodes(obs, xy, len(points))
    repeats, outside = len(periods or [0]), ~obs.window.contains(points)
    if outside.any():
        require_portable(posterior, surface)
    tiled = {
        name: np.tile(value, repeats) if np.ndim(value) else value for name, value in given.items()
    }
    wider = admitting(surface.record.problem, obs, given)
    extended = with_more_nodes(wider, like, tiled, xy=np.tile(points, (repeats, 1)))
    further = _Further(posterior, surface, extended, np.tile(outside, repeats))
    if outside.any():
        warn(
            f"{describe_rows(points, outside, 'lie outside the window')}, which spans "
            f"{describe_extent(obs.window.bounds)}. There the covariates are taken to act as they "
            "do inside, and any field returns to its prior.",
            DataWarning,
        )
    names = extended.covariates if outside.any() else given
    values = {name: extended.covariates[name][len(obs) :] for name in names}
    warn_of_extrapolation(obs, values, np.ones(len(like)), "the locations")
    return points, np.concatenate([batch.copy() for batch in further.batches()]), periods


def _as_window(window: object, fitted: Window) -> Window:
    polygon = polygon_in(fitted, window, "The new window")
    return restored_window(polygon, fitted.crs, fitted.source_crs, fitted.unit)


def _people_of(fitted: Observation) -> list[str]:
    """The arguments that say who is at risk in some polygons, if a scenario may change them."""
    arguments = arguments_of(fitted)
    if (population := arguments.get("population")) is None:
        return []
    is_map = callable(in_period(population, 0))
    return ["population"] if is_map else ["population", "density"]


def _read(name: str, value: Any, fitted: Observation, window: Window) -> Any:
    """One of a scenario's values, as an observation takes it."""
    if (districts := arguments_of(fitted).get("polygons")) is None:
        return as_map(name, value, fitted, window)
    if name != "population" or name not in _people_of(fitted):
        value = as_map(name, value, fitted, window)
    elif np.isscalar(value) and "density" not in _people_of(fitted):
        raise InputError(
            f"The fitted population is a map, so {value!r} could be the number in each pixel or in "
            "each polygon. Give a map, or a number for each polygon."
        )
    return districts.read(name, value, layout_of(fitted).periods, as_domain(fitted.domain).time)


def _observed(
    fitted: Observation, window: Window | None, changes: Mapping[str, Any]
) -> Observation:
    """An observation like a fitted one, without its data, and with some covariates changed."""
    arguments, layout = arguments_of(fitted), layout_of(fitted)
    people = {name: changes[name] for name in _people_of(fitted) if name in changes}
    # A covariate may have the name of one of those, and then changes with it.
    names = (name for name in changes if name not in people or name in arguments["covariates"])
    covariates = arguments["covariates"] | {name: changes[name] for name in names}
    if not layout.has_pattern:
        arguments |= people | {"covariates": covariates, "counts": None}
        return type(fitted)(**arguments)
    options, domain = {name: arguments[name] for name in _KEPT if name in arguments}, fitted.domain
    if window is not None and (space := layout.domain) is not None:
        between = "constant" if space.is_stepped("pixels") else "linear"
        domain = domain.with_space(Grid(window, space.resolution, space.pad, interpolation=between))
        options["integration"] = fitted.integration.replace("vertices", "pixels")
    elif window is not None:
        options["step"] = max(options["step"], window.size / 256)
    empty = unchecked_pattern(np.zeros((0, 2)), window or fitted.window)
    if isinstance(fitted, Cases):
        population = people.get("population", arguments["population"])
        return Cases(empty, domain, covariates, population=population, **options)
    return Observation(empty, domain, covariates, **options)


class Scenario(Surface):
    """A site's intensity under other covariates, perhaps in another window.

    Args:
        covariates, window: As for `Fit.intensity`.
        as_change: True gives the intensity less that under the fitted covariates.
    """

    def __init__(
        self,
        posterior: Posterior,
        fitted: Surface,
        covariates: object,
        window: object,
        as_change: bool = False,
    ) -> None:
        super().__init__(fitted.record, fitted.site)
        problem, self._as_change = fitted.record.problem, as_change
        old = admitting(problem, fitted.obs, as_mapping(covariates))
        self._are_visits = bool((periods := layout_of(old).periods) and periods.are_visits)
        ground = None if window is None else _as_window(window, old.window)
        if ground is not None and (isinstance(old, Cases) or not layout_of(old).has_pattern):
            require_portable(posterior, fitted)
        known = [*arguments_of(old)["covariates"], *_people_of(old)]
        changes = {
            one_of("A covariate to change", name, known): _read(
                name, value, old, ground or old.window
            )
            for name, value in as_mapping(covariates).items()
        }
        # Each version holds the other's maps under spare names, so that their pieces are the same.
        originals = arguments_of(old)["covariates"]
        spare = {name: originals[name] for name in changes if name in originals and as_change}
        self.obs = new = _observed(
            old, ground, changes | {f"{name} as fitted": spare[name] for name in spare}
        )
        versions = [new]
        if as_change:
            with collecting():  # they have been given
                versions.append(
                    _observed(old, ground, {f"{name} as changed": changes[name] for name in spare})
                )
            if len(versions[1]) != len(new):
                raise InputError(
                    "For a difference, the new population needs the fitted one's pixels."
                )
        extended = self._extended(admitting(problem, old, new.levels), versions)
        values = {
            name: column[len(old) :][: len(new)] for name, column in extended.covariates.items()
        }
        names = (
            changes.keys() & values.keys()
            if ground is None
            else layout_of(new).sources.keys() & values.keys()
        )
        warn_of_extrapolation(
            old, {name: values[name] for name in names}, layout_of(new).areas, "the area"
        )
        outside = (
            np.zeros(len(new), bool)
            if ground is None
            else ~old.window.contains(layout_of(new).nodes.xy)
        )
        places = new, np.tile(np.flatnonzero(outside), len(versions))
        self._further = _Further(
            posterior, fitted, extended, np.tile(outside, len(versions)), places
        )
        self.record = copy.copy(fitted.record)
        self.record.means = {}

    @staticmethod
    def _extended(old: Observation, versions: list[Observation]) -> Observation:
        """The fitted observation, followed by the nodes of others."""
        nodes = layout_of(old).nodes
        for version in versions:
            more = layout_of(version).nodes
            # What belongs to a survey is unknown there, and has no part in the intensity.
            values = {
                name: np.full(len(version), column[0]) for name, column in nodes.values.items()
            }
            shared = {name: more.values[name] for name in values.keys() & more.values.keys()}
            nodes = nodes.with_more(more.xy, values | in_fitted_codes(version, shared, old))
            if (
                nodes.shifts is not None
                and more.shifts is not None
                and version.window is old.window
            ):
                nodes = replace(
                    nodes, shifts=np.vstack([nodes.shifts[: -len(version)], more.shifts])
                )
        return with_nodes(old, **vars(nodes))

    def batches(
        self, quantity: Quantity, picks: Ints | None = None, problem: Problem | None = None
    ) -> Iterator[Floats]:
        if quantity != "parent":
            raise InputError("A scenario has no survey, so it cannot be thinned.")
        size = len(self.obs)
        for batch in self._further.batches(picks):
            yield batch[:, :size] - batch[:, size:] if self._as_change else batch

    def predictors(
        self, picks: Ints | None = None, problem: Problem | None = None
    ) -> Iterator[Predictor]:
        assert not self._as_change
        return self._further.predictors(picks)

    def summing(self, weights: Any) -> Any:
        """The weights that add up the intensity over some areas at the nodes."""
        layout = layout_of(self.obs)
        if self._are_visits and layout.periods is not None:
            # Without the survey, the weights have taken in the periods' lengths.
            return weights * (1 / layout.periods.lengths[layout.node_periods])
        return weights

    def integrals(self, quantity: Quantity, weights: Any, picks: Ints | None = None) -> Floats:
        return super().integrals(quantity, self.summing(weights), picks)


def under(posterior: Posterior, surface: Surface, covariates: object, window: object) -> Surface:
    """A surface under a user's scenario, if there is one."""
    is_plain = covariates is None and window is None
    return surface if is_plain else Scenario(posterior, surface, covariates, window)
