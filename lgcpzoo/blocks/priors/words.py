"""Priors in words, as a printed model or fit shows them."""

import math
import re
from collections.abc import Mapping

import jax
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from lgcpzoo.blocks.priors.distributions import (
    OrderStatistics,
    PCRange,
    PCSigma,
    Prior,
    statement_of,
    unwrapped,
)
from lgcpzoo.blocks.priors.hierarchical import Hierarchical, hierarchical_in
from lgcpzoo.errors import InputError


def describe(prior: Prior) -> str:
    """A distribution in words, with the values of those parameters that are plain numbers."""
    if not isinstance(prior, dist.Distribution):
        return f"fixed at {_show(prior)}"
    prior = unwrapped(prior)
    if isinstance(prior, Hierarchical):
        example, hyperpriors = prior.example()
        if not hyperpriors:
            return describe(example)
        return f"{type(unwrapped(example)).__name__}, given {' and '.join(hyperpriors)}"
    if isinstance(prior, OrderStatistics):
        return describe(prior.each) + (", sorted" if prior.event_shape[0] > 1 else "")
    kind = type(prior).__name__
    if isinstance(prior, PCRange | PCSigma) and statement_of(prior):
        side, (threshold, probability) = (
            "below" if isinstance(prior, PCRange) else "above",
            statement_of(prior),
        )
        return f"{kind}: P({side} {threshold:.4g}) = {probability:.4g}"
    values = {name: vars(prior)[name] for name in prior.arg_constraints if name in vars(prior)}
    if any(isinstance(value, jax.core.Tracer) for value in values.values()):
        return kind
    shown = [f"{name}={_show(value)}" for name, value in values.items()]
    if "Truncated" in kind and hasattr(prior, "base_dist"):
        return f"{describe(prior.base_dist)} truncated at {', '.join(shown)}"
    return f"{kind}({', '.join(shown)})"


def in_standard_form(text: str) -> str:
    """A description of priors, with each PC prior restated for the probability 0.05."""

    def restated(match: re.Match[str]) -> str:
        ratio = math.log(float(match[3])) / math.log(0.05)
        threshold = float(match[2]) * (ratio if match[1] == "below" else 1 / ratio)
        return f"P({match[1]} {threshold:.4g}) = 0.05"

    return re.sub(r"P\((below|above) (\S+)\) = ([\d.e-]+)", restated, text)


def in_words(parts: Mapping[str, object]) -> dict[str, str]:
    """The priors of a model's parts, for printing."""
    texts: dict[str, str] = {}
    for name, part in parts.items():
        texts |= part.describe() if hasattr(part, "describe") else {name: describe(part)}
    return texts


def hyperpriors_in_words(parts: Mapping[str, object]) -> dict[str, str]:
    """The priors of all that the hierarchical priors of some parts sample."""
    texts: dict[str, str] = {}
    for prior in hierarchical_in(parts):
        for name, hyperprior in prior.example()[1].items():
            if (first := texts.setdefault(name, describe(hyperprior))) != describe(hyperprior):
                raise InputError(
                    f"The priors sample {name!r} both from {first} and from "
                    f"{describe(hyperprior)}. Use one distribution to share it, or else two names."
                )
    return texts


def _show(value: ArrayLike) -> str:
    numbers = np.ravel(value)
    if len(numbers) and (numbers == numbers[0]).all():
        return f"{numbers[0]:.4g}"
    first = ", ".join(f"{number:.4g}" for number in numbers[:8])
    return f"[{first}, ...]" if len(numbers) > 8 else f"[{first}]"
