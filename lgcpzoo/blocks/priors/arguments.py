"""Checks of the priors that a user passes to a model."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.words import describe
from lgcpzoo.errors import InputError, instance, one_of, positive


def check_priors(priors: Any, names: Collection[str]) -> dict[str, Prior]:
    """The user's priors, if each is for one of `names` and is a distribution or a number."""
    if priors is None:
        return {}
    instance("priors", priors, Mapping)
    checked = {}
    for name, prior in priors.items():
        one_of("A name in priors", name, names)
        if not isinstance(prior, dist.Distribution):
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


def wants_papers(priors: object, author: str) -> bool:
    """Whether `priors` asks for a paper's priors by its author. Any other name is refused."""
    return isinstance(priors, str) and one_of("priors", priors, [author]) == author
