"""The nodes of a SpaceTime: those of each period's own observation, one period after another.

A node's weight is its area times its period's length. The periods share their pieces, so whatever
sums over a piece sums over all periods, and needs to know nothing of time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import sparse

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.data.covariates import evaluate
from lgcpzoo.domains.integration.nodes import Nodes
from lgcpzoo.domains.observations.layout import Layout, Pools, joined_levels, recoded
from lgcpzoo.domains.observations.timed_covariates import Levels, TimedCovariates
from lgcpzoo.errors import InputError
from lgcpzoo.limits import require_within


class Part(NamedTuple):
    """One period's own observation, in space alone.

    Attributes:
        points: The rows of its points in the whole pattern.
        is_searched: False for a period without a survey, whose `obs` has another's.
    """

    obs: Any
    layout: Layout
    points: Ints
    is_searched: bool = True


def require_few_nodes(part: Part, count: int) -> None:
    """Refuse so many periods like one, if they would exhaust the memory."""
    remedy = "Use longer periods, larger cells, or coarser covariates"
    nodes = count * len(part.layout.nodes.pieces)
    require_within("nodes", nodes, f"The quadrature in {count} periods has", remedy)


def _padded_rivals(nodes: Sequence[Nodes], starts: Ints) -> tuple[Ints, Floats] | None:
    found = [
        (start, *part.rivals) for start, part in zip(starts, nodes, strict=False) if part.rivals
    ]
    if not found:
        return None
    width = max(ways.shape[1] for _, ways, _ in found)
    more = [((0, 0), (0, width - ways.shape[1])) for _, ways, _ in found]
    pairs = list(zip(found, more, strict=True))
    return (
        np.vstack([start + np.pad(ways, pad, "edge") for (start, ways, _), pad in pairs]),
        np.vstack([np.pad(logs, pad, constant_values=-np.inf) for (_, _, logs), pad in pairs]),
    )


@dataclass(frozen=True, eq=False)
class PeriodLayout(Layout):
    """The layouts of all periods together. Further nodes, which have no weight, may follow them.

    Attributes:
        covariates: Those that the periods themselves bring, and how the others were given.
        levels: The level names of each factor, over all periods.
    """

    parts: list[Part]
    covariates: TimedCovariates
    levels: Levels

    @classmethod
    def of(cls, parts: list[Part], covariates: TimedCovariates, options: Any) -> "PeriodLayout":
        """Stack the periods' observations."""
        first, levels = parts[0].layout, joined_levels([part.obs for part in parts], "periods")
        levels |= covariates.levels
        if any(part.layout.pieces is not first.pieces for part in parts):
            raise InputError(
                "A raster that changes with time must have the same pixels in every period. "
                "Resample them to one grid."
            )
        sources = covariates.gathered([part.layout.sources for part in parts])
        spatial = first.nodes, first.pieces, first.map, first.domain, first.integration
        layout = cls(
            *spatial, sources, options, parts, covariates, levels, periods=covariates.periods
        )
        nodes = layout.stacked([part.layout.nodes for part in parts])
        if len(rows := np.concatenate([part.points for part in parts])):
            order = np.argsort(rows)
            visits = None if nodes.visits is None else nodes.visits[order]
            nodes = replace(nodes, events=nodes.events[order], visits=visits)
        return replace(layout, nodes=nodes.rounded_up() if first.integration == "pixels" else nodes)

    @property
    def lengths(self) -> Floats:
        """The length of each period."""
        return self.covariates.periods.lengths

    def stacked(self, nodes: Sequence[Nodes]) -> Nodes:
        """One set of nodes from a set for each period. Its events are in the periods' order."""
        sizes = [len(part.xy) for part in nodes]
        starts, pairs = np.cumsum([0, *sizes]), list(zip(nodes, self.parts, strict=True))
        values = {
            name: np.concatenate(
                [recoded(name, at.values[name], part.obs, self.levels) for at, part in pairs]
            )
            for name in nodes[0].values
        }
        values |= self.covariates.at(np.repeat(np.arange(len(nodes)), sizes))

        def joined(name: str) -> Any:
            columns = [getattr(part, name) for part in nodes]
            return None if columns[0] is None else np.concatenate(columns)

        def integrals(name: str, factors: Floats) -> sparse.csr_array:
            scaled = (
                factor * getattr(part, name) for factor, part in zip(factors, nodes, strict=True)
            )
            return sparse.hstack(list(scaled), format="csr")

        watched = self.lengths * [part.is_searched for part in self.parts]
        events = np.concatenate(
            [start + part.events for start, part in zip(starts, nodes, strict=False)]
        )
        sums = integrals("whole", self.lengths), integrals("searched", watched)
        rest = {name: joined(name) for name in ("distance", "visits", "shifts")}
        rest["rivals"] = _padded_rivals(nodes, starts)
        return Nodes(nodes[0].pieces, joined("xy"), values, events, *sums, **rest)

    @cached_property
    def starts(self) -> Ints:
        """The first node of each period, and the end of the last one's."""
        return np.cumsum([0, *(len(part.layout.nodes.xy) for part in self.parts)])

    def span(self, period: int) -> slice:
        """The nodes of one period's own observation."""
        return slice(*self.starts[period : period + 2])

    def _over_time(self, areas: Sequence[Floats], *, searched: bool = False) -> Floats:
        """Each period's areas at its nodes, times its length, as one vector over all nodes."""
        triples = zip(areas, self.lengths, self.parts, strict=True)
        joined = np.concatenate(
            [area * length * (part.is_searched or not searched) for area, length, part in triples]
        )
        return np.pad(joined, (0, len(self.nodes.xy) - len(joined)))

    @property
    def has_pattern(self) -> bool:
        return self.parts[0].layout.has_pattern

    @property
    def pools(self) -> Pools | None:
        if (first := self.parts[0].layout.pools) is None:
            return None
        local = np.tile(first.of_node, len(self.parts))
        local = np.pad(local, (0, len(self.nodes.xy) - len(local)))
        of_node = local + first.size * self.node_periods
        return Pools(of_node.astype(np.int32), first.size * len(self.parts))

    @cached_property
    def guards(self) -> Floats:
        return self._over_time([part.layout.guards for part in self.parts])

    def events_and_hosts(self) -> tuple[Ints, Ints]:
        hosts = np.empty_like(self.nodes.events)
        for start, part in zip(self.starts, self.parts, strict=False):
            hosts[part.points] = start + part.layout.events_and_hosts()[1]
        return self.nodes.events, hosts

    def with_events(self, kept: Bools) -> "PeriodLayout":
        rows, parts = np.cumsum(kept) - 1, []
        for part in self.parts:
            here = kept[part.points]
            obs, layout = part.obs.with_points(here), part.layout.with_events(here)
            parts.append(Part(obs, layout, rows[part.points[here]], part.is_searched))
        return replace(self, nodes=super().with_events(kept).nodes, parts=parts)

    def node_tiles(self) -> Ints:
        return super().node_tiles() if self.has_pattern else self.map.locate(self.nodes.field_xy)

    def areas_in(self, region: shapely.Geometry) -> Floats:
        if self.has_pattern:
            return super().areas_in(region)
        return self._over_time([self.parts[0].layout.areas_in(region)] * len(self.parts))

    def weights_in(self, region: shapely.Geometry, *, once: bool = False) -> Floats:
        if self.parts[0].layout.nodes.coverage is None:
            return self.areas_in(region)
        efforts = [part.layout.weights_in(region, once=once) for part in self.parts]
        return self._over_time(efforts, searched=True)

    def read(self, name: str, xy: Floats, like: Ints) -> Floats:
        values, periods = self.nodes.values[name][like], self.node_periods[like]
        if name not in self.covariates.series:
            for number in np.unique(periods):
                part, here = self.parts[number], periods == number
                found = evaluate(name, part.layout.sources[name], xy[here])
                values[here] = recoded(name, found, part.obs, self.levels)
        return values


def period_layout(layout: Layout) -> PeriodLayout:
    """The layout of a pattern or of polygons that are known to have periods."""
    assert isinstance(layout, PeriodLayout)
    return layout


def parts_in_time(layout: Layout) -> list[Part]:
    """The periods' own observations; none for a layout that is not made of such."""
    return layout.parts if isinstance(layout, PeriodLayout) else []
