"""Independent normal effects, for the levels of a covariate or for polygons, as latent blocks."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Indices
from lgcpzoo.blocks.fields.block import LatentBlock
from lgcpzoo.domains.observations.areas import Areas
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import Array, Scalar

# A level's effect meets all its points, so it bears more centring than a field's cell does.
_CENTRING = 10


@dataclass(frozen=True)
class _Independent(LatentBlock[Scalar]):
    """A block whose only hyperparameter is the sd of its values.

    Attributes:
        areas, centres: The area that each value covers, and the middle of that.
    """

    areas: Floats
    centres: Floats

    def colour(
        self, sigma: Scalar, white: jax.Array, centring: Scalar = 0.0, /
    ) -> tuple[jax.Array, jax.Array]:
        variances = jnp.asarray(1 + sigma**2 * _CENTRING * centring * self.areas)
        standard = white / jnp.sqrt(variances)
        return jnp.multiply(sigma, standard), -jnp.sum(standard**2 + jnp.log(variances)) / 2

    def precision_terms(self) -> list[sparse.csr_array]:
        return [sparse.eye_array(self.value_size, format="csr")]

    def precision_weights(self, sigma: Scalar, /) -> jax.Array:
        return jnp.reshape(sigma, 1) ** -2.0

    def log_det(self, sigma: Scalar, /) -> jax.Array:
        return -2 * self.value_size * jnp.log(sigma)

    def locations(self) -> Floats:
        return np.asarray(self.centres)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IndependentEffects(_Independent):
    """An effect for each of `levels`: a factor's names, or the whole numbers of a covariate."""

    covariate: str = jax.tree.static()
    levels: tuple[str, ...] | tuple[int, ...] = jax.tree.static()

    @property
    def value_size(self) -> int:
        return len(self.levels)

    def codes(self, labels: np.ndarray) -> Indices:
        """The position of each of some labels among the levels."""
        positions = {level: position for position, level in enumerate(self.levels)}
        distinct, inverse = np.unique(labels, return_inverse=True)
        if unseen := [label for label in distinct.tolist() if label not in positions]:
            raise InputError(
                f"The level {unseen[0]!r} of {self.covariate!r} does not occur where the model was "
                "fitted, so its effect is unknown."
            )
        return np.array([positions[label] for label in distinct.tolist()], np.int32)[inverse]

    def projection(self, obs: Observation) -> Projection:
        labels = obs.covariates[self.covariate]
        if self.covariate in obs.levels:
            labels = np.array(obs.levels[self.covariate])[labels]
        return Projection(self.codes(labels)[None], None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PolygonEffects(_Independent):
    """An effect for each polygon in each period."""

    periods: int = jax.tree.static()

    @classmethod
    def of(cls, obs: Areas) -> "PolygonEffects":
        """The effects of some Areas."""
        rows, layout = obs.node_rows, layout_of(obs)
        axes = [obs.x, obs.y, layout.node_periods + 1] if layout.periods else [obs.x, obs.y]
        areas = np.bincount(rows, obs.weights).astype(float)
        centres = [np.bincount(rows, axis * obs.weights) / areas for axis in axes]
        return cls(areas, np.column_stack(centres), len(layout.periods or ()))

    @property
    def value_size(self) -> int:
        return len(self.areas)

    @property
    def period_count(self) -> int:
        return self.periods

    def projection(self, obs: Any) -> Projection:
        return Projection(obs.node_rows[None], None)

    def continued(self, sigma: Scalar, last: Array, white: Array, steps: Array, /) -> jax.Array:
        return jnp.multiply(sigma, white)
