"""A Matérn field on a mesh, in the eigenvectors of the mesh's Laplacian.

The solutions of G v = lambda C v, for the stiffness G and the mass C, are to a mesh what the
cosines are to a lattice. They do not depend on the range or on sigma, and the field's coefficients
in them are independent. So a sampler finds them once, and then has nothing to factorise.
"""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, sparse

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.fields.matern import (
    Coloured,
    Matern,
    MaternField,
    markov_scales,
    scale_spectrum,
)
from lgcpzoo.jax_types import Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModalField(MaternField):
    """The field of `MeshField`, with lengths in the same `unit`.

    Attributes:
        modes: The eigenvectors, as columns for which v' C v = 1.
    """

    modes: Floats
    eigenvalues: Floats
    unit: float
    nu: int = jax.tree.static()

    @classmethod
    def build(cls, mass: Floats, stiffness: sparse.csr_array, unit: float, nu: int) -> Self:
        """The field for the diagonal of C, and G."""
        scales = 1 / np.sqrt(mass)
        symmetric = scales[:, None] * stiffness.toarray() * scales
        eigenvalues, vectors = linalg.eigh(symmetric, overwrite_a=True, driver="evd")
        modes = np.ascontiguousarray(scales[:, None] * vectors)
        return cls(modes, np.maximum(eigenvalues, 0), unit, nu)

    @property
    def value_size(self) -> int:
        """The number of vertices."""
        return len(self.eigenvalues)

    def white_variances(self, matern: Matern) -> jax.Array:
        kappa_squared, tau = markov_scales(self.nu, self.unit, matern)
        return 1 / (tau * (kappa_squared + self.eigenvalues) ** (self.nu + 1))

    @property
    def unit_area(self) -> Scalar:
        return self.unit**2

    def synthesise(self, coefficients: jax.Array) -> jax.Array:
        return jnp.matmul(coefficients, self.modes.T, precision="highest")

    def colour(self, matern: Matern, white: jax.Array, centring: Scalar = 0.0) -> Coloured:
        """The values at the vertices, and the log density of `white`."""
        variances = self.white_variances(matern)
        coefficients, density = scale_spectrum(variances, white, centring * self.unit**2)
        return jnp.matmul(self.modes, coefficients, precision="highest"), density
