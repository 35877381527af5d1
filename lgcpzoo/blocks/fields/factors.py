"""A field for each of several types, made of a few shared factors and a field of its own.

    g_i = sum_k a_ik f_k + u_i,

where the f and the u are independent Matérn fields, each with its own range, and the f have unit
variance. The block's rows are the g followed by the f, and their energy is that of each f and of
each u_i = g_i - sum_k a_ik f_k. So the precision is sparse, and the data read the g alone.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.blocks.fields.lattice import LatticeField
from lgcpzoo.blocks.fields.matern import (
    Coloured,
    Matern,
    MaternField,
    markov_scales,
    scale_spectrum,
)
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.jax_types import Array, Scalar
from lgcpzoo.linalg.bands import Bands

# The Laplacian's eigenvalues in one band lie within this ratio.
_BAND_RATIO = 1.5


class Factors(NamedTuple):
    """The hyperparameters. A batch of them has a first axis.

    Attributes:
        loadings: The a, as types by factors.
        sigmas: The sd of each u.
        ranges: The range of each u, and then of each f.
    """

    loadings: Any
    sigmas: Any
    ranges: Any

    def mixing(self) -> Array:
        """Types by fields: what each type takes of each of the fields that `ranges` lists."""
        xp = self.sigmas.__array_namespace__()
        own = self.sigmas[..., None] * np.eye(self.sigmas.shape[-1])
        return xp.concat([own, self.loadings], axis=-1)

    def usual_ranges(self) -> Array:
        """For each type, the geometric mean of its fields' ranges, weighted by their variances."""
        xp, variances = self.sigmas.__array_namespace__(), self.mixing() ** 2
        logs = xp.sum(variances * xp.log(self.ranges)[..., None, :], axis=-1)
        return xp.exp(logs / xp.sum(variances, axis=-1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FactorField(MaternField):
    """The types' values, one after another. An observation reads those of its `component`."""

    single: LatticeField
    components: int = jax.tree.static()
    factors: int = jax.tree.static()

    @property
    def value_size(self) -> int:
        return self.components * self.single.value_size

    @property
    def white_size(self) -> int:
        return (self.components + self.factors) * self.single.white_size

    def size_on(self, obs: Observation) -> int:
        return len(obs)

    def projection(self, obs: Observation) -> Projection:
        indices, weights = layout_of(obs).projection()
        indices = np.arange(len(obs), dtype=np.int32)[None] if indices is None else indices
        copies, size = indices // self.single.value_size, self.single.value_size
        return Projection(
            indices + size * (copies * (self.components - 1) + obs.component), weights
        )

    among_copies = projection

    def _each(self, function: Any, given: Factors) -> jax.Array:
        """A function of the `Matern` of each u, and then of each f."""
        sigmas = jnp.append(given.sigmas, jnp.ones(self.factors))
        one = jax.vmap(lambda range_, sigma: function(Matern(range_, sigma, self.single.nu)))
        return jnp.asarray(one(given.ranges, sigmas))

    def colour(self, given: Any, white: jax.Array, centring: Scalar = 0.0) -> Coloured:
        """The values, and the log density of `white`.

        The data fix each sum, so a type's own field makes way for the factors as far as it is
        centred, and is noise in what the data tell of those.
        """
        count, precision = self.components, centring * self.single.unit_area
        own, shared = jnp.split(self._each(self.single.white_variances, given), [count])
        noise = white.reshape(count + self.factors, -1)
        seen = given.loadings.T**2 @ (precision / (1 + precision * own))
        factors, density = scale_spectrum(shared, noise[count:], seen)
        mixed = given.loadings @ factors
        shear = precision * jnp.sqrt(own / (1 + precision * own))
        rest, own_density = scale_spectrum(own, noise[:count] - shear * mixed, precision)
        return self.single.synthesise(mixed + rest).ravel(), density + own_density

    @property
    def _pairs(self) -> tuple[Ints, Ints]:
        """The pairs of fields, each once, that the precision couples."""
        first, second = np.triu_indices(self.components + self.factors)
        is_coupled = (first == second) | (second >= self.components)
        return first[is_coupled], second[is_coupled]

    def precision_terms(self) -> list[sparse.csr_array]:
        """For each pair of fields, each power of the Laplacian."""
        size, powers, terms = self.components + self.factors, self.single.precision_terms(), []
        for pair in zip(*self._pairs, strict=True):
            places = np.unique([pair, pair[::-1]], axis=0).T
            pick = sparse.csr_array((np.ones(places.shape[1]), tuple(places)), (size, size))
            terms += [sparse.kron(pick, power, format="csr") for power in powers]
        return terms

    def precision_weights(self, given: Any) -> jax.Array:
        count = self.components
        unmixing = jnp.eye(count + self.factors).at[:count, count:].set(-given.loadings)
        first, second = self._pairs
        products = unmixing[:, first] * unmixing[:, second]
        return (products.T @ self._each(self.single.precision_weights, given)).ravel()

    def log_det(self, given: Any) -> jax.Array:
        return self._each(self.single.log_det, given).sum()

    def locations(self) -> Floats:
        return np.tile(self.single.locations(), (self.components + self.factors, 1))

    def value_rows(self) -> Ints:
        firsts = np.arange(self.components) * self.single.white_size
        return np.add.outer(firsts, self.single.value_rows()).ravel()

    def ranges(self, given: Any) -> Array:
        return given.usual_ranges()

    def bands(self) -> Bands:
        eigenvalues = np.asarray(self.single.eigenvalues)
        rings = np.floor(np.log(eigenvalues + 1e-30) / np.log(_BAND_RATIO))
        numbers = np.unique(rings, return_inverse=True)[1]
        means = np.bincount(numbers.ravel(), eigenvalues.ravel()) / np.bincount(numbers.ravel())
        rows = np.arange(self.components * self.single.white_size)
        return Bands(rows.reshape(1, -1, *eigenvalues.shape), numbers[None], means)

    def band_covariances(self, given: Any, eigenvalues: Array) -> jax.Array:
        single = self.single
        unit = Matern(given.ranges[:, None], 1.0, single.nu)
        k_squared, scale = markov_scales(single.nu, single.cell, unit)
        variances, mixing = (
            1 / (scale * (k_squared + eigenvalues) ** (single.nu + 1)),
            given.mixing(),
        )
        return jnp.asarray((mixing[:, None] * mixing) @ variances)
