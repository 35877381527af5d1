"""The compiled updates, on arrays of a fixed capacity.

Their target is equation 10 of Alie, Stephens and Schmidt, for several types, times the priors.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from blackjax.mcmc import hmc
from jax.flatten_util import ravel_pytree

from lgcpzoo.engines.mcmc.transitions import jittered_hmc
from lgcpzoo.families.multitype.augmented.factor import Factor, closing_up, correlations

# All points bear on the loadings and the coefficients, which therefore move this much slower.
_SLOWER = 0.3
_DURATION = 1.5


def log_shares(values: jax.Array) -> jax.Array:
    """From each type's field (rows), the log probability of each type and, last, of thinning."""
    padded = jnp.concatenate([values, jnp.zeros_like(values[:1])])
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, padded))
    return padded - top - jnp.log(sum(jnp.exp(padded - top)))


class Priors(NamedTuple):
    """Type j's coefficients are `centres[j] + roots[j] @ standard[j]`, for standard normals.

    Attributes:
        range: That of each latent field; None if they are fixed.
        scale: The sd of each loading.
    """

    centres: Any
    roots: Any
    range: dist.Distribution | None
    scale: Any


class Parameters(NamedTuple):
    """The unknowns besides the points."""

    bound: Any
    standard: Any
    loadings: Any
    ranges: Any

    def beta(self, priors: Priors) -> Any:
        """Types by terms."""
        return priors.centres + (priors.roots @ self.standard[..., None])[..., 0]

    def fields(self, priors: Priors, design: Any, latent: Any) -> Any:
        """Types by points, from the design and the latent fields with a row for each point."""
        return self.beta(priors) @ design.T + self.loadings @ latent.T


class Points(NamedTuple):
    """A row for each point: the observed first, then the thinned, whose label is the last."""

    xy: Any
    design: Any
    labels: Any
    latent: Any


def _factors(points: Points, count: Any, ranges: jax.Array, nu: float) -> list[Factor]:
    # A list, and no batch: batched LAPACK calls can deadlock when chains run in threads.
    return [
        Factor.of_values(points.xy, count, range_, nu, values)
        for range_, values in zip(ranges, points.latent.T, strict=True)
    ]


def _latent(factors: list[Factor]) -> jax.Array:
    return jnp.stack([factor.values for factor in factors], axis=1)


def _either(chosen: jax.Array, new: Any, old: Any) -> Any:
    return jax.lax.cond(chosen, lambda: new, lambda: old)


@functools.partial(jax.jit, static_argnames="nu")
def latent_elsewhere(
    points: Points,
    count: Any,
    ranges: jax.Array,
    xy: jax.Array,
    others: Any,
    noise: jax.Array,
    nu: float,
) -> jax.Array:
    """The latent fields at the first `others` rows of `xy`, given their values at all points."""
    columns = [
        factor.elsewhere(
            count,
            correlations(points.xy, xy, range_, nu),
            correlations(xy, xy, range_, nu),
            others,
            own,
        )
        for factor, range_, own in zip(
            _factors(points, count, ranges, nu), ranges, noise.T, strict=True
        )
    ]
    return jnp.stack(columns, axis=1)


@functools.partial(jax.jit, static_argnames="nu")
def birth_death_move(
    key: jax.Array,
    priors: Priors,
    parameters: Parameters,
    points: Points,
    count: Any,
    observed: Any,
    expected: Any,
    places: Points,
    nu: float,
) -> tuple[Points, jax.Array]:
    """Make one proposal for each of `places`, which are uniform. There must be room for them all.

    `expected` is the bound times the window's area. Returns the points and their count.
    """

    def thinning(state: Any, row: Any) -> jax.Array:
        points, factors, _ = state
        latent = jnp.stack([factor.white @ factor.upper[:, row] for factor in factors])
        return jnp.exp(
            log_shares(parameters.fields(priors, points.design[row][None], latent[None]))[-1, 0]
        )

    def removed(state: Any, row: Any) -> Any:
        points, factors, count = state
        order = closing_up(len(points.xy), row)
        return (
            Points(*(part[order] for part in points)),
            [factor.without(count, row) for factor in factors],
            count - 1,
        )

    def propose(state: Any, drawn: Any) -> tuple[Any, None]:
        place, kind, (pick, chance), noise = drawn
        thinned = state[2] - observed
        row = observed + jnp.floor(pick * thinned).astype(int)

        def added(state: Any) -> Any:
            points, factors, count = state
            factors = [
                factor.appended(count, correlations(points.xy, place.xy[None], range_, nu), own)
                for factor, range_, own in zip(factors, parameters.ranges, noise, strict=True)
            ]
            return (
                Points(*(part.at[count].set(new) for part, new in zip(points, place, strict=True))),
                factors,
                count + 1,
            )

        def birth() -> Any:
            new = added(state)
            return _either(chance * (thinned + 1) < expected * thinning(new, state[2]), new, state)

        def death() -> Any:
            accepted = chance * expected * thinning(state, row) < thinned
            return jax.lax.cond(accepted, lambda: removed(state, row), lambda: state)

        def move() -> Any:
            new = added(removed(state, row))
            return _either(chance * thinning(state, row) < thinning(new, state[2] - 1), new, state)

        branch = jnp.where((kind > 0) & (thinned == 0), 3, kind)
        return jax.lax.switch(branch, [birth, death, move, lambda: state]), None

    keys, moves = jax.random.split(key, 3), len(places.xy)
    drawn = (
        places,
        jax.random.randint(keys[0], (moves,), 0, 3),
        jax.random.uniform(keys[1], (moves, 2)),
        jax.random.normal(keys[2], places.latent.shape),
    )
    start = points, _factors(points, count, parameters.ranges, nu), count
    points, factors, count = jax.lax.scan(propose, start, drawn)[0]
    return points._replace(latent=_latent(factors)), count


def _conjugate_means(
    key: jax.Array, priors: Priors, parameters: Parameters, design: jax.Array, factors: list[Factor]
) -> tuple[Parameters, list[Factor]]:
    """Draw the coefficients given the types' fields, which stay as they are."""
    inverse = jnp.linalg.inv(parameters.loadings)
    # How each latent field's noise falls as the standard normals rise.
    slopes = jnp.stack(
        [
            jnp.einsum("nt,a,ats->nas", factor.whiten(design), row, priors.roots).reshape(
                len(design), -1
            )
            for factor, row in zip(factors, inverse, strict=True)
        ]
    )
    whites = jnp.stack([factor.white for factor in factors])
    standard = parameters.standard
    root = jnp.linalg.cholesky(jnp.eye(standard.size) + jnp.einsum("jna,jnb->ab", slopes, slopes))
    pull = jnp.einsum("jna,jn->a", slopes, whites) - standard.ravel()
    shift = jax.scipy.linalg.cho_solve(
        (root, True), pull + root @ jax.random.normal(key, pull.shape)
    )
    factors = [
        factor._replace(white=white)
        for factor, white in zip(factors, whites - slopes @ shift, strict=True)
    ]
    return parameters._replace(standard=standard + shift.reshape(standard.shape)), factors


@functools.partial(jax.jit, static_argnames="nu")
def update_fields(
    key: jax.Array,
    priors: Priors,
    parameters: Parameters,
    points: Points,
    count: Any,
    steps: jax.Array,
    nu: float,
) -> tuple[Parameters, jax.Array, jax.Array]:
    """Update the fields' values, the loadings, the ranges and the coefficients.

    `steps` has HMC's step size and then that of each log range. Returns the parameters, the
    latent values, and the acceptance rate of each of those steps.
    """
    used, size = jnp.arange(len(points.xy)) < count, len(parameters.ranges)
    keys = iter(jax.random.split(key, 3 + 2 * size))
    labelled = used & (points.labels == jnp.arange(size + 1)[:, None])
    spare = jax.random.normal(next(keys), points.latent.shape)
    points = points._replace(latent=jnp.where(used[:, None], points.latent, spare))
    factors = _factors(points, count, parameters.ranges, nu)

    def log_likelihood(parameters: Parameters, factors: list[Factor]) -> jax.Array:
        return jnp.sum(
            labelled * log_shares(parameters.fields(priors, points.design, _latent(factors)))
        )

    def unpacked(position: jax.Array) -> tuple[Parameters, list[Factor], Any]:
        whites, standard, loadings = unravel(position)
        standard, loadings = _SLOWER * standard, _SLOWER * loadings
        log_prior = -sum(jnp.sum(part**2) for part in (*whites, standard, loadings)) / 2
        moved = [
            factor._replace(white=white) for factor, white in zip(factors, whites, strict=True)
        ]
        return (
            parameters._replace(standard=standard, loadings=priors.scale * loadings),
            moved,
            log_prior,
        )

    def log_density(position: jax.Array) -> jax.Array:
        moved, fields, log_prior = unpacked(position)
        return log_prior + log_likelihood(moved, fields)

    slow = parameters.standard / _SLOWER, parameters.loadings / priors.scale / _SLOWER
    position, unravel = ravel_pytree(([factor.white for factor in factors], *slow))
    state, info, _ = jittered_hmc(
        next(keys), hmc.init(position, log_density), log_density, steps[0], _DURATION
    )
    parameters, factors, _ = unpacked(state.position)
    rates = [info.acceptance_rate]

    for j in range(size) if priors.range is not None else ():
        assert priors.range is not None
        old, jump = parameters.ranges[j], steps[1 + j] * jax.random.normal(next(keys))
        new = old * jnp.exp(jump)
        moved = [
            *factors[:j],
            Factor.of_white(points.xy, count, new, nu, factors[j].white),
            *factors[j + 1 :],
        ]
        gain = log_likelihood(parameters, moved) - log_likelihood(parameters, factors)
        gain += priors.range.log_prob(new) - priors.range.log_prob(old) + jump
        rates.append(jnp.where(priors.range.support(new), jnp.exp(jnp.minimum(gain, 0)), 0))
        new, factors[j] = _either(
            jax.random.uniform(next(keys)) < rates[-1], (new, moved[j]), (old, factors[j])
        )
        parameters = parameters._replace(ranges=parameters.ranges.at[j].set(new))

    parameters, factors = _conjugate_means(
        next(keys), priors, parameters, used[:, None] * points.design, factors
    )
    return parameters, _latent(factors), jnp.nan_to_num(jnp.stack(rates))
