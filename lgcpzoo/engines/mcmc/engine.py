"""Warm-up, sampling and the verdict on convergence.

As in Stan, the warm-up is cut into windows, and dual averaging adapts the step size within each.
Between warm-up windows, where Stan estimates its mass matrix again, this engine refits the linear
`Coordinates`, which play that part, and adjusts the trajectory length (`duration` in the code).
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from lgcpzoo.draws.record import Record
from lgcpzoo.draws.report import Report
from lgcpzoo.draws.variables import require_few_draws
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.common.coordinates import Coordinates, fit_coordinates
from lgcpzoo.engines.common.starts import starting_states
from lgcpzoo.engines.common.target import Target, probe
from lgcpzoo.engines.mcmc.chains import Chains, Stage
from lgcpzoo.engines.mcmc.placement import Advance, Placement
from lgcpzoo.engines.mcmc.transitions import STATS, advance_by_hmc, advance_by_nuts
from lgcpzoo.errors import InputError, positive, whole
from lgcpzoo.tracing.problem import Problem

# The share of the warm-up in each window. All but the last end by refitting the coordinates.
_WINDOWS = (0.1, 0.15, 0.25, 0.3, 0.2)
# The fields limit the step size, so the parameters can afford to move this much faster.
_PARAMETER_STEP_SCALE = 1.5
# Trajectories are lengthened until successive draws correlate this little, within limits.
_CORRELATION = 0.2
_MIN_DURATION = 1.0
_MAX_ROUNDING = 0.1


def _retune(chains: Chains, stage: Stage) -> None:
    """Fit the coordinates (the mass matrix) and the trajectory length to a warm-up window."""
    problem, states = chains.problem, np.concatenate(stage.snapshots)
    coordinates = fit_coordinates(problem, chains.target, states, chains.coordinates)
    draws = stage.parameters[:, stage.parameters.shape[1] // 3 :]
    draws = draws - draws.mean(axis=1, keepdims=True)
    standard = np.linalg.solve(coordinates.root, np.concatenate(draws).T)
    # The curvature gives the variance for a fixed field; the draws, when many, the whole of it.
    pseudo_draws = 10 * problem.size
    scatter = standard @ standard.T + pseudo_draws * np.eye(problem.size)
    covariance = scatter / (standard.shape[1] + pseudo_draws)
    scale = _PARAMETER_STEP_SCALE if problem.fields else 1.0
    root = scale * coordinates.root @ np.linalg.cholesky(covariance)
    step_scales = problem.hinted(lambda hint: hint.step_scale)
    root *= step_scales[:, None]
    chains.coordinates = coordinates._replace(root=root)

    # In a Gaussian, the correlation is the cosine of an angle that grows with trajectory length.
    jumps, spreads = np.sum(np.diff(draws, axis=1) ** 2, axis=(0, 1)), np.sum(draws**2, axis=(0, 1))
    correlations = 1 - jumps / (2 * spreads + 1e-300)
    slowest = np.max(correlations, where=step_scales == 1, initial=_CORRELATION - 0.5)
    factor = np.arccos(_CORRELATION) / np.arccos(min(slowest, 0.99))
    limits = _MIN_DURATION, problem.tuning.max_duration
    chains.duration = float(np.clip(chains.duration * np.clip(factor, 0.7, 1.5), *limits))


def _initial_chains(problem: Problem, advance: Advance, count: int, context: Context) -> Chains:
    """Chains scattered about a rough fit, or as a run on similar data left them."""
    target, rng = Target.of(problem), context.rng
    if context.warm:
        plain, states, *tuning = context.warm
        coordinates = Coordinates.from_plain(plain)
        return Chains(problem, target, advance, STATS, coordinates, list(states), rng, *tuning)
    starts = starting_states(problem, target, count)
    coordinates = fit_coordinates(problem, target, starts[:1])
    scatter = np.where(np.arange(starts.shape[1]) < problem.size, 1.0, 0.3)
    noise = scatter * rng.normal(size=starts.shape)
    states = list(coordinates.state([coordinates.position(start) for start in starts] + noise))
    return Chains(problem, target, advance, STATS, coordinates, states, rng)


def _rounding_problems(chains: Chains, report: Report) -> list[str]:
    """A message if the sampler's own log density is off at the chains' last states."""
    exact = [-probe.host(chains.target, state, state)[0] for state in chains.states]
    error = float(np.abs(report.sample_stats["lp"][:, -1] - exact).max())
    report.diagnostics["rounding_error"] = error
    message = (
        f"In float32 the log density is off by {error:.2g}, which can bias the draws. That happens "
        "with very many cells or points, or with large coordinates in the model. Use float64."
    )
    return [message] * (not error < _MAX_ROUNDING)


@dataclass(frozen=True, kw_only=True)
class HMC(Engine[Problem]):
    """Sample the exact posterior by Hamiltonian Monte Carlo, with trajectories of random length.

    Attributes:
        chains: The number of chains. As many run at once as there are cores.
        draws: The number of draws that each chain keeps: 1000, unless the model asks for more.
        warmup: The number of transitions in which each chain tunes itself first: 400,
            unless the model asks for more.
        target_accept: The acceptance rate aimed at. Raise it if transitions diverge.
            The default is 0.8, or 0.95 for a model without a field, whose steps are cheap.
        precision: The floating-point type of the transitions, "float64" or "float32". The tuning
            and the results are in float64 either way.
        devices: The JAX devices to use, by default those of this process. With those of
            several processes, each must make the same call, and gets the whole fit.
        shard: What is dealt to the devices: "chains", or the `shard_axis` of a latent block.
        vectorise: Whether a device's chains advance as one batch; by default, off the CPU.
    """

    placement: ClassVar[tuple[str, ...]] = "devices", "shard", "vectorise"
    label: ClassVar[str] = "mcmc"
    advance = staticmethod(advance_by_hmc)

    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    target_accept: float | None = None
    precision: str = "float64"
    devices: Sequence[jax.Device] | None = None
    shard: str = "chains"
    vectorise: bool | None = None

    def run(self, problem: Problem, context: Context) -> tuple[Record, Report]:
        count, tuning = whole("chains", self.chains), problem.tuning
        draws = whole("draws", tuning.draws if self.draws is None else self.draws, least=4)
        warmup = whole("warmup", tuning.warmup if self.warmup is None else self.warmup, least=10)
        default_accept = 0.8 if problem.fields else 0.95
        target_accept = default_accept if self.target_accept is None else self.target_accept
        if positive("target_accept", target_accept) >= 1:
            raise InputError(f"target_accept must be below 1, not {target_accept}.")
        require_few_draws(count * warmup)
        began, record = time.perf_counter(), Record(problem, count, draws)
        where = self.devices, self.shard, self.vectorise
        placement = Placement(problem, count, *where, self.precision)
        chains = _initial_chains(problem, self.advance, count, context)
        shares = _WINDOWS[-1:] if context.warm else _WINDOWS
        windows = np.diff(np.round(warmup * np.cumsum([0, *shares]))).astype(int).tolist()
        record, report = chains.sample(
            record, windows, target_accept, _retune, placement, context.progress, self.label
        )

        report.warm = chains.coordinates.plain(), chains.states, chains.step_size, chains.duration
        report.diagnostics["duration"] = chains.duration
        report.diagnostics["gradients"] = int(report.sample_stats["n_steps"].sum())
        seconds = time.perf_counter() - began
        report.diagnostics["warmup_seconds"] = seconds - report.diagnostics["sampling_seconds"]
        if self.precision == "float32":
            report.problems += _rounding_problems(chains, report)
        return record, report


class NUTS(HMC):
    """Sample the exact posterior by the No-U-Turn sampler, which picks each trajectory length."""

    label: ClassVar[str] = "nuts"
    advance = staticmethod(advance_by_nuts)
