"""The number of points in some regions: those that a survey saw, and those that it missed."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely
from scipy import sparse

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.blocks.likelihoods.clumps import Clumps
from lgcpzoo.data.surveys.survey import shapes_of
from lgcpzoo.data.window import Window
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.results.realised import expected_and_realised
from lgcpzoo.results.scenarios import Scenario
from lgcpzoo.results.simulation import gamma_effects
from lgcpzoo.results.surfaces import Surface, at_nodes

Regions = Sequence[shapely.Geometry]


def _stacked(row_of: Callable[[shapely.Geometry], Floats], regions: Regions) -> sparse.csr_array:
    """A sparse row for each region. One that lies outside the window has zeros."""
    rows = [None if part.is_empty else sparse.csr_array(row_of(part)[None]) for part in regions]
    blank = sparse.csr_array(next(row for row in rows if row is not None).shape)
    return sparse.vstack([blank if row is None else row for row in rows], format="csr")


def _generator(surface: Surface, regions: Regions, seed: int, period: int) -> np.random.Generator:
    """Sites, regions and periods have their own random numbers, so that they are independent."""
    place = zlib.crc32(surface.site.encode() + b"".join(map(shapely.to_wkb, regions)))
    return np.random.default_rng([seed, place + period])


def _unseen_in_clumps(
    surface: Surface, regions: Regions, searched: sparse.csr_array, rng: np.random.Generator
) -> Floats:
    """Draws of the expected number of points that were not seen, given a nugget's effects.

    Where the survey searched, the effects are drawn given the points; elsewhere from their prior.
    """
    obs, nodes = surface.obs, layout_of(surface.obs).nodes
    inverse_areas = np.divide(1, obs.weights, out=np.zeros(len(obs)), where=obs.weights > 0)
    covered = searched @ sparse.diags_array(inverse_areas) @ nodes.searched.T
    unsearched = (_stacked(nodes.pieces.areas_in, regions) - covered).maximum(0)
    areas = np.minimum(unsearched.sum(axis=0), nodes.pieces.areas)
    counts, draws = Clumps.of(obs).counts(), []
    for predictor in surface.predictors():
        parents, detections = (at_nodes(predictor, name) for name in ("parent", "thinned"))
        rows = zip(parents, detections, predictor.nugget, strict=True)
        for parent, detected, nugget in rows:
            shapes = np.maximum(obs.weights / nugget, 1e-300)
            effects = rng.gamma(shapes + counts) / (shapes + obs.weights * detected)
            missed = searched @ (effects * (parent - detected))
            beyond = gamma_effects(areas, nugget, rng) * parent[: len(areas)]
            draws.append(missed + unsearched @ beyond)
    return np.array(draws)


@dataclass(frozen=True)
class Census:
    """Draws of the numbers of points in some regions, in the shape (kept draws, regions).

    Attributes:
        expected, detected: The expected number of all points, and of those seen during one visit.
        seen, missed: The points that were observed during one visit, and those that were not.
        inside: Regions by observed points: which lie in which.
        visits: The number of visits to the place of each observed point.
        rng: The generator, for any further draws about the same regions.
    """

    surface: Surface
    expected: Floats
    detected: Floats
    seen: Ints
    missed: Ints
    inside: Bools
    visits: Floats
    rng: np.random.Generator

    @property
    def sizes(self) -> Floats:
        """The size of each observed point, where those are groups."""
        if not len(self.visits):
            return self.visits
        obs, layout = self.surface.obs, layout_of(self.surface.obs)
        return obs.covariates[layout.options["size"]][layout.nodes.events]

    @classmethod
    def of(cls, surface: Surface, regions: Regions, seed: int, period: int = 0) -> "Census":
        """The census of the fitted points, on a surface in space alone."""
        obs, layout = surface.obs, layout_of(surface.obs)
        rng = _generator(surface, regions, seed, period)
        expected = surface.integrals("parent", _stacked(layout.areas_in, regions))
        searched = _stacked(partial(layout.weights_in, once=True), regions)
        detected = surface.integrals("thinned", searched)
        unseen = expected - detected
        if surface.has_nugget:
            unseen = _unseen_in_clumps(surface, regions, searched, rng)
        visits = np.ones(len(obs.pattern))
        if obs.survey is not None and layout.nodes.visits is not None:
            at_points = shapes_of(obs.survey).visits_at(obs.pattern.xy)
            visits = np.max([visits, layout.nodes.visits, at_points], axis=0)
        visits = np.where(np.isclose(visits, 1), 1, visits)
        inside, seen = np.zeros((len(regions), len(visits)), bool), np.zeros(unseen.shape, int)
        for number, region in enumerate(regions):
            inside[number] = not region.is_empty and Window(region).contains(obs.pattern.xy)
            # Where there were several visits, we count the points of one that is picked at random.
            for times, count in zip(
                *np.unique(visits[inside[number]], return_counts=True), strict=True
            ):
                seen[:, number] += rng.binomial(count, 1 / times, len(seen))
        missed = rng.poisson(np.maximum(unseen, 0))
        return cls(surface, expected, detected, seen, missed, inside, visits, rng)

    @classmethod
    def under(cls, scenario: Scenario, regions: Regions, seed: int, period: int = 0) -> "Census":
        """The census of a scenario, none of whose points has been seen."""
        layout, count = layout_of(scenario.obs), len(regions)
        sums = layout.split_by_period(_stacked(layout.areas_in, regions))
        weights = sparse.csr_array(scenario.summing(sums[period * count :][:count]))
        names = [f"{period} {region.wkb_hex}" for region in regions]
        expected, missed = expected_and_realised(scenario, "parent", weights, seed, names)
        nothing = np.zeros((count, 0), bool), np.zeros(0)
        rng = _generator(scenario, regions, seed, period)
        return cls(scenario, expected, 0 * expected, 0 * missed, missed, *nothing, rng)
