"""The distributions of marks and of surveys' results, each given a linear predictor."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints
from scipy.special import logit

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.blocks.priors.distributions import PCSigma, Prior
from lgcpzoo.data.labels import shown
from lgcpzoo.domains.observations.rows import as_column, as_counts, as_numbers, refuse_rows
from lgcpzoo.errors import InputError, one_of


@jax.custom_jvp
def _softplus(logits: jax.Array) -> jax.Array:
    """log(1 + exp(logits)), to 1e-14.

    The CPU's logarithm is vectorised in float32 alone, so one Newton step refines that.
    """
    argument = 1 + jnp.exp(-jnp.abs(logits))
    rough = jnp.log(argument.astype(jnp.float32)).astype(argument.dtype)
    return jnp.maximum(logits, 0) + rough + (argument * jnp.exp(-rough) - 1)


_softplus.defjvps(lambda tangent, _, logits: tangent * jax.nn.sigmoid(logits))


class Binary(dist.BernoulliLogits):
    """NumPyro's Bernoulli distribution by its logits, with a quicker log density."""

    def log_prob(self, value: Any) -> jax.Array:
        return -_softplus(jnp.where(value > 0, -self.logits, self.logits))


class SharedStatus(dist.Distribution):
    """Zeros and ones that the members of a group tend to share, by Pólya's urn.

    The members come in some order. Each draws a status from its own logit, with the weight 1, or
    copies that of an earlier member, with the weight `nugget` for each. For equal logits the order
    does not matter, and the group's total is beta-binomial with the correlation
    nugget / (1 + nugget). `log_prob` has a term for each row, given the earlier ones.

    Args:
        order, ranks: The rows, group after group; and for each of those, how many members are
            earlier.
    """

    support = constraints.boolean
    pytree_data_fields = ("logits", "nugget", "order", "ranks")

    def __init__(self, logits: jax.Array, nugget: jax.Array, order: Ints, ranks: Ints) -> None:
        self.logits, self.nugget, self.order, self.ranks = logits, nugget, order, ranks
        super().__init__(jnp.shape(logits), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        def one(key: jax.Array) -> jax.Array:
            own, copying = jax.random.uniform(key, (2, len(self.order)))
            # A step of 0 back keeps a member's own draw.
            steps = jnp.ceil(copying * (self.ranks + 1 / self.nugget) - 1 / self.nugget)
            sources = jnp.arange(len(own)) - jnp.clip(steps, 0, self.ranks).astype(int)
            for _ in range(len(own).bit_length()):
                sources = sources[sources]
            drawn = (own < jax.nn.sigmoid(self.logits[self.order]))[sources]
            return drawn[jnp.argsort(self.order)].astype(int)

        draws = jax.vmap(one)(jax.random.split(key, math.prod(sample_shape)))
        return draws.reshape(sample_shape + self.batch_shape)

    def log_prob(self, value: Any) -> jax.Array:
        ordered, places = jnp.asarray(value)[..., self.order], np.argsort(self.order)
        before = jnp.cumsum(ordered, axis=-1) - ordered
        ones = before - before[..., np.arange(len(places)) - self.ranks]
        alike = jnp.where(ordered > 0, ones, self.ranks - ones)[..., places]
        own = jax.nn.sigmoid(jnp.where(value > 0, self.logits, -self.logits))
        return jnp.log((own + self.nugget * alike) / (1 + self.nugget * self.ranks[places]))


class Presence(dist.Distribution):
    """Whether a Poisson count with the mean exp(`log_mean`) is above zero."""

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {"log_mean": constraints.real}
    support = constraints.boolean

    def __init__(self, log_mean: jax.Array) -> None:
        self.log_mean = log_mean
        super().__init__(jnp.shape(log_mean), validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        chance = -jnp.expm1(-jnp.exp(self.log_mean))
        return jax.random.bernoulli(key, chance, sample_shape + self.batch_shape).astype(int)

    def log_prob(self, value: Any) -> jax.Array:
        # Beyond these limits the probability is the mean itself, or 1, to rounding.
        moderate = jnp.exp(jnp.clip(self.log_mean, -30, 4))
        present = jnp.log(-jnp.expm1(-moderate)) + jnp.minimum(self.log_mean + 30, 0)
        return jnp.where(value > 0, present, -jnp.exp(self.log_mean))


def as_binary(what: str, values: Any, count: int) -> tuple[Floats, str]:
    """Zeros and ones from those, from truth values or from two labels; and which label is which."""
    column = as_column(what, values, count)
    if not pd.api.types.is_numeric_dtype(column):
        factor = pd.Categorical(column).remove_unused_categories()
        if len(factor.categories) != 2:
            raise InputError(f"{what} must have two labels, and has {len(factor.categories)}.")
        zero, one = map(shown, factor.categories)
        return factor.codes.astype(float), f", for the odds of {one} against {zero}"
    numbers = column.to_numpy(float)
    refuse_rows(what, ~np.isin(numbers, (0, 1)), "is neither 0 nor 1", "Recode them.")
    return numbers, ""


_LAWS: dict[str, Callable[..., dist.Distribution]] = {
    "normal": lambda eta, mark_sd: dist.Normal(eta, mark_sd),
    "lognormal": lambda eta, mark_sd: dist.LogNormal(eta, mark_sd),
    "gamma": lambda eta, mark_shape: dist.Gamma(mark_shape, mark_shape * jnp.exp(-eta)),
    "binary": Binary,
    "poisson": lambda eta: dist.Poisson(jnp.exp(eta)),
    "negative_binomial": lambda eta, mark_shape: dist.NegativeBinomial2(jnp.exp(eta), mark_shape),
}
_ALSO_SPELT = {"log-normal": "lognormal", "gaussian": "normal", "binomial": "binary"}
_ALSO_SPELT |= dict.fromkeys(["negative-binomial", "negbin", "nbinom2", "nb"], "negative_binomial")


class MarkLaw(NamedTuple):
    """A pattern's marks under one family of distributions.

    Attributes:
        law: Gives the distribution, from the predictor and the variables of `priors`.
        level, scale: The predictor's rough mean, and the size of a large effect on it.
        priors: The default priors of the family's other variables.
        coding: For two labels, the words that say which counts as 1.
    """

    values: Floats
    law: Callable[..., dist.Distribution]
    level: float
    scale: float
    priors: dict[str, Prior]
    coding: str = ""

    @classmethod
    def of(cls, family: str, name: str, column: pd.Series) -> "MarkLaw":
        """Check the marks against a family."""
        family = _ALSO_SPELT.get(family, family) if isinstance(family, str) else family
        law, what = _LAWS[one_of("family", family, _LAWS)], f"The mark {name!r}"
        if family == "binary":
            values, coding = as_binary(what, column, len(column))
        elif family in ("poisson", "negative_binomial"):
            values = as_counts(what, column, len(column))
        else:
            values = as_numbers(what, column, len(column))
        if len(np.unique(values)) < 2:
            raise InputError(f"{what} has fewer than two distinct values, so nothing explains it.")
        if family == "binary":
            return cls(values, law, float(logit(values.mean())), 1.0, {}, coding)
        if family in ("lognormal", "gamma"):
            remedy = "Use family='normal'; or for counts, 'negative_binomial'."
            refuse_rows(what, values <= 0, "is not positive", remedy)
        if family not in ("normal", "lognormal"):
            shape = {} if family == "poisson" else {"mark_shape": dist.LogNormal(1, 2)}
            return cls(values, law, math.log(values.mean()), 1.0, shape)
        linear = values if family == "normal" else np.log(values)
        sd = float(linear.std())
        return cls(values, law, float(linear.mean()), sd, {"mark_sd": PCSigma(3 * sd, 0.05)})
