"""Simulation-based calibration.

If the truth is drawn from the prior and the data from the model, the truth is one more draw from
the posterior. So its rank among independent draws of an exact engine is uniform.

The number of n uniform values below z is binomial. The band of their ECDF is that count's central
interval at each of some z, at the one pointwise level that makes all of them hold together often
enough (Säilynoja, Bürkner and Vehtari, 2022).
"""

import bisect
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from lgcpzoo import fitting
from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.engines.draws.convergence import DIAGNOSTICS, diagnose
from lgcpzoo.engines.runtime.threads import job_map
from lgcpzoo.errors import FitError, InputError, collecting, instance, positive, whole
from lgcpzoo.result import Fit
from lgcpzoo.results.results import posterior_of

_MAX_STEPS = 100


class UniformEcdf:
    """The law of the ECDF of `size` independent uniform numbers, at the evenly spaced `places`."""

    def __init__(self, size: int) -> None:
        steps, counts = min(size, _MAX_STEPS), np.arange(size + 1)
        self.size, self.places = size, np.arange(1, steps + 1) / steps
        binomial = stats.binom(size, self.places[:, None])
        # The smaller tail of each count at each place. Rounding keeps mirror images tied.
        tails = np.minimum(binomial.cdf(counts), binomial.sf(counts - 1))
        self._tails = tails.astype(np.float32)
        self._step = np.trim_zeros(stats.poisson.pmf(counts, size / steps), "b")

    def counts(self, values: Floats) -> Ints:
        """How many of the values are at or below each place."""
        return np.searchsorted(np.sort(values), self.places, side="right")

    def _chance_of_leaving(self, tail: float) -> float:
        """The chance that some count has a tail probability of `tail` or less.

        Uniform values are a Poisson process given its total, so the steps are convolutions.
        """
        chances = np.ones(1)
        for allowed in self._tails > tail:
            chances = np.convolve(chances, self._step)[: self.size + 1]
            chances *= allowed[: len(chances)]
        return max(1 - chances.sum() / stats.poisson.pmf(self.size, self.size), 0.0)

    def p_value(self, values: Floats) -> float:
        """The chance of an ECDF that strays as far as that of the values, anywhere."""
        rows = np.arange(len(self.places))
        return self._chance_of_leaving(self._tails[rows, self.counts(values)].min())

    def band(self, probability: float) -> tuple[Ints, Ints]:
        """The least and greatest counts of the narrowest band with at least this probability."""
        tails = np.unique(self._tails)
        first = bisect.bisect_right(tails, 1 - probability, lo=1, key=self._chance_of_leaving)
        allowed = self._tails > tails[first - 1]
        return allowed.argmax(axis=1), self.size - allowed[:, ::-1].argmax(axis=1)


if TYPE_CHECKING:
    from matplotlib.figure import Figure

Case = Callable[[np.random.Generator], tuple[Any, Mapping[str, ArrayLike]]]
Derived = Mapping[str, Callable[[Fit], ArrayLike]]


@dataclass(frozen=True, repr=False)
class Calibration:
    """Where the truth lay in each replicate's posterior. Print it for the table.

    Each attribute has a row for each replicate. All but `fits` have a column for each quantity,
    and NaN where the fit failed.

    Attributes:
        ranks: The truth's rank among the thinned draws, spread at random over its share of the
            interval from 0 to 1. That makes it uniform for any number of draws, and of ties.
        draws: The number of thinned draws. With few, a wrong posterior is hard to detect.
        quantiles: The share of all draws that lie below the truth, ties broken at random.
        fits: The `method` that ran, whether it `converged` or `failed`, and its `message`.
    """

    ranks: pd.DataFrame
    draws: pd.DataFrame
    quantiles: pd.DataFrame
    fits: pd.DataFrame

    @property
    def failed(self) -> int:
        """The number of fits that raised `FitError`, and so have no ranks."""
        return int(self.fits["failed"].sum())

    @property
    def unconverged(self) -> int:
        """The number of fits that finished but did not converge. Their ranks count like any."""
        return int((~self.fits["converged"]).sum()) - self.failed

    def table(self, probability: float = 0.99) -> pd.DataFrame:
        """A row for each quantity.

        `coverage_50` and `coverage_90` are those of the equal-tailed intervals. `in_band` is
        whether the ranks' ECDF stays in its band throughout, which is when `p_value` is above
        1 - `probability`. `draws` is the median number of thinned draws.

        Args:
            probability: The chance that uniform ranks stay in the band, for each quantity alone.
        """
        level, finished = 1 - _probability(probability), ~self.fits["failed"]
        law, gaps = UniformEcdf(int(finished.sum())), (self.quantiles[finished] - 0.5).abs()
        p_values = self.ranks[finished].apply(law.p_value, raw=True)
        coverage = {"coverage_50": (gaps < 0.25).mean(), "coverage_90": (gaps < 0.45).mean()}
        uniformity = {"in_band": p_values > level, "p_value": p_values}
        return pd.DataFrame(coverage | uniformity | {"draws": self.draws.median()})

    def plot(self, probability: float = 0.99) -> "Figure":
        """Draw each quantity's ECDF of ranks less the uniform one, in its band. Returns the figure.

        A hump means estimates that are too high and a dip too low. A hump and then a dip means
        intervals that are too narrow.
        """
        from lgcpzoo.display.checks import plot_ranks

        return plot_ranks(self.ranks[~self.fits["failed"]], _probability(probability))

    def __repr__(self) -> str:
        counts = self.fits["method"].value_counts()
        methods = ", ".join(f"{count} by {method}" for method, count in counts.items())
        return (
            f"Calibration over {len(self.fits)} replicates ({methods}): {self.unconverged} did not "
            f"converge, {self.failed} failed\n"
            + self.table().to_string(float_format=lambda value: f"{value:.3g}")
        )


class _Replicate(NamedTuple):
    """One fit, and for each quantity its entry in `ranks`, `draws` and `quantiles`."""

    method: str | None
    converged: bool
    failed: bool
    message: str
    positions: dict[str, tuple[float, float, float]]


def _probability(probability: float) -> float:
    if not 0.5 <= positive("probability", probability) < 1:
        raise InputError(f"probability must be from 0.5 to below 1, as 0.99 is, not {probability}.")
    return probability


def _quantities(
    fit: Fit, truth: Mapping[str, ArrayLike], derived: Derived
) -> Iterator[tuple[str, float, Floats]]:
    """The label, the true value and the draws of each number in `truth`."""
    record = posterior_of(fit).draws
    known = {name: (record.labels(name), draws) for name, draws in record.variables.items()}
    for labels, draws in list(known.values()):
        columns = draws.reshape(len(draws), -1).T
        known |= {label: ([label], column) for label, column in zip(labels, columns, strict=True)}
    for name, function in derived.items():
        draws = np.asarray(function(fit), dtype=float)
        if draws.ndim != 1 or len(draws) < 4 or np.isnan(draws).any():
            raise InputError(f"derived[{name!r}] must give a vector of draws, with no NaN.")
        if name not in truth:
            raise InputError(f"The case gives no true value for the derived quantity {name!r}.")
        known[name] = [name], draws
    for name, value in truth.items():
        if name not in known:
            raise InputError(f"The truth names {name!r}, but the fit has only {', '.join(known)}.")
        (labels, draws), values = known[name], np.asarray(value)
        shape = draws.shape[1:]
        fits_shape = values.squeeze().shape == tuple(n for n in shape if n != 1)
        if values.dtype.kind not in "biuf" or not fits_shape or not np.isfinite(values).all():
            raise InputError(
                f"The truth of {name!r} must be finite numbers of shape {shape}, not {value!r}."
            )
        yield from zip(labels, values.ravel(), draws.reshape(len(draws), -1).T, strict=True)


def _rank(value: float, draws: Floats, jitter: float) -> float:
    return (np.sum(draws < value) + jitter * (np.sum(draws == value) + 1)) / (len(draws) + 1)


def _position(value: float, chains: Floats, jitter: float) -> tuple[float, float, float]:
    """The truth's rank among thinned draws, their number, and its quantile among all draws.

    Draws are thinned evenly to the smaller of the bulk and the tail effective sample sizes.
    """
    metrics, draws = dict(zip(DIAGNOSTICS, diagnose(chains), strict=True)), chains.ravel()
    count = max(int(np.nanmin([metrics["ess_bulk"], metrics["ess_tail"], len(draws)])), 1)
    thinned = draws[np.arange(1, count + 1) * len(draws) // count - 1]
    return _rank(value, thinned, jitter), count, _rank(value, draws, jitter)


def _replicate(
    case: Case, derived: Derived, options: dict[str, Any], seed: np.random.SeedSequence
) -> _Replicate:
    for_case, for_fit, for_ties = np.random.default_rng(seed).spawn(3)
    with collecting():
        pair: object = case(for_case)
        if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[1], Mapping)):
            raise InputError("The case must return a model and a mapping of its true values.")
        model, truth = pair
        if not truth:
            raise InputError("The case's truth is empty. Give the true value of some variable.")
        try:
            fit = fitting.fit(model, seed=int(for_fit.integers(2**63)), **options)
        except FitError as error:
            return _Replicate(None, False, True, str(error), {})
        chains, length = posterior_of(fit).draws.shape
        positions = {}
        for label, value, draws in _quantities(fit, truth, derived):
            by_chain = draws.reshape(chains if len(draws) == chains * length else 1, -1)
            positions[label] = _position(value, by_chain, for_ties.random())
    return _Replicate(fit.method, fit.converged, False, " ".join(fit.warnings), positions)


def calibrate(
    case: Case,
    *,
    replicates: int = 100,
    seed: int,
    executor: Executor | None = None,
    derived: Derived | None = None,
    **options: Any,
) -> Calibration:
    """Fit many data sets that were simulated from the prior, and rank the truth in each posterior.

    The fits' warnings are not shown, but kept in the result's `fits`.

    Args:
        case: Maps a NumPy Generator to a model of simulated data, and the truth: a mapping from
            variables' names, or the summary's row names, to their values. It must draw them from
            the model's priors, so those cannot be defaults that follow the data.
        seed: The same seed gives the same result, with any executor or none.
        executor: Runs the replicates. For other processes, `case` and `derived` must pickle.
        derived: Maps further names in the truth to functions that give a fit's draws of them,
            such as {"total": lz.Fit.count}.
        options: For `lz.fit`.
    """
    if not callable(case):
        raise InputError("case must be a function from a NumPy Generator to (model, truth).")
    derived = {} if derived is None else derived
    instance("derived", derived, Mapping)
    if not all(map(callable, derived.values())):
        raise InputError("derived must map each name to a function of a fit.")
    root = np.random.SeedSequence(whole("seed", seed, least=0))
    seeds = root.spawn(whole("replicates", replicates, least=2))
    run = partial(_replicate, case, dict(derived), {"progress": False} | options)
    results = job_map(run, seeds, executor)

    names = {frozenset(row.positions) for row in results if not row.failed}
    if not names:
        raise FitError(f"All {replicates} fits failed. The first said: {results[0].message}")
    if len(names) > 1:
        odd = sorted(frozenset.union(*names) - frozenset.intersection(*names))
        raise InputError(f"Every replicate needs the same quantities, but some lack {odd[0]!r}.")
    ranks, draws, quantiles = (
        pd.DataFrame([{name: entry[k] for name, entry in row.positions.items()} for row in results])
        for k in range(3)
    )
    return Calibration(ranks, draws, quantiles, pd.DataFrame(results).drop(columns="positions"))
