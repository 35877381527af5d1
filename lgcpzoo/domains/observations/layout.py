"""How an observation's nodes lie over its window. Users never see this, and the package does."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import shapely
from scipy import sparse

from lgcpzoo.arrays import Floats, Indices, Ints
from lgcpzoo.data.covariates import evaluate
from lgcpzoo.data.periods import PERIOD, Periods
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.domain import Domain
from lgcpzoo.domains.grids.bilinear import interpolation
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.integration.nodes import Nodes
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.domains.meshes.mesh import Mesh, barycentric
from lgcpzoo.domains.projections.projection import Projection

Options = dict[str, Any]


class Pools(NamedTuple):
    """Sets of nodes that are observed only in sum: the number of each node's, and how many."""

    of_node: Indices
    size: int


@dataclass(frozen=True, eq=False)
class Layout:
    """The nodes of one observation, and all that follows from where they are.

    Attributes:
        pieces: The pieces into which cells and pixels cut the window. Under
            `integration="cells"` they are finer than those of `nodes`.
        map: The cells of the observation's maps.
        sources: The covariates as rasters or functions, which can be read at other places.
        options: The observation's other arguments, with their defaults resolved.
        domain: The Grid or Mesh. Of a SpaceTime, it is the spatial part.
        periods: Those of a SpaceTime. The covariate `period` then has each node's.
    """

    nodes: Nodes
    pieces: Quadrature
    map: Tiling
    domain: Domain | None
    integration: str
    sources: dict[str, Any]
    options: Options
    periods: Periods | None = field(default=None, kw_only=True)

    @property
    def has_pattern(self) -> bool:
        """Whether the data are a point pattern, and not values in rows."""
        return True

    @property
    def node_periods(self) -> Ints:
        """The period of each node; 0 for all if there are no periods."""
        if self.periods is None:
            return np.zeros(len(self.nodes.xy), int)
        return self.nodes.values[PERIOD].astype(int)

    def split_by_period(self, sums: Any) -> sparse.csr_array:
        """Each period's part of some sums (sums by nodes), in one period's rows after another's."""
        sums, count = sparse.coo_array(sums), len(self.periods or [0])
        rows = sums.row + sums.shape[0] * self.node_periods[sums.col]
        return sparse.csr_array(
            (sums.data, (rows, sums.col)), (count * sums.shape[0], sums.shape[1])
        )

    def read(self, name: str, xy: Floats, like: Ints) -> Floats:
        """One of `sources` at other places, each in the period of one of the nodes."""
        return evaluate(name, self.sources[name], xy)

    @property
    def is_bilinear(self) -> bool:
        """Whether the nodes read a field between the centres of a Grid."""
        return reads_bilinearly(self.domain, self.integration)

    @property
    def pools(self) -> Pools | None:
        """The sets of nodes that the data couple; None if each node stands alone."""
        return None

    @cached_property
    def areas(self) -> Floats:
        """The area of the window that each node stands for, whether or not it was searched."""
        return self.nodes.whole.sum(axis=0)

    @cached_property
    def guards(self) -> Floats:
        """The tiny weights that bound the likelihood of a continuous field; see `Nodes.guards`."""
        on_mesh = isinstance(self.domain, Mesh) and self.integration == "pixels"
        return self.nodes.guards() if self.is_bilinear or on_mesh else np.zeros(len(self.nodes.xy))

    def events_and_hosts(self) -> tuple[Ints, Ints]:
        """The node of each event, and the node that integrates over the place of each."""
        events = self.nodes.events
        return events, events if self.integration == "cells" else self.nodes.hosts()

    def node_tiles(self) -> Ints:
        """The tile of the map in which each node lies, on a Grid."""
        nodes = self.nodes
        xy = nodes.xy if self.is_bilinear else nodes.field_xy
        tiles, first = self.map.locate(xy), len(nodes.pieces)
        # A node on the window's boundary belongs to the cell on the inner side.
        tiles[first:] = tiles[nodes.pieces.locate(xy[first:])]
        return tiles

    def projection(self) -> Projection:
        """The map from a field's values on the domain to its values at the nodes."""
        # New views, since JAX remembers by identity the precision in which it once took an array.
        return jax.tree.map(np.ndarray.view, self._projection)

    @cached_property
    def _projection(self) -> Projection:
        if self.is_bilinear:
            cells, weights = interpolation(self.map, self.nodes.field_xy)
            return Projection(cells.astype(np.int32), weights)
        if isinstance(self.domain, Mesh):
            vertices, weights = barycentric(self.domain, self.nodes.field_xy)
            return Projection(vertices.T.astype(np.int32, order="C"), weights.T.copy())
        return Projection.picking(self.node_tiles(), self.map.size)

    def cell_means(self, cells: Tiling, *, searched: bool = False) -> tuple[Ints, sparse.csr_array]:
        """The cells that meet the window, and the matrix (cells by nodes) that averages over each.

        With `searched`, a value counts as often as its place was searched. With periods the matrix
        has a row for each cell in each, one period after another.
        """
        tiles, areas, shares = self.nodes.pieces.shares(cells)
        integrals = shares @ (self.nodes.searched if searched else self.nodes.whole)
        if self.periods is not None:
            integrals = self.split_by_period(integrals)
            areas = np.outer(self.periods.lengths, areas).ravel()
        return tiles, sparse.csr_array(sparse.diags_array(1 / areas) @ integrals)

    def areas_in(self, region: shapely.Geometry) -> Floats:
        """The area that each node stands for in a region of the window."""
        pieces = self.nodes.pieces
        return pieces.areas_in(region) / pieces.areas @ self.nodes.whole

    def weights_in(self, region: shapely.Geometry, *, once: bool = False) -> Floats:
        """The searched area that each node stands for in a region; with `once`, without repeats."""
        coverage, first = self.nodes.coverage, len(self.nodes.pieces)
        if coverage is None:
            return self.areas_in(region)
        effort = coverage.effort_in(region, once=once)
        return np.pad(effort, (first, len(self.nodes.xy) - first - len(effort)))


def reads_bilinearly(domain: Domain | None, integration: str) -> bool:
    """Whether nodes that are laid out so read a field between the centres of a Grid."""
    return isinstance(domain, Grid) and domain.interpolation == "linear" and integration == "pixels"
