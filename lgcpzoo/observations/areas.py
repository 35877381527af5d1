"""Polygons in which points were counted, with a quadrature of each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import shapely
from scipy import sparse

from lgcpzoo.arrays import Floats
from lgcpzoo.errors import instance
from lgcpzoo.geometry.bilinear import reading_shifts
from lgcpzoo.geometry.covariates import TabulatedFunction, evaluate, pixel_tilings
from lgcpzoo.geometry.domain import Domain, domain_cells
from lgcpzoo.geometry.grid import Grid
from lgcpzoo.geometry.mesh import Mesh
from lgcpzoo.geometry.nodes import Nodes
from lgcpzoo.geometry.pattern import unchecked_pattern
from lgcpzoo.geometry.regions import Regions
from lgcpzoo.jax_types import Scalar
from lgcpzoo.linalg.sparsity import add_at
from lgcpzoo.observations.layout import Layout, Pools, reads_bilinearly
from lgcpzoo.observations.observation import Covariates, Observation
from lgcpzoo.observations.population import Population
from lgcpzoo.observations.rows import RowCovariates, RowLayout, Rows, as_counts, refuse_rows

# These travel among the covariates, so that further nodes get them too.
_POLYGON, _DENSITY = "(polygon)", "(population)"


@dataclass(frozen=True, eq=False)
class _AreaLayout(RowLayout):
    """The layout of `Areas`. `shapes` has the part of a polygon that each node stands for."""

    shapes: np.ndarray
    polygons: int

    @property
    def pools(self) -> Pools:
        return Pools(self.nodes.values[_POLYGON].astype(np.int32), self.polygons)

    def areas_in(self, region: shapely.Geometry) -> Floats:
        shapely.prepare(region)
        areas = self.areas[: len(self.shapes)] * shapely.intersects(region, self.shapes)
        partial = (areas > 0) & ~shapely.covers(region, self.shapes)
        areas[partial] = shapely.area(shapely.intersection(self.shapes[partial], region))
        return np.pad(areas, (0, len(self.areas) - len(areas)))


class Areas(Observation):
    """Polygons, such as districts, with nodes that integrate over each.

    `lz.observe(name, areas, log_risk)` makes each polygon's count Poisson, with the integral of the
    risk times the population as its mean. The fit then has a log-likelihood for each polygon, and
    maps that are finer than they are.

    Args:
        polygons: A sequence of Shapely polygons, or a GeoDataFrame. They must not overlap.
        domain: The Grid or Mesh where fields live. It may be None for a model without a field.
        covariates: A table, or a mapping of each name to a value for each polygon, a Raster, a
            DataArray or a function of x and y. Labels make a factor.
        counts: The number of points in each polygon.
        population: The number at risk in each polygon, a Raster of the number in each pixel, or a
            function that gives the number for each unit of area. The default is 1 for each unit of
            area, so that the risk is the intensity.
        density: A Raster or a function, to which the polygons' populations are proportional
            within each. Without it they are spread evenly.
        step: The longest side of a piece of the quadrature; see `Observation`.

    Attributes:
        x, y, weights, covariates, levels: As for `Observation`.
        polygon: The number of each node's polygon.
        density: The population for each unit of area, at each node.
        population: That of each polygon.
        observed: The count in each polygon, or None.
    """

    def __init__(
        self,
        polygons: Any,
        domain: Domain | None = None,
        covariates: Any = None,
        *,
        counts: Any = None,
        population: Any = None,
        density: Any = None,
        step: float | None = None,
    ) -> None:
        if domain is not None:
            instance("domain", domain, Grid, Mesh)
        self._regions = regions = Regions.of(
            polygons, None if domain is None else domain.window.crs
        )
        self.window = window = regions.window
        self.domain, self.survey, self.integration = domain, None, "pixels"
        self.pattern = unchecked_pattern(np.zeros((0, 2)), window)
        if domain is not None:
            self._check_domain(domain)
        self.observed = None if counts is None else as_counts("The count", counts, len(regions))
        self._given = given = RowCovariates.of(covariates, len(regions), window)
        self._people = people = Population.of(regions, population, density)
        self.levels, self._sources = given.levels, dict(given.sources)
        self._sources |= {} if people.spread is None else {_DENSITY: people.spread}

        step = self._default_step() if step is None else step
        cells, pieces = self._cut(step, pixel_tilings(self._sources.values()), uncut=False)
        parts = regions.cut(pieces)
        areas, scaling = shapely.area(parts.shapes), people.scaling(parts)

        def density_in(polygon: np.ndarray, xy: Floats) -> Floats:
            return scaling[0, polygon] * people.unscaled(xy) + scaling[1, polygon]

        def looked_up(column: np.ndarray) -> Callable[[Floats, Floats], Floats]:
            return lambda x, y: column[regions.locate(x, y)]

        columns = given.values | {_POLYGON: np.arange(len(regions), dtype=float)}
        values = {name: evaluate(name, at, parts.xy, areas) for name, at in given.sources.items()}
        values |= {name: column[parts.polygon] for name, column in columns.items()}
        values[_DENSITY] = density_in(parts.polygon, parts.xy)
        self._sources |= {name: looked_up(column) for name, column in columns.items()}
        self._sources[_DENSITY] = lambda x, y: density_in(regions.locate(x, y), np.c_[x, y])
        if isinstance(people.spread, TabulatedFunction):
            people.spread.recording = False

        where = parts.piece, np.arange(len(areas))
        whole = sparse.csr_array((areas, where), (len(pieces), len(areas)))
        shifts = None
        if domain is not None and reads_bilinearly(domain, self.integration):
            shifts = reading_shifts(domain_cells(domain), pieces.tiling, pieces.tiles)[parts.piece]
        nodes = Nodes(pieces, parts.xy, values, np.arange(0), whole, whole, shifts=shifts)
        common = nodes.rounded_up(), pieces, cells, domain, self.integration, self._sources
        self._lay_out(_AreaLayout(*common, {"step": step}, parts.shapes, len(regions)))

    def _set(self, layout: Layout) -> None:
        super()._set(layout)
        values = dict(self.covariates)
        self.polygon, self.density = values.pop(_POLYGON).astype(np.int32), values.pop(_DENSITY)
        self.covariates = Covariates(values)
        at_risk = self.weights * self.density
        self.population = np.bincount(self.polygon, at_risk, len(self._regions))
        if self.observed is not None:
            empty = self.population == 0
            remedy = "Correct the population, or merge such a polygon with a neighbour."
            fault = "is above zero where there is no population,"
            refuse_rows("The count", empty & (self.observed > 0), fault, remedy)
            # Only a polygon's sum matters, and this share of it is where its points are expected.
            self.counts = at_risk * (self.observed / (self.population + empty))[self.polygon]

    def integrate(self, values: Scalar) -> jax.Array:
        """The integral over each polygon of some values at the nodes, times the population.

        With it a polygon's value can have any NumPyro distribution, which `mcmc` then fits.
        """
        terms = self.weights * self.density * jnp.asarray(values)
        return add_at(jnp.zeros(len(self._regions)), self.polygon, terms)

    def _arguments(self) -> dict[str, Any]:
        covariates = self._given.columns | self._given.sources
        data = {"polygons": self._regions, "domain": self.domain, "covariates": covariates}
        return data | {"counts": self.observed} | self._people.arguments() | self._layout.options

    def _rows(self) -> Rows:
        counts = np.zeros(len(self._regions)) if self.observed is None else self.observed
        return Rows(self._regions.centres, counts, self.window)

    def __repr__(self) -> str:
        names = ", ".join(self.covariates) or "none"
        return f"Areas({len(self._regions)} polygons, {len(self)} nodes, covariates: {names})"
