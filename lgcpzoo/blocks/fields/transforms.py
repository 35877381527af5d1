"""Real orthonormal transforms from a lattice's spectrum to its cells."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len

from lgcpzoo.arrays import Floats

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
