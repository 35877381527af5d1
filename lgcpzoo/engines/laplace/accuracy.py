"""Where the Laplace approximation is known to be off."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.laplace.hessian import Factorised
from lgcpzoo.engines.laplace.marginal import Conditional, Marginal, NoModeError
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.roles import Roles, is_latent_gaussian

# Beyond this sd of the log intensity, its posterior is too skewed for any Gaussian.
_MAX_SD = 3
# Measured against exact sampling: the relative error in a field's sigma or range, for each unit of
# the log intensity's posterior variance at the points.
_BIAS_FOR_VARIANCE = 0.07
_MAX_SHIFT = 0.5
# Where nodes are pooled, a mean this many sd from the mode is no small correction to it.
_MAX_CORRECTION = 1.5
# A level of a factor that has two points is about this lopsided, and one with none far more.
_MAX_LOPSIDED = 1.0
# The error allowed in the coefficients' centres between integration points, in their sd.
_MAX_DRIFT = 0.2
# Beyond this `Integral.tilt` the expansion's further terms matter too.
_MAX_TILT = 2.0
_EXACT = "Use method='mcmc'."


class Misfit(NamedTuple):
    """How far the model's exact density is from the Gaussians that its draws came from.

    Attributes:
        correction: The most that a coefficient's mean lies from its mode, in sd.
        lopsided: The most that the log density differs between a coefficient's two sides, at two
            sd from the mode and with all else following it; halved.
        drift: How far the coefficients' mode, at the hyperparameters of a draw, lies from where its
            integration point puts it, in sd along each of their independent directions.
    """

    correction: float
    lopsided: float
    drift: float

    @classmethod
    def of(
        cls,
        marginal: Marginal,
        point: Conditional,
        mean: Floats,
        factor: Factorised,
        draws: Floats,
        sided: Bools,
        judged: Bools,
    ) -> "Misfit":
        """That at one integration point, for some of its `draws` and the `sided` coefficients.

        The `correction` and the `drift` are those of the `judged` ones.
        """
        system, root = marginal.system, factor.coefficient_root
        size = system.size
        sds = np.linalg.norm(root, axis=1)
        corrections, lopsided, drifts = np.abs(mean - point.mode)[size:] / sds, [0.0], []
        # A mean that is near its mode has no skew to look for.
        for entry in np.flatnonzero(sided & (corrections > 0.15)):
            along = 2 * root @ root[entry] / sds[entry]
            step = np.append(-along @ factor.response, along)
            ahead, behind = (
                system.expand(point.mode + own, point.hyperparameters) for own in (step, -step)
            )
            lopsided.append(abs(ahead.energy - behind.energy) / 2)
        # A large problem fixes its hyperparameters too closely for any drift.
        for hyper in draws if judged.any() and not marginal.is_large else ():
            guess = point.mode + (hyper - point.hyperparameters) @ point.slopes
            with contextlib.suppress(NoModeError):
                missed = (marginal.mode(hyper, guess, 0.1) - guess)[size:][judged]
                scores = np.linalg.lstsq(root[judged], missed)[0]
                drifts.append(np.sqrt(scores @ scores / len(missed)))
        return cls(
            corrections[judged].max(initial=0), np.max(lopsided), np.median(drifts or np.nan)
        )

    @classmethod
    def overall(cls, misfits: Iterable["Misfit"]) -> "Misfit":
        """The misfit of several integration points together."""
        corrections, lopsided, drifts = np.transpose(list(misfits))
        # A correction that runs away at one point spoils the draws, however sound the others are.
        correction = max(corrections.mean(), corrections.max() / 2)
        known = drifts[np.isfinite(drifts)].tolist()
        return cls(correction, np.nan_to_num(lopsided, nan=np.inf).max(), np.median(known or 0))

    def cautions(self, problem: Problem, tilt: float) -> list[str]:
        """A message if the draws cannot be trusted."""
        is_pooled = any(use.pools for use in problem.program.uses)
        if is_pooled and self.correction > _MAX_CORRECTION:
            cause = (
                f"The coefficients' posterior is far from Gaussian: a mean lies "
                f"{self.correction:.2g} sd or more from its mode. That happens where a covariate "
                "or the field varies mostly within the areas that were counted."
            )
        elif self.lopsided > _MAX_LOPSIDED:
            cause = (
                "A coefficient's posterior is too skewed for the Laplace approximation, as that of "
                "a level without points is under a vague prior."
            )
        elif self.drift > _MAX_DRIFT:
            cause = (
                "The coefficients change too sharply with the hyperparameters for the Laplace "
                "approximation to follow, as non-centred ones that the data fix closely do."
            )
        elif tilt > _MAX_TILT:
            cause = "The cells hold too few points for the Laplace approximation to be corrected."
        else:
            return []
        return [f"{cause} {_EXACT}"]


def varies_within_pools(problem: Problem) -> bool:
    """Whether two nodes of one pool read different values of any latent block."""
    program = problem.program
    for (indices, weights), pools in zip(program.projections, program.pools, strict=True):
        if pools is not None:
            rows = np.arange(len(pools)) if indices is None else indices
            reads = np.vstack([rows] if weights is None else [rows, weights])
            _, firsts, numbers = np.unique(np.asarray(pools), True, True)
            if (reads != reads[:, firsts[numbers]]).any():
                return True
    return False


def bend_cautions(record: Record, roles: Roles) -> list[str]:
    """A message if the model is not latent Gaussian, near its priors' centres or in its draws."""
    picks = record.spaced(16)[: len(record.kept) // 2 * 2]
    draws = record.parameters[record.kept[picks]], [field[picks] for field in record.fields]
    if not roles.bends_fields and is_latent_gaussian(record.problem, roles.linear, *draws):
        return []
    return [
        "The log intensity is not linear in a field or a coefficient, or a coefficient's prior has "
        f"a kink. The Laplace approximation can then be off by most of a posterior sd. {_EXACT}"
    ]


def width_cautions(record: Record, inflations: list[Floats]) -> list[str]:
    """A message if places where the data say too little for any Gaussian move a total by its sd.

    `inflations` holds half the log intensity's posterior variance at each site's nodes.
    """
    problem = record.problem
    sites = zip(problem.observations.items(), problem.by_observation(inflations), strict=True)
    for number, ((name, obs), inflation) in enumerate(sites):
        if not (wide := (2 * inflation > _MAX_SD**2) & (obs.weights > 0)).any():
            continue
        runs = record.outcomes(record.spaced(64))
        counts = [run.predictors[number].intensity[:, wide] @ obs.weights[wide] for run in runs]
        if np.quantile(np.concatenate(counts), 0.9) > 2 + np.sqrt(obs.counts.sum()):
            node = np.argmax(inflation * wide)
            return [
                f"The log intensity of {name!r} has an sd of {np.sqrt(2 * inflation[node]):.2g} "
                f"near x={obs.x[node]:.8g}, y={obs.y[node]:.8g}. The Laplace approximation is poor "
                f"where the data say so little, and puts too many points there. {_EXACT}"
            ]
    return []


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


def sparseness(record: Record, inflations: list[Floats], sds: Floats) -> list[str]:
    """A message if an uncorrected approximation misses the fields' parameters.

    `sds` are the posterior sds of those parameters, unconstrained.
    """
    problem = record.problem
    if not problem.prior_ranges:
        return []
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
        "posterior sd; covariates' effects are barely touched. If they matter, use "
        "method='mcmc', or method='laplace' with integrate=True and solver='direct'."
    )
    return [message] if shift > _MAX_SHIFT else []
