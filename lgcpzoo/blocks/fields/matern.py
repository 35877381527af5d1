"""What all Matérn fields share: their hyperparameters, and how their precision scales."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lgcpzoo.arrays import Ints
from lgcpzoo.blocks.fields.block import LatentBlock
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.jax_types import Array, Scalar

# What colouring returns: the coloured values, and the log density of the white noise.
Coloured = tuple[jax.Array, jax.Array]


class Matern(NamedTuple):
    """The parameters of a Matérn covariance.

    Attributes:
        range: sqrt(8 nu) / kappa, the distance at which the correlation is about 0.14.
        sigma: The standard deviation.
        nu: The smoothness.
    """

    range: Any
    sigma: Any
    nu: Scalar


class MaternField(LatentBlock[Matern]):
    """A latent block whose values belong to the cells or the vertices of a domain."""

    def projection(self, obs: Observation) -> Projection:
        return layout_of(obs).projection()

    def among_copies(self, obs: Observation) -> Projection:
        """The projection from a copy of this field for each plot of some replicates."""
        return layout_of(obs).projection()

    def ranges(self, matern: Matern) -> Array:
        return matern.range

    def parts(self, hyperparameters: Any) -> list[Any]:
        """The hyperparameters of each independent field of one scale that this is the sum of."""
        return [hyperparameters]

    def matern(self, part: Matern) -> Matern:
        """The parameters of the spatial covariance of one of `parts`."""
        return part

    def in_space(self, single: "MaternField") -> "MaternField":
        """A field like this one, on another representation of space."""
        return single

    def sd_in(self, matern: Matern, periods: Ints) -> Any:
        """The prior sd of one of `parts` in each of some periods."""
        return matern.sigma

    def sd(self, matern: Matern) -> Scalar:
        """The standard deviation of the values."""
        return matern.sigma

    @property
    def unit_area(self) -> Scalar:
        """For a field with a spectrum, the area whose data inform each coefficient."""
        raise TypeError(f"{type(self).__name__} has no spectrum.")

    def seen(self, matern: Any, centring: Scalar) -> jax.Array:
        """For a field with a spectrum, each coefficient's data's precision over its prior's."""
        return jnp.asarray(centring * self.unit_area * self.white_variances(matern))

    def synthesise(self, coefficients: jax.Array) -> jax.Array:
        """For a field with a spectrum, the values for each row of coefficients."""
        raise TypeError(f"{type(self).__name__} has no spectrum.")

    def for_sampling(self) -> "MaternField":
        return self


class Copies:
    """The sizes of a block that holds `count` fields like `single`, one after another."""

    single: Any
    count: Any

    @property
    def white_size(self) -> int:
        return self.count * self.single.white_size

    @property
    def value_size(self) -> int:
        return self.count * self.single.value_size


def markov_scales(nu: int, unit: Scalar, matern: Matern) -> tuple[jax.Array, jax.Array]:
    """For lengths in `unit`s: kappa^2, and the factor on (kappa^2 - Laplacian)^(nu + 1)."""
    kappa_squared = jnp.asarray(8 * nu * (unit / matern.range) ** 2)
    return kappa_squared, 1 / (4 * jnp.pi * nu * kappa_squared**nu * matern.sigma**2)


def markov_weights(nu: int, unit: Scalar, matern: Matern) -> jax.Array:
    """The weights of the Laplacian's powers 0 to nu + 1 in the precision: a binomial expansion."""
    kappa_squared, tau = markov_scales(nu, unit, matern)
    binomial = [math.comb(nu + 1, j) * kappa_squared ** (nu + 1 - j) for j in range(nu + 2)]
    return tau * jnp.stack(binomial)


def scale_spectrum(variances: jax.Array, white: jax.Array, precision: Scalar) -> Coloured:
    """Independent coefficients with these variances, and the log density of `white`.

    A coefficient is white / sqrt(1 / variance + precision).
    """
    white = white.reshape(variances.shape)
    spread = 1 + precision * variances
    root = jax.lax.rsqrt(spread)
    standard = white * root
    return jnp.sqrt(variances) * standard, -0.5 * (jnp.sum(standard**2) + _sum_log(spread))


@jax.custom_jvp
def _sum_log(values: jax.Array) -> jax.Array:
    # Logarithms are not vectorised on the CPU and would take a third of a gradient's time.
    group = 8 if values.dtype == jnp.float64 else 2
    padded = jnp.pad(values.ravel(), (0, -values.size % group), constant_values=1)
    product = padded.reshape(group, -1)
    while len(product) > 1:
        product = product[: len(product) // 2] * product[len(product) // 2 :]
    return jnp.sum(jnp.log(product))


@_sum_log.defjvp
def _sum_log_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    return _sum_log(primals[0]), jnp.sum(tangents[0] / primals[0])
