"""How each zoo model was made, so that a file or another process can make it again."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, get_args

from lgcpzoo.blocks.priors.defaults import priors_of
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.domains.spacetime import SpaceTime
from lgcpzoo.errors import InputError
from lgcpzoo.models.base.model import BUILDERS, Model, Recipe, family_of, parts_of

Arguments = ParamSpec("Arguments")


def _snapshot(value: object) -> Any:
    """A copy of the containers, which the user may go on to change."""
    if isinstance(value, Mapping):
        return {name: _snapshot(entry) for name, entry in value.items()}
    return [_snapshot(entry) for entry in value] if isinstance(value, list) else value


def _resolved(arguments: dict[str, Any], model: Model) -> dict[str, object]:
    """The arguments as the builder resolved them, so that a later default cannot change them."""
    resolved: dict[str, object] = {}
    if (obs := model.observation) is not None:
        first = next(iter(plots_of(obs).values()), obs)
        options = layout_of(first).options
        # Only the covariates that are used, and a function together with its values.
        by_plot = [layout_of(plot).sources for plot in plots_of(obs).values()]
        shared = not by_plot or family_of(model).type_mark
        resolved["covariates"] = layout_of(first).sources if shared else by_plot
        resolved["integration"] = first.integration
        resolved |= {"step": options.get("step"), "panels": options.get("panels")}
        if "cell" in arguments and arguments["domain"] is None and isinstance(first.domain, Grid):
            resolved |= {"cell": first.domain.cell, "pad": first.domain.pad}
        else:
            resolved["domain"] = first.domain
    if arguments.get("levels") is not None:
        resolved["levels"] = list(arguments["levels"])
    resolved |= family_of(model).resolved
    return {name: resolved.get(name, given) for name, given in arguments.items()}


def _default_priors(given: Mapping[str, Prior] | str | None, model: Model) -> dict[str, Prior]:
    """The priors that are neither the user's nor a paper's."""
    if isinstance(given, str):
        return {}
    priors = priors_of(parts_of(model))
    return {name: prior for name, prior in priors.items() if name not in (given or ())}


def zoo_model(builder: Callable[Arguments, Model]) -> Callable[Arguments, Model]:
    """Make a builder's models remember its name and all its arguments, the defaults included."""
    signature = inspect.signature(builder)
    takes_time = SpaceTime in get_args(builder.__annotations__.get("domain"))

    @functools.wraps(builder)
    def build(*args: Arguments.args, **options: Arguments.kwargs) -> Model:
        if isinstance(options.get("domain"), SpaceTime) and not takes_time:
            raise InputError(
                f"{builder.__name__} takes no SpaceTime. lgcp, poisson, thinned_lgcp, "
                "aggregated_lgcp, case_control and functions of your own do."
            )
        model, bound = builder(*args, **options), signature.bind(*args, **options)
        bound.apply_defaults()
        arguments: dict[str, Any] = _resolved(_snapshot(bound.arguments), model)
        left_open = tuple(name for name, given in bound.arguments.items() if given is None)
        defaults = _default_priors(arguments.get("priors"), model)
        recipe = Recipe(builder.__name__, arguments, defaults, left_open)
        return dataclasses.replace(model, _recipe=recipe)

    BUILDERS[builder.__name__] = build
    return build
