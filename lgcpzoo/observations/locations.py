"""Places at which values were measured, as the nodes of an observation."""

from typing import Any

import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats
from lgcpzoo.errors import InputError, instance
from lgcpzoo.geometry.covariates import evaluate
from lgcpzoo.geometry.domain import Domain, domain_cells
from lgcpzoo.geometry.grid import Grid
from lgcpzoo.geometry.mesh import Mesh, barycentric
from lgcpzoo.geometry.nodes import Nodes
from lgcpzoo.geometry.pattern import PointPattern, describe_rows, unchecked_pattern
from lgcpzoo.geometry.quadrature import Quadrature
from lgcpzoo.geometry.records import as_coordinates
from lgcpzoo.geometry.tiling import Tiling
from lgcpzoo.geometry.window import Window, describe_extent
from lgcpzoo.limits import require_within
from lgcpzoo.observations.observation import Observation
from lgcpzoo.observations.rows import RowCovariates, RowLayout, Rows


def _box_around(xy: Floats) -> Window:
    margin = 0.01 * (np.ptp(xy, axis=0).max() or 1.0)
    return Window.box(*xy.min(axis=0) - margin, *xy.max(axis=0) + margin)


def _require_reached(xy: Floats, domain: Domain) -> None:
    """Refuse locations at which a field on the domain has no value."""
    if isinstance(domain, Mesh):
        barycentric(domain, xy)
        return
    cells = domain_cells(domain)
    bounds = cells.x_edges[0], cells.y_edges[0], cells.x_edges[-1], cells.y_edges[-1]
    if (outside := ~Window.box(*bounds).contains(xy)).any():
        raise InputError(
            f"{describe_rows(xy, outside, 'lie outside the grid')}, which spans "
            f"{describe_extent(bounds)}. Check the units, or use a window that holds them all."
        )


class Locations(Observation):
    """Places that were chosen, such as plots or patients' homes, with a node for each.

    A field and the covariates are read there, and the values that were measured get any NumPyro
    distribution, through `numpyro.sample(name, distribution, obs=values)`. The fit then has a
    log-likelihood for each row. The places themselves are taken as given.

    Args:
        xy: An (n, 2) array, a table with columns x and y, Shapely points, or a PointPattern. With
            a pattern, a field is read at its own points.
        domain: The Grid or Mesh where fields live. It may be None for a model without a field.
        covariates: A table, or a mapping of each name to a value for each place, a Raster, a
            DataArray or a function of x and y. Labels make a factor.

    Attributes:
        x, y, covariates, levels: As for `Observation`, with one node for each place.
    """

    def __init__(self, xy: Any, domain: Domain | None = None, covariates: Any = None) -> None:
        window = xy.window if isinstance(xy, PointPattern) else None
        if domain is not None:
            instance("domain", domain, Grid, Mesh)
            window = domain.window
        places = as_coordinates(xy.xy if isinstance(xy, PointPattern) else xy, window)
        count = len(places)
        if not count:
            raise InputError("There are no locations.")
        require_within("points", count, "There are", "Thin them at random")
        if (blank := np.asarray(~np.isfinite(places).all(axis=1))).any():
            fault = describe_rows(places, blank, "have a missing or infinite coordinate")
            raise InputError(f"{fault}. Correct them, or leave them out.")
        if domain is not None:
            _require_reached(places, domain)
        self.window = window = window or _box_around(places)
        self.domain, self.survey, self.integration = domain, None, "pixels"
        self.pattern = unchecked_pattern(places, window)
        self._columns, values, self._sources, self.levels = RowCovariates.of(
            covariates, count, window
        )
        # Each place stands for an equal share of the window, which is left in one piece.
        areas = np.full(count, window.area / count)
        for name, source in self._sources.items():
            values[name] = evaluate(name, source, places, areas)
        tile = Tiling.even(window.bounds, 1, 1)
        piece = Quadrature(window, tile, np.arange(1), np.array([window.area]), tile.centres())
        shares = sparse.csr_array(areas[None])
        nodes = Nodes(piece, places, values, np.arange(count), shares, shares)
        cells = tile if domain is None else domain_cells(domain)
        self._lay_out(RowLayout(nodes, piece, cells, domain, "pixels", self._sources, {}))

    def _arguments(self) -> dict[str, Any]:
        xy = self.pattern.xy if self.domain else self.pattern
        return {"xy": xy, "domain": self.domain, "covariates": self._columns | self._sources}

    def _rows(self) -> Rows:
        return Rows(self.pattern.xy, np.zeros(len(self)), self.window)

    def __repr__(self) -> str:
        return f"Locations({len(self)} places, covariates: {', '.join(self.covariates) or 'none'})"
