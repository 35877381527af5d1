"""`lz.fit`, which chooses an engine, runs it, and reviews the result."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from lgcpzoo.data.io.files import Source
from lgcpzoo.engines import ENGINES
from lgcpzoo.engines.base import Context, Engine, NotServedError
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Draws, Report
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.engines.runtime.threads import engine_settings, job_map
from lgcpzoo.engines.tracing.arguments import joined, split
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.errors import (
    ApproximationWarning,
    ConfoundingWarning,
    ConvergenceWarning,
    FitError,
    InputError,
    ResolutionWarning,
    collecting,
    instance,
    one_of,
    positive,
    warn,
    whole,
)
from lgcpzoo.models.base.family import Family
from lgcpzoo.models.base.model import Model, family_of
from lgcpzoo.models.common import default_domain
from lgcpzoo.result import Fit
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.warnings.blurring import blur_problems
from lgcpzoo.results.warnings.clumping import clump_problems
from lgcpzoo.results.warnings.confounding import confounding_problems
from lgcpzoo.results.warnings.resolution import Shortfall, shortfalls
from lgcpzoo.saving.checkpoints import CheckpointFile, fingerprint

_MAX_ATTEMPTS = 4


def fit(
    model: Callable[..., object],
    *args: object,
    method: str = "auto",
    seed: int,
    progress: bool | None = None,
    checkpoint: Source | None = None,
    checkpoint_every: float = 60,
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
        checkpoint: A file in which a sampler, or "abc", keeps its state every `checkpoint_every`
            seconds. The same call resumes from it, and gives the draws of an unbroken run.
        options: All engines take `draws`, and samplers `chains` and `warmup`. "laplace" takes
            `integrate` and `solver`; "mcmc" and "nuts" take `target_accept`, `precision`,
            `devices`, `shard` and `vectorise`; "pcnl", "ram" and "augmented" take `thin`; "svi"
            takes `steps`; "abc" takes `simulations`, `scheme`, `tolerance` and `executor`.
            Any other name is a keyword argument of your function.

    Unless `draws` is given, a sampler goes on until it has converged, to at most ten times its
    first length. A run that did not converge gives a `ConvergenceWarning`, and its
    `Fit.converged` is False. One that has no result at all raises `FitError`. Ctrl-C ends a
    sampler's run with the draws that it has made, and a warning.

    If a default domain proves too coarse or too narrow, the model is fitted again on a better one,
    and `Fit.model` is the model on that.
    """
    seed = whole("seed", seed, least=0)
    require_callable(model, args)
    keywords = _keywords(model, args, method, options)
    args = joined(args, keywords)
    options = {name: value for name, value in options.items() if name not in keywords}
    engines = _engines(family_of(model), method, options)
    model = family_of(model).suited_to(model, method)
    every = positive("checkpoint_every", checkpoint_every, zero=True)
    placement = {name for engine in engines.values() for name in engine.placement}
    settings = {name: value for name, value in options.items() if name not in placement}
    for attempt in range(_MAX_ATTEMPTS):
        with engine_settings():
            subject: Any = model
            if next(iter(engines.values())).traces:
                subject = family_of(model).trace(model, args)
                # Without a field, exact sampling is quick.
                engines = engines if subject.fields else dict([*engines.items()][-1:])
            monitor = Progress(progress, patient=True)
            if checkpoint is not None:
                run = run_fingerprint(subject, list(engines), seed, sorted(settings.items()))
                path = Path(checkpoint)
                path = path.with_suffix(f".{attempt}{path.suffix}" if attempt else path.suffix)
                monitor.checkpoint = CheckpointFile(path, every, run)
            for method, draws, report in _runs(subject, engines, seed, monitor):
                lacking = shortfalls(draws) if isinstance(draws, Record) else []
                is_clumped, better = _is_clumped(draws), None
                is_last = monitor.interrupted or attempt + 1 == _MAX_ATTEMPTS
                if not (is_last or method in family_of(model).engines):
                    better = default_domain.mended(model, draws, lacking, is_clumped)
                # Exact sampling would take long to give the same wrong answer for clumped points.
                if better or is_clumped or not (report.cautions or report.problems):
                    break
        if better is None:
            break
        model = better

    report.diagnostics |= {"interrupted": True} if monitor.interrupted else {}
    return reviewed(model, args, method, settings, seed, draws, report, lacking)


def require_callable(model: object, args: tuple[object, ...]) -> None:
    """Refuse what is no model, and arguments for one that takes none."""
    if not callable(model):
        raise InputError(
            "The model must come from lz.models, as in lz.fit(lz.models.lgcp(pattern), seed=0), or "
            f"be a NumPyro function; a {type(model).__name__} is neither."
        )
    if isinstance(model, Model) and args:
        raise InputError("A model from lz.models holds its data. Pass the rest by name: method=...")


def _keywords(
    model: Callable[..., object], args: tuple[object, ...], method: str, given: dict[str, Any]
) -> dict[str, Any]:
    """Those of some names that are the model's arguments, and not the engine's options."""
    if isinstance(model, Model) or not given:
        return {}
    signature, (positional, earlier) = inspect.signature(model), split(args)
    filled = {*signature.bind_partial(*positional).arguments, *earlier}
    filled |= set(model.keywords) if isinstance(model, partial) else set()
    by_kind = {name: one.kind for name, one in signature.parameters.items() if name not in filled}
    kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    own = {name for name in given if by_kind.get(name) in kinds}
    methods = ("laplace", "mcmc") if method == "auto" else (method,)
    options = {name: engine.options() for name, engine in ENGINES.items()}
    for name in given:
        if name in own and any(name in options.get(method, ()) for method in methods):
            raise InputError(
                f"{name!r} is both an argument of the model and an option of method={method!r}. "
                f"Give the model its own by functools.partial(model, {name}=...); the {name!r} of "
                "lz.fit is then the engine's."
            )
    if inspect.Parameter.VAR_KEYWORD in by_kind.values():
        own |= set(given).difference(*options.values())
    return {name: value for name, value in given.items() if name in own}


def reviewed(
    model: Callable[..., object],
    args: tuple[object, ...],
    method: str,
    settings: dict[str, Any],
    seed: int,
    draws: Draws,
    report: Report,
    lacking: list[Shortfall],
) -> Fit:
    """The fit of some draws, after warning of all that is wrong with it."""
    with engine_settings():
        findings = _findings(model, draws, report, lacking)
    for category, messages in findings.items():
        for message in messages:
            warn(message, category)
    warnings = list(chain(*findings.values()))
    title = getattr(model, "title", getattr(model, "__name__", "Model"))
    return Fit(Posterior(model, args, method, settings, seed, draws, report, warnings, title))


def _engines(family: Family, method: str, options: Mapping[str, object]) -> dict[str, Engine]:
    """The engines to try, in order and by method, each with the user's options."""
    kinds, allowed = ENGINES | dict(family.engines), family.methods
    method = family.exact_method if method == "mcmc" else method
    one_of("For this model, method" if allowed else "method", method, ["auto", *(allowed or kinds)])
    names = [method] if method != "auto" else list(allowed[:1]) or ["laplace", "mcmc"]
    capable = [name for name in names if set(options) <= set(kinds[name].options())]
    if not capable:
        known = "; ".join(f"{name!r} takes {', '.join(kinds[name].options())}" for name in names)
        raise InputError(f"method={method!r} cannot take {', '.join(options)}: {known}.")
    return {name: kinds[name](**options) for name in capable}


def run_fingerprint(subject: Problem | Model, *settings: object) -> str:
    """A digest of the model, its data and the settings, which a checkpoint checks on resuming."""
    if isinstance(subject, Problem):
        program = subject.program
        return fingerprint([program, subject.start], program.run.code.digest, *settings)
    return fingerprint([subject, family_of(subject).data()], repr(subject), *settings)


def _runs(
    subject: Problem | Model, engines: dict[str, Engine], seed: int, progress: Progress
) -> Iterator[tuple[str, Draws, Report]]:
    """The run of each engine in turn. Only the last one's failure to give any is an error."""
    *earlier, _ = engines
    for method in engines:
        with contextlib.suppress(*((NotServedError, FitError) if method in earlier else ())):
            context = Context(
                np.random.default_rng(seed), progress, has_successor=method in earlier
            )
            yield method, *engines[method].run(subject, context)


def _findings(
    model: Callable[..., object], draws: Draws, report: Report, lacking: list[Shortfall]
) -> dict[type[Warning], list[str]]:
    """All that is wrong with a fit, by the kind of warning. The report gains its figures."""
    confounding, coarseness = [], []
    if isinstance(draws, Record):
        dispersions, clumps = clump_problems(draws)
        report.diagnostics |= draws.problem.diagnostics
        report.diagnostics |= {"dispersion": dispersions} if dispersions else {}
        confounding = confounding_problems(draws)
        coarseness = [*clumps, *default_domain.with_budget(model, lacking), *blur_problems(draws)]
    coarseness += family_of(model).review(draws, report)
    return {
        ConvergenceWarning: report.problems,
        ApproximationWarning: report.cautions + report.notes,
        ConfoundingWarning: confounding,
        ResolutionWarning: coarseness,
    }


def _is_clumped(record: Draws) -> bool:
    return isinstance(record, Record) and bool(clump_problems(record)[1])


def _fit_quietly(
    options: dict[str, Any], job: tuple[Model, int]
) -> tuple[Fit, list[tuple[str, type[Warning]]]]:
    """Fit a model with a seed, and return its warnings too, which a worker would otherwise keep."""
    with collecting() as warnings:
        return fit(job[0], seed=job[1], **options), warnings


def fit_each(
    models: Sequence[Model] | Mapping[Any, Model],
    *,
    seed: int,
    executor: Executor | None = None,
    **options: Any,
) -> Any:
    """Fit many models, such as one for each data set. Returns a list or a dict, like `models`.

    Args:
        seed: Gives each fit a seed of its own.
        executor: Runs the fits, as Dask's `client.get_executor()` does. They do not depend on it.
        options: For `fit`.
    """
    instance("models", models, Sequence, Mapping)
    if "checkpoint" in options:
        raise InputError("Fits cannot share a checkpoint. Call lz.fit for each, with its own file.")
    named = dict(models) if isinstance(models, Mapping) else dict(enumerate(models))
    seeds = np.random.default_rng(whole("seed", seed, least=0)).integers(2**62, size=len(named))
    jobs = zip(named.values(), seeds.tolist(), strict=True)
    results = job_map(partial(_fit_quietly, options), jobs, executor)
    fits = {}
    for name, (fitted, warnings) in zip(named, results, strict=True):
        fits[name] = fitted
        for message, category in warnings:
            warn(f"Model {name!r}: {message}", category)
    return fits if isinstance(models, Mapping) else list(fits.values())
