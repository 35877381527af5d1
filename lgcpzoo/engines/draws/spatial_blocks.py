"""The rectangles or polygons over which a fit reports its log-likelihood."""

import functools

import numpy as np
from scipy import sparse, special

from lgcpzoo.arrays import Floats, row_products
from lgcpzoo.blocks.likelihoods.censoring import Censoring
from lgcpzoo.blocks.likelihoods.clumps import Clumps, Nugget
from lgcpzoo.blocks.likelihoods.likelihood import Predictor
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.observations.observation import Observation, layout_of, rows_of


class SpatialBlocks:
    """About 64 rectangles that depend on the window alone, and the likelihood in each.

    Attributes:
        areas: Blocks by nodes; the searched area that each node stands for in each block.
        events: Blocks by nodes; the number of points at each node in each block.
        whole: The area that each node stands for in the total, whether or not it was searched.
        of_point, counts: The block of each point, and the number of points in each block.
        axis: What ArviZ's groups call one of them.
        at_least: The words that go before the sum of `counts`, if some of those are not exact.
    """

    axis, at_least = "block", ""

    def __init__(self, obs: Observation) -> None:
        tiling = Tiling.blocks(obs.window)
        blocks, _, shares = layout_of(obs).nodes.pieces.shares(tiling)
        boxes = tiling.boxes(blocks)
        self.centres = (boxes[:, :2] + boxes[:, 2:]) / 2
        self.areas, self._obs = shares @ layout_of(obs).nodes.searched, obs
        self.of_point = tiling.locate_among(blocks, obs.pattern.xy)
        self.counts = np.bincount(self.of_point, minlength=len(blocks))
        where = self.of_point, layout_of(obs).nodes.events
        self.events = sparse.csr_array((np.ones(len(obs.pattern)), where), shape=self.areas.shape)
        self.whole = layout_of(obs).areas

    @functools.cached_property
    def clumps(self) -> Clumps:
        """The events as a nugget sees them."""
        return Clumps.of(self._obs)

    def log_likelihood(self, at_events: Floats, expected: Floats) -> Floats:
        """Each block's, from its sum of the log intensity at `events` and its expected count."""
        return at_events - expected

    def summarise(self, predictor: Predictor) -> tuple[np.ndarray, ...]:
        """The blocks' log-likelihoods, and the expected numbers of detections and of all points.

        For a batch of predictors, the shapes are (draws, blocks), (draws,) and (draws,).
        """
        log_intensity, thinning = predictor.log_intensity, predictor.thinning
        expected = row_products(self.areas, predictor.intensity)
        logs = self.log_likelihood(row_products(self.events, log_intensity), expected)
        if (area := predictor.nugget) is not None:
            nugget = Nugget(self.clumps, area[:, None], thinning and thinning[1])
            at_events, at_nodes = nugget.terms(self._obs.weights, log_intensity)
            logs = row_products(self.areas, at_nodes * self.clumps.inverse_areas)
            np.add.at(logs.T, self.of_point, at_events.T[: len(self.of_point)])
        return logs, expected.sum(axis=1), predictor.parent @ self.whole


class PolygonBlocks(SpatialBlocks):
    """The polygons in which points were counted, and the likelihood of each count."""

    axis = "polygon"

    def __init__(self, obs: Observation) -> None:
        rows, pools = rows_of(obs), layout_of(obs).pools
        assert rows is not None
        assert pools is not None
        assert rows.bounds is not None
        self.centres, self.counts, self._obs = rows.xy, rows.bounds[0].astype(int), obs
        self._censoring = Censoring.of(rows.bounds)
        self.at_least = "" if self._censoring is None else "at least "
        where = pools.of_node, np.arange(len(obs))
        self.areas = sparse.csr_array((obs.weights, where), shape=(pools.size, len(obs)))
        self.events, self.whole = sparse.csr_array(self.areas.shape), obs.weights

    def log_likelihood(self, at_events: Floats, expected: Floats) -> Floats:
        exact = special.xlogy(self.counts, expected) - expected - special.gammaln(self.counts + 1)
        return exact if self._censoring is None else self._censoring.replaced(exact, expected)


def blocks_of(obs: Observation) -> SpatialBlocks:
    """The parts of an observation's window that each get a log-likelihood."""
    return SpatialBlocks(obs) if layout_of(obs).has_pattern else PolygonBlocks(obs)
