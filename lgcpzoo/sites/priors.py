"""Checking, sampling and describing the prior of a variable, or its fixed value."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from lgcpzoo.errors import InputError, instance, one_of, positive
from lgcpzoo.sites.distributions import Sorted, unwrapped
from lgcpzoo.sites.pc_priors import PCRange, PCSigma

# A NumPyro distribution, or a value at which the variable is fixed.
Prior = Any
START_KEY = "lgcpzoo_start"
# What a site can tell our engines about itself, under this key: that its entries are the intercepts
# of replicated plots, or that its posterior may have several modes.
HINT_KEY = "lgcpzoo_hint"
ONE_FOR_EACH_PLOT = "one for each plot"
MULTIMODAL = "multimodal"
# Or that it lies on a curved shell, so that its spread overstates the steps that it can bear.
CURVED = "curved"
# A deterministic site whose name ends so is kept for every draw, but not reported.
KEPT_SUFFIX = "@kept"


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


def draw(name: str, prior: Prior, start: float | None = None, hint: str | None = None) -> Any:
    """Sample a variable from its prior, or record its fixed value.

    `start` is where our samplers hold the variable while they look for a first state.
    """
    if isinstance(prior, dist.Distribution):
        notes = {START_KEY: start, HINT_KEY: hint}
        return numpyro.sample(name, prior, infer={k: v for k, v in notes.items() if v is not None})
    return numpyro.deterministic(name, jnp.asarray(prior))


def draw_if_any(name: str, prior: Prior) -> Any:
    """As `draw`, but None for a variable that the model does not have."""
    return None if prior is None else draw(name, prior)


def describe(prior: Prior) -> str:
    """A distribution in words, with the values of those parameters that are plain numbers."""
    if not isinstance(prior, dist.Distribution):
        return f"fixed at {_show(prior)}"
    prior = unwrapped(prior)
    if isinstance(prior, Sorted):
        return describe(prior.each) + ", sorted" * (prior.event_shape[0] > 1)
    kind = type(prior).__name__
    values = {name: vars(prior)[name] for name in prior.arg_constraints if name in vars(prior)}
    if any(isinstance(value, jax.core.Tracer) for value in values.values()):
        return kind
    if isinstance(prior, PCRange):
        return f"{kind}: P(below {prior.rate / -math.log(0.05):.4g}) = 0.05"
    if isinstance(prior, PCSigma):
        return f"{kind}: P(above {-math.log(0.05) / prior.rate:.4g}) = 0.05"
    shown = [f"{name}={_show(value)}" for name, value in values.items()]
    if "Truncated" in kind and hasattr(prior, "base_dist"):
        return f"{describe(prior.base_dist)} truncated at {', '.join(shown)}"
    return f"{kind}({', '.join(shown)})"


def in_words(parts: Mapping[str, Any]) -> dict[str, str]:
    """The priors of a model's parts, for printing."""
    texts: dict[str, str] = {}
    for name, part in parts.items():
        texts |= part.describe() if hasattr(part, "describe") else {name: describe(part)}
    return texts


def _show(value: Any) -> str:
    numbers = np.ravel(value)
    if len(numbers) and (numbers == numbers[0]).all():
        return f"{numbers[0]:.4g}"
    first = ", ".join(f"{number:.4g}" for number in numbers[:8])
    return f"[{first}, ...]" if len(numbers) > 8 else f"[{first}]"
