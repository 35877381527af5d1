"""A pattern's events and the quadrature of its window, as one set of nodes."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely

from lgcpzoo.errors import InputError, instance, one_of, positive
from lgcpzoo.geometry import covariates as covariate_tools
from lgcpzoo.geometry import nodes as layouts
from lgcpzoo.geometry.covariates import Tabulated
from lgcpzoo.geometry.coverage import Coverage, checked_panels, panels_for
from lgcpzoo.geometry.crs import require_same
from lgcpzoo.geometry.grid import Grid, require_few_cells
from lgcpzoo.geometry.mesh import Mesh
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.quadrature import Quadrature
from lgcpzoo.geometry.raster import Raster
from lgcpzoo.geometry.recorded import group_sizes
from lgcpzoo.geometry.sightings import find_sightings
from lgcpzoo.geometry.survey import Survey
from lgcpzoo.geometry.tiling import Floats, Ints, Tiling
from lgcpzoo.geometry.window import describe_extent
from lgcpzoo.limits import require_within

Domain = Grid | Mesh


class _Covariates(dict[str, np.ndarray]):
    def __missing__(self, name: str) -> np.ndarray:
        raise InputError(f"There is no covariate {name!r}; there are: {', '.join(self) or 'none'}.")


class Observation:
    """The nodes at which a model states its log intensity, and what is known at each.

    The log-likelihood of a log intensity eta is sum(counts * eta - weights * exp(eta)).
    A few nodes may have neither a count nor a weight. Under a continuous field the events
    also get a tiny weight, which bounds the likelihood and adds under 0.01% to the integral.

    Args:
        pattern: The points and their window.
        domain: The Grid or Mesh where fields live. It may be None for a model without a field.
        covariates: Maps each name to a Raster, a DataArray or a function of x and y.
        integration: "pixels" has a node for each piece into which cells, covariate pixels and
            the window cut each other, and one for each event. A linear Grid's cells are cut in
            four. "cells", on a Grid, has one node
            for each cell, with its count and its mean covariates (for a factor, the commonest
            level). "vertices", on a Mesh, has one for each vertex and each event.
        step: The longest side that a piece may have. The default is `window.size / 64`, or
            `window.size / 256` if a covariate is a function. On a Mesh it is twice that, but at
            most 0.4 of an edge. Where the pieces would hold over a point each, it is a quarter
            or an eighth of a cell or edge.
        survey: What was searched, if not just the whole window.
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
        weights: The searched area that each node stands for.
        covariates: Each covariate at the nodes, a survey's too; for a factor, integer codes.
        levels: The level names of each factor.
    """

    def __init__(
        self,
        pattern: PointPattern,
        domain: Domain | None = None,
        covariates: Mapping[str, Any] | None = None,
        *,
        integration: str = "pixels",
        step: float | None = None,
        survey: Survey | None = None,
        distance: str | None = None,
        transect: str | None = None,
        panels: Sequence[float] | None = None,
        size: str | None = None,
        whole_pixels: bool = False,
    ) -> None:
        instance("pattern", pattern, PointPattern)
        self.pattern = pattern
        self.window = pattern.window
        self.domain = domain
        self.survey = survey
        self.integration = one_of("integration", integration, ("pixels", "cells", "vertices"))
        if domain is not None:
            self._check_domain(domain)
        self._sources = sources = {
            name: Tabulated.of(name, covariate_tools.as_covariate(name, value, self.window))
            for name, value in covariate_tools.as_mapping(covariates).items()
        }
        self.levels = {
            n: c.levels for n, c in sources.items() if isinstance(c, Raster) and c.levels
        }
        if survey is not None:
            self._check_survey(survey)
            self.levels |= survey._columns()[1]
        elif distance is not None or transect is not None:
            raise InputError("`distance` and `transect` need a survey of lines or points.")
        if size is not None and (survey is None or size in {*sources, *survey.covariates}):
            raise InputError("`size` needs a survey, and a mark whose name no covariate has.")
        if panels is not None and (survey is None or survey.limits is None):
            raise InputError("`panels` needs a survey of lines or points.")

        layers = covariate_tools.pixel_tilings(sources.values())
        uncut = bool(whole_pixels and layers and survey is None and integration == "pixels")
        if step is None and uncut and domain is not None:
            step = min(self._window_step(), domain._resolution[1])
        step = self._default_step() if step is None else step
        self._options: dict[str, Any] = {"step": step, "distance": distance, "transect": transect}
        self._options |= {} if size is None else {"size": size}
        self._options |= {"whole_pixels": True} if uncut else {}
        pieces = self._pieces = self._cut(step, layers)
        if integration == "pixels":
            nodes = (
                layouts.on_pieces(pieces, pattern, sources)
                if survey is None
                else self._on_survey(survey, panels)
            )
            if isinstance(domain, Grid) and self._is_bilinear and not uncut:
                nodes = nodes.moment_matched(domain)
            self._set(nodes.rounded_up())
        elif survey is not None:
            raise InputError("A survey needs integration='pixels'.")
        elif integration == "cells" and isinstance(domain, Grid):
            self._set(layouts.on_cells(pieces, pattern, sources, domain))
        elif integration == "vertices" and isinstance(domain, Mesh):
            self._set(layouts.on_vertices(pieces, pattern, sources, domain))
        else:
            raise InputError(
                "integration='cells' needs a Grid as the domain, and 'vertices' a Mesh."
            )
        for source in sources.values():
            if isinstance(source, Tabulated):
                source.recording = False

    def _on_survey(self, survey: Survey, panels: Sequence[float] | None) -> layouts.Nodes:
        pattern, options, edges = self.pattern, self._options, None
        seen = find_sightings(survey, pattern, options["distance"], options["transect"])
        if survey.limits is not None:
            edges = options["panels"] = (
                panels_for(seen.distance, survey.limits)
                if panels is None
                else checked_panels(panels)
            )
        coverage = Coverage(survey, self._pieces, edges)
        nodes = layouts.on_survey(self._pieces, pattern, self._sources, coverage, seen)
        if name := options.get("size"):
            sizes = group_sizes(pattern, name)[seen.point]
            nodes.values[name] = np.pad(
                sizes, (len(nodes.xy) - len(sizes), 0), constant_values=np.nan
            )
        return nodes

    @property
    def _is_bilinear(self) -> bool:
        """Whether the nodes read a field between the centres of a Grid."""
        linear = isinstance(self.domain, Grid) and self.domain.interpolation == "linear"
        return linear and self.integration == "pixels"

    def _arguments(self) -> dict[str, Any]:
        """Arguments that make this observation again, with no default left open."""
        return {
            "pattern": self.pattern,
            "domain": self.domain,
            "covariates": self._sources,
            "integration": self.integration,
            "survey": self.survey,
            **self._options,
        }

    def _remade(self, **changes: Any) -> "Observation":
        """The observation that some other arguments give."""
        return Observation(**self._arguments() | changes)

    def _check_domain(self, domain: Domain) -> None:
        instance("domain", domain, Grid, Mesh)
        require_same("the domain", domain.window.crs, self.window)
        if not domain._covers(self.window):
            raise InputError(
                f"The domain spans {describe_extent(domain.window.bounds)} and does not cover the "
                f"pattern's window, {describe_extent(self.window.bounds)}. Build it from "
                "pattern.window."
            )

    def _check_survey(self, survey: Survey) -> None:
        instance("survey", survey, Survey)
        require_same("the survey", survey.crs, self.window)
        if both := set(survey.covariates) & set(self._sources):
            raise InputError(
                f"{both.pop()!r} is both a covariate and one of the survey's; rename one."
            )

    def _window_step(self) -> float:
        exact = all(isinstance(source, Raster) for source in self._sources.values())
        return self.window.size / (64 if exact else 256)

    def _default_step(self) -> float:
        step = self._window_step()
        if isinstance(self.domain, Mesh):
            step = min(2 * step, self.domain._step)
        elif not (self.domain and self._is_bilinear):
            return step
        # Many points in a piece would let a fit gain from the field's variation within it.
        cell, count = self.domain._resolution[1], len(self.pattern)
        for side in (cell / 2, cell / 4):
            if count * min(step, side) ** 2 > 1.0001 * self.window.area:
                step = min(step, side / 2)
        return step

    def _cut(self, step: float, layers: list[Tiling]) -> Quadrature:
        """Cut the window into pieces, each within one cell and one pixel of all `layers`."""
        window, domain = self.window, self.domain
        require_few_cells(window, "step", positive("step", step), by_parts=self.survey is None)
        if domain is not None:
            self._map = domain._inner
            if "whole_pixels" not in self._options:
                layers = [*layers, self._map.halved() if self._is_bilinear else self._map]
        elif layers:
            finest = min(layers, key=lambda tiling: tiling.x_edges[1] - tiling.x_edges[0])
            self._map = finest.fitted_to(window.bounds)
        else:
            self._map = Tiling.squares(window.bounds, window.size / 64)
        if self.survey is not None:
            # Effort is uneven within a piece, so no piece may straddle two blocks or map cells.
            layers += [
                self._map,
                Tiling.blocks(window),
                *covariate_tools.pixel_tilings([self.survey._shapes]),
            ]
        tiling = Tiling.overlay(layers, window.bounds).refined(step)
        tiling = tiling.without_gaps(window.geometry) if self.survey is None else tiling
        require_within(
            "nodes",
            tiling.size + len(self.pattern),
            "The points, and the pieces into which cells and pixels cut the window, make",
            "Resample the covariates to one coarser grid",
        )
        return Quadrature.over(window, tiling)

    def _set(self, nodes: layouts.Nodes) -> None:
        self._nodes = nodes
        self.x, self.y = nodes.xy.T.copy()
        self._areas, self.weights = nodes.whole.sum(axis=0), nodes.searched.sum(axis=0)
        self.counts = np.bincount(nodes.events, minlength=len(nodes.xy)).astype(float)
        on_mesh = isinstance(self.domain, Mesh) and self.integration == "pixels"
        self._guards = nodes.guards() if self._is_bilinear or on_mesh else np.zeros(len(nodes.xy))
        self.covariates: Mapping[str, np.ndarray] = _Covariates(
            {n: v.astype(np.int32) if n in self.levels else v for n, v in nodes.values.items()}
        )

    @property
    def _plots(self) -> dict[str, "Observation"]:
        """The plots that `Replicates` are made of; none for a single one."""
        return {}

    @property
    def distance(self) -> Floats:
        """Each node's distance from its transect."""
        if self._nodes.distance is None:
            raise InputError("Distances need an observation with a Survey of lines or points.")
        return self._nodes.distance

    @property
    def _guarded_weights(self) -> Floats:
        """The weights that the likelihood takes."""
        return self.weights + self._guards

    def _events_and_hosts(self) -> tuple[Ints, Ints]:
        """The node of each event, and the node that integrates over the place of each."""
        nodes = self._nodes
        return nodes.events, nodes.events if self.integration == "cells" else nodes.hosts()

    def _areas_in(self, region: shapely.Geometry) -> Floats:
        """The area that each node stands for in a region of the window."""
        pieces = self._nodes.pieces
        return pieces.areas_in(region) / pieces.areas @ self._nodes.whole

    def _weights_in(self, region: shapely.Geometry, *, once: bool = False) -> Floats:
        """The searched area that each node stands for there; with `once`, repeats left out."""
        coverage, first = self._nodes.coverage, len(self._nodes.pieces)
        if coverage is None:
            return self._areas_in(region)
        effort = coverage.effort_in(region, once=once)
        return np.pad(effort, (first, len(self) - first - len(effort)))

    def _extended(
        self,
        like: np.ndarray,
        overrides: Mapping[str, Any],
        distance: Any = 0.0,
        xy: Floats | None = None,
    ) -> "Observation":
        """This observation with further nodes of no weight, at which to predict.

        They are copies of the nodes `like`, optionally moved to `xy`, with covariates overridden.
        """
        nodes, count = self._nodes, len(like)
        values = {name: own[like] for name, own in nodes.values.items()}
        if xy is not None:
            unset = {n: source for n, source in self._sources.items() if n not in overrides}
            values |= {n: covariate_tools.evaluate(n, source, xy) for n, source in unset.items()}
        for name, value in overrides.items():
            one_of("A covariate to set", name, values)
            values[name] = covariate_tools.given_values(name, value, count, self.levels.get(name))
        extended = copy.copy(self)
        extended._set(nodes.with_more(nodes.xy[like] if xy is None else xy, values, distance))
        return extended

    def _with_values(self, name: str, values: Floats) -> "Observation":
        """The same nodes, with other values of one covariate."""
        changed = copy.copy(self)
        changed._set(dataclasses.replace(self._nodes, values=self._nodes.values | {name: values}))
        return changed

    def _of_points(self, rows: np.ndarray) -> "Observation":
        """The same nodes, with only some of the points as events."""
        part = copy.copy(self)
        part.pattern = self.pattern[rows]
        part._set(dataclasses.replace(self._nodes, events=self._nodes.events[rows]))
        return part

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return (
            f"Observation({len(self.pattern)} points, {len(self)} nodes, "
            f"covariates: {', '.join(self.covariates) or 'none'})"
        )
