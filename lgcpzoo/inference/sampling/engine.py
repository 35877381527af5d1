"""Warm-up, sampling and the verdict on convergence."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lgcpzoo.errors import InputError, positive, whole
from lgcpzoo.inference.coordinates import fit_coordinates
from lgcpzoo.inference.draws import require_few_draws
from lgcpzoo.inference.program import Problem
from lgcpzoo.inference.recording import Record, Report
from lgcpzoo.inference.sampling.chains import Chains, Stretch
from lgcpzoo.inference.sampling.placement import Advance, Placement
from lgcpzoo.inference.sampling.transitions import STATS, advance_by_hmc, advance_by_nuts
from lgcpzoo.inference.starts import starting_states
from lgcpzoo.inference.target import Target, probe
from lgcpzoo.inference.watching import Watch
from lgcpzoo.sites.priors import CURVED

# The share of the warm-up in each window. All but the last end by refitting the coordinates.
_WINDOWS = (0.1, 0.15, 0.25, 0.3, 0.2)
# The fields limit the step size, so the parameters can afford to move this much faster.
_HASTE = 1.5
# Those on a curved shell must move this much slower.
_CAUTION = 0.35
# Trajectories are lengthened until successive draws correlate this little, within limits.
_CORRELATION = 0.2
_DURATIONS = (1.0, 6.0)
# With classes the slow part is the drift of their borders, which longer trajectories barely speed.
_DURATIONS_WITH_CLASSES = (1.0, 3.0)
_LARGEST_ROUNDING = 0.1


def _retune(chains: Chains, stretch: Stretch) -> None:
    """Fit the coordinates, and the trajectories' duration, to a window's draws."""
    problem = chains.problem
    coordinates = fit_coordinates(problem, chains.target, stretch.states, chains.coordinates)
    draws = stretch.parameters[:, stretch.parameters.shape[1] // 3 :]
    draws = draws - draws.mean(axis=1, keepdims=True)
    standard = np.linalg.solve(coordinates.root, np.concatenate(draws).T)
    # The curvature gives the variance for a fixed field; the draws, when many, the whole of it.
    prior = 10 * problem.size
    covariance = (standard @ standard.T + prior * np.eye(problem.size)) / (
        standard.shape[1] + prior
    )
    haste = _HASTE if problem.fields else 1.0
    root = haste * coordinates.root @ np.linalg.cholesky(covariance)
    root[problem.hinted(CURVED)] *= _CAUTION
    chains.coordinates = coordinates._replace(root=root)

    # In a Gaussian, the correlation is the cosine of an angle that grows with the duration.
    jumps, spreads = np.sum(np.diff(draws, axis=1) ** 2, axis=(0, 1)), np.sum(draws**2, axis=(0, 1))
    slowest = np.max(
        1 - jumps / (2 * spreads + 1e-300),
        where=~problem.hinted(CURVED),
        initial=_CORRELATION - 0.5,
    )
    factor = np.arccos(_CORRELATION) / np.arccos(min(slowest, 0.99))
    limits = _DURATIONS_WITH_CLASSES if problem.dividers else _DURATIONS
    chains.duration = float(np.clip(chains.duration * np.clip(factor, 0.7, 1.5), *limits))


def _chains(problem: Problem, advance: Advance, count: int, rng: np.random.Generator) -> Chains:
    """Chains scattered about a rough fit, or as a run on like data left them."""
    target = Target.of(problem)
    if problem.warm:
        coordinates, states, *tuning = problem.warm
        chains = Chains(problem, target, advance, STATS, coordinates, list(states), rng)
        chains.step_size, chains.duration = tuning
        return chains
    starts = starting_states(problem, target, count)
    coordinates = fit_coordinates(problem, target, starts[:1])
    scatter = np.where(np.arange(starts.shape[1]) < problem.size, 1.0, 0.3)
    positions = [coordinates.position(start) for start in starts] + scatter * rng.normal(
        size=starts.shape
    )
    states = list(coordinates.state(positions))
    return Chains(problem, target, advance, STATS, coordinates, states, rng)


def _rounding_problems(chains: Chains, report: Report) -> list[str]:
    """A message if the sampler's own log density is off at the chains' last states."""
    exact = [-probe.host(chains.target, state, state)[0] for state in chains.states]
    error = report.diagnostics["rounding_error"] = float(
        np.abs(report.sample_stats["lp"][:, -1] - exact).max()
    )
    message = (
        f"In float32 the log density is off by {error:.2g}, which can bias the draws. That happens "
        "with very many cells or points, or with large coordinates in the model. Use float64."
    )
    return [message] * (not error < _LARGEST_ROUNDING)


def _engine(advance: Advance, label: str) -> Callable[..., tuple[Record, Report]]:
    def run(
        problem: Problem,
        rng: np.random.Generator,
        *,
        chains: int = 4,
        draws: int | None = None,
        warmup: int | None = None,
        target_accept: float | None = None,
        precision: str = "float64",
        devices: Sequence[Any] | None = None,
        shard: str = "chains",
        vectorise: bool | None = None,
        watch: Watch,
    ) -> tuple[Record, Report]:
        """Sample the exact posterior.

        Args:
            chains: The number of chains. As many run at once as there are cores.
            draws: The number of draws that each chain keeps: 1000, or 4000 with classes.
            warmup: The number of transitions in which each chain tunes itself first: 400, or
                1000 with classes.
            target_accept: The acceptance rate aimed at. Raise it if transitions diverge.
                The default is 0.8, or 0.95 for a model without a field, whose steps are cheap.
            precision: That of the transitions. Tuning and results are in float64 either way.
            devices: The JAX devices to use, by default those of this process. With those of
                several processes, each must make the same call, and gets the whole fit.
            shard: What is dealt to the devices: "chains", or the "plots" of each chain in turn.
            vectorise: Whether a device's chains advance as one batch; by default, off the CPU.
        """
        usual = (4000, 1000) if problem.dividers else (1000, 400)
        count = whole("chains", chains)
        draws = whole("draws", usual[0] if draws is None else draws, least=4)
        warmup = whole("warmup", usual[1] if warmup is None else warmup, least=10)
        if target_accept is None:
            target_accept = 0.8 if problem.fields else 0.95
        if positive("target_accept", target_accept) >= 1:
            raise InputError(f"target_accept must be below 1, not {target_accept}.")
        require_few_draws(count * warmup)
        began, record = time.perf_counter(), Record(problem, count, draws)
        placement = Placement(problem, count, devices, shard, vectorise, precision)
        group = _chains(problem, advance, count, rng)
        shares = _WINDOWS[-1:] if problem.warm else _WINDOWS
        windows = np.diff(np.round(warmup * np.cumsum([0, *shares]))).astype(int).tolist()
        record, report = group.sample(
            record, windows, target_accept, _retune, placement, watch, label
        )

        report.warm = group.coordinates, group.states, group.step_size, group.duration
        report.diagnostics |= {
            "duration": group.duration,
            "gradients": int(report.sample_stats["n_steps"].sum()),
            "warmup_seconds": time.perf_counter() - began - report.diagnostics["sampling_seconds"],
        }
        if precision == "float32":
            report.problems += _rounding_problems(group, report)
        return record, report

    return run


run_mcmc = _engine(advance_by_hmc, "mcmc")
run_nuts = _engine(advance_by_nuts, "nuts")
