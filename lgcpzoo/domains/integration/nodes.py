"""The ways of laying nodes over a window and its points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints, round_up
from lgcpzoo.data.covariates import Covariate, evaluate
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.surveys.detections import Sightings
from lgcpzoo.data.surveys.survey import transect_covariates
from lgcpzoo.domains.integration.coverage import Coverage
from lgcpzoo.domains.integration.quadrature import Quadrature

Sources = Mapping[str, Covariate]
# The share of a piece's area that its events together stand for.
_GUARD = 1e-4


@dataclass(frozen=True, eq=False)
class Nodes:
    """Locations at which a model is evaluated, and the integrals that they take part in.

    Attributes:
        pieces: The window's pieces, of which all maps and totals are made.
        values: Each covariate at each node.
        events: The node of each point.
        whole: A (pieces, nodes) matrix that integrates a function of the nodes over each piece.
        searched: A (pieces, nodes) matrix that integrates over what was searched in each piece,
            weighted by the effort.
        coverage: A survey's nodes, which come after one node for each piece.
        distance: The distance from the transect, at the nodes of a survey and at its points.
        visits: In a survey, the number of visits on which each point could have been seen.
        rivals: Where a point may have been seen in several ways: the nodes of the ways, a row
            for each such point, and the log of each one's share of the visits (-inf for none).
        shifts: The step from each node to where it reads a field; None if it reads it in place.
    """

    pieces: Quadrature
    xy: Floats
    values: dict[str, np.ndarray]
    events: Ints
    whole: sparse.csr_array
    searched: sparse.csr_array
    coverage: Coverage | None = None
    distance: Floats | None = None
    visits: Floats | None = None
    rivals: tuple[Ints, Floats] | None = None
    shifts: Floats | None = None

    @property
    def field_xy(self) -> Floats:
        """Where each node reads a field."""
        return self.xy if self.shifts is None else self.xy + self.shifts

    def shifted(self, shifts: Floats | None) -> "Nodes":
        """These nodes, reading a field a step away from each piece's own place."""
        coverage = self.coverage
        if shifts is None:
            return self
        if coverage is not None:
            # A survey's node misses the field's variation only along the axes that it spans.
            shifts = np.concatenate([shifts, shifts[coverage.piece] * coverage.spans])
        return replace(self, shifts=np.pad(shifts, [(0, len(self.xy) - len(shifts)), (0, 0)]))

    def hosts(self) -> Ints:
        """For each event, the node that integrates over the place where it was seen."""
        xy = self.xy[self.events]
        if self.coverage is None:
            return self.pieces.locate(xy)
        distance = np.zeros(len(xy)) if self.distance is None else self.distance[self.events]
        return len(self.pieces) + self.coverage.nearest(xy, distance)

    def guards(self) -> Floats:
        """A tiny weight for each event's node, as in the quadrature of Berman and Turner (1992).

        A continuous field can peak at an event and stay low at every node around it, so the
        likelihood would have no bound, and a spurious mode at a huge sigma. With these weights
        an event gains at most 9 in the log-likelihood, and the integral is at most 0.01% too high.
        """
        hosts, guards = self.hosts(), np.zeros(len(self.xy))
        guards[self.events] = _GUARD * self.searched.sum(axis=0)[hosts] / np.bincount(hosts)[hosts]
        return guards

    def with_more(
        self, xy: Floats, values: Mapping[str, np.ndarray], distance: Floats | float = 0.0
    ) -> "Nodes":
        """These nodes and further ones, which take part in no integral."""
        whole, searched = self.whole.copy(), self.searched.copy()
        for matrix in (whole, searched):
            matrix.resize((len(self.pieces), len(self.xy) + len(xy)))
        nodes = replace(self, xy=np.concatenate([self.xy, xy]), whole=whole, searched=searched)
        if self.distance is not None:
            nodes = replace(nodes, distance=np.append(self.distance, distance + np.zeros(len(xy))))
        if self.shifts is not None:
            nodes = replace(nodes, shifts=np.pad(self.shifts, [(0, len(xy)), (0, 0)]))
        joined = {name: np.append(column, values[name]) for name, column in self.values.items()}
        return replace(nodes, values=joined)

    def rounded_up(self) -> "Nodes":
        """These nodes and up to 6% more, all idle, so that similar patterns share compiled code."""
        like = np.zeros(round_up(len(self.xy), digits=5) - len(self.xy), dtype=int)
        values = {name: column[like] for name, column in self.values.items()}
        return self.with_more(self.xy[like], values)


def one_for_each_piece(areas: Floats, nodes: int) -> sparse.csr_array:
    """The (pieces, nodes) weights by which the first nodes each stand for one piece."""
    return sparse.diags_array(areas, shape=(len(areas), nodes), format="csr")


def covariates_at(sources: Sources, xy: Floats, areas: Floats) -> dict[str, np.ndarray]:
    areas = np.pad(areas, (0, len(xy) - len(areas)))
    return {name: evaluate(name, source, xy, areas) for name, source in sources.items()}


def on_pieces(pieces: Quadrature, pattern: PointPattern, sources: Sources) -> Nodes:
    """A node for each piece and each point."""
    xy = np.concatenate([pieces.xy, pattern.xy])
    whole, events = one_for_each_piece(pieces.areas, len(xy)), np.arange(len(pieces), len(xy))
    return Nodes(pieces, xy, covariates_at(sources, xy, pieces.areas), events, whole, whole)


def on_survey(
    pieces: Quadrature, pattern: PointPattern, sources: Sources, coverage: Coverage, seen: Sightings
) -> Nodes:
    """A node for each piece, then the survey's, then one for each way in which a point was seen."""
    xy = np.concatenate([pieces.xy, coverage.xy, pattern.xy[seen.point]])
    first = len(pieces) + len(coverage.xy)
    where = coverage.piece, np.arange(len(pieces), first)
    searched = sparse.csr_array((coverage.effort, where), (len(pieces), len(xy)))
    values = covariates_at(sources, xy, pieces.areas)
    # The pieces' own nodes are not searched, so any transect will do for them.
    unsearched = np.full(len(pieces), coverage.transect[0])
    transects = np.concatenate([unsearched, coverage.transect, seen.transect])
    for name, column in transect_covariates(coverage.survey)[0].items():
        values[name] = column[transects]
    distance = None
    if coverage.survey.limits:
        distance = np.concatenate([np.zeros(len(pieces)), coverage.distance, seen.distance])
    events, whole = first + np.arange(len(pattern)), one_for_each_piece(pieces.areas, len(xy))
    visits = np.bincount(seen.point, seen.visits, len(pattern)).astype(float)
    rivals = _rivals(seen, first)
    return Nodes(pieces, xy, values, events, whole, searched, coverage, distance, visits, rivals)


def _rivals(seen: Sightings, first: int) -> tuple[Ints, Floats] | None:
    """The `rivals` of `Nodes`, where `first` is the node of the first sighting."""
    ways = np.bincount(seen.point)
    if ways.max(initial=1) == 1:
        return None
    rows = np.argsort(seen.point, kind="stable")
    rows = rows[ways[seen.point[rows]] > 1]
    shares = seen.visits / np.bincount(seen.point, seen.visits)[seen.point]
    filled = np.arange(ways.max()) < ways[ways > 1, None]
    nodes, log_visits = np.full(filled.shape, first), np.full(filled.shape, -np.inf)
    nodes[filled], log_visits[filled] = first + rows, np.log(shares[rows])
    return nodes, log_visits
