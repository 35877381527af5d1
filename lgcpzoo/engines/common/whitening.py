"""A change of variables that makes the posterior of the fields' lowest frequencies round.

With a standard normal prior and a Gaussian likelihood, the noise has the precision I + U D U'.
The columns of U are patterns over the window, and D says how well the data determine each. A
pattern's D grows with the field's prior variance, and so with sigma. Scaling each by
1 / sqrt(1 + D) at the present parameters centres the patterns that the data fix, and leaves the
others, such as those in the padding, non-centred. The parameters can then move without the fields.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from lgcpzoo.arrays import Floats, Indices
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.engines.common.target import Target, centring_of
from lgcpzoo.engines.runtime.compiling import QuickJit, RareJit
from lgcpzoo.engines.runtime.threads import cores, thread_map
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.linalg.sparsity import take

_BATCH = 8
_MAX_ITERATIONS, _TOLERANCE = 30, 0.02
# U has so many entries for each node and cell, which adds about a quarter to a gradient's time.
_ENTRIES = 12
_MAX_FREQUENCIES = 800
# Centring treats all of a domain alike. It does as well, for less, if the window has this share.
_MIN_SHARE = 0.35
# With more points than this to each frequency, the data fix too many others besides.
_MAX_POINTS = 20
# The places of a sharp likelihood's curvature wander, so its field's low frequencies are freer
# than the curvature at any one time suggests. Only this share of it is used.
_SHARP_SHARE = 0.4
_AT_ONCE = 32


@QuickJit
def _curvatures(target: Target, state: jax.Array) -> list[jax.Array]:
    """Minus the log-likelihood's second derivatives, as (component, component, place) by field."""
    program, size = target.program, len(state) - target.white_size
    values = target.colour(state[:size], state[size:])[0]

    def energy(value: jax.Array, number: int) -> jax.Array:
        at_nodes = program.project([*values[:number], value.ravel(), *values[number + 1 :]])
        return -program.log_likelihood(program.run(state[:size], at_nodes), steady=True)

    curvatures = []
    for number, field in enumerate(program.fields):
        value = values[number].reshape(field.components, -1)
        product = jax.linearize(jax.grad(partial(energy, number=number)), value)[1]
        curvatures.append(jax.vmap(product)(jnp.eye(len(value))[..., None] + 0 * value))
    return curvatures


@QuickJit
def _products(
    target: Target, parameters: jax.Array, curvatures: list[jax.Array], whites: jax.Array
) -> jax.Array:
    def energy(white: jax.Array) -> jax.Array:
        values, density = target.colour(parameters, white)
        for curvature, value in zip(curvatures, values, strict=True):
            value = value.reshape(len(curvature), -1)
            density -= jnp.sum(curvature * value * value[:, None]) / 2
        return -density

    return jax.vmap(jax.grad(energy))(whites)


def prepare_curvature(target: Target, state: Floats) -> None:
    """Begin to compile a `MeanCurvature`, for states like this one."""
    if target.white_size:
        _curvatures.prepare(target, state)
        shapes = ((field.components, field.value_size) for field in target.program.fields)
        curvatures = [np.empty((count, count, size // count)) for count, size in shapes]
        whites = np.empty((_BATCH, target.white_size))
        _products.prepare(target, state[: -target.white_size], curvatures, whites)


def _positive_part(curvature: Floats) -> Floats:
    """The nearest curvature that is nowhere negative."""
    by_place = np.nan_to_num(curvature, posinf=0, neginf=0).T
    values, vectors = np.linalg.eigh((by_place + by_place.mT) / 2)
    return np.ascontiguousarray((vectors * np.maximum(values, 0)[:, None] @ vectors.mT).T)


class MeanCurvature(NamedTuple):
    """The fields' prior at some parameters, and a curvature at each of their places.

    The points' curvature is lumped onto the fields' own values, so a product with it needs no pass
    over the nodes. It is averaged over draws, since a sharp likelihood's moves from draw to draw.
    """

    target: Target
    parameters: Any
    curvatures: list[Floats]

    @classmethod
    def near(cls, problem: Problem, target: Target, states: Floats) -> "MeanCurvature":
        """The mean parameters and the mean curvatures of some states, one in each row."""
        results = thread_map(partial(_curvatures.host, target), states, problem.threads(cores()))
        curvatures = jax.tree.map(lambda *rows: np.mean(rows, axis=0), *results)
        parameters = states[:, : problem.size].mean(axis=0)
        return cls(target, parameters, list(map(_positive_part, curvatures)))

    def times(self, whites: Floats) -> Floats:
        """The Hessian by the white noise, times each row."""
        batches = np.resize(whites, (-(-len(whites) // _BATCH), _BATCH, whites.shape[1]))
        multiply = partial(_products.host, self.target, self.parameters, self.curvatures)
        return np.concatenate(list(map(multiply, batches)))[: len(whites)]

    def solve(self, rights: Floats, precondition: Callable[[Floats], Floats]) -> Floats:
        """A rough solution for each row, by preconditioned conjugate gradients."""
        solutions, directions = np.zeros((2, *rights.shape))
        residuals, sizes = rights.copy(), [np.ones((len(rights), 1))]
        for _ in range(_MAX_ITERATIONS):
            preconditioned = precondition(residuals)
            sizes.append(np.sum(residuals * preconditioned, axis=1, keepdims=True) + 1e-300)
            if (sizes[-1] <= _TOLERANCE**2 * sizes[1] + 1e-300).all():
                break
            directions = preconditioned + sizes[-1] / sizes[-2] * directions
            products = self.times(directions)
            lengths = sizes[-1] / (np.sum(directions * products, axis=1, keepdims=True) + 1e-300)
            solutions += lengths * directions
            residuals -= lengths * products
        return np.nan_to_num(solutions, posinf=0, neginf=0)


def _affordable(problem: Problem) -> int:
    return min(math.isqrt(_ENTRIES * problem.extent), _MAX_FREQUENCIES)


def _is_mostly_padding(obs: Observation) -> bool:
    if (domain := layout_of(obs).domain) is None:
        return False
    x0, y0, x1, y1 = domain.window.bounds
    padded = (x1 - x0 + 2 * domain.pad) * (y1 - y0 + 2 * domain.pad)
    return domain.window.area < _MIN_SHARE * padded


def whitened_target(problem: Problem) -> Target:
    """The posterior, with no centring of those fields for which a `Whitening` does better."""
    target, most = Target.of(problem), _MAX_POINTS * _affordable(problem)
    served = [
        field.has_spectrum
        and obs.counts.sum() <= most
        and bool(problem.tuning.sharp or _is_mostly_padding(obs))
        for field, obs in zip(target.program.fields, problem.fields.values(), strict=True)
    ]
    return target._replace(centring=np.where(served, 0.0, target.centring))


def whitens_for_padding(problem: Problem, whitened: Target) -> bool:
    """Whether `whitened_target` gives up a centring that would serve too, if more slowly."""
    differs = whitened.centring != centring_of(problem)
    return bool(differs.any()) and not problem.tuning.sharp


class Whitening(NamedTuple):
    """The map of some entries z of a position to the noise U (z / sqrt(1 + D)).

    Attributes:
        patterns: The orthogonal matrix U.
        log_information: log D, at the centre of the parameters.
        slopes: The derivatives of log D, of shape (parameters, patterns).
    """

    entries: Indices
    patterns: np.ndarray
    log_information: Floats
    slopes: Floats

    def log_scales(self, shift: Any) -> Any:
        """The log of each pattern's factor, for a shift of the parameters from their centre."""
        xp = shift.__array_namespace__()
        logs = self.log_information + shift @ self.slopes
        return -(xp.maximum(logs, 0) + xp.log(1 + xp.exp(-xp.abs(logs)))) / 2

    def noise_traced(self, free: jax.Array, shift: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The white noise for one vector, in JAX, and the log of the map's Jacobian."""
        logs = self.log_scales(shift)
        low = self.patterns @ (jnp.exp(logs) * take(free, self.entries))
        white = free.at[self.entries].set(low, unique_indices=True, mode="promise_in_bounds")
        return white, logs.sum()

    def noise(self, free: Floats, shift: Floats) -> Floats:
        """The white noise for each row, in NumPy."""
        white, scales = free.astype(float), np.exp(self.log_scales(shift))
        white[..., self.entries] = (scales * free[..., self.entries]) @ self.patterns.T
        return white

    def free(self, white: Floats, shift: Floats) -> Floats:
        """The inverse of `noise`."""
        free, scales = white.astype(float), np.exp(self.log_scales(shift))
        free[..., self.entries] = white[..., self.entries] @ self.patterns / scales
        return free

    def precondition(self, whites: Floats) -> Floats:
        """Each row times the inverse of the noise's precision, as far as this map knows it."""
        preconditioned, low = whites.copy(), whites[:, self.entries] @ self.patterns
        preconditioned[:, self.entries] = low / (1 + np.exp(self.log_information)) @ self.patterns.T
        return preconditioned

    def response(self, of_noise: Floats, mean: Floats) -> Floats:
        """The response of the free entries that gives a response of the noise, around its mean."""
        centre = np.zeros(len(self.slopes))
        response, low = self.free(of_noise, centre), self.free(mean, centre)[self.entries]
        response[:, self.entries] += low * self.slopes / (1 + np.exp(-self.log_information)) / 2
        return response


@RareJit
def spectrum(target: Target, parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The derivatives of the noise's prior variances by the parameters, and those variances."""

    def variances(parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
        fields = zip(target.program.fields_at(parameters), target.centring, strict=True)
        parts = [field.white_variances(at) * (centring == 0) for (field, at), centring in fields]
        return (jnp.concatenate(parts),) * 2

    return jax.jacfwd(variances, has_aux=True)(parameters)


def _pattern_count(problem: Problem, target: Target) -> int:
    pairs = zip(target.program.fields, target.centring, strict=True)
    served = sum(field.white_size for field, c in pairs if field.has_spectrum and c == 0)
    return min(_affordable(problem), served)


def blank_whitening(problem: Problem, target: Target) -> Whitening | None:
    """A whitening with the shapes that `fit_whitening` will give."""
    if not (count := _pattern_count(problem, target)):
        return None
    entries, slopes = np.arange(count, dtype=np.int32), np.zeros((problem.size, count))
    return Whitening(entries, np.eye(count), np.zeros(count), slopes)


def fit_whitening(problem: Problem, lumped: MeanCurvature) -> Whitening | None:
    """The whitening of the fields that have a spectrum and no centring; None without any."""
    target, white_size = lumped.target, lumped.target.white_size
    if not (count := _pattern_count(problem, target)):
        return None
    derivatives, variances = spectrum.host(target, lumped.parameters)
    entries = np.sort(np.argsort(-variances, kind="stable")[:count]).astype(np.int32)
    shares = (_SHARP_SHARE if name in problem.tuning.sharp else 1 for name in problem.fields)
    lumped = lumped._replace(curvatures=list(map(np.multiply, shares, lumped.curvatures)))

    def rows(some: Indices) -> Floats:
        units = np.zeros((len(some), white_size))
        units[np.arange(len(some)), some] = 1
        return lumped.times(units)[:, entries]

    batches = np.split(entries, np.arange(_AT_ONCE, count, _AT_ONCE))
    hessian = np.concatenate(thread_map(rows, batches, problem.threads(cores())))
    information = np.nan_to_num(hessian - np.eye(count), posinf=0, neginf=0)
    values, patterns = linalg.eigh(information, driver="evd")
    slopes = np.nan_to_num(derivatives[entries].T / (variances[entries] + 1e-300)) @ patterns**2
    logs = np.log(np.maximum(values, 1e-9))
    return Whitening(entries, np.ascontiguousarray(patterns), logs, slopes)
