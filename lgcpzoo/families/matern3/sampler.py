"""The posterior of a Matérn type III process, with birth times and thinned points as unknowns.

The target is equation 29 of Alie, Stephens and Schmidt, times the priors. A point deletes a later
one within `radius` with the same `probability` at every distance.
"""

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
from lgcpzoo.draws.report import Report
from lgcpzoo.draws.variables import Draws, require_few_draws
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.common.walks import Walk
from lgcpzoo.errors import InputError, whole
from lgcpzoo.families.matern3.process import close_pairs
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.loops import compiled_loop
from lgcpzoo.priors.distributions import Prior
from lgcpzoo.simulate._poisson import Rate
from lgcpzoo.zoo.model import Model, family_of, parts_of

LogPrior = Callable[[float], float]
# A step of the radius is at most this factor, so pairs need be known no farther.
_REACH = 1.3
_TRIALS = 6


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
    return lambda value: float(compiled(np.float64(value)))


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
    ) -> tuple[int, Ints, Ints, Floats]:
        """Draw a Poisson pattern. Returns its size, and its `close_pairs` with the observed."""
        xy = Rate.constant(intensity).sample(self._window, rng)
        return len(xy), *close_pairs(xy, self._tree, _REACH * state.radius)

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
            count, rows, _, gaps = self._candidates(state, new - state.intensity, rng)
            covers = np.bincount(rows[gaps < state.radius], minlength=count)
            if (rng.random(count) < (1 - state.probability) ** covers).any():
                return state
        return state._replace(intensity=new, times=times)

    def sweep(self, state: State, rng: np.random.Generator) -> tuple[State, int]:
        """Update everything once. Also returns the number of thinned points."""
        intensity_prior = self._priors["intensity"]
        if intensity_prior:
            state = self._stretch_time(state, intensity_prior, rng)
        count, rows, points, gaps = self._candidates(state, state.intensity, rng)
        born = rng.random(count)
        times = state.times.copy()
        spare = 1 - state.probability
        covering = (gaps < state.radius) & (times[points] < born[rows])
        covers = np.bincount(rows[covering], minlength=count)
        thinned = rng.random(count) >= spare**covers
        kept = thinned[rows]
        rows, points, gaps = rows[kept], points[kept], gaps[kept]

        near = np.flatnonzero(gaps < state.radius)
        near = near[np.argsort(points[near])]
        starts = np.searchsorted(points[near], np.arange(len(times) + 1))
        _move_times(times, starts, rows[near], born, covers, spare, rng.random((len(times), 2, 2)))
        kept = times[points] < born[rows]
        rows, gaps = rows[kept], gaps[kept]

        def log_likelihood(radius: float, probability: float) -> float:
            covers = np.bincount(rows[gaps < radius], minlength=count)[thinned]
            close = self._count_close(radius)
            if probability >= 1:
                return -math.inf if probability > 1 or close or not covers.all() else 0.0
            if not covers.all():
                return -math.inf
            return close * math.log1p(-probability) + np.log1p(-((1 - probability) ** covers)).sum()

        values = {"radius": state.radius, "probability": state.probability}
        values = self._walk(values, log_likelihood, rng)
        intensity, total = state.intensity, len(times) + int(thinned.sum())
        if intensity_prior:
            new = rng.gamma(total + 1) / self._window.area
            if math.log(rng.random()) < intensity_prior(new) - intensity_prior(intensity):
                intensity = new
        return State(intensity, values["radius"], values["probability"], times), total - len(times)

    def _walk(
        self,
        values: dict[str, float],
        log_likelihood: Callable[..., float],
        rng: np.random.Generator,
    ) -> dict[str, float]:
        """Metropolis steps on the logs, of all sizes, since the widths go from 1 to 1 / n."""
        current, largest = log_likelihood(**values), math.log(_REACH) / _TRIALS
        for name, scale in (("radius", largest), ("probability", 1.0)):
            prior = self._priors[name]
            if prior is None:
                continue
            for _ in range(_TRIALS):
                jump = scale * rng.uniform(-1, 1) * (len(self._xy) + 1.0) ** -rng.random()
                new = values | {name: values[name] * math.exp(jump)}
                proposed = log_likelihood(**new)
                if proposed > -math.inf:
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
    draws: int = 1000
    warmup: int = 200
    thin: int = 10

    def run(self, model: Model, context: Context) -> tuple[Draws, Report]:
        chains, draws = whole("chains", self.chains), whole("draws", self.draws, least=4)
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
                for name, column in columns.items():
                    column[chain * draws + numbers.start] = getattr(state, name)
            return state, [[thinned]]

        stats: dict[str, type] = {"thinned_points": int}
        walk = Walk("augmented", lambda _, rng: sampler.start(parts, rng), advance, stats)
        record = Draws((chains, draws), columns, model.priors, {})
        result, report = walk.run(record, warmup, context)
        report.diagnostics |= {
            "sweeps": chains * result.shape[1] * thin,
            "seconds": time.perf_counter() - began,
        }
        return result, report
