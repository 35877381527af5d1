"""The posterior of a Matérn type III process, with birth times and thinned points as unknowns.

The target is equation 29 of Alie, Stephens and Schmidt, times the priors. A point deletes a later
one within `radius` with the same `probability` at every distance.
"""

import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.common.walks import Walk
from lgcpzoo.engines.draws.convergence import chain_lengths
from lgcpzoo.engines.draws.variables import Draws, Report, require_few_draws
from lgcpzoo.errors import InputError, whole
from lgcpzoo.loops import compiled_loop
from lgcpzoo.models.base.model import Model, family_of, parts_of
from lgcpzoo.models.matern_iii.process import close_pairs
from lgcpzoo.simulate._poisson import Rate

LogPrior = Callable[[float], float]
# A step of the radius is at most this factor.
_MAX_STEP = 1.4
_TRIALS = 8
# The radius and the probability move among so many further points for each that is born.
_BACKGROUND = 5


class State(NamedTuple):
    """The parameters, and the birth time of each observed point."""

    intensity: float
    radius: float
    probability: float
    times: Floats


@jax.jit
def _log_prob(prior: dist.Distribution, value: jax.Array) -> jax.Array:
    return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)


def log_prior(prior: Prior) -> LogPrior | None:
    """A prior's log density as a plain function; None for a fixed value."""
    if not isinstance(prior, dist.Distribution):
        return None
    compiled = jax.jit(lambda value: _log_prob(prior, value))
    return functools.lru_cache(8)(lambda value: float(compiled(np.float64(value))))


@compiled_loop(nogil=True, error_model="numpy")
def _move_times(
    times: Floats, starts: Ints, thinned: Ints, born: Floats, covers: Ints, spare: float, u: Floats
) -> None:
    """Update each observed point's time in place, given the thinned points within its radius.

    Those of point j are `thinned[starts[j] : starts[j + 1]]`. For each thinned point, `born` is its
    time and `covers` counts the earlier observed points around it, each of which spares it with
    the probability `spare`. Two close observed points contribute the same in either order.
    `u` has uniform numbers, (points, 2, 2): for each kind of step, to propose and to accept.
    """
    for j in range(len(times)):
        near = thinned[starts[j] : starts[j + 1]]
        for kind in range(2):
            # Uniform proposals suit a sparse pattern, and rescalings a packed one's early births.
            factor = math.exp(3 * (u[j, kind, 0] - 0.5)) if kind else 1.0
            new, ratio = times[j] * factor if kind else u[j, kind, 0], factor
            for i in near:
                change = int(new < born[i]) - int(times[j] < born[i])
                if change:
                    ratio *= (1 - spare ** (covers[i] + change)) / (1 - spare ** covers[i])
            if new < 1 and u[j, kind, 1] < ratio:
                for i in near:
                    covers[i] += int(new < born[i]) - int(times[j] < born[i])
                times[j] = new


class Sampler:
    """The sampler for one pattern. `priors` has a `LogPrior`, or None, for each parameter."""

    def __init__(self, pattern: PointPattern, priors: dict[str, LogPrior | None]) -> None:
        self._window = pattern.window
        self._xy = pattern.xy
        self._tree = KDTree(pattern.xy)
        self._priors = priors
        self._searched_radius, self._gaps = 0.0, np.zeros(0)

    def _count_close(self, radius: float) -> int:
        """The number of pairs of observed points within a radius."""
        if radius > self._searched_radius:
            self._searched_radius = 2 * radius
            first, second, gaps = close_pairs(self._xy, self._tree, self._searched_radius)
            self._gaps = np.sort(gaps[first < second])
        return int(np.searchsorted(self._gaps, radius))

    def _candidates(
        self, state: State, intensity: float, rng: np.random.Generator
    ) -> tuple[int, Ints, Ints]:
        """Draw a Poisson pattern. Returns its size, and its close pairs with the observed."""
        xy = Rate.constant(intensity).sample(self._window, rng)
        return len(xy), *close_pairs(xy, self._tree, state.radius)[:2]

    def _stretch_time(self, state: State, prior: LogPrior, rng: np.random.Generator) -> State:
        """Change the intensity as the time at which a process of unit rate is stopped.

        It can run on if every further point is thinned. Near saturation that moves the intensity
        much farther than the number of points would allow.
        """
        jump = rng.normal() * 10 ** rng.uniform(-2.5, -0.3)
        new, times = state.intensity * math.exp(jump), state.times * math.exp(-jump)
        if times.max(initial=0) >= 1:
            return state
        if math.log(rng.random()) > prior(new) - prior(state.intensity) + jump:
            return state
        if new > state.intensity:
            count, rows, _ = self._candidates(state, new - state.intensity, rng)
            covers = np.bincount(rows, minlength=count)
            if (rng.random(count) < (1 - state.probability) ** covers).any():
                return state
        return state._replace(intensity=new, times=times)

    def sweep(self, state: State, rng: np.random.Generator) -> tuple[State, int]:
        """Update everything once. Also returns the number of thinned points."""
        intensity_prior = self._priors["intensity"]
        if intensity_prior:
            state = self._stretch_time(state, intensity_prior, rng)
        state = self._move_kernel(state, rng)
        count, rows, points = self._candidates(state, state.intensity, rng)
        born, times, spare = rng.random(count), state.times.copy(), 1 - state.probability
        covers = np.bincount(rows[times[points] < born[rows]], minlength=count)
        thinned = rng.random(count) >= spare**covers
        near = np.flatnonzero(thinned[rows])
        near = near[np.argsort(points[near])]
        starts = np.searchsorted(points[near], np.arange(len(times) + 1))
        _move_times(times, starts, rows[near], born, covers, spare, rng.random((len(times), 2, 2)))

        intensity, total = state.intensity, len(times) + int(thinned.sum())
        if intensity_prior:
            new = rng.gamma(total + 1) / self._window.area
            if math.log(rng.random()) < intensity_prior(new) - intensity_prior(intensity):
                intensity = new
        return state._replace(intensity=intensity, times=times), total - len(times)

    def _move_kernel(self, state: State, rng: np.random.Generator) -> State:
        """Update the radius and the probability, with the thinned points nearly summed out.

        Those are a Poisson process with `intensity` times h, the chance of deletion, and each must
        stay covered, which pins the radius. Here they are pooled with K times as many uniform
        points, and their labels forgotten. A pooled point counts K + h, which hardly depends on h.
        """
        xy = Rate.constant((_BACKGROUND + 1) * state.intensity).sample(self._window, rng)
        born = rng.random(len(xy))

        @functools.cache
        def earlier_neighbours(reach: float) -> tuple[Ints, Floats]:
            rows, points, gaps = close_pairs(xy, self._tree, reach)
            earlier = state.times[points] < born[rows]
            return rows[earlier], gaps[earlier]

        def weights(radius: float, probability: float) -> Floats:
            steps = max(math.ceil(math.log(radius / state.radius, _MAX_STEP)), 1)
            rows, gaps = earlier_neighbours(state.radius * _MAX_STEP**steps)
            covers = np.bincount(rows, gaps < radius, len(xy)).astype(int)
            spared = (1 - probability) ** np.arange(covers.max(initial=0) + 1)
            return (_BACKGROUND + 1 - spared)[covers]

        pooled = (_BACKGROUND + 1) * rng.random(len(xy)) < weights(state.radius, state.probability)

        def log_likelihood(radius: float, probability: float) -> float:
            close = self._count_close(radius)
            if probability > 1 or (probability == 1 and close):
                return -math.inf
            spared = close * math.log1p(-probability) if close else 0.0
            return spared + float(pooled @ np.log(weights(radius, probability)))

        values = {"radius": state.radius, "probability": state.probability}
        values = self._walk(values, log_likelihood, rng)
        return state._replace(radius=values["radius"], probability=values["probability"])

    def _walk(
        self,
        values: dict[str, float],
        log_likelihood: Callable[..., float],
        rng: np.random.Generator,
    ) -> dict[str, float]:
        """Metropolis steps on the logs, of all sizes, since the widths go from 1 to 1 / n."""
        current, narrowest = log_likelihood(**values), len(self._xy) + 1.0
        for name, scale in [("radius", math.log(_MAX_STEP)), ("probability", 1.0)] * _TRIALS:
            if (prior := self._priors[name]) is None:
                continue
            jump = scale * rng.uniform(-1, 1) * narrowest ** -(rng.random() ** 2)
            new = values | {name: values[name] * math.exp(jump)}
            if (proposed := log_likelihood(**new)) > -math.inf:
                log_ratio = proposed - current + prior(new[name]) - prior(values[name]) + jump
                if math.log(rng.random()) < log_ratio:
                    values, current = new, proposed
        return values

    def start(self, parts: dict[str, Prior], rng: np.random.Generator) -> State:
        """A state of positive density, with the radius at which pairs are most lacking."""

        def prior_draws(name: str) -> Floats:
            if not isinstance(parts[name], dist.Distribution):
                return np.array([float(parts[name])])
            return np.sort(parts[name].sample(jax.random.key(rng.integers(2**31)), (2000,)))

        radii = prior_draws("radius")
        probability = float(np.median(prior_draws("probability")))
        prior = self._priors["radius"]
        nearest = self._tree.query(self._xy, [2])[0].min(initial=np.inf)
        if prior and 0 < nearest < np.inf and prior(0.999 * nearest) > -math.inf:
            radii = np.append(radii, 0.999 * nearest)
        close = np.array([self._count_close(radius) for radius in radii])
        if probability == 1 and close.all():
            raise InputError(
                f"Two points are {nearest:.4g} apart, which a hard core with this radius, or this "
                "prior for it, rules out. Allow a smaller radius, or pass probabilistic=True."
            )
        if probability == 1:
            deficit = np.where(close == 0, radii, -1.0)
        else:
            # Each chain measures the lack against uniform points of its own, edge effects and all.
            density = max(2 * len(self._xy), 200) / self._window.area
            uniform = KDTree(Rate.constant(density).sample(self._window, rng))
            pairs = (uniform.count_neighbors(uniform, radii) - uniform.n) / 2
            expected = pairs * (len(self._xy) / uniform.n) ** 2
            variance = 1 + expected + 4 * expected**2 / max(len(self._xy), 1)
            deficit = (expected - close) / np.sqrt(variance)
        intensity = float(np.quantile(prior_draws("intensity"), rng.uniform(0.2, 0.6)))
        radius = float(radii[np.argmax(deficit)])
        return State(intensity, radius, probability, rng.random(len(self._xy)))


@dataclass(frozen=True, kw_only=True)
class Matern3Gibbs(Engine[Model]):
    """Sample the exact posterior.

    Attributes:
        chains, draws, warmup: As for `mcmc`.
        thin: The number of sweeps for each draw, and for each transition of the warm-up.
    """

    traces: ClassVar[bool] = False

    chains: int = 4
    draws: int | None = None
    warmup: int = 200
    thin: int = 2

    def run(self, model: Model, context: Context) -> tuple[Draws, Report]:
        chains, (draws, most) = whole("chains", self.chains), chain_lengths(self.draws, 1000)
        warmup, thin = whole("warmup", self.warmup), whole("thin", self.thin)
        began, parts = time.perf_counter(), parts_of(model)
        pattern: Any = family_of(model).pattern
        sampler = Sampler(pattern, {name: log_prior(prior) for name, prior in parts.items()})
        require_few_draws(chains * draws)
        columns = {name: np.zeros(chains * draws) for name in model.priors}

        def advance(
            chain: int, rng: np.random.Generator, state: State, numbers: range
        ) -> tuple[State, list[list[int]]]:
            for _ in range(thin):
                state, thinned = sampler.sweep(state, rng)
            if numbers.start >= 0:
                for name, column in record.variables.items():
                    column[chain * record.shape[1] + numbers.start] = getattr(state, name)
            return state, [[thinned]]

        stats: dict[str, type] = {"thinned_points": int}
        walk = Walk("augmented", lambda _, rng: sampler.start(parts, rng), advance, stats)
        record = Draws((chains, draws), columns, model.priors, {})
        result, report = walk.run(record, warmup, most, context)
        report.diagnostics |= {
            "sweeps": chains * result.shape[1] * thin,
            "seconds": time.perf_counter() - began,
        }
        return result, report
