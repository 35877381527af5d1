"""Posterior predictive patterns."""

from functools import partial
from operator import itemgetter

import jax
import numpy as np

from lgcpzoo.arrays import Floats, Ints, shuffled_picks
from lgcpzoo.blocks.likelihoods.likelihood import Predictor
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.scattering import dated
from lgcpzoo.domains.observations.stacking import parts_in_time
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.results.several import surfaces_of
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
    """Patterns in the form of `Posterior.pattern`, and their expected sizes.

    A pattern that is expected to have more than `max_points` is thinned at random to that many.
    """
    parts = posterior.parts(site)
    first = posterior.surface(parts[0])
    record = first.record if without_class is None else first.without_class(str(without_class))
    record, picks = picked(record, count, rng, fresh=fresh)
    each = partial(surfaces_of, record, parts, count)
    totals = np.sum([surface.totals(quantity, picks) for surface in each()], axis=0)
    retained = np.minimum(max_points / np.maximum(totals, 1), 1)
    draws = zip(*(simulate(own, quantity, picks, rng, retained) for own in each()), strict=True)
    return [posterior.joined(site, dict(zip(parts, own, strict=True))) for own in draws], totals
