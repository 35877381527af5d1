"""The costly part of the soft core's likelihood: its integrals, and its pairs that are far apart.

That part is smooth in the log of the radius and in the softness. In a box around the posterior a
Chebyshev series stands in for it, and outside the box it is computed in full.
Throughout, `theta` is the vector of those two parameters: (log radius, softness).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.runtime.threads import cores, thread_map
from lgcpzoo.jax_types import Array, PyTree
from lgcpzoo.models.sequential.process import Arrivals, Rule

# The most by which the series may change the log-likelihood up to any arrival, where it is checked.
TOLERANCE = 0.02
_DEGREES = 8, 12
_NEAREST, _NO_POINT = 10, 1e30


def _near_part(gaps: Any, theta: jax.Array) -> jax.Array:
    """The part of each arrival's log density that comes from its nearest forerunners."""
    rule = Rule.softcore(jnp.exp(theta[0]), theta[1])
    return -jnp.sum(rule.interaction(gaps) * (gaps < _NO_POINT), axis=1)


def _exact(layout: Arrivals, limits: Array, theta: jax.Array) -> jax.Array:
    """Each arrival's log density, but for its forerunners within its limit."""

    def far_part(row: tuple[jax.Array, ...]) -> jax.Array:
        point, number, limit = row
        gaps = jnp.hypot(*(layout.xy - point).T)
        return jnp.sum(rule.interaction(gaps) * ((jnp.arange(len(gaps)) < number) & (gaps > limit)))

    rule = Rule.softcore(jnp.exp(theta[0]), theta[1])
    far = jax.lax.map(far_part, (layout.xy, jnp.arange(len(limits)), limits), batch_size=64)
    return -far - rule.log_integrals(layout)[:-1]


def _forerunners(xy: Floats) -> tuple[Floats, Floats]:
    """Each point's distances from its few nearest forerunners, and a limit that just holds them."""
    gaps, limits = np.full((len(xy), _NEAREST), _NO_POINT), np.full(len(xy), np.inf)
    for number, point in enumerate(xy):
        distances = np.sort(np.hypot(*(xy[:number] - point).T))
        if number > _NEAREST:
            # Equal distances must fall on one side of the limit, whatever their rounding.
            limits[number] = distances[_NEAREST] * (1 - 1e-9) - 1e-300
        distances = distances[distances <= limits[number]]
        gaps[number, : len(distances)] = distances
    return gaps, limits


# A batch shares the logarithms of the distances, which are most of the work.
_BATCH = 9
_exact_batch = QuickJit(jax.vmap(_exact, (None, None, 0)))


def _with_jacobian(function: Any, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A function's value and its Jacobian, in one forward pass."""
    return jax.jacfwd(lambda theta: (function(theta),) * 2, has_aux=True)(theta)[::-1]


@QuickJit
def arrivals(layout: Arrivals, logs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each arrival's log density without noise, and its derivatives by the two logs."""
    return _with_jacobian(lambda logs: Rule.softcore(*jnp.exp(logs)).log_densities(layout), logs)


class Series(NamedTuple):
    """A Chebyshev series in `theta` for the costly part of each arrival's log density.

    Attributes:
        centre, half: The centre and the half-widths of the box that it covers.
        coefficients: Their axes are (degree, degree, arrival).
        gaps, limits: The results of `_forerunners`.
    """

    centre: Array
    half: Array
    coefficients: Array
    gaps: Array
    limits: Array

    def __call__(self, theta: jax.Array) -> jax.Array:
        scaled = jnp.clip((theta - self.centre) / self.half, -1, 1)
        terms = [jnp.ones(2), scaled]
        while len(terms) < len(self.coefficients):
            terms.append(2 * scaled * terms[-1] - terms[-2])
        first, second = jnp.stack(terms, axis=1)
        return jnp.outer(first, second).ravel() @ self.coefficients.reshape(len(terms) ** 2, -1)


def fit_series(layout: Arrivals, centre: Floats, half: Floats) -> tuple[Series, float] | None:
    """The series of the lowest degree that passes its check, and its error; None if none does."""
    gaps, limits = _forerunners(layout.xy)

    def exact(points: Floats) -> Floats:
        batches = np.resize(centre + half * points, (-(-len(points) // _BATCH), _BATCH, 2))
        rows = thread_map(lambda batch: _exact_batch.host(layout, limits, batch), batches, cores())
        return np.concatenate(rows)[: len(points)]

    # The error is greatest at the corners.
    corners = [(-1, -1), (-1, 1), (1, -1), (1, 1)]
    checks = np.vstack([corners, np.random.default_rng(0).uniform(-1, 1, (4, 2))])
    # A core's edge of less than a sixth of a cell makes the sums themselves rough, which the series
    # rightly smooths over. So it is not checked there.
    sharpest = np.exp(layout.log_areas.max() / 2 - centre[0]) / 3
    checks[:, 1] = np.clip(checks[:, 1], min((sharpest - centre[1]) / half[1], 0), 1)
    truths = exact(checks)
    for degree in _DEGREES:
        nodes = chebyshev.chebpts1(degree + 1)
        values = exact(np.stack(np.meshgrid(nodes, nodes, indexing="ij"), axis=-1).reshape(-1, 2))
        inverse = np.linalg.inv(chebyshev.chebvander(nodes, degree))
        table = values.reshape(degree + 1, degree + 1, -1)
        coefficients = np.einsum("ai,bj,ijk->abk", inverse, inverse, table, optimize=True)
        predicted = chebyshev.chebval2d(checks[:, 0], checks[:, 1], coefficients).T
        errors = np.abs(np.cumsum(predicted - truths, axis=1))
        if errors.max() < TOLERANCE:
            return Series(centre, half, coefficients, gaps, limits), float(errors.max())
    return None


def log_densities(layout: Arrivals, series: Series, theta: jax.Array) -> jax.Array:
    """The arrivals' log densities without noise, at the log of the radius and the softness."""
    return _near_part(series.gaps, theta) + _costly_part(layout, series, theta)


@jax.custom_jvp
def _costly_part(layout: Arrivals, series: Series, theta: jax.Array) -> jax.Array:
    return _guarded(layout, series, theta)[0]


def _guarded(layout: Arrivals, series: Series, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The costly part and its Jacobian: from the series inside its box, and in full outside."""

    # A loop of at most one turn, since under vmap a condition would always pay for both branches.
    # Theta is carried and changed, or the compiler would lift the work out of the loop.
    def in_full(state: PyTree) -> PyTree:
        exact = partial(_exact, layout, series.limits)
        return False, state[1] + 1, _with_jacobian(exact, state[1])

    outside = jnp.any(jnp.abs(theta - series.centre) > series.half)
    start = outside, theta, _with_jacobian(series, theta)
    return jax.lax.while_loop(lambda state: state[0], in_full, start)[2]


@_costly_part.defjvp
def _costly_part_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    values, jacobian = _guarded(*primals)
    return values, jacobian @ tangents[2]
