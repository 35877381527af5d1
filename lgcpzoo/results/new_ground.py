"""A fit's fields beyond its window, where they return to their prior.

A field at a new place is kriged from its values at some anchors: the nearest fitted place, and
places beside and behind that one, which screen off the rest. A fresh draw of each of the field's
scales adds the variance that kriging leaves.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.blocks.fields.block import LatentBlock
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.latent import build_field
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.observations.cases import Cases
from lgcpzoo.domains.observations.observation import (
    Observation,
    layout_of,
    reading_from,
    with_nodes,
)
from lgcpzoo.domains.observations.plates import Plate
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Outcome
from lgcpzoo.errors import InputError
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.surfaces import Surface
from lgcpzoo.simulate._cox import correlation

# The correlation is tabulated at these distances, in ranges.
_DISTANCES = np.linspace(0, 2.5, 400) ** 2
# The anchors, inwards and sideways from the nearest one, in units of the distance to that one.
_ANCHORS = np.array([0, 1, 3, 1j, -1j, 3j, -3j, 1.5 + 1.5j, 1.5 - 1.5j])
# Draws with like hyperparameters share their kriging weights, in so many groups.
_GROUPS = 12
# The share of a field's variance that is taken as noise at the anchors, which may coincide.
_JITTER = 1e-4

_hyperparameters = QuickJit(
    lambda program, parameters: [pair[1] for pair in program.fields_at(parameters)]
)
_coloured = QuickJit(lambda block, hyperparameters, white: block.colour(hyperparameters, white)[0])


def require_portable(posterior: Posterior, surface: Surface) -> None:
    """Refuse a model whose intensity cannot be carried beyond its window."""
    problem = surface.record.problem
    blocks = zip(problem.fields, problem.program.fields, strict=True)
    is_plain = all(
        hasattr(block, "matern") for name, block in blocks if name in problem.prior_ranges
    )
    is_plain &= all(block.components == 1 for block in problem.program.fields)
    if any(isinstance(obs, Plate) for obs in (*problem.used_on, *problem.observed.values())):
        raise InputError(
            "A model with a plate cannot predict outside the window. Use a loop in its place."
        )
    is_bound = posterior.family.needs_window or problem.has_plots or surface.likelihood.sums_out
    is_plain &= not isinstance(surface.obs, Cases)
    if is_bound or not (is_plain and layout_of(surface.obs).has_pattern):
        raise InputError(
            "This model cannot predict outside the window, since its intensity rests on sources, "
            "classes, linked fields or a population that are known only there."
        )


def anchors(obs: Observation, xy: Floats) -> Floats:
    """Fitted places for each of some locations outside a window, the nearest first: (k, n, 2)."""
    layout = layout_of(obs)
    known, least = layout.nodes.pieces.xy, 2 * layout.domain.resolution if layout.domain else 0
    tree = KDTree(known)
    nearest = known[tree.query(xy)[1]] @ (1, 1j)
    inwards = nearest - xy @ (1, 1j)
    wanted = nearest + np.outer(_ANCHORS, inwards * np.maximum(least / np.abs(inwards), 1))
    return known[tree.query(np.stack([wanted.real, wanted.imag], axis=-1))[1]]


def _kriging(materns: list[Matern], xy: Floats, anchored: Floats) -> tuple[Floats, Floats]:
    """The anchors' weights, and the share of each scale's sd that they leave, at each place."""
    places = np.concatenate([xy[None], anchored]).swapaxes(0, 1) @ (1, 1j)
    gaps, noise = np.abs(places[..., None] - places[:, None]), _JITTER * np.eye(len(anchored))
    correlations = [
        np.interp(gaps / own.range, _DISTANCES, correlation(_DISTANCES, 1.0, float(own.nu)))
        for own in materns
    ]
    total = np.average(correlations, axis=0, weights=[own.sigma**2 for own in materns])
    weights = np.linalg.solve(total[:, 1:, 1:] + noise, total[:, 1:, :1])[..., 0]
    errors = np.column_stack([np.ones(len(xy)), -weights])
    left = np.einsum("ni,cnij,nj->cn", errors, correlations, errors)
    return weights.T.astype(float), np.sqrt(np.maximum(left, 0))


def _by_group(table: Floats, xy: Floats, anchored: Floats) -> list[tuple[Floats, Floats]]:
    """The `_kriging` of each draw in a table of draws, by scales, by the parameters of a Matern.

    The draws are grouped by their correlation at the usual distance from the window.
    """
    usual = np.median(np.linalg.norm(xy - anchored[0], axis=1))
    variances = table[..., 1] ** 2
    kept = np.sum(variances * np.exp(-2 * usual / table[..., 0]), axis=1) / variances.sum(axis=1)
    results: list[Any] = [None] * len(table)
    for group in np.array_split(np.argsort(kept), min(_GROUPS, len(table))):
        result = _kriging([Matern(*own) for own in np.median(table[group], axis=0)], xy, anchored)
        for draw in group:
            results[draw] = result
    return results


def _prior_field(
    fitted: Any, draws: Floats, obs: Observation, nodes: Ints, *, is_fitted: bool
) -> tuple[LatentBlock, sparse.csr_array]:
    """One scale of a fitted field on new ground, and the matrix that reads it at some nodes.

    A scale other than that which the ground's Grid `is_fitted` to gets a coarse one of its own.
    """
    grid, (ranges, _, nus) = layout_of(obs).domain, draws.T
    assert grid is not None
    if not is_fitted:
        cell = max(float(np.median(ranges)) / 10, grid.resolution)
        grid = Grid(obs.window, cell, 2 * float(np.median(ranges)))
        obs = reading_from(obs, grid)
    block = fitted.in_space(build_field(grid, float(nus[0]) if np.ptp(nus) == 0 else None))
    return block, block.projection(obs).matrix(block.value_size)[nodes]


class NewGround:
    """Runs a problem some of whose nodes lie outside the window.

    Args:
        extended: The observation that has those nodes.
        nodes: Their numbers there.
        anchored: Their `anchors`.
        ground: An observation on a Grid over them, and the node there of each. Without it, the
            fresh values are independent, which serves for summaries of single places.
    """

    def __init__(
        self,
        surface: Surface,
        problem: Problem,
        extended: Observation,
        nodes: Ints,
        anchored: Floats,
        ground: tuple[Observation, Ints] | None,
        seed: int,
    ) -> None:
        self._record, self._seed, layout = surface.record, seed, layout_of(extended)
        self._periods, xy = layout.node_periods[nodes], layout.nodes.xy[nodes]
        program, projections = problem.program, list(problem.program.projections)
        names = list(problem.fields)
        self._blocks: list[Any] = list(program.fields)
        with engine_settings():
            kept = self._record.parameters[self._record.kept]
            self._given = [_hyperparameters.host(program, row) for row in kept]
        shifted = []
        for places in anchored:
            shifts = np.zeros_like(layout.nodes.xy)
            shifts[nodes] = places - xy
            shifted.append(with_nodes(extended, shifts=shifts))
        self._readers: dict[int, sparse.csr_array] = {}
        self._kriged: dict[int, list[tuple[Floats, Floats]]] = {}
        self._fresh: dict[int, list[tuple[LatentBlock, sparse.csr_array]]] = {}
        for number, (field, _, count, _) in enumerate(program.uses):
            if count != len(extended) or names[field] not in problem.prior_ranges:
                continue
            block, size = self._blocks[field], program.fields[field].value_size
            readers = (block.projection(obs).matrix(size)[nodes] for obs in shifted)
            self._readers[field] = sparse.vstack(list(readers), format="csr")
            projections[number] = self._redirected(projections[number], nodes, size)
            table = np.array(
                [list(map(block.matern, block.parts(own[field]))) for own in self._given]
            )
            self._kriged[field] = _by_group(table, xy, anchored)
            if ground is not None:
                self._fresh[field] = [
                    _prior_field(block, draws, *ground, is_fitted=not scale)
                    for scale, draws in enumerate(table.swapaxes(0, 1))
                ]
        self._problem = replace(problem, program=replace(program, projections=projections))

    @staticmethod
    def _redirected(projection: Projection, nodes: Ints, size: int) -> Projection:
        """A projection in which some nodes each read one further value, after the field's own."""
        indices = np.array(projection.indices)
        weights = (
            np.ones(indices.shape) if projection.weights is None else np.array(projection.weights)
        )
        indices[:, nodes], weights[:, nodes] = size + np.arange(len(nodes)), 1 / len(indices)
        return Projection(indices, weights)

    def _beyond(self, field: int, values: Floats, draw: int) -> Floats:
        """One of the kept draws of a field, at the nodes outside the window."""
        fitted, (weights, left) = self._blocks[field], self._kriged[field][draw]
        total = np.sum(weights * (self._readers[field] @ values).reshape(weights.shape), axis=0)
        rng = np.random.default_rng([self._seed, field, draw, 1])
        for scale, part in enumerate(fitted.parts(self._given[draw][field])):
            if field in self._fresh:
                block, reader = self._fresh[field][scale]
                fresh = reader @ _coloured.host(block, part, rng.standard_normal(block.white_size))
            else:
                fresh = fitted.sd_in(part, self._periods) * rng.standard_normal(len(total))
            total += left[scale] * fresh
        return np.asarray(total)

    def outcomes(self, picks: Ints | None) -> Iterator[Outcome]:
        """Batches of runs, for all or some of the kept draws."""
        record, problem = self._record, self._problem
        picks = np.arange(len(record.kept)) if picks is None else picks
        for rows in np.split(picks, np.arange(problem.batch, len(picks), problem.batch)):
            parameters, fields = (
                record.parameters[record.kept[rows]],
                [field[rows] for field in record.fields],
            )
            with jax.enable_x64(True):
                for field in self._readers:
                    draws = zip(fields[field], rows, strict=True)
                    beyond = [self._beyond(field, values, draw) for values, draw in draws]
                    fields[field] = np.hstack([fields[field], beyond])
                outcome = problem.run(parameters, fields)
            yield outcome
