"""The one entry to all engines."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from lgcpzoo.errors import (
    ApproximationWarning,
    ConfoundingWarning,
    ConvergenceWarning,
    InputError,
    ResolutionWarning,
    collecting,
    instance,
    one_of,
    positive,
    warn,
    whole,
)
from lgcpzoo.inference.checkpoints import Checkpoint, fingerprint
from lgcpzoo.inference.draws import Draws
from lgcpzoo.inference.jobs import job_map
from lgcpzoo.inference.laplace import NotServedError, run_laplace
from lgcpzoo.inference.laplace.ram import run_ram
from lgcpzoo.inference.mle import run_mle
from lgcpzoo.inference.program import Problem
from lgcpzoo.inference.reading import read_model
from lgcpzoo.inference.recording import Record, Report
from lgcpzoo.inference.sampling import run_mcmc, run_nuts, run_pcnl
from lgcpzoo.inference.svi import run_svi
from lgcpzoo.inference.threads import engine_settings
from lgcpzoo.inference.watching import Watch
from lgcpzoo.io.files import Source
from lgcpzoo.models._default_domain import has_default_domain, on_a_better_domain, with_budget
from lgcpzoo.posterior.blurring import blur_problems
from lgcpzoo.posterior.classes import class_problems, keep_class_means
from lgcpzoo.posterior.clumping import clump_problems
from lgcpzoo.posterior.confounding import confounding_problems
from lgcpzoo.posterior.resolution import Shortfall, shortfalls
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
# The options that say only where a run takes place, and are not kept with its results.
_PLACING = "devices", "executor", "shard", "vectorise"
_MAX_DOMAINS = 4


def fit(
    model: Callable[..., Any],
    *args: Any,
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

    A run that did not converge gives a `ConvergenceWarning`, and its `Fit.converged` is False.
    One that has no result at all raises `FitError`. Ctrl-C ends a sampler's run with the draws
    that it has made, and a warning.

    If the default domain of `lgcp` or `thinned_lgcp` proves too coarse or too narrow, the model is
    fitted again on a better one, and `Fit.model` is the model on that.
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
    engines = ENGINES | extras.engines
    method = extras.exact if extras.exact and method == "mcmc" else method
    candidates = _candidates(model, method, engines)
    methods = [name for name in candidates if set(options) <= set(_options(engines[name]))]
    if not methods:
        known = "; ".join(f"{n!r} takes {', '.join(_options(engines[n]))}" for n in candidates)
        raise InputError(f"method={method!r} cannot take {', '.join(options)}: {known}.")

    every = positive("checkpoint_every", checkpoint_every, zero=True)
    settings = {name: own for name, own in options.items() if name not in _PLACING}
    if checkpoint is not None:
        checkpoint = Path(checkpoint)
    for attempt in range(_MAX_DOMAINS):
        with engine_settings():
            subject: Any = model
            if methods[0] not in extras.engines:
                subject = extras.read(model) if extras.read else read_model(model, args)
            if isinstance(subject, Problem) and not subject.fields:
                methods = methods[-1:]
            watch = Watch(progress, patient=True)
            if checkpoint is not None:
                run = fingerprint(subject, methods, seed, sorted(settings.items()))
                path = checkpoint.with_suffix(f".{attempt}" * (attempt > 0) + checkpoint.suffix)
                watch.checkpoint = Checkpoint(path, every, run)
            method, (record, report) = _run(subject, methods, engines, seed, watch, options)
        lacking = shortfalls(record) if isinstance(record, Record) else []
        if lacking and has_default_domain(model) and _is_clumped(record):
            lacking = []  # the range is then that of the clumps, and no domain would mend it
        last = watch.interrupted or attempt + 1 == _MAX_DOMAINS
        if last or (better := on_a_better_domain(model, lacking)) is None:
            break
        model = better

    report.diagnostics |= {"interrupted": True} if watch.interrupted else {}
    if isinstance(record, Record):
        keep_class_means(record)
    found = _findings(model, record, report, lacking)
    for category, messages in found.items():
        for message in messages:
            warn(message, category)
    return Fit(model, args, method, settings, seed, record, report, list(chain(*found.values())))


def _is_clumped(record: Draws) -> bool:
    return isinstance(record, Record) and bool(clump_problems(record)[1])


def _findings(
    model: Any, record: Draws, report: Report, lacking: list[Shortfall]
) -> dict[type[Warning], list[str]]:
    """All that is wrong with a fit, by the kind of warning. The report gains its figures."""
    found: dict[type[Warning], list[str]] = {
        ConvergenceWarning: report.problems,
        ApproximationWarning: report.cautions + report.notes,
    }
    if isinstance(record, Record):
        dispersions, clumps = clump_problems(record)
        report.diagnostics |= record.problem.figures
        report.diagnostics |= {"dispersion": dispersions} if dispersions else {}
        report.problems += class_problems(record)
        found[ConfoundingWarning] = confounding_problems(record)
        found[ResolutionWarning] = [*clumps, *with_budget(model, lacking), *blur_problems(record)]
    if resolution := extras_of(model).resolution:
        with engine_settings():
            found[ResolutionWarning] = resolution(record)
    return found


def _fit_quietly(options: dict[str, Any], job: tuple[Any, int]) -> tuple[Fit, list[Any]]:
    """A fit, and its warnings, which would otherwise be left on a worker."""
    with collecting() as given:
        return fit(job[0], seed=job[1], **options), given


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
    fits = {}
    for name, (one, given) in zip(
        named, job_map(partial(_fit_quietly, options), jobs, executor), strict=True
    ):
        fits[name] = one
        for message, category in given:
            warn(f"Model {name!r}: {message}", category)
    return fits if isinstance(models, Mapping) else list(fits.values())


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
    return [name for name in list(inspect.signature(engine).parameters)[2:] if name != "watch"]


def call_engine(
    engine: Engine, subject: Any, rng: np.random.Generator, watch: Watch, options: dict[str, Any]
) -> tuple[Any, Report]:
    """Run an engine, under the watch if it is one that takes long."""
    watched = {"watch": watch} if "watch" in inspect.signature(engine).parameters else {}
    return engine(subject, rng, **options, **watched)


def _run(
    subject: Any,
    methods: list[str],
    engines: dict[str, Engine],
    seed: int,
    watch: Watch,
    options: dict[str, Any],
) -> tuple[str, tuple[Draws, Report]]:
    """Run the first of the methods that serves the problem with no known error."""
    method, *others = methods
    try:
        rng = np.random.default_rng(seed)
        record, report = call_engine(engines[method], subject, rng, watch, options)
        # Exact sampling would take long to give the same wrong answer for clumped points.
        if not (others and report.cautions) or _is_clumped(record):
            return method, (record, report)
    except NotServedError:
        if not others:
            raise
    return _run(subject, others, engines, seed, watch, options)
