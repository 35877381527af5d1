"""A pattern's events and the quadrature of its window, as one set of nodes."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.data import covariates as covariate_tools
from lgcpzoo.data.covariates import TabulatedFunction
from lgcpzoo.data.crs import require_same
from lgcpzoo.data.labels import Labels
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.periods import PERIOD
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.surveys.detections import find_sightings, group_sizes
from lgcpzoo.data.surveys.survey import Survey, shapes_of, survey_in, transect_covariates
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import describe_extent
from lgcpzoo.data.zones import Zones
from lgcpzoo.domains.domain import Domain, Space, as_domain
from lgcpzoo.domains.grids.grid import require_few_cells
from lgcpzoo.domains.integration import nodes as layouts
from lgcpzoo.domains.integration.coverage import Coverage, checked_panels, panels_for
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.domains.integration.zoned import zoned
from lgcpzoo.domains.observations.layout import Covariates, Layout, Options
from lgcpzoo.domains.observations.rows import Rows
from lgcpzoo.domains.observations.timed_data import over_periods
from lgcpzoo.domains.spacetime import SpaceTime
from lgcpzoo.errors import InputError, instance, one_of, positive
from lgcpzoo.limits import require_within

Kind = TypeVar("Kind", bound="Observation")


class Observation:
    """The nodes at which a model states its log intensity, and what is known at each.

    The log-likelihood of a log intensity eta is sum(counts * eta - weights * exp(eta)).
    A few nodes may have neither a count nor a weight. Under a continuous field the events
    also get a tiny weight, which bounds the likelihood and adds under 0.01% to the integral.

    Args:
        pattern: The points and their window.
        domain: The Grid, Mesh or SpaceTime where fields live; or None for a model without a field.
        covariates: Maps each name to a Raster, a DataArray, a GeoDataFrame of polygons or a
            function of x and y. On a SpaceTime it may also be a list with such a map or a value for
            each period, a DataArray or a Series along time, or a function of x, y and time.
        integration: "pixels" has a node for each piece into which cells, covariate pixels and
            the window cut each other, and one for each event. A linear Grid's cells are cut in
            four. "cells", on a Grid, has one node for each cell, with its count and its mean
            covariates (for a factor, the commonest level). "vertices", on a Mesh, has one for
            each vertex and each event.
        step: The longest side that a piece may have. The default is `window.size / 64`, or
            `window.size / 256` if a covariate is a function. On a Mesh it is twice that, but at
            most 0.4 of an edge. Where the pieces would hold over a point each, it is a quarter
            or an eighth of a cell or edge.
        survey: What was searched, if not just the whole window. On a SpaceTime it may be a list,
            with a Survey or None for each period.
        distance: The mark that holds each point's distance from its transect. Without it,
            distances are measured from the coordinates.
        transect: The mark that names each point's transect, by the survey's `ids`.
        panels: The edges of the panels across a transect's strip, as shares of its width from 0
            to 1. Each panel has three nodes. By default they are narrow where detections crowd.
        size: The mark that holds the size of each detected group. It becomes a covariate that is
            NaN but at the events.
        whole_pixels: True keeps the domain's cells from cutting the covariates' pixels. Use it
            with a nugget, whose effects would otherwise act on slivers and miss wider clumps.

    Attributes:
        x, y: The nodes' coordinates.
        counts: The number of events at each node.
        weights: The searched area that each node stands for, times the length of any period.
        covariates: Each covariate at the nodes, a survey's too; for a factor, integer codes,
            which may be compared with a level's name.
        levels: The level names of each factor.
    """

    domain: Any
    # Which field the nodes read, of a block that has one for each of several observations.
    component = 0
    _are_visits: ClassVar[bool] = False
    _labels: Labels | None = None

    def __init__(
        self,
        pattern: PointPattern,
        domain: Domain | None = None,
        covariates: Mapping[str, object] | None = None,
        *,
        integration: str = "pixels",
        step: float | None = None,
        survey: Survey | Sequence[Survey | None] | None = None,
        distance: str | None = None,
        transect: str | None = None,
        panels: Sequence[float] | None = None,
        size: str | None = None,
        whole_pixels: bool = False,
    ) -> None:
        instance("pattern", pattern, PointPattern)
        self.pattern = pattern
        self.window = pattern.window
        self.integration = one_of("integration", integration, ("pixels", "cells", "vertices"))
        self._search = survey = survey_in(self.window, survey)
        if isinstance(domain, SpaceTime):
            given: Options = {
                "integration": integration,
                "step": step,
                "whole_pixels": whole_pixels,
            }
            given |= {"distance": distance, "transect": transect, "panels": panels, "size": size}
            self.domain, self.pattern, self.survey, layout = over_periods(
                _with_layout, pattern, domain, covariates, survey, given, self._are_visits
            )
            self._sources, self.levels = layout.sources, layout.levels
            self._lay_out(layout)
            return
        if not (survey is None or isinstance(survey, Survey)):
            instance("survey", survey, Survey)
        self.domain, self.survey = domain, cast(Survey | None, survey)
        survey, space = self.survey, self._checked_space(domain)
        self._sources = sources = {
            name: TabulatedFunction.of(name, covariate_tools.as_covariate(name, value, self.window))
            for name, value in covariate_tools.as_mapping(covariates).items()
        }
        self.levels = covariate_tools.levels_in(sources)
        if survey is not None:
            self._check_survey(survey)
            self.levels |= transect_covariates(survey)[1]
        elif distance is not None or transect is not None:
            raise InputError("`distance` and `transect` need a survey of lines or points.")
        if size is not None and (survey is None or size in {*sources, *survey.covariates}):
            raise InputError("`size` needs a survey, and a mark whose name no covariate has.")
        if panels is not None and (survey is None or survey.limits is None):
            raise InputError("`panels` needs a survey of lines or points.")

        layers = covariate_tools.pixel_tilings(sources.values())
        counted = bool(whole_pixels and survey is None and integration == "pixels")
        uncut = counted and bool(layers)
        if step is None and uncut and space is not None:
            step = min(self._window_step(), space.resolution)
        step = self._default_step() if step is None else step
        options: Options = {"step": step, "distance": distance, "transect": transect}
        options |= {} if size is None else {"size": size}
        options |= {"whole_pixels": True} if counted else {}
        cells, pieces = self._cut(step, layers, uncut)
        if integration == "pixels":
            if survey is None:
                nodes = layouts.on_pieces(pieces, pattern, sources)
            else:
                nodes = self._on_survey(survey, pieces, panels, options)
            if space is not None:
                nodes = nodes.shifted(space.reading_shifts(pieces, counted, uncut))
            nodes = nodes.rounded_up()
        elif survey is not None:
            raise InputError("A survey needs integration='pixels'.")
        elif space is not None and integration in space.integrations:
            nodes = space.lumped_nodes(pieces, pattern, sources)
        else:
            raise InputError(
                "integration='cells' needs a Grid as the domain, and 'vertices' a Mesh."
            )
        self._lay_out(Layout(nodes, pieces, cells, space, integration, sources, options))

    def _lay_out(self, layout: Layout) -> None:
        """Take the first layout. A file will hold each function's values at these nodes alone."""
        self._set(layout)
        for source in layout.sources.values():
            if isinstance(source, TabulatedFunction):
                source.recording = False

    def _arguments(self) -> dict[str, Any]:
        data = {"pattern": self.pattern, "domain": self.domain, "covariates": self._sources}
        search = {"integration": self.integration, "survey": self._search}
        return data | search | self._layout.options

    def _rows(self) -> Rows | None:
        return None

    def _on_survey(
        self, survey: Survey, pieces: Quadrature, panels: Sequence[float] | None, options: Options
    ) -> layouts.Nodes:
        """The nodes of a survey. The panels that it takes are added to `options`."""
        pattern, edges = self.pattern, None
        seen = find_sightings(survey, pattern, options["distance"], options["transect"])
        if survey.limits is not None:
            if panels is None:
                edges = options["panels"] = panels_for(seen.distance, survey.limits)
            else:
                edges = options["panels"] = checked_panels(panels)
        coverage = Coverage(survey, pieces, edges)
        nodes = layouts.on_survey(pieces, pattern, self._sources, coverage, seen)
        if name := options.get("size"):
            sizes = group_sizes(pattern, name)[seen.point]
            before_events = len(nodes.xy) - len(sizes)
            nodes.values[name] = np.pad(sizes, (before_events, 0), constant_values=np.nan)
        return nodes

    def _checked_space(self, domain: Domain | None) -> Space | None:
        if (space := as_domain(domain).space) is None:
            return None
        require_same("the domain", space.window.crs, self.window)
        if not space.covers(self.window):
            raise InputError(
                f"The domain spans {describe_extent(space.window.bounds)} and does not cover the "
                f"pattern's window, {describe_extent(self.window.bounds)}. Build it from "
                "pattern.window."
            )
        return space

    def _check_survey(self, survey: Survey) -> None:
        if both := set(survey.covariates) & set(self._sources):
            name = both.pop()
            raise InputError(f"{name!r} is both a covariate and one of the survey's; rename one.")

    def _window_step(self) -> float:
        exact = all(isinstance(source, Raster | Zones) for source in self._sources.values())
        return self.window.size / (64 if exact else 256)

    def _default_step(self) -> float:
        step, space = self._window_step(), as_domain(self.domain).space
        if space is None or space.is_stepped(self.integration):
            return step
        # Many points in a piece would let a fit gain from the field's variation within it.
        step, cell, count = space.step_for(step), space.resolution, len(self.pattern)
        for side in (cell / 2, cell / 4):
            if count * min(step, side) ** 2 > 1.0001 * self.window.area:
                step = min(step, side / 2)
        return step

    def _cut(self, step: float, layers: list[Tiling], uncut: bool) -> tuple[Tiling, Quadrature]:
        """The cells of a map, and pieces of the window that each lie in one pixel of all `layers`.

        Each also lies in one of the domain's cells, unless the pixels are to stay `uncut`.
        """
        window, space = self.window, as_domain(self.domain).space
        require_few_cells(window, "step", positive("step", step), by_parts=self.survey is None)
        if space is not None:
            cells = space.cells()
            layers = layers if uncut else [*layers, space.cuts(self.integration)]
        elif layers:
            finest = min(layers, key=lambda tiling: tiling.x_edges[1] - tiling.x_edges[0])
            cells = finest.fitted_to(window.bounds)
        else:
            cells = Tiling.squares(window.bounds, window.size / 64)
        if self.survey is not None:
            # Effort is uneven within a piece, so no piece may straddle two blocks or map cells.
            survey_tilings = covariate_tools.pixel_tilings([shapes_of(self.survey).geometry])
            layers += [cells, Tiling.blocks(window), *survey_tilings]
        tiling = Tiling.overlay(layers, window.bounds).refined(step)
        tiling = tiling.without_gaps(window.geometry) if self.survey is None else tiling
        cause = "The points, and the pieces into which cells and pixels cut the window, make"
        remedy = "Resample the covariates to one coarser grid"
        require_within("nodes", tiling.size + len(self.pattern), cause, remedy)
        pieces = space.pieces(window, tiling) if space else Quadrature.over(window, tiling)
        return cells, zoned(pieces, self._sources.values())

    def _set(self, layout: Layout) -> None:
        self._layout, nodes = layout, layout.nodes
        self.x, self.y = nodes.xy.T.copy()
        self.weights = nodes.searched.sum(axis=0)
        self.counts = np.bincount(nodes.events, minlength=len(nodes.xy)).astype(float)
        codes = {name: nodes.values[name].astype(np.int32) for name in self.levels}
        self.covariates: Mapping[str, np.ndarray] = Covariates(nodes.values | codes, self.levels)

    @property
    def distance(self) -> Floats:
        """Each node's distance from its transect."""
        if self._layout.nodes.distance is None:
            raise InputError("Distances need an observation with a Survey of lines or points.")
        return self._layout.nodes.distance

    def with_points(self, kept: Bools) -> Self:
        """A copy with the same nodes, and as its events only the points that a mask keeps."""
        part = copy.copy(self)
        part._set(self._layout.with_events(kept))
        part.pattern = self.pattern[kept]
        return part

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        names = ", ".join(self.covariates) or "none"
        return f"Observation({len(self.pattern)} points, {len(self)} nodes, covariates: {names})"


class Visits(Observation):
    """An observation whose periods are snapshots, so that its intensity is no rate in time."""

    _are_visits = True


def _with_layout(*args: Any, **options: Any) -> tuple[Observation, Layout]:
    obs = Observation(*args, **options)
    return obs, obs._layout


def layout_of(obs: Observation) -> Layout:
    """How an observation's nodes lie over its window."""
    return obs._layout


def arguments_of(obs: Observation) -> dict[str, Any]:
    """The arguments that would rebuild an observation, with no default left open."""
    return obs._arguments()


def rows_of(obs: Observation) -> Rows | None:
    """The rows of an observation that has any, with the values that it holds or else zeros."""
    return obs._rows()


def in_row_order(obs: Observation, what: str, values: Any) -> Any:
    """Values in the order of an observation's rows, if each is one place or polygon."""
    return values if obs._labels is None else obs._labels.aligned(what, values)


def with_nodes(obs: Kind, **changes: Any) -> Kind:
    """A copy of an observation, with some attributes of its `Nodes` replaced."""
    changed, layout = copy.copy(obs), obs._layout
    changed._set(replace(layout, nodes=replace(layout.nodes, **changes)))
    return changed


def with_constants(
    obs: Kind, values: Mapping[str, float], levels: Mapping[str, tuple[str, ...]]
) -> Kind:
    """A copy of an observation with further covariates, each the same at all its nodes."""
    changed = copy.copy(obs)
    changed.levels = obs.levels | dict(levels)
    columns = {name: np.full(len(obs), value) for name, value in values.items()}
    return with_nodes(changed, values=obs._layout.nodes.values | columns)


def of_component(obs: Kind, component: int) -> Kind:
    """A copy of an observation that reads another of a block's fields."""
    changed = copy.copy(obs)
    changed.component = component
    return changed


def reading_from(obs: Kind, space: Space) -> Kind:
    """A copy of an observation whose nodes read their fields from another space."""
    changed = copy.copy(obs)
    changed._set(replace(obs._layout, domain=space, integration="pixels"))
    return changed


def with_more_nodes(
    obs: Observation,
    like: np.ndarray,
    overrides: Mapping[str, Any],
    distance: Floats | float = 0.0,
    xy: Floats | None = None,
) -> Observation:
    """An observation with further nodes of no weight, at which to predict.

    They are copies of the nodes `like`, optionally moved to `xy`, with covariates overridden.
    """
    nodes, count = obs._layout.nodes, len(like)
    values = {name: column[like] for name, column in nodes.values.items()}
    if xy is not None:
        unset = (name for name in obs._sources if name not in overrides)
        values |= {name: obs._layout.read(name, xy, like) for name in unset}
    settable = [name for name in values if name != PERIOD or obs._layout.periods is None]
    for name, value in overrides.items():
        one_of("A covariate to set", name, settable)
        values[name] = covariate_tools.given_values(name, value, count, obs.levels.get(name))
    more = nodes.with_more(nodes.xy[like] if xy is None else xy, values, distance)
    return with_nodes(obs, **vars(more))
