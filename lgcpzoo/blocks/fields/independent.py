"""Independent normal effects, one for each level of a covariate, as a latent block."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Indices
from lgcpzoo.blocks.fields.block import LatentBlock
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import Scalar

# A level's effect meets all its points, so it bears more centring than a field's cell does.
_CENTRING = 10


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IndependentEffects(LatentBlock[Scalar]):
    """A block whose only hyperparameter is the sd of its values.

    Attributes:
        areas, centres: The area that each level covers, and the middle of that.
        levels: A factor's level names, or the whole numbers that the covariate takes.
    """

    areas: Floats
    centres: Floats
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
