"""A fit's pointwise log-likelihood and replicates, for each of its observed sites."""

import contextlib
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import jax
import numpy as np

from lgcpzoo.arrays import Bools, Floats, Ints, row_products
from lgcpzoo.blocks.likelihoods.likelihood import Predictor
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.engines.base import NotServedError
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.laplace.engine import failing_clearly, require_served
from lgcpzoo.engines.runtime.compiling import RareJit
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Outcome, Program
from lgcpzoo.engines.tracing.roles import find_roles
from lgcpzoo.errors import FitError, collecting
from lgcpzoo.results.pointwise.groups import Groups, Terms
from lgcpzoo.results.pointwise.integrated import Integrated, integrate
from lgcpzoo.results.pointwise.laws import sample_laws
from lgcpzoo.results.pointwise.sites import PointTerms, PolygonTerms, RowTerms, Run, Site

# Beyond a lattice of so many cells, the wider factor would take more memory than the fit did.
_MAX_LOAD = 100_000
# NumPy draws no Poisson count with a far greater mean.
_MAX_MEAN = 1e15


def evenly_kept(record: Record) -> Ints:
    """The draws whose fields were kept, and as many from each chain."""
    chains, length = record.shape
    by_chain = [record.kept[record.kept // length == chain] for chain in range(chains)]
    return np.concatenate([own[: min(map(len, by_chain))] for own in by_chain])


def marks_of(record: Record, site: str) -> list[str]:
    """The sites whose rows lie at the points of a pattern."""
    xy = record.problem.observations[site].pattern.xy
    return [name for name, rows in record.problem.rows.items() if np.array_equal(rows.xy, xy)]


def other_data(problem: Problem) -> dict[str, np.ndarray]:
    """The values of the sites that have no places. A factor has none, and is left out."""
    return {name: values for name, values in problem.others.items() if values.size}


def _counts(means: Floats, clumping: Floats | float, rng: np.random.Generator) -> Ints:
    """Poisson counts, with gamma effects of some variance."""
    shapes = 1 / np.maximum(clumping, 1e-12) if np.any(clumping) else None
    effects = 1 if shapes is None else rng.gamma(shapes, size=means.shape) / shapes
    return rng.poisson(np.minimum(np.nan_to_num(means) * effects, _MAX_MEAN))


@RareJit
def _laws(program: Program, parameters: jax.Array, at_nodes: list[jax.Array]) -> dict[str, Any]:
    """The distributions of the rows. Whatever has two axes has a row for each run."""
    axes = [0 if values.ndim == 2 else None for values in at_nodes]
    rows = jax.vmap(lambda *inputs: program.run(*inputs).rows, (0, axes))(parameters, at_nodes)
    return {name: site.law for name, site in rows.items()}


class Pointwise:
    """The groups of each site, and for each of some draws their densities and their replicates.

    Where Laplace's method serves a model, both are given the hyperparameters and the other groups.
    Otherwise they are given all of a draw.

    Args:
        cell, buffer: The side of a pattern's groups, and how far around each is left out too.
        is_corrected: Whether the Gaussian has its corrected mean, and not its mode.

    Attributes:
        groups: Those of each pattern.
        numbers: The draws, chain after chain.
    """

    def __init__(
        self,
        record: Record,
        cell: float | None = None,
        buffer: float = 0,
        is_corrected: bool = True,
    ) -> None:
        self.record, self._buffer, self._is_corrected = record, buffer, is_corrected
        observations = record.problem.observations.items()
        with collecting():  # the survey's warnings have been given
            self.groups = {
                name: Groups.of(obs, cell)
                for name, obs in observations
                if layout_of(obs).has_pattern
            }
        self.numbers = np.arange(len(record.parameters))
        is_whole = self._linear is not None and not other_data(record.problem)
        if record.fields and not is_whole and (record.blocks or other_data(record.problem)):
            self.numbers = evenly_kept(record)

    @cached_property
    def _linear(self) -> Bools | None:
        """The coefficients that are integrated out with the fields; None if nothing can be."""
        problem, fields = self.record.problem, self.record.problem.program.fields
        is_small = sum(field.factor_load for field in fields) <= _MAX_LOAD
        with contextlib.suppress(NotServedError), engine_settings():
            require_served(problem, "laplace")
            if fields and is_small and all(field.components == 1 for field in fields):
                roles = find_roles(problem)
                return None if roles.bends_fields else roles.linear
        return None

    @cached_property
    def _terms(self) -> dict[str, Terms]:
        problem = self.record.problem
        likelihoods = (problem.program.likelihoods[site] for site in problem.site_numbers)
        clumps = dict(zip(problem.observations, likelihoods, strict=True))
        return {
            name: Terms(groups, clumps[name].clumps is not None, self._buffer)
            for name, groups in self.groups.items()
        }

    def _sites(self, run: Run) -> dict[str, Site]:
        record, problem = self.record, self.record.problem
        rows = {name: RowTerms(name, run) for name in problem.rows}
        rows = {name: site for name, site in rows.items() if site.use is not None}
        sites: dict[str, Site] = dict(rows)
        for name, blocks in record.blocks.items():
            if name in self.groups:
                marks = [rows[mark] for mark in marks_of(record, name) if mark in rows]
                sites[name] = PointTerms(problem, name, self._terms[name], marks, self._buffer)
            else:
                sites[name] = PolygonTerms(problem, name, blocks)
        return sites

    @cached_property
    def _integrated(self) -> tuple[dict[str, Integrated], Any]:
        if (linear := self._linear) is not None:
            hyper = self.record.parameters[self.numbers][:, ~linear]
            with (
                contextlib.suppress(NotServedError, FitError, np.linalg.LinAlgError),
                engine_settings(),
                failing_clearly(),
            ):
                return integrate(
                    self.record.problem, linear, hyper, self._sites, self._is_corrected
                )
        return {}, None

    def outcomes(self) -> Iterator[Outcome]:
        """Batches of runs of the draws. One whose fields were not kept gives way to the next."""
        record, batch = self.record, self.record.problem.batch
        if record.fields:
            yield from record.outcomes(record.kept.searchsorted(self.numbers) % len(record.kept))
            return
        for first in range(0, len(self.numbers), batch):
            with jax.enable_x64(True):
                outcome = record.problem.run(record.parameters[first : first + batch], [])
            yield outcome

    def _predictors(self, site: str, outcomes: Iterable[Outcome]) -> Iterator[Predictor]:
        number = list(self.record.problem.observations).index(site)
        return (outcome.predictors[number] for outcome in outcomes)

    def log_densities(self, site: str) -> tuple[Floats, Floats]:
        """For each draw and group, that of the group, and that of all that is left out with it."""
        if (found := self._integrated[0].get(site)) is not None:
            return found.scored, found.removed
        if site in self.groups:
            batches = self._predictors(site, self.outcomes())
            scored = np.concatenate(list(map(self._terms[site].given, batches)))
            around = self.groups[site].around(self._buffer)
            return scored, scored + (around @ scored.T).T if around.nnz else scored
        if site in self.record.log_likelihood:
            scored = self.record.log_likelihood[site][self.numbers].astype(float)
        else:
            scored = np.concatenate([outcome.others[site].log_prob for outcome in self.outcomes()])
        return scored, scored

    def replicates(self, site: str, rng: np.random.Generator) -> np.ndarray:
        """For each draw, new data that go with `log_densities`."""
        results, run = self._integrated
        if site not in results:
            return self.simulated(site, self.outcomes(), rng)
        (terms, _, _, cavity), count = results[site], len(self.numbers)
        levels = cavity.means + cavity.sds * rng.standard_normal((count, terms.count))
        if not isinstance(terms, RowTerms):
            return _counts(np.exp(levels), cavity.clumping, rng)
        (at_nodes, coefficients), parameters = run.point, self.record.parameters[self.numbers]
        parameters[:, self._linear] = coefficients
        moved = [values + levels if k == terms.use else values for k, values in enumerate(at_nodes)]
        with engine_settings():
            laws = _laws.host(self.record.problem.program, parameters, moved)[site]
        return sample_laws(site, [laws], count, (terms.count,), rng)

    def simulated(
        self, site: str, outcomes: Iterable[Outcome], rng: np.random.Generator
    ) -> np.ndarray:
        """New data for each run in some batches."""
        problem = self.record.problem
        if site not in problem.observations:
            batches = [(outcome.rows | outcome.others)[site] for outcome in outcomes]
            shape = (
                problem.rows[site].values if site in problem.rows else problem.others[site]
            ).shape
            count = sum(len(batch.log_prob) for batch in batches)
            return sample_laws(site, [batch.law for batch in batches], count, shape, rng)
        areas = (self.groups.get(site) or self.record.blocks[site]).areas
        weights, counts = problem.observations[site].weights, []
        squares = areas.power(2).multiply(1 / np.where(weights > 0, weights, 1)).tocsr()
        for batch in self._predictors(site, outcomes):
            intensity = np.exp(np.minimum(batch.log_intensity, 200))
            means, clumping = row_products(areas, intensity), 0
            if batch.nugget is not None:
                clumping = batch.nugget[:, None] * row_products(squares, intensity**2)
            counts.append(_counts(means, clumping / np.maximum(means**2, 1e-300), rng))
        return np.concatenate(counts)
