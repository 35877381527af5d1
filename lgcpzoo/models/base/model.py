"""A NumPyro function bundled with its data, and with the recipe that makes it again."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from html import escape
from inspect import Parameter
from typing import Any, NamedTuple, Protocol, Self, TypeVar, cast, runtime_checkable

import jax

from lgcpzoo.arrays import Dims
from lgcpzoo.blocks.priors.arguments import parts_with, priors_of
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.hierarchical import SharedHyperpriors
from lgcpzoo.blocks.priors.words import hyperpriors_in_words, in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.domain import as_domain
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.replicates import Replicates, plots_of
from lgcpzoo.engines.tracing.trace import Bundled
from lgcpzoo.errors import InputError, collecting
from lgcpzoo.limits import without_limits
from lgcpzoo.models.base.family import Family

# The zoo's builders by name, which is all that a saved file can call.
BUILDERS: dict[str, Callable[..., "Model"]] = {}


@runtime_checkable
class OnNodes(Protocol):
    """A part of a model that holds a value for each node, and so must move when the nodes do."""

    def at_nodes(self, obs: Observation) -> Self:
        """The same part on another observation's nodes."""


class Recipe(NamedTuple):
    """The builder's call that made a model, from which the model can be built again.

    Attributes:
        builder: The name of a function in `lz.models`.
        arguments: All of its arguments, each as it was resolved.
        defaults: The priors that it chose itself, by name.
        left_open: The arguments that its user left to it.
    """

    builder: str
    arguments: dict[str, Any]
    defaults: dict[str, Prior]
    left_open: tuple[str, ...] = ()

    def changed(self, **arguments: object) -> "Recipe":
        """The recipe with some other arguments, and the same default priors."""
        return self._replace(arguments=self.arguments | arguments)

    def build(self) -> "Model":
        """Build the model, with the recipe's default priors in place of this release's."""
        builder = BUILDERS[self.builder]
        own = inspect.signature(inspect.unwrap(builder)).parameters
        names = {name.lstrip("_"): name for name in own}
        model = builder(**{names.get(name, name): value for name, value in self.arguments.items()})
        fresh: Any = model._recipe
        defaults = {name: self.defaults.get(name, prior) for name, prior in fresh.defaults.items()}
        recipe = fresh._replace(defaults=defaults, left_open=self.left_open)
        parts = parts_with(model._parts, defaults)
        changed = {name: part for name, part in parts.items() if priors_of({name: part})}
        texts = {name.lstrip("_"): text for name, text in in_words(changed).items()}
        words = {name: texts.get(name, text) for name, text in model.priors.items()}
        return replace(model, _parts=parts, priors=words, _recipe=recipe)


def _copy(recipe: Recipe, builder: object) -> "Model":
    """Unpickle a model. Unpickling `builder` has imported its module, and so registered it."""
    with without_limits(), collecting():
        return recipe.build()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Model(Bundled):
    """A model of the zoo. Calling it, with no arguments, runs it as a NumPyro model.

    Attributes:
        observation: The nodes on which it is observed; None if it has no intensity surface.
        title: The model in one line.
        priors: Each variable's prior in words, in the user's units.
        dims: The labelled axes of those variables that have any.
    """

    _parts: dict[str, Any]
    _function: Callable[..., None] = field(metadata={"static": True})
    observation: Any = field(metadata={"static": True})
    title: str = field(metadata={"static": True})
    priors: dict[str, str] = field(metadata={"static": True})
    dims: Dims = field(metadata={"static": True})
    _family: Family = field(default=Family(), metadata={"static": True})
    _recipe: Recipe | None = field(default=None, metadata={"static": True})

    def __call__(self) -> None:
        with SharedHyperpriors():
            self._function(self.observation, **self._parts)

    def __reduce__(self) -> tuple[object, ...]:
        return _copy, (self._recipe, self._recipe and BUILDERS[self._recipe.builder])

    def __repr__(self) -> str:
        lines = (f"  {name} ~ {text}" for name, text in self.priors.items())
        return "\n".join([self.title, *lines])

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th scope="row">{escape(name)}</th>'
            f'<td style="text-align: left">{escape(text)}</td></tr>'
            for name, text in self.priors.items()
        )
        head = '<tr><th>Parameter</th><th style="text-align: left">Prior</th></tr>'
        table = f"<table><thead>{head}</thead><tbody>{rows}</tbody></table>" if rows else ""
        # The classes keep a notebook from setting the text between two dollar signs as mathematics.
        title = f"<p><strong>{escape(self.title)}</strong></p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}</div>'


def family_of(model: object) -> Family:
    """The family of a zoo model, or the plain one of a user's function."""
    return model._family if isinstance(model, Model) else Family()


def recipe_of(model: object) -> Recipe | None:
    """The recipe of a zoo model; None for a user's function."""
    return model._recipe if isinstance(model, Model) else None


def parts_of(model: object) -> dict[str, Any]:
    """The priors, regressions and other arrays that a zoo model's function takes, by name."""
    return model._parts if isinstance(model, Model) else {}


def with_keywords(model: Model, **keywords: object) -> Model:
    """The same model with other values for some fixed arguments of its function."""
    return replace(model, _function=partial(model._function, **keywords), _recipe=None)


def on_observation(model: Model, obs: Observation, site: str) -> Model:
    """The same model with one site on other nodes, and all centring and scaling as it was."""
    if isinstance(whole := model.observation, Replicates):
        obs = whole.with_plots({family_of(model).plot_of(site): obs})
    movable = {name: part for name, part in model._parts.items() if isinstance(part, OnNodes)}
    moved = {name: part.at_nodes(obs) for name, part in movable.items()}
    return replace(model, _parts=model._parts | moved, observation=obs)


Builder = TypeVar("Builder", bound=Callable[..., Model])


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
        shared = not (by_plot and "data" in arguments)  # a level set's plots are its types
        resolved["covariates"] = layout_of(first).sources if shared else by_plot
        resolved["integration"] = first.integration
        resolved |= {"step": options.get("step"), "panels": options.get("panels")}
        resolved["domain"] = first.domain
    if arguments.get("levels") is not None:
        resolved["levels"] = list(arguments["levels"])
    for part in parts_of(model).values():
        resolved |= getattr(part, "resolved", {})
    resolved |= family_of(model).resolved
    return {name: resolved.get(name, given) for name, given in arguments.items()}


def _default_priors(given: Mapping[str, Prior] | str | None, model: Model) -> dict[str, Prior]:
    """The priors that are neither the user's nor a paper's."""
    if isinstance(given, str):
        return {}
    priors = priors_of(parts_of(model))
    return {name: prior for name, prior in priors.items() if name not in (given or ())}


def is_auto(given: object) -> bool:
    """Whether a user has left an option to the model."""
    return isinstance(given, str) and given == "auto"


def _is_left_open(name: str, given: object) -> bool:
    return as_domain(given).is_open if name == "domain" else given is None or is_auto(given)


def _are_patterns(value: object) -> bool:
    entries = list(value.values()) if isinstance(value, Mapping) else value
    return isinstance(entries, list | tuple) and any(type(own) is PointPattern for own in entries)


def zoo_model(
    builder: Builder,
    shared: Mapping[str, object] | None = None,
    refusals: Mapping[str, str] | None = None,
) -> Builder:
    """Make a builder's models remember its name and all its arguments, the defaults included.

    An argument whose name begins with `_` is for saved fits alone, and is not in the signature.

    Args:
        shared: The defaults of the options that the builder takes as `**options`.
        refusals: For options that other builders take, the reason why this one does not.
    """
    own = inspect.signature(builder)
    parameters = [one for one in own.parameters.values() if one.kind != Parameter.VAR_KEYWORD]
    for name, default in (shared or {}).items():
        parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default))
    signature = own.replace(parameters=parameters)

    @functools.wraps(builder)
    def build(*args: object, **options: object) -> Model:
        for name, reason in (refusals or {}).items():
            if name in options and name not in signature.parameters:
                raise InputError(f"{builder.__name__} takes no `{name}`. {reason}")
        try:
            bound = signature.bind(*args, **options)
        except TypeError as error:
            raise TypeError(f"{builder.__name__}(): {error}") from None
        bound.apply_defaults()
        first = bound.args[0] if bound.args else None
        if "data" not in signature.parameters and _are_patterns(first):
            raise InputError(
                f"{builder.__name__} takes one pattern. Fit each by itself with lz.fit_each, or "
                "see docs/replicates.md for the models that take replicates."
            )
        model = builder(*bound.args, **bound.kwargs)
        given = {name.lstrip("_"): value for name, value in bound.arguments.items()}
        arguments: dict[str, Any] = _resolved(_snapshot(given), model)
        left_open = tuple(name for name in given if _is_left_open(name, given[name]))
        defaults = _default_priors(arguments.get("priors"), model)
        recipe = Recipe(builder.__name__, arguments, defaults, left_open)
        hyperpriors = hyperpriors_in_words(parts_of(model))
        if taken := [name for name in hyperpriors if name in model.priors or name in model.dims]:
            raise InputError(
                f"A prior samples {taken[0]!r}, which is one of the model's own variables. Give "
                "the hyperparameter another name."
            )
        return dataclasses.replace(model, priors=hyperpriors | model.priors, _recipe=recipe)

    public = [one for one in parameters if not one.name.startswith("_")]
    vars(build)["__signature__"] = own.replace(parameters=public)
    BUILDERS[builder.__name__] = build
    return cast(Builder, build)
