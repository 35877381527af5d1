"""The protocol of a term: an effect of a covariate that has a Gaussian prior of unknown scale."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.blocks.priors.distributions import PCSigma, Prior
from lgcpzoo.blocks.priors.sampling import KEPT_SUFFIX
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import Array, Scalar

# The key under which a term's site names the term, and the ending of its kept slope's name.
TERM_KEY = "lgcpzoo_term"
SLOPE_SUFFIX = "_slope" + KEPT_SUFFIX

_extended_from: WeakKeyDictionary[Observation, Observation] = WeakKeyDictionary()


def mark_extension(extended: Observation, fitted: Observation) -> None:
    """Note that an observation is a fitted one with further nodes, from which no term may learn."""
    _extended_from[extended] = fitted


def as_fitted(obs: Observation) -> Observation:
    """The observation that another extends; or else that one itself."""
    return _extended_from.get(obs, obs)


class Effect(NamedTuple):
    """Draws of an effect, whose columns run over some labelled axes; or without any, of a field."""

    draws: Floats
    axes: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """What a term has learnt from the nodes on which it is fitted.

    Attributes:
        kind: Its function's name in a formula.
        by: The factor whose `level` it is for; or, without a level, the covariate of its slopes.
    """

    kind: ClassVar[str]

    covariate: str
    by: str | None = field(default=None, kw_only=True)
    level: Any = field(default=None, kw_only=True)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The covariates that it is a function of."""
        return (self.covariate,)

    @property
    def sloped(self) -> tuple[str, ...]:
        """The covariates whose slopes the regression has for it."""
        return self.covariates

    @property
    def name(self) -> str:
        """The name from which those of its variables are made, such as `s_elev`."""
        ending = self.by if self.level is None else str(self.level).replace("/", "_")
        return "_".join([self.kind, *self.covariates, *filter(None, [ending])])

    @property
    def spelling(self) -> str:
        """The term as a formula has it."""
        by = [f"by={self.by}"] if self.by else []
        return f"{self.kind}({', '.join([*self.covariates, *by])})"

    def default_priors(self, sd: float) -> dict[str, Prior]:
        """The priors of its hyperparameters, where `sd` is the prior sd of a linear effect."""
        return {"sigma": PCSigma(2 * sd / 3, 0.05)}

    @abstractmethod
    def __call__(
        self, name: str, observations: Sequence[Observation], **hyperparameters: Any
    ) -> list[jax.Array]:
        """Draw the term, and return it at the nodes of each observation, without its slope."""

    @abstractmethod
    def effect(self, values: Floats, slopes: Floats, at: ArrayLike | None) -> Effect:
        """The effect in each draw, from a row of the term's values and a row with its slopes."""

    def few_values(self, name: str, sigma: Scalar, information: Floats) -> jax.Array:
        """Draw independent normal values as ordinary parameters, and keep them for every draw.

        Values that meet much of the window would fill a sparse factor, and follow a field closely.
        The engines deal with both for parameters. They are partly centred, as if the data gave
        each the precision `information`, which leaves their law as it is.
        """
        spreads = jnp.sqrt(1 + sigma**2 * information)
        prior = dist.Normal(0, spreads).to_event(1)
        free = numpyro.sample(f"_{name}", prior, infer={TERM_KEY: self})
        values: Any = numpyro.deterministic(name + KEPT_SUFFIX, sigma * free / spreads)
        return values


def keep_slope(name: str, slope: Array | Scalar) -> None:
    """Keep the coefficient of a term's own covariate, which belongs to its effect."""
    numpyro.deterministic(name + SLOPE_SUFFIX, slope)


def numbers_at(obs: Observation, covariate: str) -> Floats:
    """A numeric covariate, or a coordinate, at the nodes."""
    if covariate in obs.levels:
        raise InputError(f"{covariate!r} is a factor. Use it as it is, or as re({covariate}).")
    if covariate in ("x", "y") and covariate not in obs.covariates:
        return obs.x if covariate == "x" else obs.y
    values = obs.covariates[covariate]
    if np.isnan(values).any():
        raise InputError(
            f"{covariate!r} is known at the points alone, so it can have no such term."
        )
    return values


def labels_at(obs: Observation, covariate: str) -> tuple[list[Any], Ints]:
    """A covariate's distinct level names or numbers, and each node's place among them."""
    distinct, inverse = np.unique(np.asarray(obs.covariates[covariate]), return_inverse=True)
    if (levels := obs.levels.get(covariate)) is not None:
        return [levels[code] for code in distinct], inverse
    return [int(value) if value % 1 == 0 else value for value in distinct.tolist()], inverse


def moments(values: Floats, weights: Floats) -> tuple[float, float]:
    """The weighted mean and sd."""
    mean = np.average(values, weights=weights)
    return float(mean), float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))
