"""A NumPyro function bundled with its data."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from lgcpzoo.errors import collecting
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.limits import lifted
from lgcpzoo.sites.default_priors import parts_with, priors_of
from lgcpzoo.sites.observation import Observation
from lgcpzoo.sites.priors import in_words

# The zoo's builders by name, which is all that a saved file can call.
BUILDERS: dict[str, Callable[..., "Model"]] = {}


class Recipe(NamedTuple):
    """How a model was made.

    Attributes:
        builder: The name of a function in `lz.models`.
        arguments: All of its arguments, each as it was resolved.
        defaults: The priors that it chose itself, by name.
        left_open: The arguments that its user left to it.
    """

    builder: str
    arguments: dict[str, Any]
    defaults: dict[str, Any]
    left_open: tuple[str, ...] = ()

    def changed(self, **arguments: Any) -> "Recipe":
        """The recipe with some other arguments, and the same default priors."""
        return self._replace(arguments=self.arguments | arguments)

    def build(self) -> "Model":
        """The model."""
        model = BUILDERS[self.builder](**self.arguments)
        made: Any = model._extras.recipe
        defaults = {name: self.defaults.get(name, own) for name, own in made.defaults.items()}
        recipe = made._replace(defaults=defaults, left_open=self.left_open)
        return model._with_priors(defaults, recipe)


def _copy(recipe: Recipe) -> "Model":
    with lifted(), collecting():
        return recipe.build()


@dataclass(frozen=True, eq=False)
class Extras:
    """What a model offers to `fit` and to its result, beyond its NumPyro function.

    Attributes:
        engines: Its own engines, each called with the model, a Generator and the options.
        methods: The only methods that can fit it, the default first; empty for all.
        exact: The engine that "mcmc" means, if that is not ours of the name.
        read: Gives the problem that the shared engines get, in place of `read_model`.
        resolution: Maps the draws to messages about its own discretisation.
        simulator: What `abc` needs.
        rows: For a sequential model, the pattern's rows in their order of arrival.
        type_mark: Where its sites are the types of one pattern, the mark that tells them apart.
        pair_correlation: Maps draws of the variables, and distances, to (draw, type, type, r).
        influence: The `Influence` of its sources.
        pattern, simulate: For a model with no intensity surface: its points, and a function from
            one draw of the variables and a Generator to a new pattern.
        domains: For a field whose domain `fit` may change if the user gave none, what makes others.
        recipe: How it was made.
    """

    engines: dict[str, Callable[..., Any]] = field(default_factory=dict)
    methods: tuple[str, ...] = ()
    exact: str | None = None
    read: Callable[..., Any] | None = None
    resolution: Callable[..., list[str]] | None = None
    simulator: Any = None
    rows: Any = None
    type_mark: str | None = None
    pair_correlation: Callable[..., Any] | None = None
    influence: Any = None
    pattern: PointPattern | None = None
    simulate: Callable[..., PointPattern] | None = None
    domains: Any = None
    recipe: Recipe | None = None


def extras_of(model: Any) -> Extras:
    """Those of a zoo model; a user's function has none."""
    return model._extras if isinstance(model, Model) else Extras()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Model:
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
    dims: dict[str, dict[str, list[Any]]] = field(metadata={"static": True})
    _extras: Extras = field(default=Extras(), metadata={"static": True})

    def __call__(self) -> None:
        self._function(self.observation, **self._parts)

    def _at(self, obs: Observation, site: str) -> "Model":
        """The same model with one site on other nodes, and all centring and scaling as it was."""
        if plots := self.observation._plots:
            obs = type(self.observation)(plots | {site: obs})
        parts = {
            n: part.at_nodes(obs) if hasattr(part, "at_nodes") else part
            for n, part in self._parts.items()
        }
        return dataclasses.replace(self, _parts=parts, observation=obs)

    def _with_priors(self, priors: dict[str, Any], recipe: Recipe) -> "Model":
        """The same model with some priors replaced, and the recipe that says so."""
        parts = parts_with(self._parts, priors)
        changed = {name: part for name, part in parts.items() if priors_of({name: part})}
        if simulator := self._extras.simulator:
            changed = parts_with(simulator.priors, priors)
            simulator = dataclasses.replace(simulator, priors=changed)
        texts = {name.lstrip("_"): text for name, text in in_words(changed).items()}
        words = {name: texts.get(name, text) for name, text in self.priors.items()}
        extras = dataclasses.replace(self._extras, simulator=simulator, recipe=recipe)
        return dataclasses.replace(self, _parts=parts, priors=words, _extras=extras)

    def __reduce__(self) -> tuple[Any, ...]:
        return _copy, (self._extras.recipe,)

    def __repr__(self) -> str:
        return "\n".join([self.title, *(f"  {n} ~ {text}" for n, text in self.priors.items())])
