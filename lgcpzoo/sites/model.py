"""A NumPyro function bundled with its data."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from lgcpzoo.errors import collecting
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.limits import lifted
from lgcpzoo.sites.observation import Observation

# The zoo's builders by name, which is all that a saved file can call.
BUILDERS: dict[str, Callable[..., "Model"]] = {}


class Recipe(NamedTuple):
    """The name of a builder in `lz.models`, and its arguments."""

    builder: str
    arguments: dict[str, Any]

    def build(self) -> "Model":
        """The model."""
        return BUILDERS[self.builder](**self.arguments)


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

    def __reduce__(self) -> tuple[Any, ...]:
        return _copy, (self._extras.recipe,)

    def __repr__(self) -> str:
        return "\n".join([self.title, *(f"  {n} ~ {text}" for n, text in self.priors.items())])
