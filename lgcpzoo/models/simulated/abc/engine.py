"""From a budget of simulations to draws, with their error and the tolerance's effect."""

import time
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import softmax

from lgcpzoo.arrays import Floats, Ints, resample
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.draws.report import Report
from lgcpzoo.engines.draws.variables import Draws, require_few_draws
from lgcpzoo.errors import FitError, one_of, positive, whole
from lgcpzoo.models.base.model import Model
from lgcpzoo.models.simulated.abc.runs import Runs
from lgcpzoo.models.simulated.abc.schemes import SCHEMES, Sample
from lgcpzoo.models.simulated.abc.simulator import simulator_of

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
                sample = spend(simulator_of(model), budget, keep, given, context.rng, runs)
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
