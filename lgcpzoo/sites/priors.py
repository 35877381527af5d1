"""Penalised-complexity priors for a Matérn field (Fuglstad, Simpson, Lindgren and Rue, 2019).

Each is set by one statement about a tail, and pulls towards having no field at all.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from lgcpzoo.errors import InputError, instance, one_of, positive
from lgcpzoo.sites.distributions import Sorted, unwrapped

# A NumPyro distribution, or a value at which the variable is fixed.
Prior = Any
START_KEY = "lgcpzoo_start"
# What a site can tell our engines about itself, under this key: that its entries are the intercepts
# of replicated plots, or that its posterior may have several modes.
HINT_KEY, ONE_FOR_EACH_PLOT, MULTIMODAL = "lgcpzoo_hint", "one for each plot", "multimodal"
# Or that it lies on a curved shell, so that its spread overstates the steps that it can bear.
CURVED = "curved"
# A deterministic site whose name ends so is kept for every draw, but not reported.
KEPT_SUFFIX = "@kept"


def _tail(name: str, value: float, probability: float) -> tuple[float, float]:
    value, probability = positive(name, value), positive("probability", probability)
    if probability >= 1:
        raise InputError(f"probability must lie between 0 and 1, not {probability:g}.")
    return value, -math.log(probability)


class PCRange(dist.Distribution):
    """The prior on a planar field's range for which P(range < `lower`) = `probability`.

    The reciprocal of the range is exponential, with rate -lower log(probability).
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"rate": constraints.positive}
    support = constraints.positive
    reparametrized_params: ClassVar[list[str]] = ["rate"]

    def __init__(self, lower: float, probability: float) -> None:
        lower, surprise = _tail("lower", lower, probability)
        self.rate = lower * surprise
        super().__init__(validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.rate / jax.random.exponential(key, sample_shape + self.batch_shape)

    @validate_sample
    def log_prob(self, value: Any) -> jax.Array:
        return jnp.log(self.rate) - 2 * jnp.log(value) - self.rate / value

    def cdf(self, value: Any) -> jax.Array:
        return jnp.exp(-self.rate / value)

    def icdf(self, q: Any) -> jax.Array:
        return -self.rate / jnp.log(q)


class PCSigma(dist.Exponential):
    """The prior on a field's standard deviation for which P(sigma > `upper`) = `probability`.

    It is exponential, with rate -log(probability) / upper.
    """

    def __init__(self, upper: float, probability: float) -> None:
        upper, surprise = _tail("upper", upper, probability)
        super().__init__(surprise / upper, validate_args=False)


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


def _show(value: Any) -> str:
    numbers = np.ravel(value)
    if len(numbers) and (numbers == numbers[0]).all():
        return f"{numbers[0]:.4g}"
    return (
        "["
        + ", ".join(f"{number:.4g}" for number in numbers[:8])
        + ", ..." * (len(numbers) > 8)
        + "]"
    )
