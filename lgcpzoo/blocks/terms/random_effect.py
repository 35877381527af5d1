"""A random intercept: an independent normal effect for each level of a covariate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.fields.independent import IndependentEffects
from lgcpzoo.blocks.latent import latent
from lgcpzoo.blocks.term import Effect, Term, numbers_at
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.errors import InputError

# More levels than this are a latent block, whose cost grows only in proportion to them.
_MAX_PARAMETERS = 50


@dataclass(frozen=True, eq=False)
class RandomEffect(Term):
    """The levels of a random intercept. `counts` has the number of points or rows in each."""

    kind = "re"

    block: IndependentEffects
    counts: Floats

    @classmethod
    def of(cls, covariate: str, obs: Observation, weights: Floats) -> "RandomEffect":
        """The levels of a factor, or the whole numbers that a covariate takes at the nodes."""
        levels: Any = obs.levels.get(covariate)
        if levels is None:
            numbers = np.unique(numbers_at(obs, covariate)[weights + obs.weights + obs.counts > 0])
            if (numbers % 1 != 0).any():
                raise InputError(
                    f"A random effect needs a factor or whole numbers, and {covariate!r} has the "
                    f"value {numbers[numbers % 1 != 0][0]:.6g}. For a curve, use s({covariate})."
                )
            levels = tuple(numbers.astype(int).tolist())
        if len(levels) < 2:
            raise InputError(
                f"A random effect needs two levels or more, and {covariate!r} has one."
            )
        block = IndependentEffects(np.zeros(0), np.zeros(0), covariate, tuple(levels))
        codes: Any = block.projection(obs).indices
        rows = weights, weights * obs.x, weights * obs.y, obs.counts
        areas, x, y, counts = (
            np.bincount(codes[0], row, len(levels)).astype(float) for row in rows
        )
        centres = np.where(areas > 0, [x, y] / np.maximum(areas, 1e-300), [obs.x[:1], obs.y[:1]]).T
        return cls(covariate, replace(block, areas=areas, centres=centres), counts)

    def __call__(
        self, name: str, observations: Sequence[Observation], **hyperparameters: Any
    ) -> list[jax.Array]:
        sigma = hyperparameters["sigma"]
        # A block beside the fields of replicated plots would tie those together.
        if self.block.value_size > _MAX_PARAMETERS and not plots_of(observations[0]):
            return latent(name, self.block, sigma, *observations, term=self)
        values = self.few_values(name, sigma, self.counts / 2)
        return [self.block.projection(obs)(values) for obs in observations]

    def effect(self, values: Floats, slopes: Floats, at: ArrayLike | None) -> Effect:
        labels = np.atleast_1d(self.block.levels if at is None else at)
        if isinstance(self.block.levels[0], str):
            labels = labels.astype(str)
        return Effect(values[:, self.block.codes(labels)], labels)
