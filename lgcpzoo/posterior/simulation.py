"""Patterns and realised numbers of points, from a record's draws of the intensity."""

import zlib
from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd
import shapely

from lgcpzoo.geometry.pattern import PointPattern, superposed
from lgcpzoo.geometry.tiling import Floats, Ints
from lgcpzoo.geometry.window import Window
from lgcpzoo.inference.recording import Record
from lgcpzoo.posterior.surfaces import Quantity, Surface
from lgcpzoo.sites.groups import DETECTED_SIZE, MEAN_SIZE, SIZE_SHAPE


def picked(
    record: Record, count: int, rng: np.random.Generator, *, fresh: bool
) -> tuple[Record, Ints]:
    """A record and `count` of its kept draws, each another while draws last."""
    picks = np.resize(rng.permutation(len(record.kept)), count)
    if not fresh:
        return record, picks
    with jax.enable_x64(True):
        return record.with_fresh_fields(picks, rng), rng.permutation(count)


def _effects(areas: Floats, nugget: float | None, rng: np.random.Generator) -> Floats | float:
    """New gamma effects of a nugget on some areas; 1 without a nugget."""
    if nugget is None:
        return 1.0
    shapes = np.maximum(areas / nugget, 1e-300)
    return rng.gamma(shapes) / shapes


def _rows(
    surface: Surface, quantity: Quantity, picks: Ints
) -> Iterator[tuple[Floats, float | None]]:
    """Each draw's intensity at the nodes, and its nugget."""
    for outcome in surface.outcomes(picks):
        rates, nuggets = surface.at_nodes(outcome, quantity), outcome.nuggets[surface.number]
        yield from zip(rates, [None] * len(rates) if nuggets is None else nuggets, strict=True)


def simulate(
    surface: Surface,
    quantity: Quantity,
    picks: Ints,
    rng: np.random.Generator,
    retained: Floats | None = None,
) -> list[PointPattern]:
    """A pattern from each of some draws; `retained` is the share of its points that each keeps."""
    nodes, patterns = surface.obs._nodes, []
    for number, (rates, nugget) in enumerate(_rows(surface, quantity, picks)):
        rates = rates if retained is None else retained[number] * rates
        if quantity == "thinned" and (coverage := nodes.coverage) is not None:
            rates = rates[len(nodes.pieces) :][: len(coverage.effort)]
            xy, marks = coverage.scatter(rates * _effects(coverage.effort, nugget, rng), rng)
        else:
            expected = nodes.whole @ rates * _effects(nodes.pieces.areas, nugget, rng)
            xy, marks = nodes.pieces.scatter(rng.poisson(expected), rng), {}
        patterns.append(PointPattern(xy, surface.obs.window, marks))
    return patterns


def simulate_sites(
    record: Record,
    sites: list[str],
    mark: str | None,
    quantity: Quantity,
    picks: Ints,
    rng: np.random.Generator,
    max_points: float = np.inf,
) -> tuple[list[PointPattern], Floats]:
    """Patterns of one site, or of several that `mark` tells apart; and their expected sizes.

    A pattern that is expected to have more than `max_points` is thinned at random to that many.
    """
    surfaces = [Surface(record, site) for site in sites]
    totals = np.sum([surface.totals(quantity, picks) for surface in surfaces], axis=0)
    retained = np.minimum(max_points / np.maximum(totals, 1), 1)
    each = [simulate(surface, quantity, picks, rng, retained) for surface in surfaces]
    if mark is None:
        return each[0], totals
    draws = zip(*each, strict=True)
    return [superposed(dict(zip(sites, parts, strict=True)), mark) for parts in draws], totals


def _unseen_in_clumps(
    surface: Surface, region: shapely.Geometry, searched: Floats, rng: np.random.Generator
) -> Floats:
    """Draws of the expected number of points that were not seen, given a nugget's effects.

    Where the survey searched, the effects are drawn given the points; elsewhere from their prior.
    """
    obs, nodes = surface.obs, surface.obs._nodes
    inverse_areas = np.divide(1, obs.weights, out=np.zeros(len(obs)), where=obs.weights > 0)
    covered = nodes.searched @ (searched * inverse_areas)
    unsearched = np.maximum(nodes.pieces.areas_in(region) - covered, 0)
    counts, draws = surface.record.blocks[surface.site].clumps.counts(), []
    for outcome in surface.outcomes():
        parents, detections = (surface.at_nodes(outcome, name) for name in ("parent", "thinned"))
        rows = zip(parents, detections, outcome.nuggets[surface.number], strict=True)
        for parent, detected, nugget in rows:
            shapes = np.maximum(obs.weights / nugget, 1e-300)
            given = rng.gamma(shapes + counts) / (shapes + obs.weights * detected)
            missed = searched @ np.where(searched > 0, given * (parent - detected), 0)
            beyond = unsearched * _effects(unsearched, nugget, rng)
            draws.append(missed + beyond @ parent[: len(beyond)])
    return np.array(draws)


def abundance(surface: Surface, region: shapely.Geometry, seed: int) -> pd.DataFrame:
    """Draws of the expected and the realised number of points in a region of the window."""
    obs = surface.obs
    # Each site and region has its own random numbers, so that disjoint ones are independent.
    rng = np.random.default_rng([seed, zlib.crc32(surface.site.encode() + shapely.to_wkb(region))])
    expected = surface.integrals("parent", obs._areas_in(region)[None])[:, 0]
    searched = obs._weights_in(region, once=True)
    if surface.has_nugget:
        unseen = _unseen_in_clumps(surface, region, searched, rng)
    else:
        unseen = expected - surface.integrals("thinned", searched[None])[:, 0]
    visits = np.ones(len(obs.pattern))
    if obs.survey is not None and obs._nodes.visits is not None:
        visits = np.max([visits, obs._nodes.visits, obs.survey._visits_at(obs.pattern.xy)], axis=0)
    inside = Window(region).contains(obs.pattern.xy)
    visits = np.where(np.isclose(visits, 1), 1, visits)[inside]
    # Where there were several visits, we count the points of one that is picked at random.
    seen = sum(
        rng.binomial(n, 1 / v, len(expected))
        for v, n in zip(*np.unique(visits, return_counts=True), strict=True)
    )
    missed = rng.poisson(np.maximum(unseen, 0))
    table = pd.DataFrame({"expected": expected, "realised": seen + missed}).rename_axis("draw")
    if DETECTED_SIZE not in surface.record.unreported:
        return table
    sizes = obs.covariates[obs._options["size"]][obs._nodes.events][inside]
    counted = sizes @ (rng.random((len(sizes), len(expected))) < 1 / visits[:, None])
    detected = surface.integrals("thinned", searched[None])[:, 0]
    in_all, members = _individuals(surface.record, expected, detected, missed, rng)
    return table.assign(
        expected_individuals=in_all, realised_individuals=(counted + members).astype(int)
    )


def _individuals(
    record: Record, groups: Floats, detected: Floats, missed: Ints, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """Draws of the expected individuals, and of those in the groups that were missed.

    Those groups are the smaller for the large ones that were seen. They keep the sizes' shape.
    """
    variables = record.variables | record.unreported
    mean, shape, seen = (variables[n][record.kept] for n in (MEAN_SIZE, SIZE_SHAPE, DETECTED_SIZE))
    rest = np.maximum(groups - detected, 1e-9 * groups)
    excess = np.maximum((groups * mean - detected * seen) / rest - 1, 0)
    return groups * mean, missed + rng.poisson(rng.gamma(shape * missed, excess / shape))
