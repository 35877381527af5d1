"""The Matérn Markov random field on a lattice with free edges.

With G the five-point Laplacian, h the cell's side and k = kappa h, the precision is

    Q = (k^2 I + G)^(nu + 1) / (4 pi nu k^(2 nu) sigma^2),

the finite-difference form of the stochastic differential equation of Lindgren, Rue and
Lindström (2011). The cosine transform diagonalises G, so the sparse precision and the
spectrum describe exactly the same distribution.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.blocks.fields.matern import Matern, markov_scales, markov_weights
from lgcpzoo.blocks.fields.spectral import SpectralField, Transform


def _path_laplacian(length: int) -> sparse.csr_array:
    difference = sparse.eye_array(length - 1, length) - sparse.eye_array(length - 1, length, k=1)
    return sparse.csr_array(difference.T @ difference)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LatticeField(SpectralField):
    """The field for nu = 1 or 2. `eigenvalues` are those of G."""

    eigenvalues: Floats
    nu: int = jax.tree.static()

    @classmethod
    def build(cls, shape: tuple[int, int], margin: int, cell: float, nu: int) -> "LatticeField":
        """The field on `shape` cells, of which `margin` on each side are padding."""
        rows, columns = (Transform.build(length, margin, periodic=False) for length in shape)
        along = (4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in shape)
        return cls(rows, columns, cell, np.add.outer(*along), nu)

    def distinct_variances(self, matern: Matern) -> jax.Array:
        """The eigenvalues of the covariance."""
        k_squared, scale = markov_scales(self.nu, self.cell, matern)
        return 1 / (scale * (k_squared + self.eigenvalues) ** (self.nu + 1))

    @property
    def factor_load(self) -> float:
        return self.white_size * (self.nu + 1) ** 2 / 4

    def precision_terms(self) -> list[sparse.csr_array]:
        """The powers of G from 0 to nu + 1."""
        paths = _path_laplacian(self.columns.length), _path_laplacian(self.rows.length)
        laplacian = sparse.csr_array(sparse.kronsum(*paths, format="csr"))
        laplacian.eliminate_zeros()
        terms = [sparse.eye_array(self.white_size, format="csr")]
        for _ in range(self.nu + 1):
            terms.append(terms[-1] @ laplacian)
        return terms

    def precision_weights(self, matern: Matern) -> jax.Array:
        """The weight of each power of G."""
        return markov_weights(self.nu, self.cell, matern)

    def log_det(self, matern: Matern) -> jax.Array:
        """The log-determinant of the precision."""
        k_squared, scale = markov_scales(self.nu, self.cell, matern)
        powers = (self.nu + 1) * jnp.sum(jnp.log(k_squared + self.eigenvalues))
        return self.white_size * jnp.log(scale) + powers

    def locations(self) -> Floats:
        """The cells' centres."""
        row, column = np.divmod(np.arange(self.white_size), self.columns.length)
        return (np.column_stack([column, row]) - self.rows.margin + 0.5) * float(self.cell)

    def value_rows(self) -> Ints:
        """The cells that are not padding."""
        rows, columns = (axis.margin + np.arange(axis.kept) for axis in (self.rows, self.columns))
        return np.add.outer(rows * self.columns.length, columns).ravel()
