"""A model as a file holds it, what is lost on the way, and its fingerprint on loading.

The names of a fingerprint's entries are part of the format. A file is held only to those it has.
"""

import re
from collections.abc import Iterable
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from lgcpzoo import models
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.formulas.expressions import distrusting
from lgcpzoo.blocks.priors.hierarchical import Hierarchical
from lgcpzoo.blocks.priors.words import in_standard_form
from lgcpzoo.data.covariates import TabulatedFunction
from lgcpzoo.domains.domain import Space, as_domain
from lgcpzoo.domains.observations.observation import Observation, arguments_of, layout_of
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.domains.observations.stacking import parts_in_time
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Draws
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Outcome
from lgcpzoo.errors import InputError, collecting
from lgcpzoo.limits import without_limits
from lgcpzoo.models.base.family import points_digest
from lgcpzoo.models.base.model import Model, Recipe, family_of, parts_of, recipe_of
from lgcpzoo.results.surfaces import Arguments, ModelFunction
from lgcpzoo.saving.storage import UnstorableError, decode, encode

CHECKED_DRAWS = 5
# Arguments that can be spelt in several ways, and whose effects are compared in their place.
_SPELT = "cell", "formula", "level_formula", "mark_formula", "bias", "pad", "priors", "title"
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


def model_identity(model: Any) -> dict[str, object]:
    """A zoo model's builder, plain settings and priors. It is empty for a user's function."""
    if (recipe := recipe_of(model)) is None:
        return {}
    settings = {
        name: value
        for name, value in recipe.arguments.items()
        if name not in _SPELT and (value is None or np.isscalar(value))
    }
    identity = {"model": recipe.builder, "setting": settings, "prior": model.priors}
    return identity | family_of(model).identity(model)


def _precisions(problem: Problem, outcome: Outcome) -> dict[str, object]:
    """A checksum of the precision of each of a user's own blocks, in the first of some runs."""
    sums = {}
    blocks = zip(problem.fields, problem.program.fields, outcome.hyperparameters, strict=True)
    for name, block, hyperparameters in blocks:
        if len(block.precision_entries()[0]):
            values = np.asarray(block.entry_values(jax.tree.map(itemgetter(0), hyperparameters)))
            sums[name] = float(np.cos(np.arange(len(values))) @ values + 2 * np.abs(values).sum())
    return {"precision": sums} if sums else {}


def draws_identity(model: object, draws: Draws) -> dict[str, object]:
    """A fingerprint of the model at a few draws: its log prior, and its data and fields."""
    with engine_settings():
        if isinstance(draws, Record) and draws.log_likelihood:
            problem, rows = draws.problem, draws.kept[:CHECKED_DRAWS]
            kept = [field[: len(rows)] for field in draws.fields]
            outcome = problem.run(draws.parameters[rows], kept)
            sites, fields = problem.observations.items(), problem.fields.items()
            hyperparameters = zip(problem.fields, outcome.hyperparameters, strict=True)
            materns = {name: hyper for name, hyper in hyperparameters if isinstance(hyper, Matern)}
            return {
                "pattern": {site: points_digest(obs.pattern.xy) for site, obs in sites},
                "nu": {name: float(np.max(matern.nu)) for name, matern in materns.items()},
                "padding": {
                    name: getattr(as_domain(obs.domain).space, "pad", 0) for name, obs in fields
                },
                "log prior": outcome.log_prior,
            } | _precisions(problem, outcome)
        priors = parts_of(model)
        log_priors = {
            name: np.asarray(priors[name].log_prob(values[:CHECKED_DRAWS]))
            for name, values in draws.variables.items()
            if isinstance(priors.get(name), dist.Distribution)
            and not isinstance(priors[name], Hierarchical)
        }
        return {"log prior": log_priors}


def _same_words(saved: str, current: str) -> bool:
    """Priors are described to four digits, and another machine may round the last otherwise."""
    old, new = (_NUMBER.split(in_standard_form(text)) for text in (saved, current))
    if old[::2] != new[::2]:
        return False
    return np.allclose(np.array(old[1::2], float), np.array(new[1::2], float), rtol=1.1e-3, atol=0)


def _same(label: str, saved: Any, current: Any) -> bool:
    if isinstance(saved, str) and isinstance(current, str) and label.startswith("prior"):
        return _same_words(saved, current)
    if any(value is None or isinstance(value, str) for value in (saved, current)):
        return bool(saved == current)
    return np.shape(saved) == np.shape(current) and np.allclose(
        saved, current, rtol=1e-6, atol=1e-6 * label.startswith("log"), equal_nan=True
    )


def require_same(saved: dict[str, object], current: dict[str, object], within: str = "") -> None:
    """Refuse a model whose identity differs from the saved one, and say where."""
    for name, old in saved.items():
        label, new = f"{within} {name!r}" if within else name, current.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            require_same(old, new, label)
        elif not _same(label, old, new):
            raise InputError(f"the {label} was {old} in the fit, and is {new} in the model")


# What data of the wrong form make our own constructors raise.
MALFORMED = ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError
_DEFAULTED = "cell", "domain", "integration", "interpolation", "pad", "panels", "step", "raw_marks"
_AUTOMATIC = "nugget", "scales", "reused", "plain_marks", "per_area", "site_area", "factors"
PASS_AGAIN = "Pass the model again, as in lz.load(path, model)."


def or_reason(value: object) -> dict[str, object]:
    """The plain tree of a value under "value", or under "lacks" the part that has none."""
    try:
        return {"value": encode(value)}
    except UnstorableError as error:
        return {"lacks": str(error)}


def model_sections(model: object, args: Arguments) -> dict[str, Any]:
    """The sections of a file that stand for a model, with those arguments that it can hold."""
    recipe = recipe_of(model)
    arguments = recipe.arguments if recipe else {"args": args}
    with collecting():  # they are given once, below
        lacks = {name: or_reason(value).get("lacks") for name, value in arguments.items()}
    held = {name: value for name, value in arguments.items() if not lacks[name]}
    defaults = recipe.defaults if recipe else {}
    storable = {name: prior for name, prior in defaults.items() if "value" in or_reason(prior)}
    return {
        "builder": recipe and recipe.builder,
        "arguments": {"value": encode(held), "lacks": list(filter(None, lacks.values()))},
        "default_priors": encode(storable),
        "model_identity": encode(model_identity(model)),
    }


def saved_arguments(tree: dict[str, Any]) -> dict[str, Any]:
    """The saved arguments of the builder, or under "args" those of a user's function."""
    if lacks := tree["arguments"]["lacks"]:
        raise InputError(f"the model has {lacks[0]}, which no file can hold")
    return dict(decode(tree["arguments"]["value"]))


def _saved_defaults(tree: dict[str, Any]) -> dict[str, Any]:
    """The default priors. Without them today's are taken, and the model's identity is checked."""
    return dict(decode(tree.get("default_priors", [])))


def rebuild(tree: dict[str, Any]) -> Model:
    """The zoo model that a file describes."""
    if tree["builder"] is None:
        raise InputError("the model is a function of your own, which no file can hold")
    getattr(models, tree["builder"], None)  # importing a builder registers it
    with distrusting():
        return Recipe(tree["builder"], saved_arguments(tree), _saved_defaults(tree)).build()


def _sizes(space: Space) -> tuple[object, ...]:
    return space.window, space.size, f"{space.resolution:.9g} {space.pad:.9g}"


def _as_fitted(
    given: dict[str, object], saved: dict[str, object], names: Iterable[str]
) -> dict[str, Any]:
    """The saved values of some arguments, and the saved space if the given one has its sizes."""
    resolved = {name: saved[name] for name in names if name in saved}
    domain = as_domain(given.get("domain"))
    space, fitted = domain.space, as_domain(saved.get("domain")).space
    if fitted and (space is None or _sizes(space) == _sizes(fitted)):
        resolved["domain"] = domain.with_space(fitted)  # any periods stay the user's
    return resolved


def with_saved_defaults(
    tree: dict[str, Any], model: ModelFunction, args: Arguments
) -> tuple[ModelFunction, Arguments]:
    """A model that a user passes again, with the file's values for what defaults have decided.

    The fit may have changed its default domain, or an earlier release may have had other defaults.
    """
    saved = decode(tree["arguments"]["value"])
    if (recipe := recipe_of(model)) is not None:
        names = set(recipe.left_open) & {*_DEFAULTED, *_AUTOMATIC} & set(recipe.arguments)
        recipe = recipe.changed(**_as_fitted(recipe.arguments, saved, names))
        return recipe._replace(defaults=_saved_defaults(tree)).build(), args

    def as_fitted(given: object, fitted: object) -> object:
        if not (isinstance(given, Observation) and isinstance(fitted, Observation)):
            return given
        arguments = arguments_of(given)
        resolved = _as_fitted(arguments, arguments_of(fitted), ["panels", "step"])
        return type(given)(**arguments | resolved)

    leaves, structure = jax.tree.flatten(args)
    # Observations that were one and the same stay so.
    pairs = zip(leaves, jax.tree.leaves(saved["args"]), strict=True)
    distinct = {id(given): (given, fitted) for given, fitted in pairs}
    changed = {key: as_fitted(*pair) for key, pair in distinct.items()}
    return model, jax.tree.unflatten(structure, [changed[id(leaf)] for leaf in leaves])


def rebuild_failure(tree: dict[str, Any]) -> str:
    """Why a file with these sections would open without its model; empty if it would not."""
    try:
        with without_limits(), collecting():
            require_same(decode(tree["model_identity"]), model_identity(rebuild(tree)))
    except MALFORMED as error:
        return str(error).rstrip(".")
    return ""


def function_covariates(model: Model) -> list[str]:
    """The covariates that a file holds only at the model's nodes."""
    obs = model.observation
    plots = [] if obs is None else list(plots_of(obs).values()) or [obs]
    plots += [part.obs for plot in plots for part in parts_in_time(layout_of(plot))]
    sources = dict(entry for plot in plots for entry in layout_of(plot).sources.items())
    return [
        name
        for name, source in sources.items()
        if isinstance(source, TabulatedFunction) and source.function
    ]
