"""A pattern's events and the quadrature of its window, as one set of nodes."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from lgcpzoo.errors import InputError, instance, one_of, positive
from lgcpzoo.geometry import covariates as covariate_tools
from lgcpzoo.geometry.crs import require_same
from lgcpzoo.geometry.grid import Grid, require_few_cells
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.quadrature import Quadrature
from lgcpzoo.geometry.raster import Raster
from lgcpzoo.geometry.tiling import Floats, Ints, Tiling
from lgcpzoo.geometry.window import describe_extent


class _Covariates(dict[str, np.ndarray]):
    def __missing__(self, name: str) -> np.ndarray:
        raise InputError(f"There is no covariate {name!r}; there are: {', '.join(self) or 'none'}.")


class Observation:
    """The nodes at which a model states its log intensity, and what is known at each.

    The log-likelihood of a log intensity eta is sum(counts * eta - weights * exp(eta)).

    Args:
        pattern: The points and their window.
        domain: Where fields live. It may be None for a model without a field.
        covariates: Maps each name to a Raster, a DataArray or a function of x and y.
        integration: "pixels" has a node for each piece into which cells, covariate pixels and
            the window cut each other, and one for each event. "cells" has one node for each
            cell, with its count and its mean covariates (for a factor, the commonest level).
        step: The longest side that a piece may have. The default is `window.size / 64`, or
            `window.size / 256` if a covariate is a function.

    Attributes:
        x, y: The nodes' coordinates.
        counts: The number of events at each node.
        weights: The area that each node stands for.
        covariates: Each covariate at the nodes; for a factor, integer codes.
        levels: The level names of each factor.
    """

    def __init__(
        self,
        pattern: PointPattern,
        domain: Grid | None = None,
        covariates: Mapping[str, Any] | None = None,
        *,
        integration: str = "pixels",
        step: float | None = None,
    ) -> None:
        instance("pattern", pattern, PointPattern)
        self.pattern, self.window, self.domain = pattern, pattern.window, domain
        self.integration = one_of("integration", integration, ("pixels", "cells"))
        if domain is not None:
            self._check_domain(domain)
        self._sources = {
            name: covariate_tools.as_covariate(name, value, self.window)
            for name, value in covariate_tools.as_mapping(covariates).items()
        }
        rasters = {n: c for n, c in self._sources.items() if isinstance(c, Raster)}
        self.levels = {name: raster.levels for name, raster in rasters.items() if raster.levels}

        if step is None:
            step = self.window.size / (64 if len(rasters) == len(self._sources) else 256)
        require_few_cells(self.window, "step", positive("step", step))
        pixels = covariate_tools.pixel_tilings(self._sources)
        self._map = self._map_tiling(pixels)
        layers = pixels if domain is None else [*pixels, domain._inner]
        tiling = Tiling.overlay(layers, self.window.bounds).refined(step)
        pieces = Quadrature.over(self.window, tiling)
        if integration == "cells":
            self._use_cells(pieces)
        else:
            self._use_pieces(pieces)

    def _check_domain(self, domain: Grid) -> None:
        instance("domain", domain, Grid)
        require_same("the domain", domain.window.crs, self.window.crs)
        if not domain._covers(self.window):
            raise InputError(
                f"The domain spans {describe_extent(domain.window.bounds)} and does not cover the "
                f"pattern's window, {describe_extent(self.window.bounds)}. Build it from "
                "pattern.window."
            )

    def _map_tiling(self, pixels: list[Tiling]) -> Tiling:
        """The cells of a map: the field's, or else the finest raster's."""
        if self.domain is not None:
            return self.domain._inner
        if pixels:
            finest = min(pixels, key=lambda tiling: tiling.x_edges[1] - tiling.x_edges[0])
            return finest.fitted_to(self.window.bounds)
        return Tiling.squares(self.window.bounds, self.window.size / 64)

    def _use_pieces(self, pieces: Quadrature) -> None:
        events = len(self.pattern)
        xy = np.concatenate([pieces.xy, self.pattern.xy])
        weights = np.concatenate([pieces.areas, np.zeros(events)])
        values = self._evaluate(xy, weights)
        self._set_nodes(pieces, xy, weights, len(pieces) + np.arange(events), values)

    def _use_cells(self, pieces: Quadrature) -> None:
        if not isinstance(self.domain, Grid):
            raise InputError("integration='cells' needs a Grid as the domain.")
        cells = Quadrature.over(self.window, self.domain._inner)
        cell = cells.locate(pieces.xy)
        values = self._evaluate(pieces.xy, pieces.areas)
        for name, value in values.items():
            if name in self.levels:
                areas = np.zeros((len(cells), len(self.levels[name])))
                np.add.at(areas, (cell, value.astype(int)), pieces.areas)
                values[name] = np.round(areas / self.domain.cell**2, 7).argmax(axis=1)
            else:
                sums = np.bincount(cell, value * pieces.areas, len(cells))
                values[name] = sums / np.bincount(cell, pieces.areas, len(cells))
        self._set_nodes(cells, cells.xy, cells.areas, cells.locate(self.pattern.xy), values)

    def _evaluate(self, xy: Floats, areas: Floats | None) -> dict[str, np.ndarray]:
        return {
            name: covariate_tools.evaluate(name, source, xy, areas)
            for name, source in self._sources.items()
        }

    def _set_nodes(
        self,
        pieces: Quadrature,
        xy: Floats,
        weights: Floats,
        event_nodes: Ints,
        values: dict[str, np.ndarray],
    ) -> None:
        """The window's pieces come first among the nodes."""
        self._pieces, self._event_nodes = pieces, event_nodes
        self.x, self.y = xy.T.copy()
        self.weights = weights
        self.counts = np.bincount(event_nodes, minlength=len(xy)).astype(float)
        self.covariates: Mapping[str, np.ndarray] = _Covariates(
            {n: v.astype(np.int32) if n in self.levels else v for n, v in values.items()}
        )

    def _extended(self, xy: Floats, overrides: Mapping[str, Any]) -> "Observation":
        """This observation with further nodes of no weight, at which to predict."""
        values = {}
        for name, value in overrides.items():
            one_of("A covariate to set", name, self.covariates)
            values[name] = covariate_tools.given_values(name, value, len(xy), self.levels.get(name))
        for name, source in self._sources.items():
            if name not in values:
                values[name] = covariate_tools.evaluate(name, source, xy)
        extended = copy.copy(self)
        extended._set_nodes(
            self._pieces,
            np.concatenate([np.column_stack([self.x, self.y]), xy]),
            np.concatenate([self.weights, np.zeros(len(xy))]),
            self._event_nodes,
            {name: np.concatenate([own, values[name]]) for name, own in self.covariates.items()},
        )
        return extended

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return (
            f"Observation({len(self.pattern)} points, {len(self)} nodes, "
            f"covariates: {', '.join(self.covariates) or 'none'})"
        )
