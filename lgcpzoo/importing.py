"""`lz.from_numpyro`, which makes a fit of the draws of NumPyro's own engines."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpyro.infer import MCMC

from lgcpzoo.blocks.latent import VALUES_SUFFIX, WHITE_SUFFIX
from lgcpzoo.engines.draws.convergence import judge_chains
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import NamedArrays, take_rows
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.arguments import joined
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.site_values import SiteValues
from lgcpzoo.errors import InputError, instance, whole
from lgcpzoo.fitting import require_callable, reviewed
from lgcpzoo.models.base.model import family_of
from lgcpzoo.result import Fit
from lgcpzoo.results.warnings.resolution import shortfalls

_MIN_DRAWS, _BATCH = 4, 64
# The mean of a score is zero over a posterior. It may be so many of its sds, and standard errors.
_MAX_SCORE, _ERRORS = 0.2, 6
# The remedies of our samplers, in the terms of NumPyro's.
_OPTIONS = {"draws": "num_samples", "warmup": "num_warmup", "target_accept": "target_accept_prob"}


def _needed(samples: Mapping[str, Any], problem: Problem, converter: SiteValues) -> NamedArrays:
    """The draws of each sampled site, and of each field's noise or else its values."""
    found = {name: samples.get(name) for name in problem.sites}
    for name in problem.fields:
        values = samples.get(name + VALUES_SUFFIX, samples.get(name))
        if name + WHITE_SUFFIX in samples or values is None:
            found[name + WHITE_SUFFIX] = samples.get(name + WHITE_SUFFIX)
        else:
            found[name + VALUES_SUFFIX] = values
    if missing := [name for name, values in found.items() if values is None]:
        raise InputError(
            f"samples lacks {', '.join(map(repr, missing))}. Pass the draws of all the model's "
            "sites, as mcmc.get_samples() or guide.sample_posterior(...) gives them."
        )
    return {name: np.asarray(values) for name, values in found.items()}


def _chains_and_draws(samples: NamedArrays, converter: SiteValues) -> tuple[int, ...]:
    """The axes that all samples have before their sites' own."""
    leading = {}
    for name, values in samples.items():
        shape = converter.shapes[name]
        count = values.ndim - len(shape)
        if count not in (1, 2) or values.shape[count:] != shape:
            raise InputError(
                f"The samples of {name!r} have the shape {values.shape}, and the site has {shape}. "
                "They need an axis of draws before that, or axes of chains and draws. Pass the "
                "model and the arguments with which they were drawn."
            )
        leading[values.shape[:count]] = name
    if len(leading) > 1:
        found = " and ".join(f"{shape} of {name!r}" for shape, name in leading.items())
        raise InputError(f"The samples have different numbers of draws: {found}.")
    [shape] = leading
    if shape[-1] < _MIN_DRAWS:
        raise InputError(
            f"A fit needs {_MIN_DRAWS} draws in each chain, and samples has {shape[-1]}."
        )
    return shape


def _require_default_centredness(samples: NamedArrays, converter: SiteValues) -> None:
    """Refuse draws that were made with a learnt centredness, of which they keep no trace."""
    scores = converter.scores(samples)
    for name in converter.centred:
        own = scores.get(f"{name}_decentered", np.zeros(1))
        limit = (_MAX_SCORE + _ERRORS / np.sqrt(len(own))) * own.std(axis=0)
        if (np.abs(own.mean(axis=0)) > limit).any():
            raise InputError(
                f"The draws of {name!r} do not fit the default centredness of its LocScaleReparam. "
                "If SVI has learnt another, pass handlers.substitute(model, params) as the model. "
                "If they are from MCMC, pass get_samples(group_by_chain=True)."
            )


def _record(samples: Mapping[str, Any], problem: Problem, converter: SiteValues) -> Record:
    needed = _needed(samples, problem, converter)
    shape = _chains_and_draws(needed, converter)
    record, count = Record(problem, *(1, *shape)[-2:]), int(np.prod(shape))
    rows = {name: own.reshape(count, *converter.shapes[name]) for name, own in needed.items()}
    has_noise = all(name + WHITE_SUFFIX in rows for name in problem.fields)
    if converter.centred and len(shape) == 1 and has_noise:
        _require_default_centredness(rows, converter)
    for first in range(0, count, _BATCH):
        # The last batch is filled out with repeats, so that only one size is compiled.
        numbers = np.minimum(np.arange(first, first + _BATCH), count - 1)
        parameters, fields = converter.from_sites(take_rows(rows, numbers))
        finite = np.isfinite(np.hstack([parameters, *fields])).all(axis=1)
        if not finite.all():
            raise InputError(
                f"Draw {numbers[~finite][0]} has a value that is missing, or not within its "
                "prior's support. Pass the sites' own values, and not unconstrained ones."
            )
        size = min(_BATCH, count - first)
        record.add(numbers[:size], parameters[:size], [own[:size] for own in fields])
    return record


def from_numpyro(
    model: Callable[..., object],
    samples: Mapping[str, Any] | MCMC,
    /,
    *args: object,
    seed: int = 0,
    **keywords: object,
) -> Fit:
    """A `Fit` of the draws of NumPyro's MCMC or SVI, with all maps, totals and checks.

    Its `method` is "numpyro". Where a check must fit the model again, it uses "mcmc".

    Args:
        model: The NumPyro function, or the model from `lz.models`, that was sampled.
        samples: The draws of each site, grouped by chain or not; or the `MCMC` that has run, whose
            divergences are then reported too.
        args, keywords: The function's arguments.
        seed: Seeds those results that are random and take no seed, such as `abundance`.
    """
    seed, args, stats = whole("seed", seed, least=0), joined(args, keywords), {}
    require_callable(model, args)
    if isinstance(samples, MCMC):
        extra = samples.get_extra_fields(group_by_chain=True)
        stats = {"diverging": np.asarray(extra["diverging"])} if "diverging" in extra else {}
        samples = samples.get_samples(group_by_chain=True)
    instance("samples", samples, Mapping)
    with engine_settings():
        problem = family_of(model).trace(model, args)
        record = _record(samples, problem, SiteValues(model, args, problem))
        record, report = judge_chains(record, stats, record.shape[1])
        lacking = shortfalls(record)
    if not stats:
        del report.diagnostics["divergences"]
    for ours, theirs in _OPTIONS.items():
        report.problems = [text.replace(f"`{ours}`", f"`{theirs}`") for text in report.problems]
    return reviewed(model, args, "numpyro", {}, seed, record, report, lacking)
