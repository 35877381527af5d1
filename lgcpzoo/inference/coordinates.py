"""A linear change of coordinates that decorrelates the parameters from the fields.

When a coefficient or a range moves, the field must move with it to go on fitting the
points. The coordinates build that response in, from the Hessian averaged over posterior
draws. Being linear and fixed, they act as a mass matrix and leave the posterior as it is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from lgcpzoo.inference.program import Problem
from lgcpzoo.inference.roles import find_roles
from lgcpzoo.inference.target import Floats, Target, climb, hessian_rows, probe


class Coordinates(NamedTuple):
    """parameters = centre + root a, and white = z + response' (root a), for a position (a, z)."""

    centre: Any
    root: Any
    response: Any

    def split(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The parameters and the white noise at a position."""
        size = len(self.centre)
        shift = jnp.matmul(self.root, position[:size], precision="highest")
        return self.centre + shift, position[size:] + shift @ self.response

    def state(self, position: Floats) -> Floats:
        """The state at each row of positions."""
        size = len(self.centre)
        shift = position[..., :size] @ self.root.T
        white = position[..., size:] + shift @ self.response
        return np.concatenate([self.centre + shift, white], axis=-1)

    def position(self, state: Floats) -> Floats:
        """The position of one state."""
        size = len(self.centre)
        shift = state[:size] - self.centre
        return np.concatenate(
            [np.linalg.solve(self.root, shift), state[size:] - shift @ self.response]
        )


def starting_state(problem: Problem, target: Target) -> Floats:
    """A state that fits the points roughly, with covariance parameters at their prior medians."""
    state = np.concatenate([problem.start, np.zeros(target.white_size)])
    free = np.flatnonzero(~find_roles(problem).covariance)
    state = climb(target, state, free, problem.spread[free], dense=True)
    white = np.arange(problem.size, len(state))
    return climb(target, state, white, np.ones(len(white)), dense=False)


def fit_coordinates(
    problem: Problem, target: Target, states: Floats, earlier: Coordinates | None = None
) -> Coordinates:
    """Coordinates in which the parameters' variance, given the rest, is about one near `states`."""
    size, entries = problem.size, np.arange(problem.size)
    rows = sum(hessian_rows(target, state, entries) for state in states) / len(states)
    rows = np.nan_to_num(rows, posinf=0, neginf=0)
    curvature, mixed = rows[:, :size], rows[:, size:]
    response = np.zeros_like(mixed) if earlier is None else earlier.response.copy()
    few = states[:: -(-len(states) // 4)]

    def multiply(white: Floats) -> Floats:
        direction = np.concatenate([np.zeros(size), white])
        return np.mean([probe.host(target, state, direction)[2][size:] for state in few], axis=0)

    if mixed.size:
        operator = LinearOperator((mixed.shape[1],) * 2, multiply, dtype=float)
        # Errors then stay small in every direction, however correlated the parameters are.
        basis = _inverse_root(curvature, problem.spread).T
        for number, (row, guess) in enumerate(zip(basis @ mixed, basis @ response, strict=True)):
            with np.errstate(all="ignore"):
                found = cg(operator, -row, guess, rtol=1e-3, maxiter=40)[0]
            response[number] = found if np.isfinite(found).all() and found @ row < 0 else 0
        response = np.linalg.solve(basis, response)
        bent = np.array([multiply(row) for row in response])
        curvature = curvature + response @ (2 * mixed + np.nan_to_num(bent)).T
    root = _inverse_root(curvature, problem.spread)
    return Coordinates(states[:, :size].mean(axis=0), root, response)


def _inverse_root(curvature: Floats, spread: Floats) -> Floats:
    """A square root of the inverse, in which no direction is much wider than the prior."""
    values, vectors = np.linalg.eigh(np.outer(spread, spread) * (curvature + curvature.T) / 2)
    return spread[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 0.5))
