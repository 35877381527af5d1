"""Envelopes from simulated patterns: under a null model, or from a fit's posterior."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from lgcpzoo.checks._envelope import Envelope, check_test, global_envelope
from lgcpzoo.errors import instance, one_of, whole
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.window import Window
from lgcpzoo.inference.jobs import job_map
from lgcpzoo.posterior.influence import InfluenceDraws
from lgcpzoo.posterior.result import Fit
from lgcpzoo.posterior.surfaces import Surface
from lgcpzoo.simulate import poisson
from lgcpzoo.sites.influence import check_windows
from lgcpzoo.stats import l_function

Statistic = Callable[[PointPattern], Any]


def _random(window: Window, density: float, rng: np.random.Generator) -> PointPattern:
    return poisson(window, density, seed=rng)


def _of_simulation(statistic: Statistic, null: Callable[..., Any], rng: np.random.Generator) -> Any:
    return statistic(null(rng))


def _each(function: Callable[[Any], Any], items: list[Any], executor: Executor | None) -> list[Any]:
    return job_map(function, items, executor, threads=len(items), batch=20)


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
    curves = _each(partial(_of_simulation, statistic, null), generators, executor)
    return global_envelope(observed, curves, **test)


def posterior_predictive(
    fit: Fit,
    statistic: Statistic = l_function,
    *,
    field: str = "fitted",
    simulations: int = 199,
    seed: int,
    site: str | None = None,
    executor: Executor | None = None,
    **test: Any,
) -> Envelope:
    """Test the data against patterns simulated from a fit.

    The data also made the fit, so the test is conservative: a small p-value is firm evidence.

    Args:
        statistic: As for `envelope`.
        field: "fitted" keeps the posterior's fields, and asks whether the points are Poisson
            given them. "fresh" draws new fields, and asks whether the model makes such patterns.
        simulations, seed: As for `envelope`.
        site: The type or the plot, where the fit has several.
        executor: Computes the statistics, in place of this process's threads.
        test: `kind`, `alternative` and `alpha`, as for `global_envelope`.
    """
    instance("fit", fit, Fit)
    check_test(whole("simulations", simulations), **test)
    observed = statistic(fit._pattern(site))
    patterns = fit.simulate(simulations, seed=seed, field=field, site=site)
    return global_envelope(observed, _each(statistic, patterns, executor), **test)


def cross_l_envelopes(
    fit: Fit, r: Any = None, *, sources: Any = None, simulations: int = 199, seed: int, **test: Any
) -> dict[str, Envelope]:
    """For each plot, test the cross L between sources and points against patterns with new fields.

    Plots with no points or no sources are left out.

    Args:
        r: Distances, as for `lz.stats.l_function`.
        sources: A pattern, or a mapping by site. The default is those of an influence model.
        simulations, seed: As for `envelope`.
        test: `kind`, `alternative` and `alpha`, as for `global_envelope`.
    """
    instance("fit", fit, Fit)
    check_test(whole("simulations", simulations), **test)
    sites = fit._record.problem.observations
    rng = np.random.default_rng(whole("seed", seed, least=0))
    if sources is None:
        sources = InfluenceDraws(fit._draws, fit._extras).block.sources
    named = (
        {str(name): own for name, own in sources.items()}
        if isinstance(sources, Mapping)
        else dict.fromkeys(sites, sources)
    )
    record, picks = Surface(fit._record, next(iter(sites))).picked(simulations, rng, fresh=True)
    envelopes = {}
    for site, own in named.items():
        pattern = sites[one_of("A site in sources", site, sites)].pattern
        instance("sources", own, PointPattern)
        check_windows(pattern.window, own, "none")
        inside = PointPattern._unchecked(own.xy[pattern.window.contains(own.xy)], pattern.window)
        if len(inside) and len(pattern):
            observed = l_function(inside, r, "translate", other=pattern)
            simulated = Surface(record, site).simulate("thinned", picks, rng)
            curves = [
                l_function(inside, observed["r"].values, "translate", other=one)
                for one in simulated
            ]
            envelopes[site] = global_envelope(observed, curves, **test)
    return envelopes
