"""Several fields that are fixed combinations of as many independent ones.

In g = A w, the columns of A can change sign and order, and turn where ranges are alike, with no
effect on the law of g. So the noise is not that of w. With A = L Q for a rotation Q, and S the
variances of one spectral coefficient of w, that coefficient of g is L Q sqrt(S) Q' times noise.
This is smooth in A, and depends on it only through what data can identify.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.blocks.fields.matern import Coloured, Copies, Matern, MaternField, scale_spectrum
from lgcpzoo.blocks.fields.spectral import SpectralField
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.jax_types import Scalar


def _mixed(matrix: jax.Array, rows: jax.Array) -> jax.Array:
    """A small matrix times some long rows, written out, which XLA fuses with what surrounds it."""
    return jnp.asarray(
        sum(column[:, None] * row for column, row in zip(matrix.T, rows, strict=True))
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoregionalField(Copies, MaternField):
    """The components' values, one component after another.

    Its `Matern` has the range of each latent field as `range`, and the pair (L, Q) as `sigma`.
    """

    single: SpectralField
    components: int = jax.tree.static()

    count = property(lambda self: self.components)

    def colour(self, matern: Matern, white: jax.Array, centring: Scalar = 0.0) -> Coloured:
        """The values, and the log density of `white`."""
        latent, size = self.single, self.components
        ranges, (root, rotation), nu = matern
        variances = jax.vmap(lambda range_: latent.distinct_variances(Matern(range_, 1.0, nu)))
        # Each latent field is partly centred as if it had the components' mean variance.
        precision = centring * latent.cell**2 * jnp.sum(root**2) / size**2
        turned = _mixed(rotation.T, white.reshape(size, -1))
        scaled, density = scale_spectrum(latent.unfold(variances(ranges)), turned, precision)
        values = jax.vmap(latent.transform)(scaled)
        return _mixed(root @ rotation, values).ravel(), density

    def sd(self, matern: Matern) -> Scalar:
        """The root mean square of the components' standard deviations."""
        return jnp.sqrt(jnp.sum(matern.sigma[0] ** 2) / self.components)

    def projection(self, obs: Observation) -> Projection:
        indices, weights = single = self.single.projection(obs)
        if self.components == 1 or indices is None:
            return single
        firsts = range(0, self.value_size, self.single.value_size)
        indices = np.hstack([indices + first for first in firsts]).astype(np.int32)
        return Projection(indices, None if weights is None else np.tile(weights, self.components))
