"""Posterior predictive patterns, from a record's draws of the intensity."""

from collections.abc import Iterator

import jax
import numpy as np

from lgcpzoo.arrays import Floats, Ints, shuffled_picks
from lgcpzoo.draws.record import Record
from lgcpzoo.geometry.pattern import PointPattern, superposed
from lgcpzoo.observations.observation import layout_of
from lgcpzoo.posterior.state import Posterior
from lgcpzoo.posterior.surfaces import Quantity, Surface, at_nodes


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


def _rows(
    surface: Surface, quantity: Quantity, picks: Ints
) -> Iterator[tuple[Floats, float | None]]:
    """Each draw's intensity at the nodes, and its nugget."""
    for predictor in surface.predictors(picks):
        rates, nuggets = at_nodes(predictor, quantity), predictor.nugget
        yield from zip(rates, [None] * len(rates) if nuggets is None else nuggets, strict=True)


def simulate(
    surface: Surface,
    quantity: Quantity,
    picks: Ints,
    rng: np.random.Generator,
    retained: Floats | None = None,
) -> list[PointPattern]:
    """A pattern from each of some draws; `retained` is the share of its points that each keeps."""
    nodes, patterns = layout_of(surface.obs).nodes, []
    for number, (rates, nugget) in enumerate(_rows(surface, quantity, picks)):
        rates = rates if retained is None else retained[number] * rates
        if quantity == "thinned" and (coverage := nodes.coverage) is not None:
            rates = rates[len(nodes.pieces) :][: len(coverage.effort)]
            xy, marks = coverage.scatter(rates * gamma_effects(coverage.effort, nugget, rng), rng)
        else:
            expected = nodes.whole @ rates * gamma_effects(nodes.pieces.areas, nugget, rng)
            xy, marks = nodes.pieces.scatter(rng.poisson(expected), rng), {}
        patterns.append(PointPattern(xy, surface.obs.window, marks))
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
