"""The priors that a builder chose by itself, as values that a file can hold and put back."""

from collections.abc import Mapping
from typing import Any, Protocol, Self, runtime_checkable

import numpyro.distributions as dist

from lgcpzoo.blocks.priors.distributions import Prior


@runtime_checkable
class HasPriors(Protocol):
    """A part of a model that has priors of its own."""

    def priors_by_name(self) -> dict[str, Prior]:
        """The priors that may be defaults, under names that are part of the file format."""

    def with_priors(self, priors: Mapping[str, Prior]) -> Self:
        """A copy of the part, with the priors that `priors` names replaced."""


def priors_of(parts: Mapping[str, object]) -> dict[str, Prior]:
    """The priors of some parts, each of which is a prior, has priors, or is something else."""
    priors: dict[str, Prior] = {}
    for name, part in parts.items():
        if isinstance(part, HasPriors):
            priors |= part.priors_by_name()
        elif isinstance(part, dist.Distribution):
            priors[name] = part
    return priors


def parts_with(parts: Mapping[str, object], priors: Mapping[str, Prior]) -> dict[str, Any]:
    """The parts, with some of their priors replaced."""

    def changed(name: str, part: object) -> object:
        if isinstance(part, HasPriors):
            return part.with_priors(priors)
        return priors.get(name, part) if isinstance(part, dist.Distribution) else part

    return {name: changed(name, part) for name, part in parts.items()}
