"""Real orthonormal transforms from a lattice's spectrum to its cells."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import fft
from numpy.typing import NDArray

# Up to this length, a product with the transform's matrix is faster than an FFT.
LONGEST_MATRIX = 768


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transform:
    """A cosine (free edges) or Hartley (periodic) transform along one axis, cut to the window.

    The cosines are the eigenvectors of a path's Laplacian. The Hartley functions, cos + sin,
    are those of any symmetric circulant matrix, and spare us complex numbers.
    """

    matrix: NDArray[np.float64] | None
    periodic: bool = field(metadata={"static": True})
    length: int = field(metadata={"static": True})
    margin: int = field(metadata={"static": True})

    @classmethod
    def build(cls, length: int, margin: int, *, periodic: bool) -> "Transform":
        """The transform of `length` coefficients that leaves out `margin` cells at each end."""
        if length > LONGEST_MATRIX:
            return cls(None, periodic, length, margin)
        cell, wave = np.arange(margin, length - margin)[:, None], np.arange(length)
        if periodic:
            angle = 2 * np.pi * cell * wave / length
            matrix = np.cos(angle) + np.sin(angle)
        else:
            matrix = np.cos(np.pi * (cell + 0.5) * wave / length) * np.where(wave, np.sqrt(2), 1)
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
        if self.periodic:
            spectrum = jnp.fft.fft(coefficients, axis=axis, norm="ortho")
            cells = spectrum.real - spectrum.imag
        else:
            cells = fft.idct(coefficients, axis=axis, norm="ortho")
        return jax.lax.slice_in_dim(cells, self.margin, self.length - self.margin, axis=axis)
