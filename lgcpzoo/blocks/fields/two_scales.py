"""The sum of a fine Matérn field and a broad one, as one block.

The broad field v lies on a coarse lattice, and the matrix A interpolates it at the fine field's
values u. The block's rows are w = u + A v, followed by v. Their energy is

    (w - A v)' Q_fine (w - A v) / 2 + v' Q_broad v / 2,

which is as sparse as its parts. The data read w alone, so a second scale costs them nothing.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.blocks.fields.lattice import LatticeField
from lgcpzoo.blocks.fields.matern import Coloured, Matern, MaternField, scale_spectrum
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.domain import Lattice, Space
from lgcpzoo.domains.grids.grid import interpolation
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.jax_types import Array, Scalar

# The window's scale spans between so many cells of the broad field, each of four fine ones or more.
_FEWEST, _MOST, _FINE_CELLS = 6, 16, 4


class TwoScales(NamedTuple):
    """The parameters of both fields."""

    fine: Matern
    broad: Matern


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TwoScaleField(MaternField):
    """Its values are those of `fine`, and its noise is that of `fine` and then that of `broad`.

    Attributes:
        reading: A, from the broad field's values to the fine field's.
        origin: Where the broad lattice begins, in the coordinates of `fine.locations`.
    """

    fine: Any
    broad: LatticeField
    reading: Projection
    origin: Floats

    @classmethod
    def build(cls, fine: MaternField, space: Space, inner: tuple[int, ...] | None = None) -> Self:
        """Add a broad field to one on a space. `inner` is as for `build_field`."""
        scale, bounds = space.window.scale, space.window.bounds
        if isinstance(matrices := space.matrices(), Lattice):
            rows, columns = inner or matrices.shape
            bounds = 0, 0, columns * matrices.cell, rows * matrices.cell
            places = Tiling.even(bounds, columns, rows).centres()
        else:
            places = matrices.vertices
        cell = float(np.clip(_FINE_CELLS * space.resolution, scale / _MOST, scale / _FEWEST))
        # The outermost centres lie on or beyond the bounds, so that the field is nowhere level.
        origin = np.array(bounds[:2]) - cell / 2
        cells = Tiling.squares((*origin, *np.add(bounds[2:], cell / 2)), cell)
        margin = round(scale / 3 / cell)
        shape = cells.shape[0] + 2 * margin, cells.shape[1] + 2 * margin
        indices, weights = interpolation(cells, places)
        reading = Projection(indices.astype(np.int32), weights)
        return cls(fine, LatticeField.build(shape, margin, cell, 1), reading, origin)

    @property
    def value_size(self) -> int:
        return self.fine.value_size

    @property
    def white_size(self) -> int:
        return self.fine.white_size + self.broad.white_size

    @staticmethod
    def _broad_centring(scales: Any, centring: Scalar) -> Scalar:
        """What the data tell of the broad field, through the fine one's longest waves as noise."""
        return centring / (1 + centring * scales.fine.sigma**2 * jnp.pi / 2 * scales.fine.range**2)

    def colour(self, scales: Any, white: jax.Array, centring: Scalar = 0.0) -> Coloured:
        """The values, and the log density of `white`.

        The data fix the sum, so the fine field makes way for the broad one as far as it is centred.
        """
        fine, broad = jnp.split(white, [self.fine.white_size])
        v, density = self.broad.colour(scales.broad, broad, self._broad_centring(scales, centring))
        v = self.reading(v)
        if not self.fine.has_spectrum:
            u, fine_density = self.fine.colour(scales.fine, fine, centring)
            return u + v, density + fine_density
        variances = self.fine.white_variances(scales.fine)
        precision = centring * self.fine.unit_area
        shear = precision * jnp.sqrt(variances / (1 + precision * variances))
        u, fine_density = scale_spectrum(variances, fine - shear * self.fine.analyse(v), precision)
        return self.fine.synthesise(u[None])[0] + v, density + fine_density

    @property
    def has_precision(self) -> bool:
        return self.fine.has_precision

    def precision_terms(self) -> list[sparse.csr_array]:
        reading = sparse.coo_array(jax.device_get(self.reading).matrix(self.broad.value_size))
        reading.eliminate_zeros()
        size = self.fine.white_size
        where = self.fine.value_rows()[reading.row], size + self.broad.value_rows()[reading.col]
        pulled = sparse.csr_array((reading.data, where), (size, self.white_size))
        parts = (
            (self.fine, sparse.eye_array(size, self.white_size, format="csr") - pulled),
            (self.broad, sparse.eye_array(self.white_size, format="csr")[size:]),
        )
        return [
            sparse.csr_array(rows.T @ (term @ rows))
            for field, rows in parts
            for term in field.precision_terms()
        ]

    def precision_weights(self, scales: Any) -> jax.Array:
        fine = self.fine.precision_weights(scales.fine)
        return jnp.concatenate([fine, self.broad.precision_weights(scales.broad)])

    def log_det(self, scales: Any) -> jax.Array:
        return self.fine.log_det(scales.fine) + self.broad.log_det(scales.broad)

    def locations(self) -> Floats:
        return np.vstack([self.fine.locations(), self.broad.locations() + np.asarray(self.origin)])

    def value_rows(self) -> Ints:
        return self.fine.value_rows()

    @property
    def is_spectral(self) -> bool:
        return self.fine.is_spectral

    @property
    def factor_load(self) -> float:
        return self.fine.factor_load

    @property
    def has_spectrum(self) -> bool:
        return self.fine.has_spectrum

    def white_variances(self, scales: Any) -> jax.Array:
        fine = self.fine.white_variances(scales.fine)
        return jnp.concatenate([fine, self.broad.white_variances(scales.broad)])

    def seen(self, scales: Any, centring: Scalar) -> jax.Array:
        broad = self.broad.seen(scales.broad, self._broad_centring(scales, centring))
        return jnp.concatenate([self.fine.seen(scales.fine, centring), broad])

    def synthesise(self, coefficients: jax.Array) -> jax.Array:
        fine, broad = jnp.split(coefficients, [self.fine.white_size], axis=-1)
        return self.fine.synthesise(fine) + jax.vmap(self.reading.__call__)(
            self.broad.synthesise(broad)
        )

    def ranges(self, scales: Any) -> Array:
        return scales.fine.range

    def parts(self, scales: Any) -> list[Matern]:
        return list(scales)

    def sd(self, scales: Any) -> Scalar:
        return (scales.fine.sigma**2 + scales.broad.sigma**2) ** 0.5

    def for_sampling(self) -> Self:
        return replace(self, fine=self.fine.for_sampling())
