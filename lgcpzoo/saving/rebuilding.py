"""A model as a file holds it, and what is lost on the way."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from lgcpzoo import models
from lgcpzoo.blocks.formulas.safety import distrusting
from lgcpzoo.data.covariates import TabulatedFunction
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.observations.observation import Observation, arguments_of, layout_of
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.domains.observations.stacking import parts_in_time
from lgcpzoo.errors import InputError, collecting
from lgcpzoo.limits import without_limits
from lgcpzoo.models.base.model import Model, Recipe, recipe_of
from lgcpzoo.results.surfaces import Arguments, ModelFunction
from lgcpzoo.saving.identity import model_identity, require_same
from lgcpzoo.saving.storage import UnstorableError, decode, encode

# What data of the wrong form make our own constructors raise.
MALFORMED = ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError
_DEFAULTED = "cell", "domain", "integration", "interpolation", "pad", "panels", "step", "raw_marks"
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


def _as_fitted(
    given: dict[str, object], saved: dict[str, object], names: Iterable[str]
) -> dict[str, Any]:
    """The saved values of some arguments, and a given Grid with the saved interpolation."""
    resolved = {name: saved[name] for name in names if name in saved}
    grid, fitted = given.get("domain"), saved.get("domain")
    if "domain" not in resolved and isinstance(grid, Grid) and isinstance(fitted, Grid):
        same = np.allclose((grid.cell, grid.pad), (fitted.cell, fitted.pad), rtol=1e-9, atol=0)
        resolved["domain"] = fitted if same and grid.window == fitted.window else grid
    return resolved


def with_saved_defaults(
    tree: dict[str, Any], model: ModelFunction, args: Arguments
) -> tuple[ModelFunction, Arguments]:
    """A model that a user passes again, with the file's values for what defaults have decided.

    The fit may have changed its default domain, or an earlier release may have had other defaults.
    """
    saved = decode(tree["arguments"]["value"])
    if (recipe := recipe_of(model)) is not None:
        names = {*recipe.left_open, "interpolation"} & set(_DEFAULTED) & set(recipe.arguments)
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
