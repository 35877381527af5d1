"""Several fields that are fixed combinations of as many independent ones.

In g = A w, the columns of A can change sign and order, and turn where ranges are alike, with no
effect on the law of g. So the noise is not that of w. Each spectral coefficient of g is
its own covariance's Cholesky factor times noise, which depends on A only through what data can
identify.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.fields.matern import Coloured, Matern, MaternField, scale_spectrum
from lgcpzoo.fields.spectral import SpectralField
from lgcpzoo.jax_types import Scalar
from lgcpzoo.observations.observation import Observation
from lgcpzoo.observations.projection import Projection

# Keeps the factor finite, and its derivative bounded, where A is singular.
_JITTER = 1e-9


def cholesky_columns(matrices: jax.Array) -> jax.Array:
    """The factors of many small matrices, whose own axes come first: (column, row, ...)."""
    columns: list[jax.Array] = []
    for j, column in enumerate(matrices):
        column = column - sum(earlier * earlier[j] for earlier in columns)
        below = (jnp.arange(len(matrices)) >= j).reshape(-1, *[1] * (column.ndim - 1))
        columns.append(below * column * jax.lax.rsqrt(column[j]))
    return jnp.stack(columns)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoregionalField(MaternField):
    """The components' values, one component after another.

    Its `Matern` has the range of each latent field as `range`, and the matrix A as `sigma`.
    """

    latent: SpectralField
    components: int = jax.tree.static()

    @property
    def white_size(self) -> int:
        """The number of cells, padding included, for all components."""
        return self.components * self.latent.white_size

    @property
    def value_size(self) -> int:
        """The number of cells over the window's bounding box, for all components."""
        return self.components * self.latent.value_size

    def colour(self, matern: Matern, white: jax.Array, centring: Scalar = 0.0) -> Coloured:
        """The values, and the log density of `white`."""
        latent, size = self.latent, self.components
        ranges, A, nu = matern
        variances = jax.vmap(lambda range_: latent.distinct_variances(Matern(range_, 1.0, nu)))
        spectra = variances(ranges)
        covariances = jnp.einsum("aj,bj,jyx->abyx", A, A, spectra, precision="highest")
        jitter = max(_JITTER, 100 * jnp.finfo(covariances.dtype).eps) * jnp.trace(covariances)
        factor = cholesky_columns(covariances + jnp.eye(size)[..., None, None] * jitter)
        # Each column is partly centred as a single field's coefficient is, by its own length.
        lengths = jnp.sum(factor**2, axis=1)
        precision = centring * latent.cell**2 / size
        scaled, density = scale_spectrum(latent.unfold(lengths), white, precision)
        directions = latent.unfold(factor * jax.lax.rsqrt(lengths)[:, None])
        coefficients = jnp.sum(directions * scaled[:, None], axis=0)
        return jax.vmap(latent.transform)(coefficients).ravel(), density

    def projection(self, obs: Observation) -> Projection:
        indices, weights = single = self.latent.projection(obs)
        if self.components == 1 or indices is None:
            return single
        firsts = range(0, self.value_size, self.latent.value_size)
        indices = np.hstack([indices + first for first in firsts]).astype(np.int32)
        return Projection(indices, None if weights is None else np.tile(weights, self.components))
