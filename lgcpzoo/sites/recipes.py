"""How each zoo model was made, so that a file or another process can make it again."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec

from lgcpzoo.sites.model import BUILDERS, Model, Recipe

Arguments = ParamSpec("Arguments")


def _snapshot(value: Any) -> Any:
    """A copy of the containers, which the user may go on to change."""
    if isinstance(value, Mapping):
        return {name: _snapshot(own) for name, own in value.items()}
    return [_snapshot(own) for own in value] if isinstance(value, list) else value


def zoo_model(builder: Callable[Arguments, Model]) -> Callable[Arguments, Model]:
    """Make a builder's models remember its name and all its arguments, the defaults included."""
    signature = inspect.signature(builder)

    @functools.wraps(builder)
    def build(*args: Arguments.args, **options: Arguments.kwargs) -> Model:
        model, bound = builder(*args, **options), signature.bind(*args, **options)
        bound.apply_defaults()
        arguments, obs = _snapshot(bound.arguments), model.observation
        if "covariates" in arguments:  # only those that are used, and a function with its values
            arguments["covariates"] = [own._sources for own in obs._plots.values()] or obs._sources
        extras = dataclasses.replace(model._extras, recipe=Recipe(builder.__name__, arguments))
        return dataclasses.replace(model, _extras=extras)

    BUILDERS[builder.__name__] = build
    return build
