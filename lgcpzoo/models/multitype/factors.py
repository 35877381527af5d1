"""Shared factors and a field of each type's own (Waagepetersen, Guan, Jalilian and Mateu, 2016).

The loadings of factor k are normal with the sd s_k, whose penalised-complexity prior shrinks a
factor that the data do not need. Signs, order and rotations are unidentified, and not reported.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from lgcpzoo.arrays import Dims, Floats
from lgcpzoo.blocks.fields.factors import FactorField, Factors
from lgcpzoo.blocks.latent import build_field, for_each_plot, latent, require_domain
from lgcpzoo.blocks.priors.arguments import parts_with, priors_of
from lgcpzoo.blocks.priors.distributions import PCSigma, Prior
from lgcpzoo.blocks.priors.sampling import draw_each
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.observations.replicates import Replicates
from lgcpzoo.models.common.field import Field
from lgcpzoo.models.common.parts import positive_priors
from lgcpzoo.models.multitype.coregional import LATENT, usual_range
from lgcpzoo.models.multitype.types import TypeLayout

# A factor is in use if it surely gives some pair of types this covariance.
_IN_USE = 0.03


def are_all_in_use(latent_draws: Floats) -> bool:
    """Whether even the weakest combination of the factors ties two types together, in any group."""
    count = latent_draws.shape[-2] - 1
    vectors, values, _ = np.linalg.svd(latent_draws[..., 1:, count:], full_matrices=False)
    weakest = np.sort(np.abs(vectors[..., -1]) * values[..., -1:])
    return bool(np.any(np.quantile(weakest[..., -1] * weakest[..., -2], 0.05, axis=0) > _IN_USE))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SharedFactors:
    """The fields of some types, with their priors.

    Attributes:
        priors: Those of every `range`, of each type's `own_sigma`, and of each `loading_sd`.
        field: The nugget, the smoothness, and any groups of replicates.
    """

    priors: dict[str, Prior]
    field: Field
    types: tuple[str, ...] = jax.tree.static()
    count: int = jax.tree.static()

    @classmethod
    def of(cls, layout: TypeLayout, count: int) -> Self:
        """So many factors, with the default priors."""
        field = layout.plan.field(layout.obs)
        rest = {key: prior for key, prior in field.priors.items() if key == "nugget"}
        priors = {"range": usual_range(layout), "own_sigma": PCSigma(2, 0.05)}
        priors["loading_sd"] = PCSigma(1.5, 0.05)
        return cls(priors, replace(field, priors=rest), tuple(layout.sites), count)

    @property
    def names(self) -> list[str]:
        """The names under which priors may be given."""
        return [*self.priors, *self.field.names]

    @property
    def resolved(self) -> dict[str, object]:
        """What was left open, for the model's recipe."""
        return self.field.resolved | {"factors": self.count}

    def given(self, priors: Mapping[str, Prior]) -> Self:
        """The block with those of a user's priors that are its own, checked."""
        own = positive_priors(self.priors, priors)
        return replace(self, priors=own, field=self.field.given(priors))

    def priors_by_name(self) -> dict[str, Prior]:
        """The priors that are distributions."""
        return priors_of(self.priors | {"field": self.field})

    def with_priors(self, priors: Mapping[str, Prior]) -> Self:
        """The same block with other priors."""
        own = parts_with(self.priors, priors)
        return replace(self, priors=own, field=self.field.with_priors(priors))

    def describe(self) -> dict[str, str]:
        """The priors, in words."""
        return in_words(self.priors | {"field": self.field})

    @property
    def dims(self) -> Dims:
        """The axes of the reported variables."""
        groups = {"group": list(self.field.groups)} if self.field.groups else {}
        pairs = zip(*np.triu_indices(len(self.types), 1), strict=True)
        labels = [f"{self.types[i]}, {self.types[j]}" for i, j in pairs]
        by_type = groups | {"type": list(self.types)}
        dims = {"range": by_type, "sigma": by_type, "correlation": groups | {"pair": labels}}
        return dims | ({LATENT: groups} if groups else {})

    def _drawn(self) -> Factors:
        """The hyperparameters, with a first axis for the groups."""
        groups, size, priors = len(self.field.groups) or 1, len(self.types), self.priors
        sds = draw_each("_loading_sd", priors["loading_sd"], groups, 1, self.count)
        scores = draw_each("_loadings", dist.Normal(), groups, size, self.count)
        sigmas = draw_each("_own_sigma", priors["own_sigma"], groups, size)
        ranges = draw_each("_range", priors["range"], groups, size + self.count)
        return Factors(sds * scores, sigmas, ranges)

    def __call__(self, sites: Sequence[Observation]) -> jax.Array:
        """Draw the fields, report what is identified, and return them: types by nodes."""
        given, obs = self._drawn(), sites[0]
        mixing = given.mixing()
        sigma = jnp.linalg.norm(mixing, axis=-1)
        first, second = np.triu_indices(len(self.types), 1)
        unit = mixing / sigma[..., None]
        reported = {
            "range": given.usual_ranges(),
            "sigma": sigma,
            "correlation": jnp.sum(unit[:, first] * unit[:, second], axis=-1),
            LATENT: jnp.concatenate([given.ranges[:, None], mixing], axis=1),
        }
        for name, value in reported.items():
            numpyro.deterministic(name, value if self.field.groups else value[0])

        inner = obs.stacked.shape if isinstance(obs, Replicates) else None
        single: Any = build_field(require_domain("field", obs), self.field.nu, inner=inner)
        block: Any = for_each_plot(FactorField(single, len(self.types), self.count), obs)
        if inner is None:
            given = jax.tree.map(lambda values: values[0], given)
        elif block.groups is None:
            block = block.grouped(np.zeros(block.count))
        return jnp.stack(latent("field", block, given, *sites))
