"""How an observation's nodes lie over its window. Users never see this, and the package does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from lgcpzoo.arrays import Bools, Floats, Indices, Ints
from lgcpzoo.data.covariates import evaluate
from lgcpzoo.data.periods import PERIOD, Periods
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.domain import Space
from lgcpzoo.domains.integration.nodes import Nodes
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.errors import InputError, one_of


class _Codes(np.ndarray):
    """A factor's integer codes, which may be compared with the names of its levels too.

    Plain integers would differ from any name, and leave a term out of the model without a word.
    """

    name: str
    levels: Sequence[str]

    def __array_finalize__(self, source: Any) -> None:
        self.name, self.levels = getattr(source, "name", ""), getattr(source, "levels", ())

    def _coded(self, value: Any) -> Any:
        """The codes of one or more levels' names. Anything else stays as it is."""
        if isinstance(value, _Codes):
            return np.asarray(value)
        is_plain = isinstance(value, str | list | tuple | np.ndarray)
        if not is_plain or np.asarray(value).dtype.kind != "U":
            return value
        names = (one_of(f"A level of {self.name!r}", str(v), self.levels) for v in np.ravel(value))
        return np.reshape([self.levels.index(name) for name in names], np.shape(value))

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(self._coded, options["out"]))
        return getattr(ufunc, method)(*map(self._coded, inputs), **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function is np.isin:
            return np.isin(*map(self._coded, args), **options)
        return super().__array_function__(function, types, args, options)


class Covariates(dict[str, np.ndarray]):
    """The covariates at the nodes, with a clear error for a name that is not among them."""

    def __init__(self, values: Mapping[str, np.ndarray], levels: Mapping[str, Any]) -> None:
        super().__init__(values)
        self._levels = levels

    def __getitem__(self, name: str) -> np.ndarray:
        values = super().__getitem__(name)
        if name not in self._levels:
            return values
        codes = values.view(_Codes)
        codes.name, codes.levels = name, tuple(self._levels[name])
        return codes

    def __missing__(self, name: str) -> np.ndarray:
        raise InputError(f"There is no covariate {name!r}; there are: {', '.join(self) or 'none'}.")


def joined_levels(observations: Sequence[Any], kind: str) -> dict[str, tuple[str, ...]]:
    """The levels of each factor over some observations, which are "periods" or "patterns"."""
    levels = {}
    for name in dict.fromkeys(name for obs in observations for name in obs.levels):
        kinds = {obs.levels.get(name) for obs in observations}
        if None in kinds:
            raise InputError(f"{name!r} has labels in some {kind}, and numbers in others.")
        levels[name] = kinds.pop() if len(kinds) == 1 else tuple(sorted(set().union(*kinds)))
    return levels


def recoded(name: str, values: Any, obs: Any, levels: Mapping[str, Sequence[str]]) -> np.ndarray:
    """One observation's values of a covariate; for a factor, as codes among `joined_levels`."""
    values = np.asarray(values)
    if name not in levels or obs.levels[name] == levels[name]:
        return values
    codes = pd.Index(levels[name]).get_indexer(obs.levels[name])
    return codes[values.astype(int)].astype(values.dtype)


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
    domain: Space | None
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
    def is_continuous(self) -> bool:
        """Whether each piece and each event reads a field between the domain's values."""
        space = self.domain
        return bool(space and self.integration == "pixels" and not space.is_stepped("pixels"))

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
        return self.nodes.guards() if self.is_continuous else np.zeros(len(self.nodes.xy))

    def events_and_hosts(self) -> tuple[Ints, Ints]:
        """The node of each event, and the node that integrates over the place of each."""
        events = self.nodes.events
        return events, events if self.integration == "cells" else self.nodes.hosts()

    def node_tiles(self) -> Ints:
        """The tile of the map in which each node lies, on a Grid."""
        nodes = self.nodes
        xy = nodes.xy if self.is_continuous else nodes.field_xy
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
        if self.domain is None or self.domain.is_stepped(self.integration):
            return Projection.picking(self.node_tiles(), self.map.size)
        indices, weights = self.domain.interpolate(self.nodes.field_xy)
        return Projection(indices.astype(np.int32, order="C"), np.ascontiguousarray(weights))

    def with_events(self, kept: Bools) -> "Layout":
        """The same nodes, with only some of the events."""
        return replace(self, nodes=replace(self.nodes, events=self.nodes.events[kept]))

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
