"""Polygons in which points were counted, with a quadrature of each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import shapely
from scipy import sparse

from lgcpzoo.arrays import Floats, Indices
from lgcpzoo.data.changing import Changing, by_period
from lgcpzoo.data.covariates import (
    Covariate,
    TabulatedFunction,
    as_covariate,
    evaluate,
    pixel_tilings,
)
from lgcpzoo.data.pattern import unchecked_pattern
from lgcpzoo.data.polygon_maps import as_polygon_map
from lgcpzoo.data.prepared import prepared
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.zones import Zones
from lgcpzoo.domains.domain import Domain, as_domain
from lgcpzoo.domains.integration.nodes import Nodes
from lgcpzoo.domains.integration.regions import Parts, Regions
from lgcpzoo.domains.observations.cases import DENSITY, require_not_negative
from lgcpzoo.domains.observations.districts import Districts
from lgcpzoo.domains.observations.layout import Covariates, Layout, Pools
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.rows import (
    RowCovariates,
    RowLayout,
    Rows,
    as_numbers,
    refuse_rows,
)
from lgcpzoo.domains.observations.stacking import Part, PeriodLayout, require_few_nodes
from lgcpzoo.domains.observations.tallies import count_bounds, settled, written
from lgcpzoo.domains.observations.timed_covariates import (
    TimedCovariates,
    for_all_periods,
    gathered,
    in_period,
    naming_period,
)
from lgcpzoo.domains.spacetime import SpaceTime
from lgcpzoo.errors import DataWarning, InputError, warn
from lgcpzoo.jax_types import Scalar
from lgcpzoo.linalg.sparsity import add_at


@dataclass(frozen=True, eq=False)
class Population:
    """A user's `population` and `density`, as `Areas` takes them.

    Attributes:
        totals: The number in each polygon; None if `spread` gives the numbers, or there is one
            for each unit of area.
        spread: Where they are within the polygons; None if they are spread evenly.
    """

    regions: Regions
    totals: Floats | None
    spread: Covariate | None

    @classmethod
    def of(cls, regions: Regions, population: Any, density: Any) -> "Population":
        """Check the two arguments."""
        totals = None
        is_map = callable(population) or np.ndim(population) > 1
        if density is not None and (population is None or is_map):
            raise InputError("`density` needs a `population` with one number for each polygon.")
        if is_map:
            totals, density = regions.people(population)
        elif population is not None:
            totals = as_numbers("The population", population, len(regions))
            refuse_rows("The population", totals < 0, "is negative", "Correct them.")
        if density is not None:
            density = as_covariate("population", density, regions.window, counts=True)
            density = TabulatedFunction.of("population", density)
        return cls(regions, totals, density)

    def arguments(self) -> dict[str, Any]:
        """The checked values of the two arguments."""
        if self.totals is None:
            return {"population": self.spread, "density": None}
        return {"population": self.totals, "density": self.spread}

    @cached_property
    def source(self) -> Covariate | None:
        """The map that `unscaled` reads, which is a density if it is of polygons."""
        if isinstance(self.spread, Zones) and self.totals is None:
            return self.spread.spread_over(self.regions.window)
        return self.spread

    def unscaled(self, xy: Floats) -> Floats:
        """The density that `spread` gives. Nobody lives on a raster's missing pixels."""
        if self.source is None:
            return np.ones(len(xy))
        if isinstance(self.source, Raster):
            density = np.nan_to_num(self.source(*xy.T)) / np.prod(self.source.pixel)
        else:
            density = evaluate("population", self.source, xy)
        require_not_negative(density, xy)
        return density

    def scaling(self, parts: Parts) -> Floats:
        """The factor and the addend that turn `unscaled` into the density, for each polygon."""
        count, areas = len(self.regions), shapely.area(parts.shapes)
        if self.totals is None:
            return np.array([np.ones(count), np.zeros(count)])
        sums = np.bincount(parts.polygon, areas * self.unscaled(parts.xy), count)
        if (unplaced := (sums == 0) & (self.totals > 0)).any():
            warn(
                f"The density is zero all over {unplaced.sum()} polygons that have a population "
                f"(first: row {np.argmax(unplaced)}). Theirs was spread evenly.",
                DataWarning,
            )
        factors = np.divide(self.totals, sums, out=np.zeros(count), where=sums > 0)
        even = unplaced * self.totals / np.bincount(parts.polygon, areas, count)
        return np.array([factors, even])


# It travels among the covariates, so that further nodes get it too.
_POLYGON = "(polygon)"


@dataclass(frozen=True, eq=False)
class _AreaLayout(RowLayout):
    """The layout of `Areas`. `shapes` has the part of a polygon that each node stands for."""

    shapes: np.ndarray
    polygons: int

    @property
    def pools(self) -> Pools:
        return Pools(self.nodes.values[_POLYGON].astype(np.int32), self.polygons)

    def areas_in(self, region: shapely.Geometry) -> Floats:
        region = prepared(region)
        areas = self.areas[: len(self.shapes)] * shapely.intersects(region, self.shapes)
        partial = (areas > 0) & ~shapely.covers(region, self.shapes)
        areas[partial] = shapely.area(shapely.intersection(self.shapes[partial], region))
        return np.pad(areas, (0, len(self.areas) - len(areas)))


class Areas(Observation):
    """Polygons, such as districts, with nodes that integrate over each.

    `lz.observe(name, areas, log_risk)` makes each polygon's count Poisson, with the integral of the
    risk times the population as its mean. The fit then has a log-likelihood for each polygon, and
    maps that are finer than they are.

    A Series, a DataFrame, a DataArray or a mapping is matched to the polygons by its labels, which
    are those of their index or of a column of identifiers. A bare sequence is in their order.

    Args:
        polygons: A GeoDataFrame, or a sequence or mapping of polygons. They must not overlap.
        domain: The Grid, Mesh or SpaceTime where fields live; or None for a model without a field.
            On a SpaceTime the counts are a table by polygon and period, wide or long, as the
            population or a covariate may be. The rows are all polygons in one period, and so on.
        covariates: A table, or a mapping of each name to a value for each polygon, or to any map
            that `Observation` takes. Labels make a factor.
        counts: The number of points in each polygon. One that is suppressed is a range, such as
            "<5", "1-4" or ">=10", and one that is unknown is NaN or "missing".
        population: The number at risk in each polygon, a Raster of the number in each pixel, a
            GeoDataFrame of the number in other polygons, or a function that gives the number for
            each unit of area. The default is 1 for each unit of area, so that the risk is the
            intensity.
        density: A map, to which the polygons' populations are proportional within each. Without it
            they are spread evenly.
        step: The longest side of a piece of the quadrature; see `Observation`.

    Attributes:
        x, y, weights, covariates, levels: As for `Observation`.
        polygon: The number of each node's polygon.
        density: The population for each unit of area, at each node.
        population: That of each row, times the length of any period.
        observed: The count in each row, with NaN where it is not exact; or None.
    """

    _bounds: Floats | None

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
        districts = Districts.of(polygons, domain)
        domain, time = districts.with_periods(domain, counts), as_domain(domain).time or ""
        space, covariates = as_domain(domain).space, districts.covariates(covariates, time)
        if not districts.is_read:
            read = partial(districts.read, periods=as_domain(domain).periods, time=time)
            counts, population = read("counts", counts), read("population", population)
            counts, density = settled(counts), as_polygon_map("density", density)
            covariates = {name: read(name, value) for name, value in covariates.items()}
        self._districts = replace(districts, columns={}, is_read=True)
        self._regions = regions = districts.regions
        self.window = window = regions.window
        self.domain, self.survey, self.integration = domain, None, "pixels"
        self.pattern = unchecked_pattern(np.zeros((0, 2)), window)
        if isinstance(domain, SpaceTime):
            self._over_periods(domain, covariates, counts, population, density, step)
            return
        self._checked_space(domain)
        self._labels = districts.labels
        self._bounds = bounds = None if counts is None else count_bounds(counts, len(regions))
        given = RowCovariates.of(covariates, len(regions), window)
        people = Population.of(regions, population, density)
        self._given: dict[str, Any] = {"covariates": given.columns | given.sources}
        self._given["counts"] = None if bounds is None else written(bounds)
        self._given |= people.arguments()
        self.levels, self._sources = given.levels, dict(given.sources)
        self._sources |= {} if people.source is None else {DENSITY: people.source}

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
        values[DENSITY] = density_in(parts.polygon, parts.xy)
        self._sources |= {name: looked_up(column) for name, column in columns.items()}
        self._sources[DENSITY] = lambda x, y: density_in(regions.locate(x, y), np.c_[x, y])
        if isinstance(people.spread, TabulatedFunction):
            people.spread.recording = False

        where = parts.piece, np.arange(len(areas))
        whole = sparse.csr_array((areas, where), (len(pieces), len(areas)))
        shifts = None if space is None else space.reading_shifts(pieces, False, False)
        shifts = None if shifts is None else shifts[parts.piece]
        nodes = Nodes(pieces, parts.xy, values, np.arange(0), whole, whole, shifts=shifts)
        common = nodes.rounded_up(), pieces, cells, space, self.integration, self._sources
        self._lay_out(_AreaLayout(*common, {"step": step}, parts.shapes, len(regions)))

    def _over_periods(
        self,
        domain: SpaceTime,
        covariates: Any,
        counts: Any,
        population: Any,
        density: Any,
        step: Any,
    ) -> None:
        periods, regions = domain.periods, self._regions
        shape = len(regions), len(periods)
        if not (counts is None or isinstance(counts, Changing) or np.shape(counts) == shape):
            raise InputError(
                f"The counts need a row for each of the {shape[0]} polygons and a column for each "
                f"of the {shape[1]} periods, and not the shape {np.shape(counts)}."
            )
        timed = TimedCovariates.of(covariates, periods, domain.time, len(regions))
        data = {"counts": counts, "population": population, "density": density}
        for name, value in data.items():
            data[name] = by_period(f"The {name}", value, periods, domain.time, shape[0]) or value
        parts: list[Part] = []
        with for_all_periods():
            timed.share_borders(self.window, data["population"], data["density"])
            for number in range(len(periods)):
                now = {name: in_period(value, number) for name, value in data.items()}
                with naming_period(periods, number):
                    spatial = timed.spatial(number)
                    areas = Areas(self._districts, domain.space, spatial, **now, step=step)
                parts.append(Part(areas, areas._layout, np.arange(0)))
                require_few_nodes(parts[0], len(periods))
        layout = PeriodLayout.of(parts, timed, parts[0].layout.options)
        checked = [part.obs._given for part in parts]
        self._given = {"covariates": timed.gathered([given["covariates"] for given in checked])}
        for name in ("population", "density"):
            self._given[name] = gathered(data[name], [given[name] for given in checked])
        self._given["counts"] = self._bounds = None
        if counts is not None:
            table = np.stack([part.obs._bounds for part in parts], axis=1)
            self._given["counts"], self._bounds = (
                written(table.swapaxes(1, 2)),
                table.reshape(2, -1),
            )
        self._sources, self.levels = layout.sources, layout.levels
        self._lay_out(layout)

    def _set(self, layout: Layout) -> None:
        super()._set(layout)
        values = dict(self.covariates)
        self.polygon, self.density = values.pop(_POLYGON).astype(np.int32), values.pop(DENSITY)
        self.covariates = Covariates(values, self.levels)
        at_risk = self.weights * self.density
        assert layout.pools is not None
        self._pools = rows, count = layout.pools
        self.population = np.bincount(rows, at_risk, count)
        self.observed = None
        if self._bounds is not None:
            (least, most), empty = self._bounds, self.population == 0
            self.observed = np.where(least == most, least, np.nan)
            remedy = "Correct the population, or merge such a polygon with a neighbour."
            fault = "is above zero where there is no population,"
            refuse_rows("The count", empty & (least > 0), fault, remedy)
            # Only a polygon's sum matters, and this share of it is where its points are expected.
            self.counts = at_risk * (least / (self.population + empty))[rows]

    @property
    def node_rows(self) -> Indices:
        """The row of each node: its polygon, counted on through the periods."""
        return (self.polygon + len(self._regions) * self._layout.node_periods).astype(np.int32)

    def integrate(self, values: Scalar) -> jax.Array:
        """The integral over each polygon of some values at the nodes, times the population.

        With it a polygon's value can have any NumPyro distribution, which `mcmc` then fits.
        """
        terms = self.weights * self.density * jnp.asarray(values)
        return add_at(jnp.zeros(self._pools.size), self._pools.of_node, terms)

    def _arguments(self) -> dict[str, Any]:
        return (
            {"polygons": self._districts, "domain": self.domain}
            | self._given
            | self._layout.options
        )

    def _rows(self) -> Rows:
        period, polygon = np.divmod(np.arange(self._pools.size), len(self._regions))
        counts = np.zeros(len(polygon)) if self.observed is None else self.observed
        periods = len(self._layout.periods or ())
        return Rows(
            self._regions.centres[polygon], counts, self.window, period, periods, self._bounds
        )

    def __repr__(self) -> str:
        names = ", ".join(self.covariates) or "none"
        return f"Areas({len(self._regions)} polygons, {len(self)} nodes, covariates: {names})"


def bounds_of(areas: Areas) -> Floats:
    """The least and the greatest that the count in each row may be."""
    if areas._bounds is None:
        raise InputError("These Areas have no counts. Give them some: lz.Areas(..., counts=).")
    return areas._bounds
