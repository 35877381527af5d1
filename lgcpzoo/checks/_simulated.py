"""Envelopes from simulated patterns: under a null model, or from a fit's posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lgcpzoo.checks._envelope import Envelope, check_test, global_envelope
from lgcpzoo.errors import instance, whole
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.inference.threads import thread_map
from lgcpzoo.posterior.result import Fit
from lgcpzoo.simulate import poisson
from lgcpzoo.stats import l_function

Statistic = Callable[[PointPattern], Any]


def envelope(
    pattern: PointPattern,
    statistic: Statistic = l_function,
    *,
    simulate: Callable[[np.random.Generator], PointPattern] | None = None,
    simulations: int = 999,
    seed: int,
    **test: Any,
) -> Envelope:
    """Test a pattern against simulations of a null model.

    Args:
        statistic: Maps a pattern to a curve or an image. It is called from several threads.
        simulate: Maps a NumPy Generator to a pattern from the null model. The default is the
            homogeneous Poisson process with the pattern's own density.
        test: `kind`, `alternative` and `alpha`, as for `global_envelope`.
    """
    instance("pattern", pattern, PointPattern)
    check_test(whole("simulations", simulations), **test)
    density = len(pattern) / pattern.window.area
    null = simulate or (lambda rng: poisson(pattern.window, density, seed=rng))
    observed = statistic(pattern)
    generators = np.random.default_rng(whole("seed", seed, least=0)).spawn(simulations)
    return global_envelope(
        observed, thread_map(lambda rng: statistic(null(rng)), generators, simulations), **test
    )


def posterior_predictive(
    fit: Fit,
    statistic: Statistic = l_function,
    *,
    field: str = "fitted",
    simulations: int = 199,
    seed: int,
    site: str | None = None,
    **test: Any,
) -> Envelope:
    """Test the data against patterns simulated from a fit.

    The data also made the fit, so the test is conservative: a small p-value is firm evidence.

    Args:
        statistic: As for `envelope`.
        field: "fitted" keeps the posterior's fields, and asks whether the points are Poisson
            given them. "fresh" draws new fields, and asks whether the model makes such patterns.
        test: `kind`, `alternative` and `alpha`, as for `global_envelope`.
    """
    instance("fit", fit, Fit)
    check_test(whole("simulations", simulations), **test)
    observed = statistic(fit._pattern(site))
    patterns = fit.simulate(simulations, seed=seed, field=field, site=site)
    return global_envelope(observed, thread_map(statistic, patterns, simulations), **test)
