"""From a budget of simulations to draws, with their error and the tolerance's effect."""

import time
from concurrent.futures import Executor

import numpy as np
import pandas as pd
from scipy.special import softmax

from lgcpzoo.errors import FitError, one_of, positive, whole
from lgcpzoo.geometry.tiling import Floats, Ints
from lgcpzoo.inference.abc.runs import Runs
from lgcpzoo.inference.abc.schemes import SCHEMES, Sample
from lgcpzoo.inference.draws import Draws, require_few_draws
from lgcpzoo.inference.recording import Report
from lgcpzoo.inference.watching import Watch
from lgcpzoo.sites.model import Model

_LEAST_ESS = 100
# The tolerance matters if the nearest quarter of the draws surely differs from all by this many sd.
_LARGEST_CHANGE = 0.15


def _moments(values: Floats, log_weights: Floats, groups: Ints) -> tuple[Floats, Floats, Floats]:
    """Each column's weighted mean and sd, and the mean's standard error."""
    weights = softmax(log_weights)
    centred = values - weights @ values
    by_group = [np.bincount(groups, weights * column) for column in centred.T]
    return weights @ values, np.sqrt(weights @ centred**2), np.linalg.norm(by_group, axis=1)


def _tolerance(sample: Sample, scheme: str, draws: int) -> float:
    """The distance within which there are `draws` simulations. A chain repeats its own."""
    gaps = sample.distances
    if scheme == "mcmc":
        gaps = gaps[np.unique(sample.free, axis=0, return_index=True)[1]]
    gaps = np.sort(gaps[np.isfinite(gaps)])
    return min(float(gaps[min(draws, len(gaps)) - 1]), sample.widest) if len(gaps) else 0.0


def run_abc(
    model: Model,
    rng: np.random.Generator,
    *,
    simulations: int = 30_000,
    draws: int = 500,
    scheme: str = "importance",
    tolerance: float | None = None,
    executor: Executor | None = None,
    watch: Watch,
) -> tuple[Draws, Report]:
    """Sample the posterior given that the summaries lie within a tolerance of the data's.

    Args:
        simulations: The budget.
        draws: The number of draws, and without `tolerance` also of the nearest simulations kept.
        scheme: "importance" adapts its proposal in rounds; "mcmc" is adaptive ABC-MCMC, corrected
            afterwards to the tolerance; "rejection" simulates from the prior.
        tolerance: The greatest distance to keep.
        executor: Runs the batches of simulations, in place of this process's threads.
    """
    began, simulator = time.perf_counter(), model._extras.simulator
    draws = whole("draws", draws, least=10)
    budget = whole("simulations", simulations, least=max(2 * draws, 500))
    given = 0.0 if tolerance is None else positive("tolerance", tolerance, zero=True)
    spend = SCHEMES[one_of("scheme", scheme, SCHEMES)]
    require_few_draws(budget)
    with watch.bar(budget, "abc") as bar, watch.holding_interrupts():
        runs = Runs(model, executor, watch, bar)
        sample = spend(simulator, budget, draws, given, rng, runs)
        watch.save(runs.state, now=True)
    width = _tolerance(sample, scheme, draws) if tolerance is None else given
    kept = np.flatnonzero(sample.distances <= width)
    if len(kept) < 2:
        if watch.interrupted:
            raise KeyboardInterrupt
        raise FitError(
            f"Fewer than two of {budget} simulations came within {width:.4g} of the data; the "
            f"nearest was {sample.distances.min():.4g} away. Raise `tolerance` or `simulations`, "
            "and check that the priors allow such data and that the summaries are finite."
        )
    kept, names = kept[np.argsort(sample.distances[kept])], list(simulator.free)
    variables = simulator.constrain(sample.free[kept])[0]
    parts = (
        np.column_stack([variables[name] for name in names]),
        sample.log_weights[kept],
        sample.groups[kept],
    )
    mean, sd, error = _moments(*parts)
    table = pd.DataFrame(
        {"mcse_mean": error, "ess_bulk": sd**2 / np.maximum(error, 1e-300) ** 2}, names
    )
    report = Report(
        {"tolerance": width, "simulations": budget, "seconds": time.perf_counter() - began},
        table=table,
    )
    if watch.interrupted:
        report.diagnostics["simulations"] = runs.made
        report.problems.append(
            f"The run was interrupted after {runs.made} of {budget} simulations. With a "
            "`checkpoint`, the same call goes on from there."
        )
    if table["ess_bulk"].min() < _LEAST_ESS:
        report.problems.append(
            f"There are only {table['ess_bulk'].min():.0f} effective draws of "
            f"{table['ess_bulk'].idxmin()}, and there should be {_LEAST_ESS}. Raise `simulations` "
            "and `draws`."
        )
    quarter = slice(max(len(kept) // 4, 2))
    near_mean, near_sd, near_error = _moments(
        parts[0][quarter], parts[1][quarter], parts[2][quarter]
    )
    change = (np.maximum(np.abs(near_mean - mean), sd - near_sd) - 2 * near_error) / np.maximum(
        sd, 1e-300
    )
    if width > 0 and change.max() > _LARGEST_CHANGE:
        report.cautions.append(
            f"The posterior of {names[np.argmax(change)]} still moves or narrows as the tolerance, "
            f"{width:.4g}, is lowered. Raise `simulations`. If the tolerance then barely falls, "
            "the model cannot make summaries like the data's."
        )
    picks = np.searchsorted(
        np.cumsum(softmax(parts[1]))[:-1], (np.arange(draws) + rng.random()) / draws
    )
    picks = rng.permutation(picks)
    report.sample_stats["distance"] = sample.distances[kept][picks][None]
    return Draws(
        (1, draws), {name: own[picks] for name, own in variables.items()}, model.priors, {}
    ), report
