"""A spatially varying coefficient (Gelfand, Kim, Sirmans and Banerjee, 2003).

The term is a Matérn field times the covariate, which is centred and scaled. So its sigma is the sd,
over space, of the effect of one sd of the covariate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.latent import matern
from lgcpzoo.blocks.priors.distributions import PCRange, PCSigma, Prior
from lgcpzoo.blocks.term import Effect, Term, moments, numbers_at
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.errors import InputError


@dataclass(frozen=True, eq=False)
class VaryingCoefficient(Term):
    """A coefficient's departure from its mean. `size` is the window's."""

    kind = "svc"

    mean: float
    sd: float
    size: float

    @classmethod
    def of(cls, covariate: str, obs: Observation, weights: Floats) -> "VaryingCoefficient":
        """Learn the covariate's mean and sd from the nodes that have weights."""
        if plots_of(obs):
            raise InputError(f"svc({covariate}) needs one window. Fit each plot by itself.")
        mean, sd = moments(numbers_at(obs, covariate), weights)
        if sd <= 1e-10 * abs(mean):
            raise InputError(f"{covariate!r} is constant, so its coefficient cannot be estimated.")
        return cls(covariate, mean, sd, obs.window.size)

    def default_priors(self, sd: float) -> dict[str, Prior]:
        return {"range": PCRange(self.size / 20, 0.05), "sigma": PCSigma(sd / 3, 0.05)}

    def __call__(
        self, name: str, observations: Sequence[Observation], **hyperparameters: Any
    ) -> list[jax.Array]:
        fields = matern(name, observations, nu=1, term=self, **hyperparameters)
        scores = ((numbers_at(obs, self.covariate) - self.mean) / self.sd for obs in observations)
        return [field * score for field, score in zip(fields, scores, strict=True)]

    def effect(self, values: Floats, slopes: Floats, at: ArrayLike | None) -> Effect:
        if at is not None:
            raise InputError("The effect of a varying coefficient is a map, so it takes no `at`.")
        return Effect(slopes + values / self.sd, {})
