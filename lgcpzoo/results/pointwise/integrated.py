"""Each group's predictive density given the hyperparameters and the other data.

The fields and the coefficients are integrated out by Laplace's method, whatever engine made the
draws. That is done at the draw in the middle, and more roughly at the corners of a simplex of draws
around it. Between those the log density is linear in the hyperparameters' normal scores.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, sparse, special, stats

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.engines.base import NotServedError
from lgcpzoo.engines.laplace.hessian import Algebra
from lgcpzoo.engines.laplace.marginal import Marginal, NoModeError
from lgcpzoo.engines.laplace.structure import Reads
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.linalg import Sparsity
from lgcpzoo.results.pointwise.cavities import Cavities, Moments, Quadratic
from lgcpzoo.results.pointwise.sites import Local, Run, Site

# The simplex spans at most so many hyperparameters.
_MAX_AXES = 8
# The most entries that the groups may add to the sparse factor's matrix.
_MAX_ENTRIES = 3e7
# The error that is allowed in a latent mode, in standard deviations.
_TOLERANCE = 0.01


class Cavity(NamedTuple):
    """What the other data say of each group's predictor, or of the log of its expected count.

    Attributes:
        clumping: For counts, the variance of the mean of the group's gamma effects.
    """

    means: Floats
    sds: Floats
    clumping: Floats


class Integrated(NamedTuple):
    """The results for one site.

    Attributes:
        scored, removed: For each draw and group, the log predictive density of the group, and that
            of all that was left out with it.
    """

    site: Site
    scored: Floats
    removed: Floats
    cavity: Cavity


def _design(hyper: Floats) -> tuple[Ints, Floats]:
    """The draw in the middle and those at the corners; and the corners' weights in each draw."""
    varied = hyper[:, np.ptp(hyper, axis=0) > 0]
    scores = special.ndtri((stats.rankdata(varied, axis=0) - 0.5) / len(hyper))
    size = min(scores.shape[1], _MAX_AXES, len(hyper) // 4)
    if not size:
        return np.zeros(1, int), np.ones((len(hyper), 1))
    white = np.linalg.svd(scores, full_matrices=False)[0][:, :size] * np.sqrt(len(hyper))
    chosen: list[int] = []
    for place in (np.zeros(size), *linalg.helmert(size + 1).T * np.sqrt(size + 1)):
        squares = np.sum((white - place) ** 2, axis=1)
        is_taken = (white[:, None] == white[chosen]).all(axis=2).any(axis=1)
        chosen.append(int(np.argmin(np.where(is_taken, np.inf, squares))))
    features = np.column_stack([np.ones(len(hyper)), white])
    return np.array(chosen), features @ np.linalg.pinv(features[chosen[1:]], rcond=0.05)


class _Covariances:
    """The Gaussian's covariance wherever a group needs it, from one wider selected inverse."""

    def __init__(self, marginal: Marginal, cavities: list[Cavities]) -> None:
        self._system, old = marginal.system, marginal.system.sparsity
        reads = sparse.vstack([one.reads for one in cavities], format="csr")[:, : old.size]
        if np.sum(np.diff(reads.indptr).astype(float) ** 2) > _MAX_ENTRIES:
            raise NotServedError("each group reads too many of the fields' values")
        reads.data[:] = 1
        wider = copy.copy(self._system)
        wider.sparsity = Sparsity.of(reads.T @ reads + old.matrix(np.ones(len(old.rows))))
        self._algebra, self._slots = Algebra(wider), wider.sparsity.slots(old.rows, old.columns)
        for one in cavities:
            one.place(wider.sparsity)

    def entries(self, run: Run) -> Floats:
        """Those that `Cavities.place` describes."""
        hessian = self._system.expand(run.latent, run.hyper).hessian
        values = np.zeros(len(self._algebra.sparsity.rows))
        values[self._slots] = hessian.values
        if (factor := self._algebra.factorise(hessian._replace(values=values))) is None:
            raise NoModeError("the curvature is not positive definite")
        inverse = factor.covariance()
        border: Any = self._algebra.border.spread_out(inverse.border)
        rows = np.hstack([border.toarray() if sparse.issparse(border) else border, inverse.corner])
        return np.concatenate([inverse.values, rows.ravel(), [0]])


def _rough(cavities: Cavities, local: Local, entries: Floats) -> Floats:
    """The scored and the removed log densities, with each term quadratic around the mode."""
    terms, is_scored = Quadratic.of(local.logs, len(cavities.group)), cavities.is_scored
    removed, buffer = (
        cavities.removed(local.jacobian, entries, terms, chosen)[0]
        for chosen in (np.ones_like(is_scored), ~is_scored)
    )
    return np.array([removed - buffer, removed]) + local.constants


def _refined(
    cavities: Cavities, at_mode: Local, at_mean: Local | None, entries: Floats
) -> tuple[Floats, Cavity]:
    """The same around the corrected mean, if there is one, and with the terms' whole shape."""
    local, is_scored = at_mean or at_mode, cavities.is_scored
    terms, everything = Quadratic.of(at_mode.logs, len(is_scored)), np.ones_like(is_scored)
    level = np.abs(terms.curvatures) * is_scored

    def without(chosen: Bools, level: Floats) -> tuple[Floats, Moments]:
        return cavities.removed(at_mode.jacobian, entries, terms, chosen, level)

    moments = without(~everything, level)[1]
    if at_mean is not None:  # there the terms' expected slopes balance the prior's
        reach = np.sqrt(3 * np.maximum(moments.variances, 1e-12))
        slopes = (local.logs(reach) - local.logs(-reach)) / (2 * reach)
        terms = terms._replace(values=local.logs(0 * reach), slopes=slopes)
    buffer, moments = (0.0, moments) if is_scored.all() else without(~is_scored, level)
    gain = cavities.beyond_quadratic(local.logs, terms, moments) + local.constants
    weights = np.where(is_scored, 1.0 if local.expected is None else local.expected, 0.0)
    removed, (means, variances, loadings) = without(everything, weights)
    spread = cavities.sums(weights * loadings) / np.maximum(cavities.sums(weights), 1e-300)
    centres, clumping = cavities.sums(means), np.zeros(cavities.count)
    if local.expected is not None:
        expected = local.expected * np.exp(np.minimum(means + variances / 2, 50))
        totals = np.maximum(cavities.sums(expected), 1e-100)
        centres = np.log(totals) - spread**2 / 2
        clumping = cavities.sums(local.clumping * expected**2) / totals**2
    return np.array([removed - buffer, removed]) + gain, Cavity(centres, spread, clumping)


def integrate(
    problem: Problem,
    linear: Bools,
    hyper: Floats,
    sites_of: Callable[[Run], dict[str, Site]],
    is_corrected: bool,
) -> tuple[dict[str, Integrated], Run]:
    """The results of each site for some draws of the hyperparameters, and the run in the middle."""
    marginal, (chosen, weights) = Marginal(problem, linear), _design(hyper)
    marginal.require_local(hyper[chosen[0]])
    system, centre = marginal.system, marginal.evaluate(hyper[chosen[0]], tolerance=1e-4)
    uses = zip(problem.program.uses, jax.device_get(problem.program.projections), strict=True)
    reads = (Reads.of(projection, system.value_rows[use.field]) for use, projection in uses)
    projections = [read.matrix(len(centre.mode)) for read in reads]
    run = Run(system, projections, problem.spread[linear], centre.hyperparameters, centre.mode)
    if not (sites := sites_of(run)):
        return {}, run
    at_mode = {name: site.local(run) for name, site in sites.items()}
    cavities = {
        name: Cavities(site.count, site.group, site.is_scored, at_mode[name].jacobian)
        for name, site in sites.items()
    }
    covariances = _Covariances(marginal, list(cavities.values()))
    middle = run.at(run.hyper, marginal.gaussian(centre)[0]) if is_corrected else run
    refined: dict[str, tuple[Floats, Cavity]] = {}

    def rough(marginal: Marginal, draw: int) -> list[Floats]:
        if draw != chosen[0]:
            here = run.at(hyper[draw], marginal.mode(hyper[draw], centre.mode, _TOLERANCE))
            entries = covariances.entries(here)
            return [_rough(cavities[name], sites[name].local(here), entries) for name in sites]
        entries = covariances.entries(run)
        for name, site in sites.items():
            at_mean = site.local(middle) if is_corrected and site.is_linear else None
            refined[name] = _refined(cavities[name], at_mode[name], at_mean, entries)
        return [_rough(cavities[name], at_mode[name], entries) for name in sites]

    results = {}
    by_site = zip(*marginal.map(rough, chosen), strict=True)
    for (name, site), (first, *corners) in zip(sites.items(), by_site, strict=True):
        exact, cavity = refined[name]
        logs = np.array(corners or [first]) + exact - first
        if not np.isfinite(logs).all():
            raise NoModeError("without some group the latent vector has no Gaussian")
        scored = weights @ logs[:, 0]
        removed = scored if site.is_scored.all() else weights @ logs[:, 1]
        results[name] = Integrated(site, scored, removed, cavity)
    return results, middle
