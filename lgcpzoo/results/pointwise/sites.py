"""Each kind of data as terms of one linear predictor each, which is how `Cavities` takes it."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.blocks.likelihoods.likelihood import Predictor
from lgcpzoo.engines.draws.spatial_blocks import SpatialBlocks
from lgcpzoo.engines.laplace.nodes import NodeModel, Split
from lgcpzoo.engines.laplace.system import System
from lgcpzoo.engines.runtime.compiling import NodeJit
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.jax_types import Array, PyTree
from lgcpzoo.results.pointwise.cavities import Logs
from lgcpzoo.results.pointwise.groups import Terms

_STEP = 1e-4


@NodeJit
def _run(model: NodeModel, point: Split, hyper: Array) -> PyTree:
    outcome = model.program.run(model.parameters(point[1], hyper), point[0])
    return outcome.predictors, {name: site.log_prob for name, site in outcome.rows.items()}


class Run:
    """The model at some hyperparameters and a latent vector, and close by.

    Args:
        projections: For each use, the matrix from the latent vector to its nodes.
        scales: The priors' sds of the coefficients.
    """

    def __init__(
        self,
        system: System,
        projections: list[sparse.csr_array],
        scales: Floats,
        hyper: Floats,
        latent: Floats,
    ) -> None:
        self._system, self.projections, self._scales = system, projections, scales
        self.hyper, self.latent = hyper, latent
        self.point = [matrix @ latent for matrix in projections], latent[system.size :]
        self.predictors, self.rows = _run.host(system.model, self.point, hyper)

    def at(self, hyper: Floats, latent: Floats) -> "Run":
        """Another run of the same model."""
        return Run(self._system, self.projections, self._scales, hyper, latent)

    def shifted(self, use: int, shift: Floats | float) -> PyTree:
        """The predictors and the rows' terms, once one use has moved at its nodes."""
        at_nodes, coefficients = self.point
        moved = [values + shift if k == use else values for k, values in enumerate(at_nodes)]
        return _run.host(self._system.model, (moved, coefficients), self.hyper)

    @cached_property
    def nudged(self) -> "Run":
        """A run whose latent vector has moved a little, in no particular direction."""
        scales = np.append(np.ones(self._system.size), self._scales / 10)
        return self.at(self.hyper, self.latent + scales * np.sin(np.arange(len(scales))))

    @cached_property
    def derivatives(self) -> list[list[Floats]]:
        """By each use and each coefficient, those of each site's log intensity and of its rows."""
        model, (at_nodes, coefficients) = self._system.model, self.point

        def difference(ahead: PyTree, behind: PyTree, step: float) -> list[Floats]:
            ends = ([*(one.log_intensity for one in p), *r.values()] for p, r in (ahead, behind))
            with np.errstate(invalid="ignore"):  # where the intensity is always zero
                changes = [np.nan_to_num(a - b) / (2 * step) for a, b in zip(*ends, strict=True)]
            return [change if change.any() else change[:0] for change in changes]

        found = [
            difference(self.shifted(use, _STEP), self.shifted(use, -_STEP), _STEP)
            for use in range(len(at_nodes))
        ]
        for move in _STEP * np.diag(self._scales):
            ends = (
                _run.host(model, (at_nodes, coefficients + s * move), self.hyper) for s in (1, -1)
            )
            found.append(difference(next(ends), next(ends), move.sum()))
        return found

    def jacobian(self, output: int, count: int) -> sparse.csr_array:
        """That of the `count` values of one entry of `derivatives`, by the latent vector."""
        slopes, uses = [found[output] for found in self.derivatives], len(self.projections)
        columns = np.reshape([np.resize(slope, count) for slope in slopes[uses:]], (-1, count)).T
        blank = sparse.csr_array((count, self._system.size))
        total = sparse.hstack([blank, sparse.csr_array(columns)], format="csr")
        for slope, matrix in zip(slopes, self.projections, strict=False):
            total = total + sparse.diags_array(slope) @ matrix if len(slope) else total
        return sparse.csr_array(total)


class Local(NamedTuple):
    """A site's terms in one run.

    Attributes:
        constants: What each group has besides its terms.
        expected, clumping: For counts, each term's mean, and the variance of its gamma effect.
    """

    jacobian: sparse.csr_array
    logs: Logs
    constants: Floats | float = 0.0
    expected: Floats | None = None
    clumping: Floats | float = 0.0


class Site(ABC):
    """One observed site.

    Attributes:
        count, group, is_scored: As for `Cavities`.
        is_linear: Whether the predictors are linear in the latent vector.
    """

    count: int
    group: Ints
    is_scored: Bools
    is_linear = True

    @abstractmethod
    def local(self, run: Run) -> Local:
        """The terms, as functions of changes from a run."""


class _AtNodes:
    """The log intensity of one of a problem's `observations`."""

    def __init__(self, problem: Problem, name: str) -> None:
        number = list(problem.observations).index(name)
        nodes = [np.arange(len(obs)) for obs in problem.observed.values()]
        self._site, self._nodes = (
            problem.site_numbers[number],
            problem.by_observation(nodes)[number],
        )
        self._known: sparse.csr_array | None = None

    def predictor(self, run: Run) -> Predictor:
        whole = run.predictors[self._site]
        thinning = whole.thinning and tuple(part[self._nodes] for part in whole.thinning)
        power = whole.power[self._nodes] if np.ndim(whole.power) else whole.power
        return Predictor(whole.log_intensity[self._nodes], thinning, whole.nugget, power=power)

    def jacobian(self, run: Run) -> sparse.csr_array:
        """It is the same object as before, if the hyperparameters have not changed it."""
        if (known := self._known) is not None:
            here, there = (self.predictor(one).log_intensity for one in (run, run.nudged))
            moved = here + known @ (run.nudged.latent - run.latent)
            if np.allclose(moved, there, rtol=0, atol=1e-6):
                return known
        count = len(run.predictors[self._site].log_intensity)
        found = run.jacobian(self._site, count)[self._nodes]
        self._known = found if known is None else known
        return found


class RowTerms(Site):
    """Values in rows. A row's predictor is the field that moves the rows most, at its place."""

    def __init__(self, name: str, run: Run) -> None:
        self._name, self.count = name, len(run.rows[name])
        self.group, self.is_scored = np.arange(self.count), np.ones(self.count, bool)
        self._output = len(run.predictors) + list(run.rows).index(name)
        by_use = run.derivatives[: len(run.projections)]
        sizes = [np.abs(found[self._output]).sum() for found in by_use]
        self.use = int(np.argmax(sizes)) if any(sizes) else None

    def local(self, run: Run) -> Local:
        use = self.use
        assert use is not None
        own = run.derivatives[use][self._output]
        inverse = np.divide(1, own, out=np.zeros(self.count), where=own != 0)
        jacobian = sparse.diags_array(inverse) @ run.jacobian(self._output, self.count)
        return Local(sparse.csr_array(jacobian), lambda by: run.shifted(use, by)[1][self._name])


class PolygonTerms(Site):
    """Counts in polygons. A polygon's predictor is the log of its expected count."""

    is_linear = False

    def __init__(self, problem: Problem, name: str, blocks: SpatialBlocks) -> None:
        self._at, self._blocks, self.count = _AtNodes(problem, name), blocks, len(blocks.counts)
        self.group, self.is_scored = np.arange(self.count), np.ones(self.count, bool)

    def local(self, run: Run) -> Local:
        predictor = self._at.predictor(run)
        parts = self._blocks.areas @ sparse.diags_array(predictor.intensity)
        power = 1 if predictor.power is None else np.max(predictor.power)
        means = parts.sum(axis=1)
        shares = sparse.diags_array(1 / np.maximum(means, 1e-300)) @ parts

        def logs(by: Floats) -> Floats:
            return power * self._blocks.log_likelihood(0 * by, means * np.exp(by))

        return Local(sparse.csr_array(shares @ self._at.jacobian(run)), logs, 0.0, means)


class PointTerms(Site):
    """A pattern. The `marks` are the rows at its points, which are left out with them."""

    def __init__(
        self, problem: Problem, name: str, terms: Terms, marks: list[RowTerms], buffer: float
    ) -> None:
        self._at, self._terms, self._marks = _AtNodes(problem, name), terms, marks
        groups = terms.groups
        self.count = len(groups)
        near = groups.around(buffer) + sparse.eye_array(self.count)
        owners, self._points = sparse.csc_array(near)[:, groups.of_point].nonzero()
        self.group = np.concatenate([terms.group, *[owners] * len(marks)])
        self.is_scored = np.pad(terms.is_scored, (0, len(owners) * len(marks)))
        self._first: tuple[sparse.csr_array, sparse.csr_array] | None = None

    def local(self, run: Run) -> Local:
        terms, predictor, at_nodes = self._terms, self._at.predictor(run), self._at.jacobian(run)
        self._first = self._first or (at_nodes, at_nodes[terms.node])
        jacobian = self._first[1] if at_nodes is self._first[0] else at_nodes[terms.node]
        here, of_points = predictor.log_intensity[terms.node], terms.logs(predictor)
        marks, more = [rows.local(run) for rows in self._marks], (0, len(self.group) - len(here))
        if marks:
            parts = [jacobian, *(local.jacobian[self._points] for local in marks)]
            jacobian = sparse.vstack(parts, format="csr")

        def logs(by: Floats) -> Floats:
            # A mark is only left out, for which one shift of each row is enough.
            own, *rest = np.split(by, len(here) + len(self._points) * np.arange(len(marks)))
            found = [of_points(here + own)]
            for local, shifts in zip(marks, rest, strict=True):
                by_row = np.zeros(local.jacobian.shape[0])
                by_row[self._points] = shifts
                found.append(local.logs(by_row)[self._points])
            return np.concatenate(found)

        counts = (
            np.pad(part, more) for part in (terms.expected(here), terms.clumping(predictor.nugget))
        )
        return Local(jacobian, logs, terms.detections(predictor), *counts)
