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
from lgcpzoo.inference.draws import Draws
from lgcpzoo.inference.laplace import NotServedError, run_laplace
from lgcpzoo.inference.laplace.ram import run_ram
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
from lgcpzoo.sites.model import Model, extras_of

Engine = Callable[..., tuple[Any, Report]]
ENGINES: dict[str, Engine] = {
    "laplace": run_laplace,
    "mcmc": run_mcmc,
    "nuts": run_nuts,
    "pcnl": run_pcnl,
    "ram": run_ram,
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
        method: "laplace", "mcmc", "nuts", "pcnl", "ram", "svi" or "mle", or one that the model
            offers, such as "abc". "auto" is "laplace" for a model with a field that it
            serves well, and otherwise, or given a sampler's options, "mcmc".
        seed: The same seed gives the same draws.
        progress: Whether slow engines show a progress bar; by default, in a terminal or a notebook.
        options: All engines take `draws`, and samplers `chains` and `warmup`. "laplace" takes
            `integrate`; "mcmc" and "nuts" take `target_accept`; "pcnl", "ram" and "augmented"
            take `thin`; "svi" takes `steps`.

    A run that did not converge gives a `ConvergenceWarning`, and its `Fit.converged` is False.
    One that has no result at all raises `FitError`.
    """
    seed = whole("seed", seed, least=0)
    if not callable(model):
        raise InputError(
            "The model must come from lz.models, as in lz.fit(lz.models.lgcp(pattern), seed=0), or "
            f"be a NumPyro function; a {type(model).__name__} is neither."
        )
    if isinstance(model, Model) and args:
        raise InputError("A model from lz.models holds its data. Pass the rest by name: method=...")
    extras = extras_of(model)
    engines, method = (
        ENGINES | extras.engines,
        extras.exact if extras.exact and method == "mcmc" else method,
    )
    candidates = _candidates(model, method, engines)
    methods = [name for name in candidates if set(options) <= set(_options(engines[name]))]
    if not methods:
        known = "; ".join(f"{n!r} takes {', '.join(_options(engines[n]))}" for n in candidates)
        raise InputError(f"method={method!r} cannot take {', '.join(options)}: {known}.")

    options["progress"] = progress
    with engine_settings():
        subject: Any = model
        if methods[0] not in extras.engines:
            subject = extras.read(model) if extras.read else read_model(model, args)
        if isinstance(subject, Problem) and not subject.fields:
            methods = methods[-1:]
        method, (record, report) = _run(subject, {n: engines[n] for n in methods}, seed, options)

    found: dict[type[Warning], list[str]] = {
        ConvergenceWarning: report.problems,
        ApproximationWarning: report.cautions + report.notes,
    }
    if isinstance(record, Record):
        report.diagnostics |= record.problem.figures
        report.problems += class_problems(record)
        found[ConfoundingWarning] = confounding_problems(record)
        found[ResolutionWarning] = resolution_problems(record)
    if extras.resolution:
        with engine_settings():
            found[ResolutionWarning] = extras.resolution(record)
    for category, messages in found.items():
        for message in messages:
            warn(message, category)
    return Fit(
        model,
        args,
        method,
        _own(engines[method], options),
        seed,
        record,
        report,
        list(chain(*found.values())),
    )


def _candidates(model: Any, method: str, engines: dict[str, Engine]) -> list[str]:
    """The engines to try, in order."""
    allowed = extras_of(model).methods
    one_of(
        "For this model, method" if allowed else "method", method, ["auto", *(allowed or engines)]
    )
    if method != "auto":
        return [method]
    return list(allowed[:1]) or ["laplace", "mcmc"]


def _options(engine: Engine) -> list[str]:
    return list(inspect.signature(engine).parameters)[2:]


def _own(engine: Engine, options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name in _options(engine)}


def _run(
    subject: Any, engines: dict[str, Engine], seed: int, options: dict[str, Any]
) -> tuple[str, tuple[Draws, Report]]:
    """Run the first of the engines that serves the problem with no known error."""
    (method, engine), *others = engines.items()
    try:
        record, report = engine(subject, np.random.default_rng(seed), **_own(engine, options))
        if not (others and report.cautions):
            return method, (record, report)
    except NotServedError:
        if not others:
            raise
    return _run(subject, dict(others), seed, options)
