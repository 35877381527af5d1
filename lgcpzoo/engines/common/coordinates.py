"""A change of coordinates that decorrelates the parameters from the fields.

When a coefficient or a range moves, the field must move with it to go on fitting the
points. The coordinates build that response in, from the Hessian averaged over posterior
draws.

A sampler moves a *position*, which stands for the *state* (the parameters, then the fields' white
noise). But for its `Whitening` the map is linear: state = offset + A position. HMC with a unit mass
matrix on the position is then the same algorithm as HMC on the state with the mass matrix
inv(A A'). So A A' is what Stan calls the inverse metric. It estimates the posterior covariance, and
it changes how fast the chains mix but not the posterior. Only the blocks of A are stored, since a
dense mass matrix over a whole field would be too large.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Floats, evenly_spaced
from lgcpzoo.engines.common.target import Target, hessian_rows, hessian_times
from lgcpzoo.engines.common.whitening import (
    MeanCurvature,
    Whitening,
    blank_whitening,
    fit_whitening,
    spectrum,
)
from lgcpzoo.engines.runtime.threads import cores, thread_map
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.jax_types import PyTree, Scalar

# The Hessian is averaged over so many states as have this many nodes and cells for each parameter.
_WORK, _MIN_STATES = 2e6, 8
_ROUGH_STATES = 4
# The rounds in which the response is refined.
_ROUNDS = 3
_ROUNDING = 1e-6


class Coordinates(NamedTuple):
    """The map from a sampler's position (a, z) to the parameters and the white noise.

    parameters = centre + root a, and white = whitening(z + response' (root a)).

    Attributes:
        centre: The parameters at the origin, of shape (parameters,).
        root: A square root of the parameters' block of the inverse mass matrix.
        response: How far z moves with each parameter, of shape (parameters, noise).
        whitening: The map of the lowest frequencies. Without one it is the identity.
    """

    centre: Any
    root: Floats
    response: Floats
    whitening: Whitening | None = None

    def plain(self) -> PyTree:
        """The coordinates as arrays in plain tuples, which a file can hold."""
        return *self[:3], self.whitening and tuple(self.whitening)

    @classmethod
    def from_plain(cls, plain: PyTree) -> "Coordinates":
        """Rebuild the coordinates from the tuples that `plain` returned."""
        centre, root, response, whitening = plain
        return cls(centre, root, response, whitening and Whitening(*whitening))

    def split(self, position: jax.Array) -> tuple[jax.Array, jax.Array, Scalar]:
        """The parameters and the noise at a position, and the log Jacobian up to a constant."""
        size = len(self.centre)
        with jax.default_matmul_precision("highest"):
            shift = jnp.matmul(self.root, position[:size])
            free = position[size:] + shift @ self.response
            if self.whitening is None:
                return self.centre + shift, free, 0.0
            return self.centre + shift, *self.whitening.noise_traced(free, shift)

    def state(self, position: Floats) -> Floats:
        """The state at each row of positions."""
        size = len(self.centre)
        shift = position[..., :size] @ self.root.T
        free = position[..., size:] + shift @ self.response
        white = self.whitening.noise(free, shift) if self.whitening else free
        return np.concatenate([self.centre + shift, white], axis=-1)

    def position(self, state: Floats) -> Floats:
        """The position of each row of states."""
        size = len(self.centre)
        shift, white = state[..., :size] - self.centre, state[..., size:]
        free = self.whitening.free(white, shift) if self.whitening else white
        standard = np.linalg.solve(self.root, shift.T).T
        return np.concatenate([standard, free - shift @ self.response], axis=-1)


def blank_coordinates(problem: Problem, target: Target) -> Coordinates:
    """Coordinates with the shapes that `fit_coordinates` will give, for which to compile."""
    response = np.zeros((problem.size, target.white_size))
    whitening = blank_whitening(problem, target)
    return Coordinates(problem.start, np.eye(problem.size), response, whitening)


def fit_coordinates(
    problem: Problem, target: Target, states: Floats, *, rough: bool = False
) -> Coordinates:
    """Coordinates in which the parameters' variance, given the rest, is about one near `states`.

    This takes the place of Stan's estimate of the mass matrix, and uses Hessians where Stan uses
    the draws' covariance. `states` has a state in each row. A `rough` fit uses few of them.
    """
    size, sharp = problem.size, bool(problem.tuning.sharp)
    # A sharp likelihood's curvature differs too much from draw to draw for a few to do.
    wanted = _ROUGH_STATES if rough else max(_WORK // (problem.extent * size + 1), _MIN_STATES)
    wanted = len(states) if sharp else wanted
    few = states[evenly_spaced(len(states), int(min(wanted, len(states))))]

    def averaged(directions: Floats) -> Floats:
        products = partial(hessian_times, target, directions=directions)
        total = sum(thread_map(products, few, problem.threads(cores())))
        return np.nan_to_num(total / len(few), posinf=0, neginf=0)

    curvature, mixed = np.hsplit(averaged(np.eye(size, states.shape[1])), [size])
    centre, response, whitening = states[:, :size].mean(axis=0), np.zeros_like(mixed), None
    if target.white_size:
        lumped = MeanCurvature.near(problem, target, states)
        whitening = fit_whitening(problem, lumped)
    if mixed.size:
        # Errors then stay small in every direction, however correlated the parameters are.
        basis = inverse_root(curvature, problem.spread).T
        residual, tried, products = mixed, mixed[:0], mixed[:0]
        for _ in range(1 if sharp else _ROUNDS):
            # The lumped curvature proposes directions, and the true one chooses among them.
            new = lumped.solve(basis @ residual, whitening.precondition if whitening else np.copy)
            new /= np.linalg.norm(new, axis=1, keepdims=True) + 1e-300
            tried = np.vstack([tried, new])
            products = np.vstack([products, averaged(np.pad(new, [(0, 0), (size, 0)]))[:, size:]])
            values, vectors = np.linalg.eigh(tried @ products.T)
            upward = values > 1e-9 * np.abs(values).max()
            amounts = -mixed @ tried.T @ (vectors[:, upward] / values[upward]) @ vectors.T[upward]
            response, residual = amounts @ tried, mixed + amounts @ products
        curvature = curvature + response @ mixed.T
    if whitening:
        if sharp:
            state = np.concatenate([centre, few[-1, size:]])
            response = with_exact_shifts(problem, target, state, response)
        response = whitening.response(response, few[:, size:].mean(axis=0))
    return Coordinates(centre, inverse_root(curvature, problem.spread), response, whitening)


def inverse_root(curvature: Floats, spread: Floats) -> Floats:
    """A square root of a Hessian's inverse, with no direction much wider than the prior."""
    values, vectors = np.linalg.eigh(np.outer(spread, spread) * (curvature + curvature.T) / 2)
    return spread[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 0.5))


def with_exact_shifts(problem: Problem, target: Target, state: Floats, response: Floats) -> Floats:
    """The noise's response, made exact for parameters that act like a shift of a sharp field.

    A threshold that the field crosses is such a parameter. If the field rises with it, no crossing
    moves. A sharp likelihood's Hessians are too noisy to find that by averaging, and a rough
    response lets the threshold move half as far. Its row of the Hessian at `state` is a multiple
    of the likelihood's part of the row of the field's zero frequency.
    """
    size, response = problem.size, response.copy()
    variances = spectrum.host(target, state[:size])[1]
    mixed = hessian_rows(target, state, np.arange(size))[:, size:]
    for name in problem.tuning.sharp:
        zero = np.argmax(variances * problem.white_mask([name]))
        unit = (np.arange(target.white_size) == zero).astype(float)
        row = hessian_rows(target, state, np.array([size + zero]))[0, size:] - unit
        amounts = -mixed @ row / (row @ row + 1e-300)
        left = np.linalg.norm(mixed + np.outer(amounts, row), axis=1)
        follows = left < _ROUNDING * np.linalg.norm(mixed, axis=1)
        response[follows] = np.outer(amounts[follows], unit)
    return response
