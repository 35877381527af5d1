"""The one entry to all engines."""

import inspect
from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np

from lgcpzoo.errors import (
    ApproximationWarning,
    ConfoundingWarning,
    ConvergenceWarning,
    InputError,
    ResolutionWarning,
    one_of,
    warn,
    whole,
)
from lgcpzoo.inference.laplace import NotServedError, run_laplace
from lgcpzoo.inference.mle import run_mle
from lgcpzoo.inference.program import Problem
from lgcpzoo.inference.reading import read_model
from lgcpzoo.inference.recording import Record, Report
from lgcpzoo.inference.sampling import run_mcmc, run_nuts, run_pcnl
from lgcpzoo.inference.svi import run_svi
from lgcpzoo.inference.threads import engine_settings
from lgcpzoo.posterior.classes import class_problems
from lgcpzoo.posterior.confounding import confounding_problems
from lgcpzoo.posterior.resolution import resolution_problems
from lgcpzoo.posterior.result import Fit
from lgcpzoo.sites.model import Model

ENGINES: dict[str, Callable[..., tuple[Record, Report]]] = {
    "laplace": run_laplace,
    "mcmc": run_mcmc,
    "nuts": run_nuts,
    "pcnl": run_pcnl,
    "svi": run_svi,
    "mle": run_mle,
}


def fit(
    model: Callable[..., Any],
    *args: Any,
    method: str = "auto",
    seed: int,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Fit a model, in float64 whatever JAX's own setting is.

    Args:
        model: A model from `lz.models`, or a NumPyro function that calls `lz.observe`.
        args: The function's arguments.
        method: "laplace", "mcmc", "nuts", "pcnl", "svi" or "mle". "auto" is "laplace" for a model
            with a field that it serves well, and otherwise, or given a sampler's options, "mcmc".
        seed: The same seed gives the same draws.
        progress: Whether slow engines show a progress bar; by default, in a terminal or a notebook.
        options: All engines take `draws`. "laplace" takes `integrate`; "mcmc" and "nuts" take
            `chains`, `warmup` and `target_accept`; "pcnl" takes `chains`, `warmup` and `thin`;
            "svi" takes `steps`.

    A run that did not converge gives a `ConvergenceWarning`, and its `Fit.converged` is False.
    One that has no result at all raises `FitError`.
    """
    one_of("method", method, ["auto", *ENGINES])
    seed = whole("seed", seed, least=0)
    if not callable(model):
        raise InputError(
            "The model must come from lz.models, as in lz.fit(lz.models.lgcp(pattern), seed=0), or "
            f"be a NumPyro function; a {type(model).__name__} is neither."
        )
    if isinstance(model, Model) and args:
        raise InputError("A model from lz.models holds its data. Pass the rest by name: method=...")
    candidates = ["laplace", "mcmc"] if method == "auto" else [method]
    methods = [name for name in candidates if set(options) <= set(_options(name))]
    if not methods:
        known = "; ".join(f"{name!r} takes {', '.join(_options(name))}" for name in candidates)
        raise InputError(f"method={method!r} cannot take {', '.join(options)}: {known}.")

    with engine_settings():
        problem = read_model(model, args)
        if not problem.fields:
            methods = methods[-1:]
        options["progress"] = progress
        method, (record, report) = _run(problem, methods, seed, options)

    report.problems += class_problems(record)
    found = {
        ConvergenceWarning: report.problems,
        ApproximationWarning: report.cautions,
        ConfoundingWarning: confounding_problems(record),
        ResolutionWarning: resolution_problems(record),
    }
    for category, messages in found.items():
        for message in messages:
            warn(message, category)
    return Fit(
        model,
        args,
        method,
        _own(method, options),
        seed,
        record,
        report,
        list(chain(*found.values())),
    )


def _options(method: str) -> list[str]:
    return list(inspect.signature(ENGINES[method]).parameters)[2:]


def _own(method: str, options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name in _options(method)}


def _run(
    problem: Problem, methods: list[str], seed: int, options: dict[str, Any]
) -> tuple[str, tuple[Record, Report]]:
    """Run the first of the engines that serves the problem with no known error."""
    method, *others = methods
    try:
        record, report = ENGINES[method](
            problem, np.random.default_rng(seed), **_own(method, options)
        )
        if not (others and report.cautions):
            return method, (record, report)
    except NotServedError:
        if not others:
            raise
    return _run(problem, others, seed, options)
