"""Robust adaptive Metropolis (Vihola, 2012) on all parameters, with the fields integrated out.

The fields' integral is Laplace's, as in Kuronen et al. (2021). Without fields the target is exact.
"""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.common.walks import Walk
from lgcpzoo.engines.draws.convergence import chain_lengths
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.engines.laplace.accuracy import bend_cautions, sparseness, width_cautions
from lgcpzoo.engines.laplace.engine import failing_clearly, require_served
from lgcpzoo.engines.laplace.marginal import Conditional, Marginal, NoModeError
from lgcpzoo.engines.laplace.optimum import Peak, find_peaks, mode_problems
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.roles import find_roles
from lgcpzoo.errors import whole

_ACCEPTANCE = 0.234
_TOLERANCE = 1e-3
# The shortest and longest sd of a leap, on the unconstrained scale.
_LEAPS = 0.03, 2.0


class RAMState(NamedTuple):
    """A position, what the target returned there, and a root of the proposal's covariance."""

    position: Floats
    log_density: float
    extra: Any
    root: Floats


# Maps a position and the current state to the log density there, and the next state's `extra`.
LogDensity = Callable[[Floats, RAMState], tuple[float, Any]]


def _rate(log_density: float, state: RAMState) -> float:
    """The probability of accepting a proposal with this log density."""
    change = log_density - state.log_density
    return 0.0 if math.isnan(change) else math.exp(min(change, 0))


def step(
    rng: np.random.Generator, state: RAMState, target: LogDensity, gain: float
) -> tuple[RAMState, float]:
    """One transition, and its acceptance rate. A `gain` from 0 to 1 adapts the proposal."""
    noise = rng.standard_normal(len(state.position))
    jump = state.root @ noise
    log_density, extra = target(state.position + jump, state)
    rate = _rate(log_density, state)
    # This stretches the proposal along the jump, by the factor sqrt(1 + gain (rate - aim)).
    stretch = np.sqrt(1 + gain * (rate - _ACCEPTANCE)) - 1
    root = state.root + stretch * np.outer(jump, noise) / (noise @ noise)
    if rng.random() < rate:
        return RAMState(state.position + jump, log_density, extra, root), rate
    return state._replace(root=root), rate


def leap(rng: np.random.Generator, state: RAMState, target: LogDensity) -> tuple[RAMState, float]:
    """A Metropolis step along one axis, at a random scale, which can cross to another mode."""
    position = state.position.copy()
    position[rng.integers(len(position))] += np.exp(rng.uniform(*np.log(_LEAPS))) * rng.normal()
    log_density, extra = target(position, state)
    rate = _rate(log_density, state)
    proposal = RAMState(position, log_density, extra, state.root)
    return (proposal if rng.random() < rate else state), rate


def _gaussian(marginal: Marginal, peak: Peak, linear: Bools) -> tuple[Floats, Floats]:
    """The mean of all parameters near a peak, and a square root of their covariance."""
    count, size = linear.sum(), marginal.algebra.size
    mean, root = np.append(np.zeros(count), peak.mode), peak.root
    if count:
        latent, factor = marginal.gaussian(peak.conditional)
        mean[:count] = latent[size:]
        root = block_diag(factor.coefficient_root, peak.root)
        root[:count, count:] = peak.conditional.slopes[:, size:].T @ peak.root
    order = np.argsort(np.argsort(~linear, kind="stable"))
    return mean[order], root[order]


class _Target:
    """One chain's Laplace marginal. It carries the fields' mode along, to start the next search."""

    def __init__(self, marginal: Marginal, near: Conditional) -> None:
        self._marginal, self._near = copy.copy(marginal), near
        self._gaussian: tuple[Any, ...] = (None,)

    def __call__(self, position: Floats, state: RAMState) -> tuple[float, Floats]:
        guess = state.extra + (position - state.position) @ self._near.slopes
        try:
            value, mode = self._marginal.value(position, guess, _TOLERANCE)
        except NoModeError:
            return -np.inf, guess
        return -value, mode

    def fields(self, state: RAMState, rng: np.random.Generator) -> list[Floats]:
        """A draw of each field's values from its Gaussian approximation."""
        marginal = self._marginal
        if not marginal.value_rows:
            return []
        if self._gaussian[0] is not state.position:
            conditional = marginal.at_mode(state.position, state.extra)
            self._gaussian = state.position, *marginal.gaussian(conditional)
        _, mean, factor = self._gaussian
        noise = factor.sample(1, rng)[0][:, 0]
        return [mean[rows] + noise[rows] for rows in marginal.value_rows]


@dataclass(frozen=True, kw_only=True)
class RobustAdaptiveMetropolis(Engine[Problem]):
    """Sample the parameters by a random walk that starts from their Laplace approximation.

    Attributes:
        chains, draws, warmup: As for `mcmc`. The proposal adapts in the warm-up alone.
        thin: The steps for each draw, and for each transition of the warm-up. The default is the
            number of parameters, and without a field at least 10.
    """

    chains: int = 4
    draws: int | None = None
    warmup: int = 200
    thin: int | None = None

    def run(self, problem: Problem, context: Context) -> tuple[Record, Report]:
        count = whole("chains", self.chains)
        draws, most = chain_lengths(self.draws, 1000)
        warmup = whole("warmup", self.warmup)
        size, began = problem.size, time.perf_counter()
        default_thin = max(size, 1 if problem.fields else 10)
        thin = default_thin if self.thin is None else whole("thin", self.thin)
        require_served(problem, "ram")
        record = Record(problem, count, draws)
        roles = find_roles(problem)
        covariance, linear = roles.covariance, roles.linear
        linear, leaps = linear & bool(problem.fields), problem.tuning.leap_probability
        with failing_clearly():
            nested = Marginal(problem, linear)
            marginal = Marginal(problem, np.zeros(size, dtype=bool))
            nested.require_local(problem.start[~linear], "ram")
            peaks = (
                []
                if leaps
                else find_peaks(nested, problem, roles._replace(linear=linear), context.warm)
            )
            gaussians = [_gaussian(nested, peak, linear) for peak in peaks]
            gaussians = gaussians or [(problem.start, np.diag(problem.spread))]
            centres = [marginal.evaluate(mean, None, _TOLERANCE) for mean, _ in gaussians]

        def start(chain: int, rng: np.random.Generator) -> RAMState:
            near, (mean, root) = centres[chain % len(centres)], gaussians[chain % len(centres)]
            state = RAMState(mean, -near.value, near.mode, 2.38 / np.sqrt(size) * root)
            position = mean + root @ rng.standard_normal(size)
            log_density, mode = _Target(marginal, near)(position, state)
            dispersed = RAMState(position, log_density, mode, state.root)
            return dispersed if np.isfinite(log_density) else state

        def advance(
            chain: int, rng: np.random.Generator, state: RAMState, numbers: range
        ) -> tuple[RAMState, list[tuple[float, float]]]:
            # A new target forgets its factor, which a checkpoint could not hold.
            target, rows, recorded = _Target(marginal, centres[chain % len(centres)]), [], []
            for number in numbers:
                rates = np.zeros(thin)
                for k in range(thin):
                    # The first proposal is already good, so the gain starts as if after many steps.
                    gain = min(size * ((number + warmup) * thin + k + 100 * size) ** (-2 / 3), 1)
                    # A likelihood with jumps has many peaks; the adapted proposal fits only one.
                    if leaps and rng.random() < leaps:
                        state, rates[k] = leap(rng, state, target)
                    else:
                        state, rates[k] = step(rng, state, target, gain if number < 0 else 0)
                rows.append((state.log_density, rates.mean()))
                if number >= 0:
                    recorded.append((state.position, *target.fields(state, rng)))
            if recorded:
                parameters, *values = map(np.array, zip(*recorded, strict=True))
                record.add(chain * record.shape[1] + np.array(numbers), parameters, values)
            return state, rows

        # Without fields a step is all Python, and threads would only wait for each other.
        pace = (1, marginal.threads) if problem.fields else (problem.batch, 1)
        walk = Walk("ram", start, advance, {"lp": float, "acceptance_rate": float}, *pace)
        with failing_clearly():
            kept, report = walk.run(record, warmup, most, context)
        remedy = "A random walk seldom crosses between them: use method='mcmc'"
        report.problems += mode_problems(problem, peaks, linear, remedy)
        if problem.fields and peaks:
            inflations, sds = peaks[0].inflations, peaks[0].sds[covariance[~linear]]
            report.cautions = bend_cautions(kept, roles) or width_cautions(kept, inflations)
            report.notes = sparseness(kept, inflations, sds)
        report.diagnostics |= {
            "steps": count * kept.shape[1] * thin,
            "seconds": time.perf_counter() - began,
            "seconds_per_step": report.diagnostics.pop("seconds_per_draw") / thin,
        }
        return kept, report
