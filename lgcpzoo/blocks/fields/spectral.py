"""Fields on a grid that a separable transform diagonalises."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from scipy.fft import next_fast_len

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.fields.matern import Coloured, Matern, MaternField, scale_spectrum
from lgcpzoo.jax_types import Scalar

# Up to this length a product with the transform's matrix is faster than an FFT; and up to four
# times as long if the length has large prime factors.
LONGEST_MATRIX = 128


def _cosine(coefficients: jax.Array) -> jax.Array:
    """The inverse cosine transform of each row, by one real FFT of its length (Makhoul, 1980)."""
    length = coefficients.shape[-1]
    half, evens = length // 2 + 1, (length + 1) // 2
    twiddles = np.exp(0.5j * np.pi * np.arange(half) / length) * np.sqrt(length / 2)
    twiddles[0] *= np.sqrt(2)
    mirrored = jnp.pad(coefficients[:, : length - half : -1], [(0, 0), (1, 0)])
    shuffled = jnp.fft.irfft(twiddles * jax.lax.complex(coefficients[:, :half], -mirrored), length)
    odds = jnp.pad(shuffled[:, : evens - 1 : -1], [(0, 0), (0, length % 2)])
    return jnp.stack([shuffled[:, :evens], odds], axis=-1).reshape(len(odds), -1)


def _hartley(coefficients: jax.Array) -> jax.Array:
    """The orthonormal Hartley transform of each row."""
    spectrum, length = jnp.fft.rfft(coefficients, norm="ortho"), coefficients.shape[-1]
    upper = (spectrum.real + spectrum.imag)[:, (length - 1) // 2 : 0 : -1]
    return jnp.concatenate([spectrum.real - spectrum.imag, upper], axis=-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transform:
    """A cosine (free edges) or Hartley (periodic) transform along one axis, cut to the window.

    The cosines are the eigenvectors of a path's Laplacian. The Hartley functions, cos + sin,
    are those of any symmetric circulant matrix, and spare us complex numbers.
    """

    matrix: Floats | None
    periodic: bool = jax.tree.static()
    length: int = jax.tree.static()
    margin: int = jax.tree.static()

    @classmethod
    def build(cls, length: int, margin: int, *, periodic: bool) -> "Transform":
        """The transform of `length` coefficients that leaves out `margin` cells at each end."""
        if length > LONGEST_MATRIX * (1 if next_fast_len(length) == length else 4):
            return cls(None, periodic, length, margin)
        cell, mode = np.arange(margin, length - margin)[:, None], np.arange(length)
        if periodic:
            angle = 2 * np.pi * cell * mode / length
            matrix = np.cos(angle) + np.sin(angle)
        else:
            matrix = np.cos(np.pi * (cell + 0.5) * mode / length) * np.where(mode, np.sqrt(2), 1)
        return cls(matrix / np.sqrt(length), periodic, length, margin)

    @property
    def kept(self) -> int:
        """The number of cells that the transform returns."""
        return self.length - 2 * self.margin

    def __call__(self, coefficients: jax.Array, axis: int) -> jax.Array:
        if self.matrix is not None:
            if axis == 0:
                return jnp.matmul(self.matrix, coefficients, precision="highest")
            return jnp.matmul(coefficients, self.matrix.T, precision="highest")
        rows = coefficients.T if axis == 0 else coefficients
        cells = (_hartley if self.periodic else _cosine)(rows)
        cells = cells[:, self.margin : self.length - self.margin]
        return cells.T if axis == 0 else cells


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

    def analyse(self, values: jax.Array) -> jax.Array:
        """The coefficients of some values, with zeros in the padding."""
        grid = jnp.zeros((self.rows.length, self.columns.length), values.dtype)
        return jax.vjp(self.transform, grid)[1](values)[0].ravel()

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
