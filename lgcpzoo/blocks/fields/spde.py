"""The Matérn Markov random field on a triangulation (Lindgren, Rue and Lindström, 2011).

With C the lumped mass matrix, G the stiffness matrix and K = kappa^2 C + G, the precision is

    Q = tau K (C^-1 K)^nu,    tau = 1 / (4 pi nu kappa^(2 nu) sigma^2).

Lengths here are in units of `unit`, a typical edge, which keeps the matrices well scaled.

The solutions of G v = lambda C v, for the stiffness G and the mass C, are to a mesh what the
cosines are to a lattice. They do not depend on the range or on sigma, and the field's coefficients
in them are independent. So a sampler finds them once, and then has nothing to factorise.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, linalg, sparse
from scipy.sparse import csgraph

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.fields.matern import (
    Coloured,
    Matern,
    MaternField,
    markov_scales,
    markov_weights,
    scale_spectrum,
)
from lgcpzoo.jax_types import Scalar
from lgcpzoo.linalg import Plan, Sparsity, analyse
from lgcpzoo.linalg.sparsity import take


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModalField(MaternField):
    """The field of `MeshField`, with lengths in the same `unit`.

    Attributes:
        modes: The eigenvectors, as columns for which v' C v = 1.
    """

    modes: Floats
    mass: Floats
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
        return cls(modes, mass, np.maximum(eigenvalues, 0), unit, nu)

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

    def analyse(self, values: jax.Array) -> jax.Array:
        """The coefficients of some values."""
        return jnp.matmul(self.mass * values, self.modes, precision="highest")

    def synthesise(self, coefficients: jax.Array) -> jax.Array:
        return jnp.matmul(coefficients, self.modes.T, precision="highest")

    def colour(self, matern: Matern, white: jax.Array, centring: Scalar = 0.0) -> Coloured:
        """The values at the vertices, and the log density of `white`."""
        variances = self.white_variances(matern)
        coefficients, density = scale_spectrum(variances, white, centring * self.unit**2)
        return jnp.matmul(self.modes, coefficients, precision="highest"), density


# The table of log det(s C + G) reaches this far, in log s, beyond the eigenvalues.
_TABLE_MARGIN = 14
# The function is analytic within pi of the real axis of log s, so this many terms give ten digits.
_TABLE_TERMS = 160
_LEAST_PIVOT = 1e-10
# With more vertices, a product with the dense eigenvectors costs as much as a factorisation.
_MAX_MODES = 5000


def _log_det_table(
    sparsity: Sparsity, mass: Floats, stiffness: Floats, vertices: Floats
) -> tuple[Floats, Floats]:
    """The `table` of a `MeshField`, from lengths in its unit.

    It is made once for a mesh. No engine then has to compile a factorisation for the prior's
    normalising constant, or to run one at each value of the range.
    """
    from lgcpzoo.linalg.lapack import LapackPlan  # which loads Numba

    span, largest = (
        np.ptp(vertices, axis=0).max(),
        np.max(np.bincount(sparsity.rows, np.abs(stiffness)) / mass),
    )
    low, high = -2 * np.log(span) - _TABLE_MARGIN, np.log(largest) + _TABLE_MARGIN
    # Each connected part has one pivot of about s times its mass, which rounding must not swamp.
    rows = sparsity.rows
    count, parts = csgraph.connected_components(sparsity.matrix(np.ones(len(rows))))
    low = max(low, np.log(_LEAST_PIVOT * stiffness.max() / np.bincount(parts, mass).min()))
    angles = np.pi * (np.arange(_TABLE_TERMS) + 0.5) / _TABLE_TERMS
    shifts = np.exp(low + (high - low) * (1 + np.cos(angles)) / 2)
    plan = LapackPlan(sparsity, vertices)
    masses = np.where(rows == sparsity.columns, mass[rows], 0)
    with ThreadPoolExecutor(2) as pool:
        logs = list(pool.map(lambda s: plan.factor(stiffness + s * masses).log_det(), shifts))
    coefficients = fft.dct(logs) / _TABLE_TERMS
    coefficients[0] /= 2
    return np.array([low, high, count]), coefficients


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeshField(MaternField):
    """The field for nu = 1 or 2.

    Attributes:
        mass, stiffness: The diagonal of C, and the values of G on `sparsity`.
        table: The ends of a range of log s with the number of the mesh's connected parts, and
            Chebyshev coefficients of log det(s C + G) in that range.
    """

    sparsity: Sparsity
    plan: Plan
    mass: Any
    stiffness: Floats
    vertices: Floats
    unit: float
    table: tuple[Floats, Any]
    nu: int = jax.tree.static()

    @classmethod
    def build(cls, vertices: Floats, mass: Floats, stiffness: sparse.csr_array, nu: int) -> Self:
        """The field for a mesh's vertices and finite-element matrices."""
        sparsity, area = Sparsity.of(stiffness), float(np.median(mass))
        plan, values = analyse(sparsity, vertices), sparsity.values_of(stiffness)
        table = _log_det_table(sparsity, mass / area, values, vertices / np.sqrt(area))
        return cls(sparsity, plan, mass / area, values, vertices, np.sqrt(area), table, nu)

    @property
    def value_size(self) -> int:
        """The number of vertices."""
        return len(self.mass)

    def _operator(self, shift: jax.Array) -> jax.Array:
        """The values of shift C + G."""
        rows, columns, _ = self.sparsity
        return shift * jnp.where(rows == columns, take(self.mass, rows), 0) + self.stiffness

    def colour(self, matern: Matern, white: jax.Array, centring: Scalar = 0.0) -> Coloured:
        """The values at the vertices, and the log density of `white`.

        The noise is coloured as for a field of the same tau but a shorter range, whose
        precision at long wavelengths is higher by the centring.
        """
        kappa_squared, tau = markov_scales(self.nu, self.unit, matern)
        power = self.nu + 1
        shift = (kappa_squared**power + centring * self.unit**2 / tau) ** (1 / power)
        operator = self._operator(shift)
        if self.nu == 1:
            factor = self.plan.factor(jax.lax.stop_gradient(operator))
            forcing = jnp.sqrt(self.mass) * white
        else:
            factor = self.plan.factor(operator)
            forcing = self.mass * factor.sample(white)
        factor = jax.lax.stop_gradient(factor)
        multiply = partial(self.sparsity.multiply, operator)
        solve = partial(jax.lax.custom_linear_solve, symmetric=True)
        values = solve(multiply, forcing, lambda _, right: factor.solve(right))

        # This is C^-1 K times the values.
        forced = (forcing - (shift - kappa_squared) * self.mass * values) / self.mass
        pulled = self.mass * forced
        if self.nu == 2:
            pulled = self.sparsity.multiply(self._operator(kappa_squared), forced)
        logs = self._log_det_operator(kappa_squared) - self._log_det_operator(shift)
        return values / jnp.sqrt(tau), 0.5 * (power * logs - jnp.vdot(forced, pulled))

    def _log_det_operator(self, shift: jax.Array) -> jax.Array:
        (low, high, parts), coefficients = self.table
        at = jnp.log(shift)
        inside = jnp.clip(at, low + 1e-6, high - 1e-6)
        angle = jnp.arccos(2 * (inside - low) / (high - low) - 1)
        series = coefficients @ jnp.cos(jnp.arange(len(coefficients)) * angle)
        return series + (at - inside) * jnp.where(at > inside, self.white_size, parts)

    @property
    def is_spectral(self) -> bool:
        """Whether `for_sampling` gives the field in its eigenvectors."""
        return self.value_size <= _MAX_MODES

    def for_sampling(self) -> MaternField:
        """This field in its eigenvectors, unless those would be too many."""
        if not self.is_spectral:
            return self
        mass, stiffness = np.asarray(self.mass), self.precision_terms()[1]
        return ModalField.build(mass, stiffness, float(self.unit), self.nu)

    def precision_terms(self) -> list[sparse.csr_array]:
        """C, G, G C^-1 G, and for nu = 2 the next of the series."""
        mass = np.asarray(self.mass)
        stiffness = jax.device_get(self.sparsity).matrix(np.array(self.stiffness))
        terms = [sparse.diags_array(mass, format="csr"), stiffness]
        for _ in range(self.nu):
            terms.append(terms[-1] @ sparse.diags_array(1 / mass) @ stiffness)
        return terms

    def precision_weights(self, matern: Matern) -> jax.Array:
        """The weight of each term."""
        return markov_weights(self.nu, self.unit, matern)

    def log_det(self, matern: Matern) -> jax.Array:
        """The log-determinant of the precision."""
        kappa_squared, tau = markov_scales(self.nu, self.unit, matern)
        powers = (self.nu + 1) * self._log_det_operator(kappa_squared)
        return self.white_size * jnp.log(tau) + powers - self.nu * jnp.sum(jnp.log(self.mass))

    def locations(self) -> Floats:
        """The vertices."""
        return np.asarray(self.vertices)
