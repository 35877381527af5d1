"""A unit Matérn field at a changing set of points, as a Cholesky factor times white noise.

Arrays have a fixed capacity. The first `count` rows are points; beyond them the factor is the
identity. It is held as the upper triangle, whose rows are what a removal rotates.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from lgcpzoo.jax_types import Array, Scalar

# Added to the variance, so that two points may share a location.
JITTER = 1e-8
# For each smoothness, the coefficients of the polynomial in front of the exponential.
POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}


def correlations(first: Any, second: Array, range_: Scalar, nu: float) -> Any:
    """The Matérn correlations between two sets of locations, in NumPy or in JAX."""
    xp = first.__array_namespace__()
    dx, dy = (first[:, None, axis] - second[:, axis] for axis in range(2))
    scaled = xp.sqrt(8 * nu * (dx**2 + dy**2)) / range_
    polynomial = sum(term * scaled**power for power, term in enumerate(POLYNOMIALS[nu][::-1]))
    return polynomial * xp.exp(-scaled)


def _padded(matrix: jax.Array, count: Scalar) -> jax.Array:
    """The matrix, with the identity beyond its first `count` rows and columns."""
    used = jnp.arange(len(matrix)) < count
    return jnp.where(used[:, None] & used, matrix, jnp.eye(len(matrix)))


def _upper(covariance: jax.Array, count: Scalar) -> jax.Array:
    """The upper Cholesky factor of a covariance, with jitter and padding."""
    matrix = _padded(covariance + JITTER * jnp.eye(len(covariance)), count)
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False).T


class Factor(NamedTuple):
    """A field at some points, whose values are `white @ upper`: noise times a Cholesky factor."""

    upper: jax.Array
    white: jax.Array

    @classmethod
    def of_white(cls, xy: Array, count: Scalar, range_: Scalar, nu: float, white: Any) -> Self:
        """The field at the first `count` rows of `xy`, from its white noise."""
        return cls(_upper(correlations(xy, xy, range_, nu), count), white)

    @classmethod
    def of_values(cls, xy: Array, count: Scalar, range_: Scalar, nu: float, values: Array) -> Self:
        """The field at the first `count` rows of `xy`, from its values there."""
        factor = cls.of_white(xy, count, range_, nu, values)
        return factor._replace(white=factor.whiten(values))

    @property
    def values(self) -> jax.Array:
        """The field at the points."""
        return self.white @ self.upper

    def whiten(self, columns: Array) -> jax.Array:
        """The noise that would give these values."""
        return solve_triangular(self.upper.T, columns, lower=True)

    def _links(self, between: jax.Array, count: Scalar) -> jax.Array:
        """The whitened correlations of these points (rows) with others; 0 in the padding."""
        return self.whiten(jnp.where(jnp.arange(len(between))[:, None] < count, between, 0))

    def appended(self, count: Scalar, between: jax.Array, noise: jax.Array) -> "Factor":
        """The field with one more point, in row `count`, whose value is drawn given the others'."""
        links = self._links(between, count)[:, 0]
        column = links.at[count].set(jnp.sqrt(jnp.maximum(1 + JITTER - links @ links, JITTER)))
        return Factor(self.upper.at[:, count].set(column), self.white.at[count].set(noise))

    def without(self, count: Scalar, row: Scalar) -> "Factor":
        """The field with one point taken out and the later ones moved up, by Givens rotations."""
        size = len(self.white)
        # The noise rides along as a last column, so the other values stay as they are.
        table = jnp.column_stack([self.upper[:, skipping_row(size, row)], self.white])

        def rotate(k: Scalar, table: jax.Array) -> jax.Array:
            pair = jax.lax.dynamic_slice_in_dim(table, k, 2)
            cosine, sine = pair[:, k] / jnp.hypot(*pair[:, k])
            rotated = [cosine * pair[0] + sine * pair[1], cosine * pair[1] - sine * pair[0]]
            return jax.lax.dynamic_update_slice_in_dim(table, jnp.stack(rotated), k, 0)

        table = jax.lax.fori_loop(row, count - 1, rotate, table)
        return Factor(_padded(jnp.triu(table[:, :-1]), count - 1), table[:, -1])


def skipping_row(size: int, row: Scalar) -> jax.Array:
    """The `size` indices that skip one row. The last is repeated to fill the gap."""
    return jnp.minimum(jnp.arange(size) + (jnp.arange(size) >= row), size - 1)
