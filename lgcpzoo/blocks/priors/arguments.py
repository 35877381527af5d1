"""A model's priors as arguments: the user's, checked, and the defaults, which a file holds."""

import inspect
import math
from collections.abc import Collection, Mapping
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
import numpyro.distributions as dist

from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.hierarchical import Hierarchical
from lgcpzoo.blocks.priors.words import describe
from lgcpzoo.errors import InputError, instance, one_of, positive


def _takes_nothing(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    return True


def check_priors(priors: Any, names: Collection[str]) -> dict[str, Prior]:
    """The user's priors, if each is for one of `names` and is a distribution or a number.

    A function that returns a distribution becomes a `Hierarchical` one.
    """
    if priors is None:
        return {}
    instance("priors", priors, Mapping)
    checked = {}
    for name, prior in priors.items():
        one_of("A name in priors", name, names)
        if callable(prior) and not isinstance(prior, dist.Distribution):
            if not _takes_nothing(prior):
                raise InputError(
                    f"The prior of {name!r} is a function that needs arguments. Give a NumPyro "
                    "distribution, or a function of no arguments that returns one."
                )
            prior = Hierarchical(name, prior)
        elif not isinstance(prior, dist.Distribution):
            prior = np.asarray(prior)
            if prior.dtype.kind not in "iuf" or not np.isfinite(prior).all():
                raise InputError(
                    f"The prior of {name!r} must be a NumPyro distribution, or a number to fix it."
                )
            prior = prior.astype(float)
        checked[name] = prior
    return checked


def require_scalar(name: str, prior: Prior) -> Prior:
    """Return a prior if it is for one number."""
    if prior.shape() if isinstance(prior, dist.Distribution) else np.shape(prior):
        raise InputError(f"The prior of {name!r} must be for one number.")
    return prior


def require_positive(name: str, prior: Prior, *, zero: bool = False) -> Prior:
    """Return the prior of a scale parameter if it is for one positive number."""
    if not isinstance(prior, dist.Distribution):
        return np.float64(positive(name, prior, zero=zero))
    lowest = getattr(prior.support, "lower_bound", -math.inf)
    if prior.shape() or lowest < 0:
        raise InputError(
            f"The prior of {name!r} must be for one positive number, which {describe(prior)} is "
            "not. Use lz.priors.PCRange or PCSigma, or LogNormal, Gamma or HalfNormal."
        )
    return prior


def require_probability(name: str, prior: Prior) -> Prior:
    """Return a prior if it is for one number from 0 to 1."""
    if isinstance(prior, dist.Distribution):
        ends = [getattr(prior.support, end, math.nan) for end in ("lower_bound", "upper_bound")]
        shape = prior.shape()
    else:
        ends, shape = [prior, prior], np.shape(prior)
    if shape or not (ends[0] >= 0 and ends[1] <= 1):
        raise InputError(f"The prior of {name!r} must be for one number from 0 to 1, as Beta is.")
    return prior


def require_correlation(name: str, prior: Prior) -> Prior:
    """Return a prior if it is for one number between -1 and 1."""
    if not isinstance(require_scalar(name, prior), dist.Distribution):
        if not abs(prior) < 1:
            raise InputError(f"{name} must be a number above -1 and below 1, not {prior:g}.")
        return np.float64(prior)
    ends = (getattr(prior.support, end, np.nan) for end in ("lower_bound", "upper_bound"))
    if not all(abs(end) <= 1 for end in ends):
        raise InputError(f"The prior of {name!r} must lie within -1 to 1, as Beta or Uniform can.")
    return prior


def wants_papers(priors: object, author: str) -> bool:
    """Whether `priors` asks for a paper's priors by its author. Any other name is refused."""
    return isinstance(priors, str) and one_of("priors", priors, [author]) == author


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
