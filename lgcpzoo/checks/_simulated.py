"""Envelopes from simulated patterns: under a null model, or from a fit's posterior."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lgcpzoo.blocks.influence import check_windows
from lgcpzoo.checks._envelope import Envelope, check_test, global_envelope
from lgcpzoo.data.pattern import PointPattern, unchecked_pattern
from lgcpzoo.data.window import Window
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.engines.runtime.threads import job_map
from lgcpzoo.errors import ApproximationWarning, instance, one_of, positive, warn, whole
from lgcpzoo.models.base.family import Generative
from lgcpzoo.models.sources.results import influence_of
from lgcpzoo.results.results import Results, posterior_of
from lgcpzoo.results.simulation import picked, simulate, simulate_patterns
from lgcpzoo.results.surfaces import Surface
from lgcpzoo.simulate import poisson
from lgcpzoo.stats import k_function, l_function, pair_correlation

Statistic = Callable[[PointPattern], ArrayLike]
_Null = Callable[[np.random.Generator], PointPattern]
# Simulations are thinned to this many times the observed points, but to no fewer than so many.
_THINNED_RATIO, _THINNED_POINTS = 2, 2000
# A model's patterns are called inflated if this share of them has so many times the data's points.
_INFLATED_SHARE, _INFLATED_RATIO = 0.05, 10
_BATCH = 20


def _random(window: Window, density: float, rng: np.random.Generator) -> PointPattern:
    return poisson(window, density, seed=rng)


def _of_simulation(statistic: Statistic, null: _Null, rng: np.random.Generator) -> ArrayLike:
    return statistic(null(rng))


def _with_bar(
    statistic: Statistic, patterns: list[PointPattern], executor: Executor | None, show: bool | None
) -> list[ArrayLike]:
    """The statistic of each pattern. An executor gets them all at once, to keep it busy."""
    size, curves = _BATCH if executor is None else len(patterns), []
    with Progress(show).bar(len(patterns), "check") as bar:
        for first in range(0, len(patterns), size):
            batch = patterns[first : first + size]
            curves += job_map(statistic, batch, executor, threads=len(batch), batch=_BATCH)
            bar.update(len(curves) - first)
    return curves


def _survives_thinning(statistic: Statistic) -> bool:
    """Whether random thinning is known to leave what a statistic estimates as it is."""
    if isinstance(statistic, partial) and not {"other", "intensity"} & set(statistic.keywords):
        statistic = statistic.func
    return statistic in (k_function, l_function, pair_correlation)


def _pooled(statistic: Any, patterns: dict[str, PointPattern]) -> ArrayLike:
    return statistic(list(patterns.values()))


def _warn_if_inflated(totals: np.ndarray, observed: int, max_points: float) -> None:
    inflated = totals > max(_INFLATED_RATIO * observed, _THINNED_POINTS)
    if inflated.mean() >= _INFLATED_SHARE:
        handling = (
            f"Those above {max_points:.0f} points were thinned at random for this check."
            if max_points < np.inf
            else "The check will be slow: if thinning leaves your statistic as it is, pass "
            "max_points."
        )
        warn(
            f"{inflated.sum()} of {len(totals)} patterns from the model are expected to have over "
            f"{_INFLATED_RATIO} times the {observed} points observed, and one has "
            f"{totals.max():.2g}. The field is so strong and so long in range that the data do not "
            "fix its level, and new fields reach peaks that the data never show. Maps of this "
            "window stand, but do not use the model to simulate or to predict elsewhere. A "
            f"covariate for the broad trend, or a tighter prior on sigma, would help. {handling}",
            ApproximationWarning,
        )


def envelope(
    pattern: PointPattern,
    statistic: Statistic = l_function,
    *,
    simulate: Callable[[np.random.Generator], PointPattern] | None = None,
    simulations: int = 999,
    seed: int,
    executor: Executor | None = None,
    **test: Any,
) -> Envelope:
    """Test a pattern against simulations of a null model.

    Args:
        statistic: Maps a pattern to a curve or an image. It is called from several threads.
        simulate: Maps a NumPy Generator to a pattern from the null model. The default is the
            homogeneous Poisson process with the pattern's own density.
        simulations: The number of simulated patterns. No p-value can be below
            1 / (simulations + 1).
        seed: The same seed gives the same result.
        executor: Runs the simulations, in place of this process's threads.
        test: `kind`, `alternative` and `alpha`, as for `global_envelope`.
    """
    instance("pattern", pattern, PointPattern)
    check_test(whole("simulations", simulations), **test)
    density = len(pattern) / pattern.window.area
    null = simulate or partial(_random, pattern.window, density)
    observed = statistic(pattern)
    generators = np.random.default_rng(whole("seed", seed, least=0)).spawn(simulations)
    job = partial(_of_simulation, statistic, null)
    curves = job_map(job, generators, executor, threads=len(generators), batch=_BATCH)
    return global_envelope(observed, curves, **test)


def posterior_predictive(
    fit: Results,
    statistic: Statistic = l_function,
    *,
    field: str = "fitted",
    simulations: int = 199,
    seed: int,
    site: str | None = None,
    executor: Executor | None = None,
    max_points: float | None = None,
    progress: bool | None = None,
    **test: Any,
) -> Envelope:
    """Test the data against patterns simulated from a fit.

    The data also made the fit, so the test is conservative: a small p-value is firm evidence.

    Args:
        statistic: As for `envelope`.
        field: "fitted" keeps the posterior's fields, and asks whether the points are Poisson
            given them. "fresh" draws new fields, and asks whether the model makes such patterns.
        simulations, seed: As for `envelope`.
        site: The type or the plot, where the fit has several. Without it, the statistic of
            replicates gets a list of all, which those of `lz.stats` pool.
        executor: Computes the statistics, in place of this process's threads.
        max_points: A simulation that is expected to have more points is thinned at random to so
            many. That leaves K, L and the pair correlation as they are, so for them the default
            is twice the data's points, and at least 2000. Other statistics get whole patterns.
        progress: Whether to show a progress bar; by default, in a terminal or a notebook.
        test: `kind`, `alternative` and `alpha`, as for `global_envelope`.
    """
    posterior = posterior_of(fit)
    check_test(whole("simulations", simulations), **test)
    pattern = posterior.pattern(site)
    count = sum(map(len, pattern.values())) if isinstance(pattern, dict) else len(pattern)
    survives = _survives_thinning(statistic)
    statistic = partial(_pooled, statistic) if isinstance(pattern, dict) else statistic
    observed = statistic(pattern)
    if isinstance(posterior.family, Generative):
        patterns = fit.simulate(simulations, seed=seed, field=field, site=site)
    else:
        if max_points is None:
            usual = max(_THINNED_RATIO * count, _THINNED_POINTS)
            max_points = usual if survives else np.inf
        limit = max_points if max_points == np.inf else positive("max_points", max_points)
        fresh = one_of("field", field, ("fitted", "fresh")) == "fresh"
        rng = np.random.default_rng(whole("seed", seed, least=0))
        patterns, totals = simulate_patterns(
            posterior, simulations, rng, fresh, "thinned", site, None, limit
        )
        _warn_if_inflated(totals, count, limit)
    return global_envelope(observed, _with_bar(statistic, patterns, executor, progress), **test)


def cross_l_envelopes(
    fit: Results,
    r: Any = None,
    *,
    sources: Any = None,
    simulations: int = 199,
    seed: int,
    **test: Any,
) -> dict[str, Envelope]:
    """For each plot, test the cross L between sources and points against patterns with new fields.

    Plots with no points or no sources are left out.

    Args:
        r: Distances, as for `lz.stats.l_function`.
        sources: A pattern, or a mapping by site. The default is those of an influence model.
        simulations, seed: As for `envelope`.
        test: `kind`, `alternative` and `alpha`, as for `global_envelope`.
    """
    posterior = posterior_of(fit)
    check_test(whole("simulations", simulations), **test)
    sites = posterior.record.problem.observations
    rng = np.random.default_rng(whole("seed", seed, least=0))
    if sources is None:
        sources = influence_of(posterior).sources
    if isinstance(sources, Mapping):
        by_site = {str(site): origins for site, origins in sources.items()}
    else:
        by_site = dict.fromkeys(sites, sources)
    record, picks = picked(posterior.record, simulations, rng, fresh=True)
    envelopes = {}
    for site, origins in by_site.items():
        pattern = sites[one_of("A site in sources", site, sites)].pattern
        instance("sources", origins, PointPattern)
        check_windows(pattern.window, origins, "none")
        inside = unchecked_pattern(origins.xy[pattern.window.contains(origins.xy)], pattern.window)
        if len(inside) and len(pattern):
            observed = l_function(inside, r, "translate", other=pattern)
            simulated = simulate(Surface(record, site), "thinned", picks, rng)
            radii = observed["r"].values
            curves = [l_function(inside, radii, "translate", other=points) for points in simulated]
            envelopes[site] = global_envelope(observed, curves, **test)
    return envelopes
