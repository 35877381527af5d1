"""Rounds that draw from the surrogate, evaluate Laplace's approximation there, and fit it again."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.engines.draws.convergence import diagnose
from lgcpzoo.engines.laplace.bands.moments import Moments, counts_of, measure
from lgcpzoo.engines.laplace.bands.surrogate import Variances, Whittle
from lgcpzoo.engines.laplace.integration import Integral
from lgcpzoo.engines.laplace.marginal import Conditional, Guess, Marginal, NoModeError
from lgcpzoo.engines.laplace.nodes import NodeModel
from lgcpzoo.engines.runtime.compiling import NodeJit, SmallJit
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.jax_types import PyTree
from lgcpzoo.linalg.bands import Bands

_CHAINS, _TRANSITIONS = 8, 25
# The mean length of a trajectory in the priors' sds, the most steps in one, and their acceptance.
_DURATION, _MAX_STEPS, _ACCEPTED = 1.2, 100, 0.85
# Each round has so many evaluations. The first few only lead to the posterior.
_EACH_ROUND, _LEADING = 2, 5
# The least and the most of the others. Their slopes have about so many values in all.
_POINTS, _VALUES = (12, 32), 25_000_000
# The surrogate's error in the log density, for each hyperparameter, at which it has failed.
_MAX_MISFIT = 0.75
# The error allowed in the latent mode, in standard deviations.
_TOLERANCE = 0.02
# The chains go on to at most so many times their first length, until R-hat is below this.
_MAX_LENGTH, _GOOD_R_HAT, _BAD_R_HAT = 6, 1.05, 1.15


def banded_block(problem: Problem) -> int | None:
    """The number of the problem's block that has bands, if it has just one."""
    blocks = [k for k, block in enumerate(problem.program.fields) if block.bands() is not None]
    return blocks[0] if len(blocks) == 1 else None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Target:
    """The hyperparameters' exact prior times the surrogate of their likelihood."""

    model: NodeModel
    coefficients: Floats
    eigenvalues: Floats
    cosines: Floats
    start: Floats
    spread: Floats
    block: int = jax.tree.static()
    whittle: Any = None
    others: Any = None

    def places(self, hyper: Any) -> Any:
        """Hyperparameters in their priors' sds from the priors' centres."""
        return (hyper - self.start) / self.spread

    def prior(self, hyper: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log prior, and the covariances in the bands."""
        program, parameters = self.model.program, self.model.parameters(self.coefficients, hyper)
        outcome = program.run(parameters, [jnp.zeros(use.nodes) for use in program.uses])
        block, given = program.fields[self.block], outcome.hyperparameters[self.block]
        return outcome.log_prior, block.band_covariances(given, self.eigenvalues)

    def __call__(self, hyper: jax.Array) -> jax.Array:
        log_prior, covariances = self.prior(hyper)
        return log_prior + self.whittle(covariances) + self.others(self.places(hyper))


@SmallJit
def _prior(target: _Target, hyper: jax.Array) -> PyTree:
    """The covariances in the bands, and the gradients of the log prior and of their sum."""
    (_, covariances), pull = jax.vjp(target.prior, hyper)
    return covariances.T, pull((1.0, 0 * covariances))[0], pull((0.0, 1 + 0 * covariances))[0]


_log_density = SmallJit(lambda target, hyper: target(hyper))


@NodeJit
def _advance(target: _Target, key: jax.Array, chains: PyTree, rate: jax.Array) -> PyTree:
    """Move the chains, and adapt their steps at some rate.

    Returns their positions and log steps, all their draws, and the fields' covariance in each.
    """
    from blackjax.mcmc import hmc

    kernel, variances = hmc.build_kernel(), target.spread**2

    def transition(carry: PyTree, key: jax.Array) -> tuple[PyTree, PyTree]:
        (states, logs), keys = carry, jax.random.split(key, _CHAINS + 1)
        duration = _DURATION * jax.random.uniform(keys[-1], minval=0.5, maxval=1.5)
        count = jnp.clip(duration / jnp.exp(jnp.median(logs)), 2, _MAX_STEPS).astype(int)
        move = jax.vmap(lambda key, state, step: kernel(key, state, target, step, variances, count))
        states, info = move(keys[:-1], states, jnp.exp(logs))
        logs += rate * (jnp.nan_to_num(info.acceptance_rate) - _ACCEPTED)
        return (states, logs), states.position

    positions, logs = chains
    states = jax.vmap(lambda position: hmc.init(position, target))(positions)
    (_, logs), draws = jax.lax.scan(transition, (states, logs), jax.random.split(key, _TRANSITIONS))
    totals = jax.vmap(jax.vmap(lambda hyper: target.prior(hyper)[1] @ target.cosines))(draws)
    return (draws[-1], logs), draws, totals


def _plain_target(model: NodeModel, problem: Problem, linear: Bools) -> tuple[_Target, Bands]:
    """The target without a likelihood, and the bands with their rows in the latent vector."""
    block, fields = banded_block(problem), problem.program.fields
    assert block is not None
    bands: Any = fields[block].bands()
    first = sum(field.white_size for field in fields[:block])
    priors = problem.start[~linear], problem.spread[~linear]
    target = _Target(
        model, problem.start[linear], bands.eigenvalues, counts_of(bands), *priors, block
    )
    return target, bands._replace(rows=first + bands.rows)


def outside_bands(problem: Problem, linear: Bools) -> Bools:
    """The hyperparameters that leave the bands alone, which are all that need derivatives.

    Loadings far apart give like fields, so the latent mode does not follow those of the bands.
    """
    model = NodeModel.of(problem.program, linear, problem.hinted(lambda hint: hint.local))
    target = _plain_target(model, problem, linear)[0]
    noise = np.random.default_rng(0).standard_normal(len(target.start))
    return np.asarray(_prior.host(target, target.start + 0.3 * target.spread * noise)[2] == 0)


class _Evaluation(NamedTuple):
    """One point, its moments, and the likelihood's slope along the target's `places`."""

    point: Conditional
    moments: Moments
    slopes: Floats


class _Search:
    def __init__(self, marginal: Marginal, problem: Problem, linear: Bools) -> None:
        self._plain, self._bands = _plain_target(marginal.system.model, problem, linear)
        self._marginal, self.target = marginal, self._plain
        start, spread = self.target.start, self.target.spread
        # The evaluations do not depend on the seed, so seeds differ by Monte Carlo error alone.
        self._explorer = np.random.default_rng(0)
        noise = self._explorer.standard_normal((_CHAINS, len(start)))
        self.chains = start + 0.3 * spread * noise, np.full(_CHAINS, -3.0)
        self.known: list[_Evaluation] = []

    def evaluate(self, rows: Floats) -> None:
        """Add the evaluations at some rows of hyperparameters."""
        last = self.known[-1].point if self.known else None
        near = last and Guess(last.hyperparameters, last.mode, 0 * last.slopes)
        rngs = self._explorer.spawn(len(rows))

        def at(marginal: Marginal, row: int) -> _Evaluation | None:
            covariances, pull, _ = _prior.host(self._plain, rows[row])
            with contextlib.suppress(*([NoModeError] if near else [])):
                point = marginal.evaluate(rows[row], near, _TOLERANCE)
                moments = measure(marginal, point, self._bands, covariances, rngs[row])
                slopes = -(point.gradient + pull) * self.target.spread
                return _Evaluation(point, moments, slopes * marginal.followed)
            return None

        self.known += filter(None, self._marginal.map(at, np.arange(len(rows))))

    def refit(self, used: list[_Evaluation]) -> None:
        """Fit the surrogate to some evaluations."""
        target, (points, moments, slopes) = self.target, zip(*used, strict=True)
        places = target.places(np.array([point.hyperparameters for point in points]))
        others = Variances.fitted(places, np.array(slopes))
        self.target = replace(
            target, whittle=Whittle.fitted(moments, target.cosines), others=others
        )

    def advance(
        self, runs: int, rate: float, rng: np.random.Generator | None = None
    ) -> tuple[Floats, Floats]:
        """The draws and their covariances, by transition and chain, of so many runs."""
        results = []
        for seed in (rng or self._explorer).integers(2**31, size=runs).tolist():
            key = np.array([0, seed], np.uint32)
            self.chains, *made = _advance.host(self.target, key, self.chains, np.float64(rate))
            results.append(made)
        draws, totals = map(np.concatenate, zip(*results, strict=True))
        return draws, totals[..., *np.triu_indices(totals.shape[-1])]

    def misfits(self, used: list[_Evaluation]) -> Floats:
        """The surrogate's log density less the exact one, at some evaluations."""
        points = [own.point for own in used]
        return np.array(
            [own.value + _log_density(self.target, own.hyperparameters) for own in points]
        )


def banded_draws(
    marginal: Marginal, problem: Problem, linear: Bools, count: int, rng: np.random.Generator
) -> Integral:
    """Draws of the hyperparameters, with a sample of them as the integration points."""
    search = _Search(marginal, problem, linear)
    search.evaluate(search.target.start[None])
    size = int(np.clip(_VALUES / search.known[0].point.slopes.size, *_POINTS))
    for round_ in range((_LEADING + size) // _EACH_ROUND):
        search.refit(search.known[min(_LEADING, len(search.known) - _EACH_ROUND) :])
        search.advance(3 if round_ == 0 else 1, 0.6 if round_ == 0 else 0.3)
        picks = (_EACH_ROUND * round_ + np.arange(_EACH_ROUND)) % _CHAINS
        search.evaluate(search.chains[0][picks])
    used = search.known[-size:]
    search.refit(used)
    search.advance(1, 0.1, rng)
    runs, parts = max(-(-count // (_CHAINS * _TRANSITIONS)), 5), []
    for _ in range(_MAX_LENGTH):
        parts.append(search.advance(runs, 0, rng))
        draws, totals = map(np.concatenate, zip(*parts, strict=True))
        r_hat = np.nanmax([diagnose(own)[-1] for own in totals.T])
        if r_hat < _GOOD_R_HAT:
            break
    draws = draws.reshape(-1, draws.shape[-1])
    draws = draws[rng.permutation(len(draws))[:count]]
    misfit = np.std(search.misfits(used), ddof=1) / np.sqrt(draws.shape[1])
    failure = ""
    if r_hat > _BAD_R_HAT:
        failure = f"The draws of the fields' covariances did not settle: R-hat is {r_hat:.2f}."
    elif misfit > _MAX_MISFIT:
        failure = (
            "The points lie too unevenly for the fields' covariances to be found by bands of "
            f"frequencies: those may be off by {misfit:.1f} sd."
        )
    points, nearest = [own.point for own in used], np.arange(count) % len(used)
    return Integral(draws, points, nearest, error=float(misfit), is_sample=True, failure=failure)
