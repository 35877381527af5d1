"""The posterior as a sampler's compiled loop sees it: a density over positions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lgcpzoo.engines.common.coordinates import Coordinates
from lgcpzoo.engines.common.target import Target


class Density(NamedTuple):
    """A target in a sampler's coordinates.

    A Hamiltonian trajectory is reversible and keeps volume under any force that depends on the
    position alone. So the force may be computed roughly, and the draws stay exact as long as
    `log_density` decides which trajectories are accepted.

    Attributes:
        guide: The same density in a form whose gradient is quicker, as it is in float32.
    """

    target: Target
    coordinates: Coordinates
    guide: "Density | None" = None

    def log_density(self, position: jax.Array) -> jax.Array:
        """The log posterior density, up to a constant."""
        parameters, white, log_jacobian = self.coordinates.split(position)
        # An accelerator would otherwise round the factors of a float32 product to ten bits.
        with jax.default_matmul_precision("highest"):
            return self.target.log_density(parameters, white) + log_jacobian

    def force(self, position: jax.Array) -> jax.Array:
        """The gradient of the log density, or of the guide's."""
        guide = self.guide or self
        dtype = jnp.result_type(guide.coordinates.root)
        rounded = position.astype(dtype)
        with jax.enable_x64(dtype == jnp.float64):
            gradient = jax.grad(guide.log_density)(rounded)
        return gradient.astype(position.dtype)
