"""Random intercepts and slopes: an independent normal effect for each level of a covariate.

A slope multiplies another covariate, which is centred and scaled. So its sigma is the sd, over the
levels, of the effect of one sd of that.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.blocks.fields.independent import IndependentEffects
from lgcpzoo.blocks.latent import latent
from lgcpzoo.blocks.term import Effect, Term, as_fitted, labels_at, moments, numbers_at
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.replicates import is_constant_in_plots, plots_of
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import Scalar

# More levels than this are a latent block, whose cost grows only in proportion to them.
_MAX_PARAMETERS = 50


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LevelEffects(IndependentEffects):
    """The effects of the fitted levels. A node with any other level reads the first."""

    def _labels(self, obs: Observation) -> tuple[list[Any], Ints]:
        labels, inverse = labels_at(obs, self.covariate)
        is_factor = self.covariate in obs.levels
        return labels if is_factor else _whole_numbers(self.covariate, np.array(labels)), inverse

    def unknown(self, obs: Observation) -> tuple[list[Any], Ints]:
        """The labels that are no fitted level, and each node's number among them, or else -1."""
        labels, inverse = self._labels(obs)
        is_new = pd.Index(self.levels).get_indexer(labels) < 0
        numbers = np.where(is_new, np.cumsum(is_new) - 1, -1)
        return list(compress(labels, is_new)), numbers[inverse]

    def projection(self, obs: Observation) -> Projection:
        labels, inverse = self._labels(obs)
        codes = np.maximum(pd.Index(self.levels).get_indexer(labels), 0)
        return Projection(codes.astype(np.int32)[inverse][None], None)


def _whole_numbers(covariate: str, numbers: Floats) -> list[int]:
    if (broken := numbers % 1 != 0).any():
        raise InputError(
            f"A random effect needs a factor or whole numbers, and {covariate!r} has the value "
            f"{numbers[broken][0]:.6g}. For a curve, use s({covariate})."
        )
    return list(map(int, numbers))


def _new_effects(name: str, labels: list[Any], fitted: Scalar) -> jax.Array:
    """A standard normal for each of some labels, which the bits of one `fitted` effect seed.

    So each of a fit's draws has its own, and the same ones in whatever is asked of that draw.
    """
    bits = jax.lax.bitcast_convert_type(jnp.asarray(fitted, jnp.float32), jnp.uint32)
    numbers = np.array([zlib.crc32(f"{name} {label}".encode()) for label in labels], np.uint32)
    key = jax.random.PRNGKey(bits)
    return jax.vmap(lambda number: jax.random.normal(jax.random.fold_in(key, number)))(numbers)


@dataclass(frozen=True, eq=False)
class RandomEffect(Term):
    """The levels of a random intercept or slope.

    Attributes:
        counts: The number of points or rows in each.
        mean, sd: Those of the covariate of the slopes.
    """

    kind = "re"

    block: LevelEffects
    counts: Floats
    mean: float = 0.0
    sd: float = 1.0

    @classmethod
    def of(
        cls, covariate: str, obs: Observation, weights: Floats, by: str | None = None
    ) -> "RandomEffect":
        """The levels of a factor, or the whole numbers that a covariate takes at the nodes."""
        levels: Any = obs.levels.get(covariate)
        if levels is None:
            numbers = np.unique(numbers_at(obs, covariate)[weights + obs.weights + obs.counts > 0])
            levels = _whole_numbers(covariate, numbers)
        if len(levels) < 2:
            raise InputError(
                f"A random effect needs two levels or more, and {covariate!r} has one."
            )
        block = LevelEffects(np.zeros(0), np.zeros(0), covariate, tuple(levels))
        codes: Any = block.projection(obs).indices
        rows = weights, weights * obs.x, weights * obs.y, obs.counts
        areas, x, y, counts = (
            np.bincount(codes[0], row, len(levels)).astype(float) for row in rows
        )
        centres = np.where(areas > 0, [x, y] / np.maximum(areas, 1e-300), [obs.x[:1], obs.y[:1]]).T
        block = replace(block, areas=areas, centres=centres)
        if by is None:
            return cls(covariate, block, counts)
        if by in obs.levels:
            raise InputError(
                f"Random slopes need numbers, and {by!r} is a factor. Make one factor of the "
                f"combinations of {covariate} and {by}, and give that a term re(...)."
            )
        mean, sd = moments(numbers_at(obs, by), weights)
        if sd <= 1e-10 * abs(mean):
            raise InputError(f"{by!r} is constant, so its slopes cannot be estimated.")
        return cls(covariate, block, counts, mean, sd, by=by)

    @property
    def sloped(self) -> tuple[str, ...]:
        return () if self.by is None else (self.by,)

    def __call__(
        self, name: str, observations: Sequence[Observation], **hyperparameters: Any
    ) -> list[jax.Array]:
        sigma = hyperparameters["sigma"]
        for obs in observations[1:]:
            # Those with data of their own may have no new level, and the block says so.
            self.block.codes(np.array(self.block.unknown(as_fitted(obs))[0]))
        # A block beside the fields of replicated plots would tie those together.
        is_many = self.block.value_size > _MAX_PARAMETERS and not plots_of(observations[0])
        if is_many or is_constant_in_plots(observations[0], self.covariate):
            at_nodes = latent(name, self.block, sigma, *observations, term=self)
        else:
            values = self.few_values(name, sigma, self.counts / 2)
            at_nodes = [self.block.projection(obs)(values) for obs in observations]
        first = at_nodes[0][0]
        for number, obs in enumerate(observations):
            labels, which = self.block.unknown(obs)
            if labels:
                drawn = sigma * _new_effects(name, labels, first)
                at_nodes[number] = jnp.where(which < 0, at_nodes[number], drawn[which])
            if self.by is not None:
                at_nodes[number] *= (numbers_at(obs, self.by) - self.mean) / self.sd
        return at_nodes

    def effect(self, values: Floats, slopes: Floats, at: ArrayLike | None) -> Effect:
        labels = np.atleast_1d(self.block.levels if at is None else at)
        if isinstance(self.block.levels[0], str):
            labels = labels.astype(str)
        return Effect(
            slopes + values[:, self.block.codes(labels)] / self.sd, {self.covariate: labels}
        )
