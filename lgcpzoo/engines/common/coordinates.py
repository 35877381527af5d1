"""A linear change of coordinates that decorrelates the parameters from the fields.

When a coefficient or a range moves, the field must move with it to go on fitting the
points. The coordinates build that response in, from the Hessian averaged over posterior
draws.

A sampler moves a *position*, which stands for the *state* (the parameters, then the fields' white
noise) through a fixed linear map: state = offset + A position. HMC with a unit mass matrix on the
position is the same algorithm as HMC on the state with the mass matrix inv(A A'). So A A' is what
Stan calls the inverse metric. It estimates the posterior covariance, and it changes how fast the
chains mix but not the posterior. Only the blocks of A are stored, since a dense mass matrix over a
whole field would be too large.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.common.curvature import MeanCurvature, Preconditioner
from lgcpzoo.engines.common.target import Target, hessian_rows, hessian_times
from lgcpzoo.jax_types import PyTree
from lgcpzoo.tracing.problem import Problem


class Coordinates(NamedTuple):
    """The linear map from a sampler's position (a, z) to the parameters and the white noise.

    parameters = centre + root a, and white = W z + response' (root a). The map's matrix,
    A = [[root, 0], [response' root, W]], is a square root of the inverse mass matrix.

    Attributes:
        centre: The parameters at the origin, of shape (parameters,).
        root: A square root of the parameters' block of the inverse mass matrix.
        response: How far the white noise moves with each parameter, of shape (parameters, noise).
        preconditioner: The scaling W. Without one, W is the identity.
    """

    centre: Any
    root: Floats
    response: Floats
    preconditioner: Preconditioner | None = None

    def plain(self) -> PyTree:
        """The coordinates as arrays in plain tuples, which a file can hold."""
        return *self[:3], self.preconditioner and tuple(self.preconditioner)

    @classmethod
    def from_plain(cls, plain: PyTree) -> "Coordinates":
        """Rebuild the coordinates from the tuples that `plain` returned."""
        centre, root, response, scaling = plain
        return cls(centre, root, response, scaling and Preconditioner(*scaling))

    def split(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The parameters and the white noise at a position."""
        size = len(self.centre)
        shift, white = jnp.matmul(self.root, position[:size], precision="highest"), position[size:]
        white = self.preconditioner.scale_traced(white) if self.preconditioner else white
        return self.centre + shift, white + jnp.matmul(shift, self.response, precision="highest")

    def state(self, position: Floats) -> Floats:
        """The state at each row of positions."""
        size = len(self.centre)
        shift, white = position[..., :size] @ self.root.T, position[..., size:]
        white = self.preconditioner.scale(white) if self.preconditioner else white
        return np.concatenate([self.centre + shift, white + shift @ self.response], axis=-1)

    def position(self, state: Floats) -> Floats:
        """The position of one state."""
        size = len(self.centre)
        shift = state[:size] - self.centre
        white = state[size:] - shift @ self.response
        white = self.preconditioner.inverse().scale(white) if self.preconditioner else white
        return np.concatenate([np.linalg.solve(self.root, shift), white])


def fit_coordinates(
    problem: Problem, target: Target, states: Floats, earlier: Coordinates | None = None
) -> Coordinates:
    """Coordinates in which the parameters' variance, given the rest, is about one near `states`.

    This takes the place of Stan's estimate of the mass matrix, and uses Hessians where Stan uses
    the draws' covariance. `states` has a state in each row. The response of any `earlier`
    coordinates is the first guess for conjugate gradients.
    """
    size, entries = problem.size, np.arange(problem.size)
    rows = sum(hessian_rows(target, state, entries) for state in states) / len(states)
    rows = np.nan_to_num(rows, posinf=0, neginf=0)
    curvature, mixed = rows[:, :size], rows[:, size:]
    response = np.zeros_like(mixed) if earlier is None else earlier.response.copy()
    # A sharp likelihood's curvature differs too much from draw to draw for a few to do.
    subset = states if problem.tuning.sharp else states[:: -(-len(states) // 4)]

    def averaged(whites: Floats) -> Floats:
        directions = np.pad(whites, [(0, 0), (size, 0)])
        products = [hessian_times(target, state, directions) for state in subset]
        return np.mean(products, axis=0)[:, size:]

    multiply, preconditioner = averaged, None
    if sharp := problem.tuning.sharp:
        mean_curvature = MeanCurvature.near(target, states)
        multiply = mean_curvature.times
        preconditioner = mean_curvature.preconditioner(problem.white_mask(sharp))
    if mixed.size:
        shape = (mixed.shape[1],) * 2
        operator = LinearOperator(shape, lambda white: multiply(white[None])[0], dtype=float)
        rough_inverse = preconditioner and LinearOperator(
            shape, lambda white: preconditioner.scale(preconditioner.scale(white)), dtype=float
        )
        # Errors then stay small in every direction, however correlated the parameters are.
        basis = inverse_root(curvature, problem.spread).T
        for number, (row, guess) in enumerate(zip(basis @ mixed, basis @ response, strict=True)):
            with np.errstate(all="ignore"):
                solution = cg(operator, -row, guess, rtol=1e-3, maxiter=40, M=rough_inverse)[0]
            response[number] = solution if np.isfinite(solution).all() and solution @ row < 0 else 0
        response = np.linalg.solve(basis, response)
        curvature = curvature + response @ (2 * mixed + np.nan_to_num(averaged(response))).T
    root = inverse_root(curvature, problem.spread)
    return Coordinates(states[:, :size].mean(axis=0), root, response, preconditioner)


def inverse_root(curvature: Floats, spread: Floats) -> Floats:
    """A square root of a Hessian's inverse, with no direction much wider than the prior."""
    values, vectors = np.linalg.eigh(np.outer(spread, spread) * (curvature + curvature.T) / 2)
    return spread[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 0.5))
