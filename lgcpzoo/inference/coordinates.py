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
from lgcpzoo.inference.stiffness import LongWaves, Stiffness
from lgcpzoo.inference.target import Floats, Target, hessian_rows, hessian_times
from lgcpzoo.storage import storable


@storable
class Coordinates(NamedTuple):
    """parameters = centre + root a, and white = W z + response' (root a), for a position (a, z).

    W is the scaling of `waves`, or without them the identity.
    """

    centre: Any
    root: Any
    response: Any
    waves: LongWaves | None = None

    def split(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The parameters and the white noise at a position."""
        size = len(self.centre)
        shift, white = jnp.matmul(self.root, position[:size], precision="highest"), position[size:]
        white = self.waves.scale_traced(white) if self.waves else white
        return self.centre + shift, white + jnp.matmul(shift, self.response, precision="highest")

    def state(self, position: Floats) -> Floats:
        """The state at each row of positions."""
        size = len(self.centre)
        shift, white = position[..., :size] @ self.root.T, position[..., size:]
        white = self.waves.scale(white) if self.waves else white
        return np.concatenate([self.centre + shift, white + shift @ self.response], axis=-1)

    def position(self, state: Floats) -> Floats:
        """The position of one state."""
        size = len(self.centre)
        shift = state[:size] - self.centre
        white = state[size:] - shift @ self.response
        white = self.waves.inverse().scale(white) if self.waves else white
        return np.concatenate([np.linalg.solve(self.root, shift), white])


def fit_coordinates(
    problem: Problem, target: Target, states: Floats, earlier: Coordinates | None = None
) -> Coordinates:
    """Coordinates in which the parameters' variance, given the rest, is about one near `states`."""
    size, entries = problem.size, np.arange(problem.size)
    rows = sum(hessian_rows(target, state, entries) for state in states) / len(states)
    rows = np.nan_to_num(rows, posinf=0, neginf=0)
    curvature, mixed = rows[:, :size], rows[:, size:]
    response = np.zeros_like(mixed) if earlier is None else earlier.response.copy()
    # The curvature at borders between classes differs too much from draw to draw for a few to do.
    few = states if problem.dividers else states[:: -(-len(states) // 4)]

    def averaged(whites: Floats) -> Floats:
        directions = np.pad(whites, [(0, 0), (size, 0)])
        return np.mean([hessian_times(target, state, directions) for state in few], axis=0)[
            :, size:
        ]

    multiply, waves = averaged, None
    if problem.dividers:
        stiffness = Stiffness.near(target, states)
        multiply, waves = stiffness.times, stiffness.long_waves(problem.dividing)
    if mixed.size:
        shape = (mixed.shape[1],) * 2
        operator = LinearOperator(shape, lambda white: multiply(white[None])[0], dtype=float)
        guide = waves and LinearOperator(shape, lambda w: waves.scale(waves.scale(w)), dtype=float)
        # Errors then stay small in every direction, however correlated the parameters are.
        basis = inverse_root(curvature, problem.spread).T
        for number, (row, guess) in enumerate(zip(basis @ mixed, basis @ response, strict=True)):
            with np.errstate(all="ignore"):
                found = cg(operator, -row, guess, rtol=1e-3, maxiter=40, M=guide)[0]
            response[number] = found if np.isfinite(found).all() and found @ row < 0 else 0
        response = np.linalg.solve(basis, response)
        curvature = curvature + response @ (2 * mixed + np.nan_to_num(averaged(response))).T
    root = inverse_root(curvature, problem.spread)
    return Coordinates(states[:, :size].mean(axis=0), root, response, waves)


def inverse_root(curvature: Floats, spread: Floats) -> Floats:
    """A square root of the inverse, in which no direction is much wider than the prior."""
    values, vectors = np.linalg.eigh(np.outer(spread, spread) * (curvature + curvature.T) / 2)
    return spread[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 0.5))
