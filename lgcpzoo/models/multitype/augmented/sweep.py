"""The compiled updates, on arrays of a fixed capacity.

Their target is equation 10 of Alie, Stephens and Schmidt, for several types, times the priors.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree

from lgcpzoo.engines.mcmc.transitions import jittered_hmc
from lgcpzoo.jax_types import Array, PyTree, Scalar
from lgcpzoo.models.multitype.augmented.factor import Factor, correlations, skipping_row

# All points bear on the loadings and the coefficients, which therefore move this much slower.
_SLOWER = 0.3
_DURATION = 1.5


def log_shares(values: Array) -> jax.Array:
    """From each type's field (rows), the log probability of each type and, last, of thinning."""
    padded = jnp.concatenate([values, jnp.zeros_like(values[:1])])
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, padded))
    return padded - top - jnp.log(sum(jnp.exp(padded - top)))


class Priors(NamedTuple):
    """The priors of the coefficients, the ranges and the loadings.

    Attributes:
        centres, roots: Type j's coefficients are `centres[j] + roots[j] @ standard[j]`, for
            standard normals. Their shapes are (types, terms) and (types, terms, terms).
        range: The prior of each latent field's range; None if the ranges are fixed.
        scale: The sd of each loading.
    """

    centres: Array
    roots: Array
    range: dist.Distribution | None
    scale: Scalar


class Parameters(NamedTuple):
    """The unknowns besides the points.

    Attributes:
        bound: The intensity of the Poisson process that is thinned.
        standard: The coefficients as standard normals, (types, terms); see `Priors`.
        loadings: The matrix A, (types, latent fields).
        ranges: The range of each latent field.
    """

    bound: Any
    standard: Array
    loadings: Array
    ranges: Any

    def fields(self, priors: Priors, design: Array, latent: Array) -> Array:
        """The types' fields, (types, points). `design` and `latent` have a row for each point."""
        beta = priors.centres + (priors.roots @ self.standard[..., None])[..., 0]
        return beta @ design.T + self.loadings @ latent.T


class Points(NamedTuple):
    """All points, a row for each: the observed first, and then the thinned.

    Attributes:
        xy: The locations, (points, 2).
        design: The design matrix, (points, terms).
        labels: The number of each point's type. That of a thinned point is the number of types.
        latent: The latent fields' values, (points, latent fields).
    """

    xy: Any
    design: Array
    labels: Array
    latent: Array


# The points, the factor of each latent field, and the number of rows in use.
_Configuration = tuple[Points, list[Factor], Any]


def _factors(points: Points, count: Scalar, ranges: Array, nu: float) -> list[Factor]:
    # A list, and no batch: batched LAPACK calls can deadlock when chains run in threads.
    return [
        Factor.of_values(points.xy, count, range_, nu, values)
        for range_, values in zip(ranges, points.latent.T, strict=True)
    ]


def _latent(factors: list[Factor]) -> jax.Array:
    return jnp.stack([factor.values for factor in factors], axis=1)


def _with_whites(factors: list[Factor], whites: Iterable[jax.Array]) -> list[Factor]:
    return [factor._replace(white=white) for factor, white in zip(factors, whites, strict=True)]


def _either(accepted: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.lax.cond(accepted, lambda: new, lambda: old)


def birth_death_move(
    key: jax.Array,
    priors: Priors,
    parameters: Parameters,
    points: Points,
    count: int,
    observed: int,
    expected: float,
    proposed: Points,
    nu: float,
) -> tuple[Points, jax.Array]:
    """Propose a birth, a death or a move of a thinned point, once for each row of `proposed`.

    Those rows are uniform locations, and `points` must have room for them all. `expected` is the
    bound times the window's area. Returns the points and their count.
    """

    def thinning(state: _Configuration, row: jax.Array) -> jax.Array:
        """The probability that the point in a row is thinned."""
        points, factors, _ = state
        latent = jnp.stack([factor.white @ factor.upper[:, row] for factor in factors])
        fields = parameters.fields(priors, points.design[row][None], latent[None])
        return jnp.exp(log_shares(fields)[-1, 0])

    def removed(state: _Configuration, row: jax.Array) -> _Configuration:
        points, factors, count = state
        order = skipping_row(len(points.xy), row)
        points = Points(*(part[order] for part in points))
        return points, [factor.without(count, row) for factor in factors], count - 1

    def propose(state: _Configuration, drawn: tuple) -> tuple[_Configuration, None]:
        point, kind, (pick, chance), noise = drawn
        thinned = state[2] - observed
        row = observed + jnp.floor(pick * thinned).astype(int)

        def added(state: _Configuration) -> _Configuration:
            points, factors, count = state
            factors = [
                factor.appended(count, correlations(points.xy, point.xy[None], range_, nu), white)
                for factor, range_, white in zip(factors, parameters.ranges, noise, strict=True)
            ]
            points = jax.tree.map(lambda part, new: part.at[count].set(new), points, point)
            return points, factors, count + 1

        def birth() -> _Configuration:
            new = added(state)
            return _either(chance * (thinned + 1) < expected * thinning(new, state[2]), new, state)

        def death() -> _Configuration:
            accepted = chance * expected * thinning(state, row) < thinned
            return jax.lax.cond(accepted, lambda: removed(state, row), lambda: state)

        def move() -> _Configuration:
            new = added(removed(state, row))
            return _either(chance * thinning(state, row) < thinning(new, state[2] - 1), new, state)

        branch = jnp.where((kind > 0) & (thinned == 0), 3, kind)
        return jax.lax.switch(branch, [birth, death, move, lambda: state]), None

    keys, moves = jax.random.split(key, 3), len(proposed.xy)
    drawn = (
        proposed,
        jax.random.randint(keys[0], (moves,), 0, 3),
        jax.random.uniform(keys[1], (moves, 2)),
        jax.random.normal(keys[2], proposed.latent.shape),
    )
    start: _Configuration = points, _factors(points, count, parameters.ranges, nu), count
    points, factors, count = jax.lax.scan(propose, start, drawn)[0]
    return points._replace(latent=_latent(factors)), count


def _conjugate_means(
    key: jax.Array, priors: Priors, parameters: Parameters, design: jax.Array, factors: list[Factor]
) -> tuple[Parameters, list[Factor]]:
    """Draw the coefficients given the types' fields, which stay as they are."""
    inverse = jnp.linalg.inv(parameters.loadings)
    # How each latent field's noise falls as the standard normals rise.
    by_field = [
        jnp.einsum("nt,a,ats->nas", factor.whiten(design), row, priors.roots)
        for factor, row in zip(factors, inverse, strict=True)
    ]
    slopes = jnp.stack([slope.reshape(len(design), -1) for slope in by_field])
    whites = jnp.stack([factor.white for factor in factors])
    standard = parameters.standard
    root = jnp.linalg.cholesky(jnp.eye(standard.size) + jnp.einsum("jna,jnb->ab", slopes, slopes))
    gradient = jnp.einsum("jna,jn->a", slopes, whites) - standard.ravel()
    perturbed = gradient + root @ jax.random.normal(key, gradient.shape)
    shift = jax.scipy.linalg.cho_solve((root, True), perturbed)
    factors = _with_whites(factors, whites - slopes @ shift)
    return parameters._replace(standard=standard + shift.reshape(standard.shape)), factors


def update_fields(
    key: jax.Array,
    priors: Priors,
    parameters: Parameters,
    points: Points,
    count: int,
    steps: jax.Array,
    nu: float,
) -> tuple[Parameters, jax.Array, jax.Array]:
    """Update the fields' values, the loadings, the ranges and the coefficients.

    `steps` has HMC's step size and then that of each log range. Returns the parameters, the
    latent values, and the acceptance rate of each of those steps.
    """
    from blackjax.mcmc import hmc

    used, size = jnp.arange(len(points.xy)) < count, len(parameters.ranges)
    keys = iter(jax.random.split(key, 3 + 2 * size))
    labelled = used & (points.labels == jnp.arange(size + 1)[:, None])
    padding = jax.random.normal(next(keys), points.latent.shape)
    points = points._replace(latent=jnp.where(used[:, None], points.latent, padding))
    factors = _factors(points, count, parameters.ranges, nu)

    def log_likelihood(parameters: Parameters, factors: list[Factor]) -> jax.Array:
        fields = parameters.fields(priors, points.design, _latent(factors))
        return jnp.sum(labelled * log_shares(fields))

    def unpacked(position: jax.Array) -> tuple[Parameters, list[Factor], jax.Array | float]:
        """The parameters and the factors at a position of HMC, and their log prior density."""
        whites, standard, loadings = unravel(position)
        standard, loadings = _SLOWER * standard, _SLOWER * loadings
        log_prior = -sum(jnp.sum(part**2) for part in (*whites, standard, loadings)) / 2
        moved = parameters._replace(standard=standard, loadings=priors.scale * loadings)
        return moved, _with_whites(factors, whites), log_prior

    def log_density(position: jax.Array) -> jax.Array:
        moved, fields, log_prior = unpacked(position)
        return log_prior + log_likelihood(moved, fields)

    slow = parameters.standard / _SLOWER, parameters.loadings / priors.scale / _SLOWER
    position, unravel = ravel_pytree(([factor.white for factor in factors], *slow))
    start = hmc.HMCState(position, log_density(position), jnp.zeros_like(position))
    state, info, _ = jittered_hmc(
        next(keys), start, log_density, jax.grad(log_density), steps[0], _DURATION
    )
    parameters, factors, _ = unpacked(state.position)
    rates = [info.acceptance_rate]

    for j in range(size) if priors.range is not None else ():
        assert priors.range is not None
        old, jump = parameters.ranges[j], steps[1 + j] * jax.random.normal(next(keys))
        new = old * jnp.exp(jump)
        moved = factors.copy()
        moved[j] = Factor.of_white(points.xy, count, new, nu, factors[j].white)
        log_ratio = log_likelihood(parameters, moved) - log_likelihood(parameters, factors)
        log_ratio += priors.range.log_prob(new) - priors.range.log_prob(old) + jump
        rates.append(jnp.where(priors.range.support(new), jnp.exp(jnp.minimum(log_ratio, 0)), 0))
        accepted = jax.random.uniform(next(keys)) < rates[-1]
        new, factors[j] = _either(accepted, (new, moved[j]), (old, factors[j]))
        parameters = parameters._replace(ranges=parameters.ranges.at[j].set(new))

    design = used[:, None] * points.design
    parameters, factors = _conjugate_means(next(keys), priors, parameters, design, factors)
    return parameters, _latent(factors), jnp.nan_to_num(jnp.stack(rates))
