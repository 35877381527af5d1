"""The number of points in a region: those that were seen, and a draw of those that were not."""

import zlib

import numpy as np
import shapely

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.likelihoods.clumps import Clumps
from lgcpzoo.data.surveys.survey import shapes_of
from lgcpzoo.data.window import Window
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.results.simulation import gamma_effects
from lgcpzoo.results.surfaces import Surface, at_nodes


def _unseen_in_clumps(
    surface: Surface, region: shapely.Geometry, searched: Floats, rng: np.random.Generator
) -> Floats:
    """Draws of the expected number of points that were not seen, given a nugget's effects.

    Where the survey searched, the effects are drawn given the points; elsewhere from their prior.
    """
    obs, nodes = surface.obs, layout_of(surface.obs).nodes
    inverse_areas = np.divide(1, obs.weights, out=np.zeros(len(obs)), where=obs.weights > 0)
    covered = nodes.searched @ (searched * inverse_areas)
    unsearched = np.maximum(nodes.pieces.areas_in(region) - covered, 0)
    counts, draws = Clumps.of(obs).counts(), []
    for predictor in surface.predictors():
        parents, detections = (at_nodes(predictor, name) for name in ("parent", "thinned"))
        rows = zip(parents, detections, predictor.nugget, strict=True)
        for parent, detected, nugget in rows:
            shapes = np.maximum(obs.weights / nugget, 1e-300)
            effects = rng.gamma(shapes + counts) / (shapes + obs.weights * detected)
            missed = searched @ np.where(searched > 0, effects * (parent - detected), 0)
            beyond = unsearched * gamma_effects(unsearched, nugget, rng)
            draws.append(missed + beyond @ parent[: len(beyond)])
    return np.array(draws)


class Census:
    """Draws of the number of points in a region of the window, one for each kept draw of a fit.

    Attributes:
        expected: The expected number of all points.
        seen, missed: The points that were observed during one visit, and those that were not.
        searched: The area that each node stands for in the searched part of the region.
        inside, visits: A mask of the observed points in the region, and each one's visits.
        rng: The generator, for any further draws about the same region.
    """

    def __init__(
        self, surface: Surface, region: shapely.Geometry, seed: int, period: int = 0
    ) -> None:
        obs, layout = surface.obs, layout_of(surface.obs)
        # Sites, regions and periods have their own random numbers, so that they are independent.
        place = zlib.crc32(surface.site.encode() + shapely.to_wkb(region))
        self.surface, self.rng = surface, np.random.default_rng([seed, place + period])
        self.expected = surface.integrals("parent", layout.areas_in(region)[None])[:, 0]
        self.searched = layout.weights_in(region, once=True)
        if surface.has_nugget:
            unseen = _unseen_in_clumps(surface, region, self.searched, self.rng)
        else:
            unseen = self.expected - surface.integrals("thinned", self.searched[None])[:, 0]
        visits = np.ones(len(obs.pattern))
        if obs.survey is not None and layout.nodes.visits is not None:
            at_points = shapes_of(obs.survey).visits_at(obs.pattern.xy)
            visits = np.max([visits, layout.nodes.visits, at_points], axis=0)
        self.inside = Window(region).contains(obs.pattern.xy)
        self.visits = np.where(np.isclose(visits, 1), 1, visits)[self.inside]
        # Where there were several visits, we count the points of one that is picked at random.
        tally = zip(*np.unique(self.visits, return_counts=True), strict=True)
        self.seen = sum(self.rng.binomial(count, 1 / times, len(unseen)) for times, count in tally)
        self.missed = self.rng.poisson(np.maximum(unseen, 0))
