"""How each zoo model was made, so that a file or another process can make it again."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec

from lgcpzoo.blocks.sequence import default_across
from lgcpzoo.geometry.grid import Grid
from lgcpzoo.observations.observation import layout_of
from lgcpzoo.observations.replicates import plots_of
from lgcpzoo.priors.defaults import priors_of
from lgcpzoo.zoo.model import BUILDERS, Model, Recipe, parts_of

Arguments = ParamSpec("Arguments")


def _snapshot(value: Any) -> Any:
    """A copy of the containers, which the user may go on to change."""
    if isinstance(value, Mapping):
        return {name: _snapshot(own) for name, own in value.items()}
    return [_snapshot(own) for own in value] if isinstance(value, list) else value


def _resolved(arguments: dict[str, Any], model: Model) -> dict[str, Any]:
    """What the builder made of some arguments, which a later default then cannot change."""
    found: dict[str, Any] = {}
    if (obs := model.observation) is not None:
        first = next(iter(plots_of(obs).values()), obs)
        found = {
            # Only those that are used, and a function with its values.
            "covariates": [layout_of(own).sources for own in plots_of(obs).values()]
            or layout_of(obs).sources,
            "integration": first.integration,
            "step": layout_of(first).options["step"],
            "panels": layout_of(first).options.get("panels"),
        }
        if "cell" in arguments and arguments["domain"] is None and isinstance(first.domain, Grid):
            found |= {"cell": first.domain.cell, "pad": first.domain.pad}
        else:
            found["domain"] = first.domain
    if arguments.get("levels") is not None:
        found["levels"] = list(arguments["levels"])
    if "across" in arguments and arguments["across"] is None:
        found["across"] = default_across(arguments["pattern"])
    return {name: found.get(name, given) for name, given in arguments.items()}


def _default_priors(given: Any, model: Model) -> dict[str, Any]:
    """The priors that are neither the user's nor a paper's."""
    if isinstance(given, str):
        return {}
    priors = priors_of(parts_of(model))
    return {name: prior for name, prior in priors.items() if name not in (given or ())}


def zoo_model(builder: Callable[Arguments, Model]) -> Callable[Arguments, Model]:
    """Make a builder's models remember its name and all its arguments, the defaults included."""
    signature = inspect.signature(builder)

    @functools.wraps(builder)
    def build(*args: Arguments.args, **options: Arguments.kwargs) -> Model:
        model, bound = builder(*args, **options), signature.bind(*args, **options)
        bound.apply_defaults()
        arguments = _resolved(_snapshot(bound.arguments), model)
        left_open = tuple(name for name, given in bound.arguments.items() if given is None)
        defaults = _default_priors(arguments.get("priors"), model)
        recipe = Recipe(builder.__name__, arguments, defaults, left_open)
        return dataclasses.replace(model, _recipe=recipe)

    BUILDERS[builder.__name__] = build
    return build
