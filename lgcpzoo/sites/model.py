"""A NumPyro function bundled with its data."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax

from lgcpzoo.sites.observation import Observation


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A model of the zoo. Calling it, with no arguments, runs it as a NumPyro model.

    Attributes:
        observation: The nodes on which it is observed.
        title: The model in one line.
        priors: Each variable's prior in words, in the user's units.
        dims: The labelled axes of those variables that have any.
    """

    _parts: dict[str, Any]
    _function: Callable[..., None] = field(metadata={"static": True})
    observation: Observation = field(metadata={"static": True})
    title: str = field(metadata={"static": True})
    priors: dict[str, str] = field(metadata={"static": True})
    dims: dict[str, dict[str, list[Any]]] = field(metadata={"static": True})

    def __call__(self) -> None:
        self._function(self.observation, **self._parts)

    def _at(self, obs: Observation) -> "Model":
        """The same model on other nodes, with all centring and scaling as it was."""
        parts = {
            n: part.at_nodes(obs) if hasattr(part, "at_nodes") else part
            for n, part in self._parts.items()
        }
        return dataclasses.replace(self, _parts=parts, observation=obs)

    def __repr__(self) -> str:
        return "\n".join([self.title, *(f"  {n} ~ {text}" for n, text in self.priors.items())])
