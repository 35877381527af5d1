"""Robust adaptive Metropolis (Vihola, 2012) on all parameters, with the fields integrated out.

The fields' integral is Laplace's, as in Kuronen et al. (2021). Without fields the target is exact.
"""

import copy
import threading
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from lgcpzoo.errors import whole
from lgcpzoo.inference.convergence import judge_chains
from lgcpzoo.inference.laplace.accuracy import cautions, sparseness
from lgcpzoo.inference.laplace.engine import failing_clearly, require_served
from lgcpzoo.inference.laplace.hessian import Floats
from lgcpzoo.inference.laplace.marginal import Conditional, Marginal, NoModeError
from lgcpzoo.inference.laplace.modes import find_peaks, mode_problems
from lgcpzoo.inference.laplace.outer import Peak
from lgcpzoo.inference.program import Problem
from lgcpzoo.inference.progress import progress_bar
from lgcpzoo.inference.recording import Record, Report
from lgcpzoo.inference.roles import find_roles
from lgcpzoo.inference.threads import thread_map

_ACCEPTANCE = 0.234
_TOLERANCE = 1e-3


class RAMState(NamedTuple):
    """A position, what the target returned there, and a root of the proposal's covariance."""

    position: Floats
    log_density: float
    extra: Any
    root: Floats


def step(
    rng: np.random.Generator, state: RAMState, target: Any, gain: float
) -> tuple[RAMState, float]:
    """One transition, and its acceptance rate. A `gain` from 0 to 1 adapts the proposal.

    `target(position, state)` returns the log density there, and anything else to carry along.
    """
    noise = rng.standard_normal(len(state.position))
    jump = state.root @ noise
    log_density, extra = target(state.position + jump, state)
    rate = float(np.exp(min(np.nan_to_num(log_density - state.log_density, nan=-np.inf), 0)))
    # This stretches the proposal along the jump, by the factor sqrt(1 + gain (rate - aim)).
    root = state.root + (np.sqrt(1 + gain * (rate - _ACCEPTANCE)) - 1) * np.outer(jump, noise) / (
        noise @ noise
    )
    if rng.random() < rate:
        return RAMState(state.position + jump, log_density, extra, root), rate
    return state._replace(root=root), rate


def _gaussian(marginal: Marginal, peak: Peak, linear: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """The mean of all parameters near a peak, and a square root of their covariance."""
    mean, root = np.append(np.zeros(linear.sum()), peak.mode), peak.root
    if linear.any():
        latent, factor = marginal.gaussian(peak.conditional)
        mean[: linear.sum()] = latent[marginal.algebra.size :]
        root = block_diag(factor.coefficient_root, peak.root)
        root[: linear.sum(), linear.sum() :] = (
            peak.conditional.slopes[:, marginal.algebra.size :].T @ peak.root
        )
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
            self._gaussian = (
                state.position,
                *marginal.gaussian(marginal.at_mode(state.position, state.extra)),
            )
        latent = self._gaussian[1] + self._gaussian[2].sample(1, rng)[0]
        return [latent[rows] for rows in marginal.value_rows]


def run_ram(
    problem: Problem,
    rng: np.random.Generator,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 200,
    thin: int | None = None,
    progress: bool | None = None,
) -> tuple[Record, Report]:
    """Sample the parameters by a random walk that starts from their Laplace approximation.

    Args:
        chains, draws, warmup, progress: As for `mcmc`. The proposal adapts in the warm-up alone.
        thin: The steps for each draw, and for each transition of the warm-up. The default is the
            number of parameters, and without a field at least 10.
    """
    count, draws, warmup = (
        whole("chains", chains),
        whole("draws", draws, least=4),
        whole("warmup", warmup),
    )
    size, began = problem.size, time.perf_counter()
    thin = max(size, 10 * (not problem.fields), 1) if thin is None else whole("thin", thin)
    require_served(problem, "ram")
    covariance, linear, bends_fields = find_roles(problem)
    linear = linear & bool(problem.fields)
    with failing_clearly():
        nested, marginal = Marginal(problem, linear), Marginal(problem, np.zeros(size, dtype=bool))
        nested.require_local(problem.start[~linear], "ram")
        peaks = [] if problem.rough else find_peaks(nested, problem, linear)
        gaussians = [_gaussian(nested, peak, linear) for peak in peaks] or [
            (problem.start, np.diag(problem.spread))
        ]
        anchors = [marginal.evaluate(mean, None, _TOLERANCE) for mean, _ in gaussians]

    record, stats, seconds, stop = (
        Record(problem, count, draws),
        np.zeros((2, count, draws)),
        np.zeros(count),
        threading.Event(),
    )

    def run(job: tuple[int, np.random.Generator]) -> None:
        chain, own = job
        near, (mean, root) = anchors[chain % len(anchors)], gaussians[chain % len(anchors)]
        target, state = (
            _Target(marginal, near),
            RAMState(mean, -near.value, near.mode, 2.38 / np.sqrt(size) * root),
        )
        start = mean + root @ own.standard_normal(size)
        if np.isfinite((found := target(start, state))[0]):
            state = RAMState(start, *found, state.root)
        waiting = []
        for number in range(-warmup, draws):
            tick, rates = time.perf_counter(), np.zeros(thin)
            for k in range(thin):
                if stop.is_set():
                    return
                # The first proposal is already good, so the gain starts as if after many steps.
                gain = min(size * ((number + warmup) * thin + k + 100 * size) ** (-2 / 3), 1) * (
                    number < 0
                )
                state, rates[k] = step(own, state, target, gain)
            if number >= 0:
                seconds[chain] += time.perf_counter() - tick
                stats[:, chain, number] = state.log_density, rates.mean()
                waiting.append((chain * draws + number, state.position, *target.fields(state, own)))
            if len(waiting) == problem.batch or number == draws - 1:
                numbers, parameters, *values = map(np.array, zip(*waiting, strict=True))
                record.add(numbers, parameters, values)
                waiting = []
            bar.update()

    with progress_bar(count * (warmup + draws), "ram", progress) as bar, failing_clearly():
        # Without fields a step is all Python, and threads would only wait for each other.
        thread_map(
            run,
            enumerate(rng.spawn(count)),
            most=marginal.threads if problem.fields else 1,
            on_error=stop.set,
        )
    report = judge_chains(record, {"lp": stats[0], "acceptance_rate": stats[1]})
    report.problems += mode_problems(
        problem, peaks, linear, "A random walk seldom crosses between them: use method='mcmc'"
    )
    if problem.fields:
        report.cautions = cautions(problem, peaks[0], bends_fields)
        report.notes = sparseness(problem, peaks[0], covariance[~linear])[1]
    report.diagnostics |= {
        "steps": count * draws * thin,
        "seconds": time.perf_counter() - began,
        "seconds_per_step": seconds.mean() / (draws * thin),
    }
    return record, report
