"""Posterior predictive patterns, and the numbers of points that were not seen."""

import zlib
from operator import itemgetter

import jax
import numpy as np
import shapely

from lgcpzoo.arrays import Floats, Ints, shuffled_picks
from lgcpzoo.blocks.likelihoods.clumps import Clumps
from lgcpzoo.blocks.likelihoods.likelihood import Predictor
from lgcpzoo.data.pattern import PointPattern, superposed
from lgcpzoo.data.surveys.survey import shapes_of
from lgcpzoo.data.window import Window
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.scattering import dated
from lgcpzoo.domains.observations.stacking import parts_in_time
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.surfaces import Quantity, Surface, at_nodes, within_period


def picked(
    record: Record, count: int, rng: np.random.Generator, *, fresh: bool
) -> tuple[Record, Ints]:
    """A record, and the positions of `count` of its kept draws; none repeats until all are used.

    With `fresh`, the record is a copy whose fields are drawn anew from their prior.
    """
    picks = shuffled_picks(len(record.kept), count, rng)
    if not fresh:
        return record, picks
    with jax.enable_x64(True):
        return record.with_fresh_fields(picks, rng), rng.permutation(count)


def gamma_effects(areas: Floats, nugget: float | None, rng: np.random.Generator) -> Floats | float:
    """New gamma effects of a nugget on some areas; 1 without a nugget."""
    if nugget is None:
        return 1.0
    shapes = np.maximum(areas / nugget, 1e-300)
    return rng.gamma(shapes) / shapes


def _scattered(
    obs: Observation, quantity: Quantity, draw: Predictor, retained: float, rng: np.random.Generator
) -> PointPattern:
    """A pattern on an observation in space, from a batch of one run."""
    nodes, rates = layout_of(obs).nodes, retained * at_nodes(draw, quantity)[0]
    nugget = None if draw.nugget is None else draw.nugget[0]
    if quantity == "thinned" and (coverage := nodes.coverage) is not None:
        rates = rates[len(nodes.pieces) :][: len(coverage.effort)]
        xy, marks = coverage.scatter(rates * gamma_effects(coverage.effort, nugget, rng), rng)
    else:
        expected = nodes.whole @ rates * gamma_effects(nodes.pieces.areas, nugget, rng)
        xy, marks = nodes.pieces.scatter(rng.poisson(expected), rng), {}
    return PointPattern(xy, obs.window, marks)


def _dated(
    obs: Observation, quantity: Quantity, draw: Predictor, retained: float, rng: np.random.Generator
) -> PointPattern:
    """A pattern on a SpaceTime, whose times are spread evenly within their periods."""
    layout = layout_of(obs)
    patterns = [
        _scattered(part.obs, quantity, within_period(draw, layout, number), retained, rng)
        for number, part in enumerate(parts_in_time(layout))
    ]
    return dated(obs, patterns, rng)


def simulate(
    surface: Surface,
    quantity: Quantity,
    picks: Ints,
    rng: np.random.Generator,
    retained: Floats | None = None,
) -> list[PointPattern]:
    """A pattern from each of some draws; `retained` is the share of its points that each keeps."""
    scatter = _dated if layout_of(surface.obs).periods else _scattered
    patterns: list[PointPattern] = []
    for batch in surface.predictors(picks):
        for row in range(len(batch.log_intensity)):
            draw = jax.tree.map(itemgetter(slice(row, row + 1)), batch._replace(extra=None))
            share = 1.0 if retained is None else retained[len(patterns)]
            patterns.append(scatter(surface.obs, quantity, draw, share, rng))
    return patterns


def simulate_patterns(
    posterior: Posterior,
    count: int,
    rng: np.random.Generator,
    fresh: bool,
    quantity: Quantity,
    site: str | None,
    without_class: object = None,
    max_points: float = np.inf,
) -> tuple[list[PointPattern], Floats]:
    """Patterns of one site, or of all types together; and their expected sizes.

    A pattern that is expected to have more than `max_points` is thinned at random to that many.
    """
    types = posterior.types(site)
    first = posterior.surface(types[0] if types else site)
    record = first.record if without_class is None else first.without_class(str(without_class))
    record, picks = picked(record, count, rng, fresh=fresh)
    surfaces = [Surface(record, name) for name in types or [first.site]]
    totals = np.sum([surface.totals(quantity, picks) for surface in surfaces], axis=0)
    retained = np.minimum(max_points / np.maximum(totals, 1), 1)
    by_site = [simulate(surface, quantity, picks, rng, retained) for surface in surfaces]
    if not types:
        return by_site[0], totals
    mark, draws = str(posterior.family.type_mark), zip(*by_site, strict=True)
    return [superposed(dict(zip(types, parts, strict=True)), mark) for parts in draws], totals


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
