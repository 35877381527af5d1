"""What the engines need to know about a field."""

import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse


class Matern(NamedTuple):
    """The parameters of a Matérn covariance.

    Attributes:
        range: sqrt(8 nu) / kappa, the distance at which the correlation is about 0.14.
        sigma: The standard deviation.
        nu: The smoothness.
    """

    range: Any
    sigma: Any
    nu: Any


class Field(Protocol):
    """A zero-mean Gaussian field, as a map from white noise. It is a pytree."""

    @property
    def white_size(self) -> int:
        """The length of the white noise."""

    @property
    def value_size(self) -> int:
        """The number of values, which cover the window but need not cover the padding."""

    def colour(
        self, matern: Matern, white: jax.Array, centring: Any = 0.0
    ) -> tuple[jax.Array, jax.Array]:
        """The field's values, and the log prior density of `white`, up to a constant.

        With `centring` zero, `white` is standard normal. Otherwise it is scaled as if the data
        added that much precision for each unit of area. The values' distribution is the same,
        but a sampler then moves the parameters more freely.
        """

    def for_sampling(self) -> "Field":
        """The same field, with whatever is worth working out before many calls of `colour`."""


@runtime_checkable
class MarkovField(Protocol):
    """A field whose precision is a weighted sum of fixed sparse matrices."""

    def precision_terms(self) -> list[sparse.csr_array]:
        """The fixed matrices."""

    def precision_weights(self, matern: Matern) -> jax.Array:
        """The weight of each matrix."""

    def log_det(self, matern: Matern) -> jax.Array:
        """The log-determinant of the precision."""

    def locations(self) -> NDArray[np.float64]:
        """Where each row of the precision lies, relative to the domain's corner."""

    def value_rows(self) -> NDArray[np.intp]:
        """The rows of the precision that are the field's values."""


def markov_scales(nu: int, unit: Any, matern: Matern) -> tuple[jax.Array, jax.Array]:
    """For lengths in `unit`s: kappa^2, and the factor on (kappa^2 - Laplacian)^(nu + 1)."""
    kappa_squared = jnp.asarray(8 * nu * (unit / matern.range) ** 2)
    return kappa_squared, 1 / (4 * jnp.pi * nu * kappa_squared**nu * matern.sigma**2)


def binomial_weights(nu: int, kappa_squared: jax.Array) -> jax.Array:
    """The weights of the Laplacian's powers 0 to nu + 1 in (kappa^2 - Laplacian)^(nu + 1)."""
    return jnp.stack([math.comb(nu + 1, j) * kappa_squared ** (nu + 1 - j) for j in range(nu + 2)])


def scale_spectrum(
    variances: jax.Array, white: jax.Array, precision: Any
) -> tuple[jax.Array, jax.Array]:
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
