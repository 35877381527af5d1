"""The stationary field on a torus, for any Matérn smoothness and the Gaussian covariance.

The covariance of a continuous field's values at cell centres has as its spectrum the
continuous spectral density, folded over all aliases. Near aliases are summed. The far
ones are almost flat, so their mass is added as a constant, which keeps the variance
right for rough fields such as the exponential (nu = 1/2).
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.fields.spectral import SpectralField, Transform

# The squared radius of a disc that has the mass of the 3 x 3 aliases. It lies between that
# of equal area, 36 pi, and the square's inscribed one, 9 pi^2.
_ALIAS_RADIUS_SQUARED = 35 * np.pi
# Keeps the square root of an underflowed variance differentiable.
_FLOOR = 1e-14


def _squared_frequencies(length: int) -> Floats:
    """Shape (3, length // 2 + 1): the distinct frequencies and their two nearest aliases."""
    return (2 * np.pi * (np.arange(length // 2 + 1) / length + np.arange(-1, 2)[:, None])) ** 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PeriodicField(SpectralField):
    """The field whose opposite edges meet, twice the padding away from the window.

    If `gaussian`, the correlation is exp(-2 r^2 / range^2), the Matérn's limit as nu grows.
    If `truncated`, wavelengths under two cells are dropped with their variance, and not folded.
    `twice_nu` is given if it is a fixed whole number, which spares the slow logarithms.
    """

    gaussian: bool = jax.tree.static()
    truncated: bool = jax.tree.static()
    twice_nu: int | None = jax.tree.static()

    @classmethod
    def build(
        cls,
        shape: tuple[int, int],
        margin: int,
        cell: float,
        *,
        gaussian: bool = False,
        truncated: bool = False,
        twice_nu: int | None = None,
    ) -> "PeriodicField":
        """The field on `shape` cells, of which `margin` on each side are padding."""
        rows, columns = (Transform.build(length, margin, periodic=True) for length in shape)
        return cls(rows, columns, cell, gaussian, truncated, twice_nu)

    def distinct_variances(self, matern: Matern) -> jax.Array:
        """The eigenvalues of the covariance, for the frequencies that are not negative."""
        width = (matern.range / self.cell) ** 2 / 8

        def beyond(squared: jax.Array | float, extra: int = 0) -> jax.Array:
            """The share of the variance above a frequency; with `extra` 1, the density's shape."""
            if self.gaussian:
                return jnp.exp(-width * squared)
            if self.twice_nu:
                base = jax.lax.rsqrt(1 + 2 * width * squared / self.twice_nu)
                return base ** (self.twice_nu + 2 * extra)
            return jnp.exp(-(matern.nu + extra) * jnp.log1p(width * squared / matern.nu))

        aliases = slice(1, 2) if self.truncated else slice(3)
        up = _squared_frequencies(self.rows.length)[aliases]
        across = _squared_frequencies(self.columns.length)[aliases]
        squared = jnp.asarray(up)[:, None, :, None] + jnp.asarray(across)[None, :, None, :]
        near = 4 * jnp.pi * width * jnp.sum(beyond(squared, 1), axis=(0, 1))
        far = 0 if self.truncated else beyond(_ALIAS_RADIUS_SQUARED)
        return matern.sigma**2 * (near + far + _FLOOR)

    def unfold(self, distinct: jax.Array) -> jax.Array:
        """Add the negative frequencies."""
        for axis, length in ((-2, self.rows.length), (-1, self.columns.length)):
            repeated = jax.lax.slice_in_dim(distinct, 1, (length + 1) // 2, axis=axis)
            distinct = jnp.concatenate([distinct, jnp.flip(repeated, axis)], axis)
        return distinct
