"""Where the Laplace approximation is known to be off."""

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.tracing.problem import Problem

# Beyond this sd of the log intensity, the posterior is too skewed for any Gaussian.
_MAX_SD = 3
# Measured against exact sampling: the relative error in a field's sigma or range, for each unit of
# the log intensity's posterior variance at the points.
_BIAS_FOR_VARIANCE = 0.07
_MAX_SHIFT = 0.5
# Where nodes are pooled, a mean this many sd from the mode is no small correction to it.
_MAX_CORRECTION = 1.5


def cautions(problem: Problem, inflations: list[Floats], bends_fields: bool) -> list[str]:
    """Warnings of the approximation's known errors that apply to this fit.

    `inflations` holds half the log intensity's posterior variance at each site's nodes.
    """
    if bends_fields:
        return [
            "The log intensity is not linear in a field. The Laplace approximation can then miss "
            "the field's sigma by most of a posterior sd: confirm the fit with method='mcmc'."
        ]
    by_observation = problem.by_observation(inflations)
    for (name, obs), inflation in zip(problem.observations.items(), by_observation, strict=True):
        node = np.argmax(inflation * (obs.weights > 0))
        if 2 * inflation[node] > _MAX_SD**2:
            return [
                f"The log intensity of {name!r} has an sd of {np.sqrt(2 * inflation[node]):.2g} "
                f"near x={obs.x[node]:.8g}, y={obs.y[node]:.8g}. The Laplace approximation is poor "
                "where the data say so little, as for a level without points under a vague prior. "
                "Use tighter priors, or method='mcmc'."
            ]
    return []


def skewness(problem: Problem, correction: float) -> list[str]:
    """A warning if the coefficients' means lie `correction` sd from their modes, and that is far.

    Sums over pools make a likelihood that is not log-concave, and the correction can then run away.
    """
    is_pooled = any(use.pools for use in problem.program.uses)
    message = (
        f"The coefficients' posterior is far from Gaussian: a mean lies {correction:.2g} sd from "
        "its mode. That happens where a covariate or the field varies mostly within the areas that "
        "were counted. Use method='mcmc'."
    )
    return [message] if is_pooled and correction > _MAX_CORRECTION else []


def _variance_at_rows(record: Record) -> float:
    """The fields' mean posterior variance at rows of counts, apart from their common level.

    Continuous values are taken to be nearly normal, for which the approximation is exact.
    """
    program, picks, total = record.problem.program, record.spaced(100), 0.0
    if any((rows.values % 1 > 0).any() for rows in record.problem.rows.values()):
        return total
    for use, (indices, weights) in zip(program.uses, program.projections, strict=True):
        values = record.fields[use.field][picks]
        if indices is not None:
            some = slice(None, None, 1 + use.nodes // 500)
            shares = 1 if weights is None else np.asarray(weights)[:, some]
            values = np.sum(shares * values[:, np.asarray(indices)[:, some]], axis=1)
        total += float(np.var(values - values.mean(axis=1, keepdims=True), axis=0).mean())
    return total


def sparseness(record: Record, inflations: list[Floats], sds: Floats) -> tuple[float, list[str]]:
    """The error to expect in the fields' parameters, in posterior sd, and a message if it is large.

    `sds` are the posterior sds of those parameters, unconstrained.
    """
    problem = record.problem
    if not problem.prior_ranges:
        return 0.0, []
    if problem.observed:
        counts = np.concatenate([likelihood.counts for likelihood in problem.program.likelihoods])
        variance = 2 * counts @ np.concatenate(inflations) / max(counts.sum(), 1)
    else:
        variance = _variance_at_rows(record)
    bias = _BIAS_FOR_VARIANCE * variance
    shift = float(bias / sds.min(initial=np.inf))
    message = (
        "The cells hold too few points for the Laplace approximation to get the field's parameters "
        f"right. Expect sigma too low or the range too long, by some {bias:.0%} or {shift:.1f} "
        "posterior sd; covariates' effects are barely touched. If they matter, use method='mcmc'."
    )
    return shift, [message] if shift > _MAX_SHIFT else []
