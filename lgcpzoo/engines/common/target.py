"""The joint posterior of parameters and fields, as a density on one vector.

A state is the unconstrained parameters followed by each field's partly centred white noise.
"""

import dataclasses
import functools
import operator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.special import ndtri

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.runtime.threads import cores, thread_map
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Program
from lgcpzoo.engines.tracing.roles import find_roles
from lgcpzoo.errors import FitError

# Fields are centred as if so many points were spread evenly, within these shares of all points.
# More would slow the field in the padding and wherever points are few, and the range with it.
_EVEN_POINTS, _SHARES = 60, (0.025, 0.05)


def require_proper(problem: Problem) -> None:
    """Refuse a block that has no Gaussian law at the priors' centres, or within an sd of them."""
    fields = problem.program.fields
    if not any(len(field.precision_entries()[0]) for field in fields):
        return
    scores = np.random.default_rng(0).uniform(0.5, 1, problem.size) * [[0], [1], [-1]]
    values = [np.zeros((len(scores), field.value_size)) for field in fields]
    # A vague prior reaches weights so unlike that any matrix would seem singular.
    steps = scores * np.minimum(problem.spread, 2)
    given = problem.run(problem.start + steps, values).hyperparameters
    for row in range(len(scores)):
        for name, field, own in zip(problem.fields, fields, given, strict=True):
            field.require_proper(name, jax.tree.map(operator.itemgetter(row), own))


def centring_of(problem: Problem, centring: float | None = None) -> Floats:
    """The precision per unit of area at which each field is partly centred.

    `centring`, if given, is the share of the points that are taken as spread evenly.
    """

    def even_points(count: float) -> float:
        least, most = count * np.array(_SHARES)
        return np.clip(_EVEN_POINTS, least, most) if centring is None else centring * count

    tuning = problem.tuning
    precisions = [
        (tuning.pseudo_count if name in tuning.sharp else even_points(obs.counts.sum()))
        / layout_of(obs).areas.sum()
        for name, obs in problem.fields.items()
    ]
    return np.array(precisions)


class Target(NamedTuple):
    """The density that a sampler or an optimiser works on.

    Attributes:
        centring: For each field, the precision per unit of area at which it is partly centred.
        prior_weight: The factor on the parameters' log prior: 1, or 0 for maximum likelihood.
    """

    program: Program
    centring: Floats
    prior_weight: np.float64

    @classmethod
    def of(cls, problem: Problem, prior_weight: float = 1.0, centring: float | None = None) -> Self:
        """The posterior of a problem."""
        require_proper(problem)
        fields = jax.device_put([field.for_sampling() for field in problem.program.fields])
        program = dataclasses.replace(problem.program, fields=fields)
        return cls(program, centring_of(problem, centring), np.float64(prior_weight))

    @property
    def white_size(self) -> int:
        """The length of all fields' noise."""
        return sum(field.white_size for field in self.program.fields)

    def colour(self, parameters: jax.Array, white: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        """Each field's values, and the log prior density of the noise."""
        values, density, first = [], jnp.zeros(()), 0
        for number, (field, hyperparameters) in enumerate(self.program.fields_at(parameters)):
            noise = white[first : first + field.white_size]
            value, noise_density = field.colour(hyperparameters, noise, self.centring[number])
            values.append(value)
            density, first = density + noise_density, first + field.white_size
        return values, density

    def log_density(
        self, parameters: jax.Array, white: jax.Array, *, steady: bool = False
    ) -> jax.Array:
        """The log posterior density, up to a constant. For `steady`, see `Program`."""
        values, density = self.colour(parameters, white)
        outcome = self.program.run(parameters, self.program.project(values))
        log_prior = density + self.prior_weight * outcome.log_prior
        return log_prior + self.program.log_likelihood(outcome, steady=steady)

    def energy(self, state: jax.Array, *, steady: bool = False) -> jax.Array:
        """Minus the log density at a state."""
        size = len(state) - self.white_size
        return -self.log_density(state[:size], state[size:], steady=steady)


def _probe(
    target: Target, state: jax.Array, direction: jax.Array, *, steady: bool = False
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Minus the log density, its gradient, and its Hessian times a direction."""
    energy_and_gradient = jax.value_and_grad(functools.partial(target.energy, steady=steady))
    (energy, gradient), (_, product) = jax.jvp(energy_and_gradient, (state,), (direction,))
    return energy, gradient, product


probe, _steady_probe = QuickJit(_probe), QuickJit(functools.partial(_probe, steady=True))


def _hessian_probe(target: Target) -> QuickJit:
    return _steady_probe if target.program.sums_out else probe


def prepare_probes(target: Target, state: Floats) -> None:
    """Begin to compile `probe` and `hessian_times`, for states like this one."""
    probe.prepare(target, state, state)
    _hessian_probe(target).prepare(target, state, state)


def hessian_times(target: Target, state: Floats, directions: Floats) -> Floats:
    """The Hessian of minus the log density, steadied as `Program` describes, times each row."""
    products = [_hessian_probe(target).host(target, state, row)[2] for row in directions]
    return np.array(products).reshape(directions.shape)


def hessian_rows(target: Target, state: Floats, entries: Ints) -> Floats:
    """The rows `entries` of the Hessian of minus the log density, as in `hessian_times`."""
    rows = np.zeros((len(entries), len(state)))
    rows[np.arange(len(entries)), entries] = 1
    return hessian_times(target, state, rows)


def climb(target: Target, state: Floats, entries: Ints, scales: Floats, *, dense: bool) -> Floats:
    """Maximise the log density over some entries: by Newton if `dense`, else roughly by L-BFGS."""

    def moved(step: Floats) -> Floats:
        result = state.copy()
        result[entries] += scales * step
        return result

    def objective(step: Floats) -> tuple[float, Floats]:
        energy, gradient, _ = probe.host(target, moved(step), np.zeros_like(state))
        if not (np.isfinite(energy) and np.abs(gradient).max() < 1e100):
            return 1e150, np.zeros_like(step)
        return float(energy), scales * gradient[entries]

    def curvature(step: Floats) -> Floats:
        rows = hessian_rows(target, moved(step), entries)[:, entries]
        return np.outer(scales, scales) * np.clip(np.nan_to_num(rows), -1e100, 1e100)

    origin = np.zeros(len(entries))
    if objective(origin)[0] == 1e150:
        raise FitError(
            "The log posterior or its gradient is not finite with every parameter at its prior "
            "median. Look for a log or a square root of a value that is not positive, and for a "
            "prior that makes the log intensity huge."
        )
    if not len(entries):
        return state
    minimise = functools.partial(optimize.minimize, objective, origin, jac=True)
    if dense:
        options = {"gtol": 1e-7, "maxiter": 200}
        return moved(minimise(method="trust-exact", hess=curvature, options=options).x)
    return moved(minimise(method="L-BFGS-B", options={"maxiter": 40}).x)


# A start whose log density is within this of the best one's gets chains too.
_MAX_DEFICIT = 5.0


def starting_states(problem: Problem, target: Target, count: int) -> Floats:
    """A state for each chain that fits the points roughly, with the covariances at their priors.

    Where a model is known to have several modes, the chains are spread over the likely ones, so
    that their disagreement shows.
    """
    multimodal, tuning = problem.hinted(lambda hint: hint.multimodal), problem.tuning
    fixed = problem.hinted(lambda hint: hint.start is not None)
    fixed |= multimodal | find_roles(problem).covariance
    origin = np.concatenate([problem.start, np.zeros(target.white_size)])
    white = np.arange(problem.size, len(origin))

    def without_fields(state: Floats) -> Floats:
        # Newton's method crawls where the curvature is only a stand-in.
        dense = not problem.program.sums_out
        return climb(target, state, np.flatnonzero(~fixed), problem.spread[~fixed], dense=dense)

    def with_fields(state: Floats) -> Floats:
        # Sharp fields get the first chance to explain the data, or the others would take it all.
        for entries in (white[problem.white_mask(tuning.sharp)], white):
            state = climb(target, state, entries, np.ones(len(entries)), dense=False)
        return state

    if multimodal.any():
        shift = np.pad(problem.spread * multimodal, (0, len(white)))
        # The first stays near the centre, for the coordinates are fitted there.
        scores = sorted(ndtri((np.arange(count) + 0.5) / count), key=abs)
        return np.array([with_fields(without_fields(origin + score * shift)) for score in scores])
    rough = [without_fields(origin)]
    if not tuning.restarts:
        return np.tile(with_fields(rough[0]), (count, 1))
    spread = np.pad(problem.spread * ~fixed, (0, len(white)))

    def restarted(noise: Floats) -> Floats:
        try:
            return without_fields(origin + 0.5 * spread * noise)
        except FitError:
            return rough[0]

    noises = np.random.default_rng(0).normal(size=(tuning.restarts, len(origin)))
    threads = problem.threads(cores())
    for candidate in thread_map(restarted, noises, threads):
        if all((np.abs(candidate - other) > 0.05 * spread).any() for other in rough):
            rough.append(candidate)
    states = np.array(thread_map(with_fields, rough, threads))
    energies = np.array([probe.host(target, state, state)[0] for state in states])
    order = np.argsort(energies)
    return states[np.resize(order[energies[order] < energies.min() + _MAX_DEFICIT], count)]
