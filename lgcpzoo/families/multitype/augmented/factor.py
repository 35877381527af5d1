"""A unit Matérn field at a changing set of points, as a Cholesky factor times white noise.

Arrays have a fixed capacity. The first `count` rows are points; beyond them the factor is the
identity. It is held as the upper triangle, whose rows are what a removal rotates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

# Added to the variance, so that two points may share a location.
JITTER = 1e-8
# For each smoothness, the coefficients of the polynomial in front of the exponential.
POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}


def correlations(first: jax.Array, second: jax.Array, range_: Any, nu: float) -> jax.Array:
    """Between two sets of locations."""
    across, up = (first[:, None, axis] - second[:, axis] for axis in range(2))
    scaled = jnp.sqrt(8 * nu * (across**2 + up**2)) / range_
    polynomial = sum(c * scaled**power for power, c in enumerate(POLYNOMIALS[nu][::-1]))
    return polynomial * jnp.exp(-scaled)


def _padded(matrix: jax.Array, count: Any) -> jax.Array:
    used = jnp.arange(len(matrix)) < count
    return jnp.where(used[:, None] & used, matrix, jnp.eye(len(matrix)))


def _upper(covariance: jax.Array, count: Any) -> jax.Array:
    matrix = _padded(covariance + JITTER * jnp.eye(len(covariance)), count)
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False).T


class Factor(NamedTuple):
    """The field's values at the points are `white @ upper`."""

    upper: jax.Array
    white: jax.Array

    @classmethod
    def of_white(
        cls, xy: jax.Array, count: Any, range_: Any, nu: float, white: jax.Array
    ) -> "Factor":
        """From the noise."""
        return cls(_upper(correlations(xy, xy, range_, nu), count), white)

    @classmethod
    def of_values(
        cls, xy: jax.Array, count: Any, range_: Any, nu: float, values: jax.Array
    ) -> "Factor":
        """From the values."""
        factor = cls.of_white(xy, count, range_, nu, values)
        return factor._replace(white=factor.whiten(values))

    @property
    def values(self) -> jax.Array:
        """The field at the points."""
        return self.white @ self.upper

    def whiten(self, columns: jax.Array) -> jax.Array:
        """The noise that would give these values."""
        return solve_triangular(self.upper.T, columns, lower=True)

    def _links(self, between: jax.Array, count: Any) -> jax.Array:
        return self.whiten(jnp.where(jnp.arange(len(between))[:, None] < count, between, 0))

    def elsewhere(
        self, count: Any, between: jax.Array, among: jax.Array, others: Any, noise: jax.Array
    ) -> jax.Array:
        """The field at `others` more points, from their correlations with these and each other."""
        links = self._links(between, count)
        return self.white @ links + noise @ _upper(among - links.T @ links, others)

    def appended(self, count: Any, between: jax.Array, noise: jax.Array) -> "Factor":
        """With one more point, in row `count`, whose value is drawn given the others'."""
        links = self._links(between, count)[:, 0]
        column = links.at[count].set(jnp.sqrt(jnp.maximum(1 + JITTER - links @ links, JITTER)))
        return Factor(self.upper.at[:, count].set(column), self.white.at[count].set(noise))

    def without(self, count: Any, row: Any) -> "Factor":
        """With one point taken out and the later ones moved up, by Givens rotations."""
        size = len(self.white)
        # The noise rides along as a last column, so the other values stay as they are.
        table = jnp.column_stack([self.upper[:, closing_up(size, row)], self.white])

        def rotate(k: Any, table: jax.Array) -> jax.Array:
            pair = jax.lax.dynamic_slice_in_dim(table, k, 2)
            cosine, sine = pair[:, k] / jnp.hypot(*pair[:, k])
            turned = jnp.stack(
                [cosine * pair[0] + sine * pair[1], cosine * pair[1] - sine * pair[0]]
            )
            return jax.lax.dynamic_update_slice_in_dim(table, turned, k, 0)

        table = jax.lax.fori_loop(row, count - 1, rotate, table)
        return Factor(_padded(jnp.triu(table[:, :-1]), count - 1), table[:, -1])


def closing_up(size: int, row: Any) -> jax.Array:
    """The indices that skip one row."""
    return jnp.minimum(jnp.arange(size) + (jnp.arange(size) >= row), size - 1)
