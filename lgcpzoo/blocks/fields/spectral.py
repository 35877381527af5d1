"""Fields on a grid that a separable transform diagonalises."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from lgcpzoo.blocks.fields.matern import Coloured, Matern, MaternField, scale_spectrum
from lgcpzoo.blocks.fields.transforms import Transform
from lgcpzoo.jax_types import Scalar


@dataclass(frozen=True)
class SpectralField(MaternField):
    """Independent coefficients, transformed along both axes of a grid with cells of side `cell`."""

    rows: Transform
    columns: Transform
    cell: float

    is_spectral = True

    @abstractmethod
    def distinct_variances(self, matern: Matern) -> jax.Array:
        """The coefficients' variances, less those that symmetry repeats."""

    def unfold(self, distinct: jax.Array) -> jax.Array:
        """Put the repeats back in, along the last two axes."""
        return distinct

    def variances(self, matern: Matern) -> jax.Array:
        """The variance of each coefficient, in the shape of the padded grid."""
        return self.unfold(self.distinct_variances(matern))

    def white_variances(self, matern: Matern) -> jax.Array:
        return self.variances(matern).ravel()

    def transform(self, coefficients: jax.Array) -> jax.Array:
        """The values over the window's bounding box, row by row from the bottom."""
        return self.columns(self.rows(coefficients, 0), 1).ravel()

    def synthesise(self, coefficients: jax.Array) -> jax.Array:
        grids = coefficients.reshape(-1, self.rows.length, self.columns.length)
        return jax.vmap(self.transform)(grids)

    @property
    def unit_area(self) -> Scalar:
        return self.cell**2

    @property
    def white_size(self) -> int:
        """The number of cells, padding included."""
        return self.rows.length * self.columns.length

    @property
    def value_size(self) -> int:
        """The number of cells over the window's bounding box."""
        return self.rows.kept * self.columns.kept

    def colour(self, matern: Matern, white: jax.Array, centring: Scalar = 0.0) -> Coloured:
        """The values, and the log density of `white`."""
        variances = _variances(self, matern)
        coefficients, density = scale_spectrum(variances, white, centring * self.cell**2)
        return self.transform(coefficients), density


@jax.custom_jvp
def _variances(field: SpectralField, matern: Matern) -> jax.Array:
    """`field.variances`, whose gradient is one product with a thin Jacobian.

    Plain reverse mode sums over the spectrum for each use of a parameter, and XLA does that slowly.
    """
    return field.variances(matern)


@partial(_variances.defjvp, symbolic_zeros=True)
def _variances_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (field, matern), changes = primals, tangents[1]._asdict()
    moved = {name: step for name, step in changes.items() if not isinstance(step, SymbolicZero)}

    def slope(name: str) -> jax.Array:
        def at(value: Any) -> jax.Array:
            return field.variances(matern._replace(**{name: value})).ravel()

        return jax.jvp(at, (getattr(matern, name),), (jnp.ones_like(moved[name]),))[1]

    variances, steps = field.variances(matern), jnp.array(list(moved.values()))
    slopes = jnp.array(list(map(slope, moved))).reshape(len(moved), variances.size)
    return variances, jnp.matmul(steps, slopes, precision="highest").reshape(variances.shape)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SmoothPart(SpectralField):
    """A field less the white noise that it contains.

    The transform is orthonormal, so a variance that all coefficients share is noise that is
    independent from cell to cell. A model that has such noise anyway can sum both out at once.
    """

    whole: SpectralField

    @classmethod
    def of(cls, whole: SpectralField) -> "SmoothPart":
        """The smooth part of a field."""
        return cls(whole.rows, whole.columns, whole.cell, whole)

    def noise_variance(self, matern: Matern) -> jax.Array:
        """The variance that is left out of each cell: nearly that of the highest frequency."""
        axes = self.rows, self.columns
        highest = (axis.length // 2 if axis.periodic else axis.length - 1 for axis in axes)
        return 0.99 * self.whole.variances(matern)[*highest]

    def distinct_variances(self, matern: Matern) -> jax.Array:
        """The variance of each coefficient."""
        return self.whole.variances(matern) - self.noise_variance(matern)
