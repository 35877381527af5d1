"""Solves, traces and square roots from products with M, the energy's Hessian in the fields' noise.

A state is the parameters followed by that noise, as in `Target`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from numpy.polynomial import chebyshev
from scipy.linalg import eigvalsh_tridiagonal

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.common.target import Target
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.jax_types import Array, Scalar

_MAX_STEPS = 1000
_LANCZOS_STEPS = 60
# The relative error of the polynomial that stands for M^(-1/2).
_ROOT_ERROR = 0.01

_Arrays = tuple[jax.Array, ...]


def _product(target: Target, state: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """The function that multiplies a vector by M at a state."""
    size = len(state) - target.white_size
    slope = jax.grad(lambda white: -target.log_density(state[:size], white))
    return jax.linearize(slope, state[size:])[1]


@QuickJit
def slope(target: Target, state: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The energy and its gradient."""
    return jax.value_and_grad(target.energy)(state)


@QuickJit
def solve(
    target: Target, state: jax.Array, right: jax.Array, guess: jax.Array, tolerance: Scalar
) -> tuple[jax.Array, jax.Array]:
    """Solve M x = right by conjugate gradients. Returns x, and its residual's relative size."""
    times = _product(target, state)
    solution = cg(times, right, guess, tol=tolerance, maxiter=_MAX_STEPS)[0]
    return solution, jnp.linalg.norm(times(solution) - right) / (jnp.linalg.norm(right) + 1e-300)


@QuickJit
def trace_slope(target: Target, state: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """The gradient of left' M right / 2.

    For random signs and their solution, its mean is the gradient of log det M / 2.
    """
    return jax.grad(lambda point: jnp.vdot(left, _product(target, point)(right)) / 2)(state)


@QuickJit
def curvature_slope(target: Target, state: jax.Array, direction: jax.Array) -> jax.Array:
    """The gradient of half the energy's second derivative along a direction in the whole state."""

    def along(point: jax.Array) -> jax.Array:
        return jax.jvp(target.energy, (point,), (direction,))[1]

    return jax.grad(lambda point: jax.jvp(along, (point,), (direction,))[1] / 2)(state)


@QuickJit
def _lanczos(target: Target, state: jax.Array, start: jax.Array) -> _Arrays:
    """The diagonal and the off-diagonal of Lanczos's tridiagonal approximation to M."""
    times = _product(target, state)

    def step(carry: _Arrays, _: None) -> tuple[_Arrays, _Arrays]:
        vector, behind = carry
        image = times(vector) - behind
        diagonal = jnp.vdot(image, vector)
        image -= diagonal * vector
        length = jnp.linalg.norm(image)
        return (image / jnp.maximum(length, 1e-300), length * vector), (diagonal, length)

    first: _Arrays = start / jnp.linalg.norm(start), jnp.zeros_like(start)
    return jax.lax.scan(step, first, length=_LANCZOS_STEPS)[1]


@QuickJit
def _polynomial(
    target: Target, state: jax.Array, vector: jax.Array, ends: Array, weights: Array, degree: int
) -> jax.Array:
    """A Chebyshev series in M, on the interval between `ends`, times a vector."""
    times = _product(target, state)

    def mapped(vector: jax.Array) -> jax.Array:
        return (2 * times(vector) - ends.sum() * vector) / (ends[1] - ends[0])

    def step(k: jax.Array, carry: _Arrays) -> _Arrays:
        before, last, total = carry
        new = jnp.where(k > 1, 2, 1) * mapped(last) - before
        return last, new, total + weights[k] * new

    return jax.lax.fori_loop(1, degree + 1, step, (0 * vector, vector, weights[0] * vector))[2]


def inverse_root(target: Target, state: Floats, start: Floats) -> Callable[[Floats], Floats]:
    """The product with M^(-1/2), as a Chebyshev series over the eigenvalues that Lanczos finds."""
    diagonal, lengths = _lanczos.host(target, state, start)
    count = np.append(np.flatnonzero(lengths < 1e-8), _LANCZOS_STEPS - 1)[0] + 1
    values = eigvalsh_tridiagonal(diagonal[:count], lengths[: count - 1])
    # Lanczos finds the ends from within, and the lower one slowly.
    ends = np.array([0.6 * values[0], 1.03 * values[-1]])
    degree = np.sqrt(ends[1] / ends[0]) / 2 * -np.log(_ROOT_ERROR) + 1 if ends[0] > 0 else np.inf
    if not degree < _MAX_STEPS:
        raise np.linalg.LinAlgError("the curvature is singular, or not positive definite")
    series = chebyshev.Chebyshev.interpolate(lambda x: x**-0.5, int(degree), ends)
    weights = np.pad(series.coef, (0, _MAX_STEPS - int(degree)))
    return lambda vector: _polynomial.host(target, state, vector, ends, weights, int(degree))
