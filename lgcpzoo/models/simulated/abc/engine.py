"""From a budget of simulations to draws, with their error and the tolerance's effect.

Each scheme returns a `Sample`. Its rows within any tolerance, by their weights, follow the prior
times the probability of a simulation within that tolerance. After Ctrl-C it has the rounds that
were complete.
"""

import time
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special
from scipy.special import softmax

from lgcpzoo.arrays import Floats, Ints, resample
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.draws.variables import Draws, Report, require_few_draws
from lgcpzoo.errors import FitError, one_of, positive, whole
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.simulated.abc.simulator import Runs, Simulator, simulator_of

_ROUNDS, _CHAINS, _ACCEPTANCE = 6, 32, 0.1


class Sample(NamedTuple):
    """Unconstrained parameters with their distances. Rows of different groups are independent.

    Attributes:
        max_tolerance: The greatest tolerance for which the sample is valid.
    """

    free: Floats
    distances: Floats
    log_weights: Floats
    groups: Ints
    max_tolerance: float = np.inf


class Aim(NamedTuple):
    """The number of nearest simulations to keep, and any tolerance that the user fixed."""

    keep: int
    tolerance: float


def rejection(simulator: Simulator, budget: int, aim: Aim, rng: Generator, runs: Runs) -> Sample:
    """Simulate from the prior."""
    free = simulator.from_prior(budget, rng)
    gaps = runs(simulator.constrain(free)[0], rng)
    return Sample(free[: len(gaps)], gaps, np.zeros(len(gaps)), np.arange(len(gaps)))


def importance(simulator: Simulator, budget: int, aim: Aim, rng: Generator, runs: Runs) -> Sample:
    """Simulate in rounds, each from a Student's t fitted to the nearest so far.

    All rounds count, weighted by the prior over the mixture of all proposals. The first round is
    from the prior, which bounds the weights.
    """
    from scipy import stats

    sizes = np.diff(np.linspace(0, budget, _ROUNDS + 1).astype(int))
    sample, proposals = rejection(simulator, sizes[0], aim, rng, runs), []
    if len(sample.free) < sizes[0]:
        return sample
    log_prior = simulator.constrain(sample.free)[1]
    for size in sizes[1:]:
        within = int(np.sum(sample.distances <= aim.tolerance))
        count = max(aim.keep * len(sample.free) // budget, 10 * len(simulator.free), within)
        near = np.argsort(sample.distances)[:count]
        weights = special.softmax(sample.log_weights[near])
        centre = weights @ sample.free[near]
        spread = (weights * (sample.free[near] - centre).T) @ (sample.free[near] - centre)
        shape = 2.5 * spread + 1e-9 * np.diag(sample.free.var(axis=0))
        proposals.append(stats.multivariate_t(centre, shape, df=10, allow_singular=True))
        new = np.reshape(proposals[-1].rvs(size, random_state=rng), (size, -1))
        values, density = simulator.constrain(new)
        free, log_prior = np.vstack([sample.free, new]), np.append(log_prior, density)
        log_proposals = [proposal.logpdf(free) for proposal in proposals]
        mixture = special.logsumexp([log_prior, *log_proposals], axis=0)
        # Where the prior rules a value out to the last digit, the simulator might refuse it.
        possible, gaps = density > np.median(log_prior) - 30, np.full(size, np.inf)
        simulated = runs({name: column[possible] for name, column in values.items()}, rng)
        if len(simulated) < possible.sum():
            break
        gaps[possible] = simulated
        distances = np.append(sample.distances, gaps)
        sample = Sample(free, distances, log_prior - mixture, np.arange(len(free)))
    return sample


def adaptive_mcmc(
    simulator: Simulator, budget: int, aim: Aim, rng: Generator, runs: Runs
) -> Sample:
    """The sampler of Vihola and Franks (2020), with chains in step, to simulate in batches.

    A third of the budget adapts the tolerance to an acceptance rate of 0.1, and the proposal to the
    chains' covariance. A proposal that the prior alone rejects costs no simulation.
    """
    first = rejection(simulator, max(budget // 20, 2 * _CHAINS), aim, rng, runs)
    if len(first.free) < max(budget // 20, 2 * _CHAINS):
        return first
    best = np.argsort(first.distances)[:_CHAINS]
    free, gaps, size = first.free[best], first.distances[best], first.free.shape[1]
    log_prior, spent, steps = simulator.constrain(free)[1], len(first.free), 0
    width = max(float(np.max(gaps[np.isfinite(gaps)], initial=1e-300)), aim.tolerance)
    mean, covariance, rows = free.mean(axis=0), np.atleast_2d(np.cov(free.T)), []
    while spent + _CHAINS <= budget:
        jumps = rng.multivariate_normal(np.zeros(size), covariance, _CHAINS)
        new = free + 2.38 / np.sqrt(size) * jumps
        values, density = simulator.constrain(new)
        tried = np.log(rng.random(_CHAINS)) < density - log_prior
        simulated = runs({name: column[tried] for name, column in values.items()}, rng)
        if len(simulated) < tried.sum():
            break
        new_gaps = np.full(_CHAINS, np.inf)
        new_gaps[tried] = simulated
        moved, spent, steps = new_gaps <= width, spent + max(int(tried.sum()), 1), steps + 1
        free = np.where(moved[:, None], new, free)
        gaps = np.where(moved, new_gaps, gaps)
        log_prior = np.where(moved, density, log_prior)
        if spent < budget / 3:
            gain = (steps + 4) ** (-2 / 3)
            width = max(width * np.exp(4 * gain * (_ACCEPTANCE - moved.mean())), aim.tolerance)
            covariance += gain * ((free - mean).T @ (free - mean) / _CHAINS - covariance)
            mean += gain * (free.mean(axis=0) - mean)
        else:
            rows.append((free, gaps))
    if not rows:
        return first
    free, gaps = map(np.concatenate, zip(*rows, strict=True))
    return Sample(free, gaps, np.zeros(len(gaps)), np.arange(len(gaps)) % _CHAINS, width)


SCHEMES = {"importance": importance, "mcmc": adaptive_mcmc, "rejection": rejection}


_MIN_ESS = 100
# The default number of simulations, and the multiples of it that are tried in turn.
_SIMULATIONS, _ATTEMPTS = 30000, (1, 3, 6)
# The tolerance matters if the nearest quarter of the draws surely differs from all by this many sd.
_MAX_CHANGE = 0.15


def _moments(values: Floats, log_weights: Floats, groups: Ints) -> tuple[Floats, Floats, Floats]:
    """Each column's weighted mean and sd, and the mean's standard error."""
    weights = softmax(log_weights)
    centred = values - weights @ values
    by_group = [np.bincount(groups, weights * column) for column in centred.T]
    return weights @ values, np.sqrt(weights @ centred**2), np.linalg.norm(by_group, axis=1)


def _tolerance(sample: Sample, scheme: str, draws: int) -> float:
    """The distance within which there are `draws` simulations. A chain's repeats count once."""
    gaps = sample.distances
    if scheme == "mcmc":
        gaps = gaps[np.unique(sample.free, axis=0, return_index=True)[1]]
    gaps = np.sort(gaps[np.isfinite(gaps)])
    return min(float(gaps[min(draws, len(gaps)) - 1]), sample.max_tolerance) if len(gaps) else 0.0


def _posterior(
    model: Model, sample: Sample, width: float, draws: int, budget: int, context: Context
) -> tuple[Draws, Report]:
    """Draws from the simulations within a tolerance, and what is wrong with them."""
    simulator, kept = simulator_of(model), np.flatnonzero(sample.distances <= width)
    if len(kept) < 2:
        if context.progress.interrupted:
            raise KeyboardInterrupt
        raise FitError(
            f"Fewer than two of {budget} simulations came within {width:.4g} of the data; the "
            f"nearest was {sample.distances.min():.4g} away. Raise `tolerance` or "
            "`simulations`, and check that the priors allow such data and that the summaries "
            "are finite."
        )
    kept, names = kept[np.argsort(sample.distances[kept])], list(simulator.free)
    variables = simulator.constrain(sample.free[kept])[0]
    values = np.column_stack([variables[name] for name in names])
    log_weights, groups = sample.log_weights[kept], sample.groups[kept]
    mean, sd, error = _moments(values, log_weights, groups)
    ess = sd**2 / np.maximum(error, 1e-300) ** 2
    table = pd.DataFrame({"mcse_mean": error, "ess_bulk": ess}, names)
    report = Report({"tolerance": width, "simulations": budget}, table=table)
    if table["ess_bulk"].min() < _MIN_ESS:
        report.problems.append(
            f"There are only {table['ess_bulk'].min():.0f} effective draws of "
            f"{table['ess_bulk'].idxmin()}, and there should be {_MIN_ESS}. Raise "
            f"`simulations` above {budget}, and `draws`."
        )
    near = slice(max(len(kept) // 4, 2))
    near_mean, near_sd, near_error = _moments(values[near], log_weights[near], groups[near])
    shift = np.maximum(np.abs(near_mean - mean), sd - near_sd)
    change = (shift - 2 * near_error) / np.maximum(sd, 1e-300)
    if width > 0 and change.max() > _MAX_CHANGE:
        report.cautions.append(
            f"The posterior of {names[np.argmax(change)]} still moves or narrows as the "
            f"tolerance, {width:.4g}, is lowered. Raise `simulations` above {budget}. If the "
            "tolerance then barely falls, the model cannot make summaries like the data's."
        )
    picks = resample(softmax(log_weights), draws, context.rng)
    report.sample_stats["distance"] = sample.distances[kept][picks][None]
    picked = {name: column[picks] for name, column in variables.items()}
    return Draws((1, draws), picked, model.priors, {}), report


@dataclass(frozen=True, kw_only=True)
class ApproximateBayes(Engine[Model]):
    """Sample the posterior given that the summaries lie within a tolerance of the data's.

    Attributes:
        simulations: Their number. By default there are 30,000, and a run that would warn begins
            again with three times as many, and then with six times.
        draws: The number of draws, and without `tolerance` also of the nearest simulations kept.
        scheme: "importance" adapts its proposal in rounds; "mcmc" is adaptive ABC-MCMC, corrected
            afterwards to the tolerance; "rejection" simulates from the prior.
        tolerance: The greatest distance to keep.
        executor: Runs the batches of simulations, in place of this process's threads.
    """

    traces: ClassVar[bool] = False
    placement: ClassVar[tuple[str, ...]] = ("executor",)

    simulations: int | None = None
    draws: int = 500
    scheme: str = "importance"
    tolerance: float | None = None
    executor: Executor | None = None

    def run(self, model: Model, context: Context) -> tuple[Draws, Report]:
        began, progress = time.perf_counter(), context.progress
        draws = whole("draws", self.draws, least=10)
        first = _SIMULATIONS if self.simulations is None else self.simulations
        first = whole("simulations", first, least=max(2 * draws, 500))
        given = 0.0 if self.tolerance is None else positive("tolerance", self.tolerance, zero=True)
        spend = SCHEMES[one_of("scheme", self.scheme, SCHEMES)]
        require_few_draws(first)
        with progress.bar(first, "abc") as bar, progress.holding_interrupts():
            runs, planned = Runs(model, self.executor, progress, bar), 0
            for factor in _ATTEMPTS if self.simulations is None else [1]:
                # A longer attempt both keeps more simulations and lowers the tolerance.
                budget, keep = factor * first, round(draws * factor**0.5)
                bar.total = planned = planned + budget
                sample = spend(simulator_of(model), budget, Aim(keep, given), context.rng, runs)
                progress.save(runs.state, now=True)
                if progress.interrupted and factor > 1:
                    break
                width = _tolerance(sample, self.scheme, keep) if self.tolerance is None else given
                result, report = _posterior(model, sample, width, draws, budget, context)
                may_improve = report.problems or (report.cautions and self.tolerance is None)
                if progress.interrupted or not may_improve:
                    break
        report.diagnostics["seconds"] = time.perf_counter() - began
        if progress.interrupted:
            report.diagnostics["simulations"] = runs.count
            report.problems.insert(
                0,
                f"The run was interrupted after {runs.count} of {planned} simulations. With a "
                "`checkpoint`, the same call goes on from there.",
            )
        return result, report
