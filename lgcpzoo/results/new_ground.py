"""A fit's fields beyond its window, where they return to their prior.

At a distance d from the nearest fitted place, a field is w times its value there plus
sqrt(1 - w^2) times a fresh draw from its prior, with w the correlation at d. That is its exact law
given that one value. It ignores what the other fitted places add, so near the window it is a little
too uncertain.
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
from lgcpzoo.blocks.fields.matern import MaternField
from lgcpzoo.blocks.latent import build_field
from lgcpzoo.domains.observations.observation import Observation, layout_of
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
    is_bound = posterior.family.needs_window or problem.has_plots or surface.likelihood.sums_out
    if is_bound or not (is_plain and layout_of(surface.obs).has_pattern):
        raise InputError(
            "This model cannot predict outside the window, since its intensity rests on sources, "
            "classes, linked fields or a population that are known only there."
        )


def anchors(obs: Observation, xy: Floats) -> Floats:
    """The fitted place that is nearest to each location outside an observation's window."""
    known = layout_of(obs).nodes.pieces.xy
    return known[KDTree(known).query(xy)[1]]


class NewGround:
    """Runs a problem some of whose nodes lie outside the window, and read the fields at anchors.

    Args:
        extended: The observation that has those nodes.
        nodes: Their numbers there.
        ground: An observation on a Grid over them, and the node there of each. Without it, the
            fresh values are independent, which serves for summaries of single places.
    """

    def __init__(
        self,
        surface: Surface,
        problem: Problem,
        extended: Observation,
        nodes: Ints,
        ground: tuple[Observation, Ints] | None,
        seed: int,
    ) -> None:
        self._record, self._seed = surface.record, seed
        self._periods = layout_of(extended).node_periods[nodes]
        shifts = layout_of(extended).nodes.shifts
        assert shifts is not None
        self._distances = np.hypot(*shifts[nodes].T)
        self._readers: dict[int, sparse.csr_array] = {}
        self._fresh: dict[int, tuple[LatentBlock, sparse.csr_array]] = {}
        program, projections = problem.program, list(problem.program.projections)
        names = list(problem.fields)
        self._blocks: list[Any] = list(program.fields)
        for number, use in enumerate(program.uses):
            if use.nodes == len(extended) and names[use.field] in problem.prior_ranges:
                size = program.fields[use.field].value_size
                self._readers[use.field] = projections[number].matrix(size)[nodes]
                projections[number] = self._redirected(projections[number], nodes, size)
        self._problem = replace(problem, program=replace(program, projections=projections))
        if ground is not None:
            with engine_settings():
                first = _hyperparameters.host(program, self._record.parameters[0])
                last = _hyperparameters.host(program, self._record.parameters[-1])
            for field in self._readers:
                fitted: Any = self._blocks[field]
                nus = {float(fitted.matern(values[field]).nu) for values in (first, last)}
                self._fresh[field] = self._prior_field(fitted, nus, *ground)

    @staticmethod
    def _redirected(projection: Projection, nodes: Ints, size: int) -> Projection:
        """A projection in which some nodes each read one further value, after the field's own."""
        indices = np.array(projection.indices)
        weights = (
            np.ones(indices.shape) if projection.weights is None else np.array(projection.weights)
        )
        indices[:, nodes], weights[:, nodes] = size + np.arange(len(nodes)), 1 / len(indices)
        return Projection(indices, weights)

    @staticmethod
    def _prior_field(
        fitted: MaternField, nus: set[float], obs: Observation, nodes: Ints
    ) -> tuple[LatentBlock, sparse.csr_array]:
        """A field like a fitted one on new ground, and the matrix that reads it at some nodes."""
        grid = layout_of(obs).domain
        assert grid is not None
        block = fitted.in_space(build_field(grid, nus.pop() if len(nus) == 1 else None))
        return block, block.projection(obs).matrix(block.value_size)[nodes]

    def _beyond(self, field: int, hyperparameters: Any, values: Floats, draw: int) -> Floats:
        """One draw of a field at the nodes outside the window."""
        matern = self._blocks[field].matern(hyperparameters)
        rng = np.random.default_rng([self._seed, field, draw, 1])
        if field in self._fresh:
            block, reader = self._fresh[field]
            fresh = reader @ _coloured.host(
                block, hyperparameters, rng.standard_normal(block.white_size)
            )
        else:
            sds = self._blocks[field].sd_in(hyperparameters, self._periods)
            fresh = sds * rng.standard_normal(len(self._distances))
        table = correlation(_DISTANCES, 1.0, float(matern.nu))
        kept = np.interp(self._distances / matern.range, _DISTANCES, table)
        return kept * (self._readers[field] @ values) + np.sqrt(1 - kept**2) * fresh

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
                given = [_hyperparameters.host(problem.program, row) for row in parameters]
                for field in self._readers:
                    draws = zip(given, fields[field], rows, strict=True)
                    beyond = [
                        self._beyond(field, hyper[field], values, draw)
                        for hyper, values, draw in draws
                    ]
                    fields[field] = np.hstack([fields[field], beyond])
                outcome = problem.run(parameters, fields)
            yield outcome
