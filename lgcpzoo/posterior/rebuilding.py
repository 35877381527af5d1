"""A model as a file holds it, and what is lost on the way."""

from typing import Any

from lgcpzoo.errors import InputError, collecting
from lgcpzoo.geometry.covariates import Tabulated
from lgcpzoo.limits import lifted
from lgcpzoo.posterior.identity import model_identity, require_same
from lgcpzoo.sites.model import Model, Recipe, extras_of
from lgcpzoo.sites.safe_formulas import distrusting
from lgcpzoo.sites.stored import register_sites
from lgcpzoo.storage import UnstorableError, decode, encode

register_sites()

# What data of the wrong form make our own constructors raise.
MALFORMED = ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError
PASS_AGAIN = "Pass the model again, as in lz.load(path, model)."


def or_reason(value: Any) -> dict[str, Any]:
    """The plain tree of a value, or what stands in the way."""
    try:
        return {"value": encode(value)}
    except UnstorableError as error:
        return {"lacks": str(error)}


def model_sections(model: Any, args: tuple[Any, ...]) -> dict[str, Any]:
    """The sections of a file that stand for a model, with those arguments that it can hold."""
    recipe = extras_of(model).recipe
    arguments = recipe.arguments if recipe else {"args": args}
    with collecting():  # they are given once, below
        lacks = {name: or_reason(value).get("lacks") for name, value in arguments.items()}
    held = {name: value for name, value in arguments.items() if not lacks[name]}
    return {
        "builder": recipe and recipe.builder,
        "arguments": {"value": encode(held), "lacks": [own for own in lacks.values() if own]},
        "model_identity": encode(model_identity(model)),
    }


def saved_arguments(tree: dict[str, Any]) -> dict[str, Any]:
    """Those of the builder, or under "args" those of a user's function."""
    if lacks := tree["arguments"]["lacks"]:
        raise InputError(f"the model has {lacks[0]}, which no file can hold")
    return dict(decode(tree["arguments"]["value"]))


def rebuild(tree: dict[str, Any]) -> Model:
    """The zoo model that a file describes."""
    if tree["builder"] is None:
        raise InputError("the model is a function of your own, which no file can hold")
    with distrusting():
        return Recipe(tree["builder"], saved_arguments(tree)).build()


def obstacle(tree: dict[str, Any]) -> str:
    """Why a file with these sections would open without its model; empty if it would not."""
    try:
        with lifted(), collecting():
            require_same(decode(tree["model_identity"]), model_identity(rebuild(tree)))
    except MALFORMED as error:
        return str(error).rstrip(".")
    return ""


def function_covariates(model: Model) -> list[str]:
    """The covariates that a file holds only at the model's nodes."""
    obs = model.observation
    plots = [] if obs is None else list(obs._plots.values()) or [obs]
    sources = {name: own for plot in plots for name, own in plot._sources.items()}
    return [name for name, own in sources.items() if isinstance(own, Tabulated) and own._function]
