"""Warm-up, sampling and the verdict on convergence.

As in Stan, the warm-up is cut into windows, and dual averaging adapts the step size within each.
Between warm-up windows, where Stan estimates its mass matrix again, this engine refits the
`Coordinates`, which play that part, and adjusts the trajectory length (`duration` in the code).
"""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.common.coordinates import Coordinates, blank_coordinates, fit_coordinates
from lgcpzoo.engines.common.target import Target, prepare_probes, probe, starting_states
from lgcpzoo.engines.common.whitening import prepare_curvature, whitened_target, whitens_for_padding
from lgcpzoo.engines.draws.convergence import chain_lengths, load_diagnostics
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report, require_few_draws
from lgcpzoo.engines.mcmc.chains import (
    Chains,
    Schedule,
    Stage,
    StillDiverging,
    saved_in_fallback,
    window_lengths,
)
from lgcpzoo.engines.mcmc.placement import Advance, Placement
from lgcpzoo.engines.mcmc.transitions import STATS, advance_by_hmc, advance_by_nuts, trial_input
from lgcpzoo.engines.runtime.threads import release_freed
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.errors import InputError, positive, whole

# The fields limit the step size, so the parameters can afford to move this much faster.
_PARAMETER_SPEED = 1.5
# A direction is slowed down once its variance is this many times that given all else.
_MILD_FUNNEL = 3.0
# The fields' coordinates are fitted after so many of the first windows.
_REFITS = 3
# Trajectories are lengthened until successive draws correlate this little, within limits.
_CORRELATION = 0.3
# A quarter turn frees the mean of a Gaussian. A field's parameters follow its squares, and lag.
_MIN_DURATION, _MIN_DURATION_WITH_FIELDS = 1.6, 2.0
# The share of the warm-up in each window. All but the last end by retuning.
_WINDOWS = (0.08, 0.12, 0.25, 0.35, 0.2)
# The acceptance rates that are aimed at in turn, until no transition diverges.
_ACCEPTANCES = 0.8, 0.9, 0.95, 0.99
_MAX_ROUNDING = 0.1
# The force in float32 may be off by this much, which is about the error that it adds to an energy.
_MAX_FORCE_ERROR = 0.1


def _covariance(rows: np.ndarray, prior: float) -> np.ndarray:
    """The second moments of some rows, drawn towards `prior` times the identity."""
    size = rows.shape[1]
    return (rows.T @ rows + 3 * size * prior * np.eye(size)) / (len(rows) + 3 * size)


def _root(root: Floats, draws: Floats, speed: float, forces: Floats | None) -> Floats:
    """A square root of the centred draws' covariance, times `speed`, in place of an earlier one.

    Across a bent ridge or a funnel, the parameters spread far more widely than they can move in
    one step. The `forces` in the earlier coordinates show that. There the result is nearer the
    geometric mean of both covariances.
    """
    spread = np.linalg.cholesky(_covariance(np.linalg.solve(root, draws.T).T, speed**-2))
    if forces is None:
        return speed * root @ spread
    ratios, axes = np.linalg.eigh(_covariance(forces @ spread, 1.0))
    return speed * root @ spread @ axes / np.maximum(ratios / _MILD_FUNNEL, 1) ** 0.25


def _duration_factor(draws: Floats) -> float:
    """How much longer the trajectories should be, for centred draws by chain and transition."""
    jumps, spreads = np.sum(np.diff(draws, axis=1) ** 2, axis=(0, 1)), np.sum(draws**2, axis=(0, 1))
    slowest = np.max(1 - jumps / (2 * spreads + 1e-300), initial=0)
    # In a Gaussian, the correlation is the cosine of an angle that grows with the length.
    return float(np.clip(np.arccos(_CORRELATION) / np.arccos(min(slowest, 0.99)), 0.7, 1.5))


def _retune(chains: Chains, stage: Stage, window: int) -> None:
    """Fit the coordinates (the mass matrix) and the trajectory length to a warm-up window."""
    problem, settled = chains.problem, slice(stage.parameters.shape[1] // 3, None)
    draws = stage.parameters[:, settled] - stage.parameters[:, settled].mean(axis=1, keepdims=True)
    speed = _PARAMETER_SPEED if problem.fields else 1.0
    coordinates, forces = chains.coordinates, np.concatenate(stage.forces[:, settled])
    if refits := window < _REFITS:
        # All but the last serve only the next window.
        states, rough = np.concatenate(stage.snapshots), window < _REFITS - 1
        coordinates = fit_coordinates(problem, chains.target, states, rough=rough)
        coordinates = coordinates._replace(root=speed * coordinates.root)
    root = _root(coordinates.root, np.concatenate(draws), speed, None if refits else forces)
    step_scales = problem.hinted(lambda hint: hint.step_scale)
    chains.coordinates = coordinates._replace(root=root * step_scales[:, None] if refits else root)

    # In the first window the chains are still on their way, which would pass for slow mixing.
    factor = _duration_factor(draws[..., step_scales == 1]) if window else 1.0
    least = _MIN_DURATION_WITH_FIELDS if problem.fields and window else _MIN_DURATION
    chains.duration = float(np.clip(chains.duration * factor, least, problem.tuning.max_duration))


def _prepare(problem: Problem, target: Target, advance: Advance, placement: Placement) -> None:
    """Trace all that a run needs, so that each part compiles while the next is traced."""
    state = np.zeros(problem.size + target.white_size)
    problem.prepare()
    like = blank_coordinates(problem, target)
    placement.prepare(advance, target, like, trial_input(state, 1.0, 1.0))  # by far the longest
    prepare_probes(target, state)
    prepare_curvature(target, state)
    load_diagnostics()


def _initial_chains(
    problem: Problem, target: Target, advance: Advance, count: int, context: Context
) -> Chains:
    """Chains scattered about a rough fit, or as a run on similar data left them."""
    rng = context.rng
    if context.warm:
        plain, states, *tuning = context.warm
        coordinates = Coordinates.from_plain(plain)
        return Chains(problem, target, advance, STATS, coordinates, list(states), rng, *tuning)
    starts = starting_states(problem, target, count)
    coordinates = fit_coordinates(problem, target, starts[:1])
    scatter = np.where(np.arange(starts.shape[1]) < problem.size, 1.0, 0.3)
    noise = scatter * rng.normal(size=starts.shape)
    states = list(coordinates.state(coordinates.position(starts) + noise))
    return Chains(problem, target, advance, STATS, coordinates, states, rng)


def _is_well_guided(chains: Chains, placement: Placement) -> bool:
    """Whether float32 gives the force well enough. It may not for raw UTM coordinates.

    Over a very short trajectory, the energy changes by the force's error times the length.
    """
    length = 1e-4
    rates = chains.trial(placement, length)["acceptance_rate"]
    return bool(np.mean(1 - rates) < 0.4 * _MAX_FORCE_ERROR * length)


def _rounding_problems(chains: Chains, report: Report) -> list[str]:
    """A message if the sampler's own log density is off at the chains' last states."""
    exact = [-probe.host(chains.target, state, state)[0] for state in chains.states]
    error = float(np.abs(report.sample_stats["lp"][:, -1] - exact).max())
    report.diagnostics["rounding_error"] = error
    if error < _MAX_ROUNDING:
        return []
    return [
        f"In float32 the log density is off by {error:.2g}, which can bias the draws. That happens "
        "with very many cells or points, or with large coordinates in the model. Use float64."
    ]


@dataclass(frozen=True, kw_only=True)
class HMC(Engine[Problem]):
    """Sample the exact posterior by Hamiltonian Monte Carlo, with trajectories of random length.

    Attributes:
        chains: The number of chains. As many run at once as there are cores.
        draws: The number of draws that each chain keeps. By default they make 1000, or more if the
            model asks for it, and go on until they converge, to at most ten times as many.
        warmup: The number of transitions in which each chain tunes itself first: 400,
            unless the model asks for more.
        target_accept: The acceptance rate aimed at. By default it is 0.8, or 0.95 for a model
            without a field, and after a divergence the draws begin again at a higher one.
        precision: The floating-point type of the density that accepts a transition, "float64" or
            "float32". The tuning and the results are in float64 either way.
        devices: The JAX devices to use, by default those of this process. With those of
            several processes, each must make the same call, and gets the whole fit.
        shard: What is dealt to the devices: "chains", or the `shard_axis` of a latent block.
        vectorise: Whether a device's chains advance as one batch; by default, off the CPU.
    """

    placement: ClassVar[tuple[str, ...]] = "devices", "shard", "vectorise"
    label: ClassVar[str] = "mcmc"
    guided: ClassVar[bool] = True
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
        draws, most = chain_lengths(self.draws, tuning.draws)
        warmup = whole("warmup", tuning.warmup if self.warmup is None else self.warmup, least=10)
        acceptances = list(_ACCEPTANCES[0 if problem.fields else 2 :])
        if self.target_accept is not None:
            if positive("target_accept", self.target_accept) >= 1:
                raise InputError(f"target_accept must be below 1, not {self.target_accept}.")
            acceptances = [self.target_accept]
        require_few_draws(count * warmup)
        began, record = time.perf_counter(), Record(problem, count, draws)
        where = self.devices, self.shard, self.vectorise
        placement = Placement(problem, count, *where, self.precision, guided=self.guided)
        target = whitened_target(problem)
        if not context.warm:
            _prepare(problem, target, self.advance, placement)
        chains = _initial_chains(problem, target, self.advance, count, context)
        if placement.guided:
            placement.guided = _is_well_guided(chains, placement)
        release_freed()  # by the compiler's threads, which the chains would not use again
        # A whitening's patterns suit one range. Far from it they can be too stiff for any step.
        may_centre = self.target_accept is None and whitens_for_padding(problem, target)
        windows = window_lengths(warmup, _WINDOWS[-1:] if context.warm else _WINDOWS)
        schedule = Schedule(windows, acceptances, most, may_centre)
        how, report = (_retune, placement, context.progress, self.label), None
        if not saved_in_fallback(context.progress):
            with contextlib.suppress(StillDiverging):
                record, report = chains.sample(record, schedule, *how)
                coordinates = chains.coordinates.plain()
                report.warm = coordinates, chains.states, chains.step_size, chains.duration
        if report is None:
            cold = context._replace(warm=None)
            chains = _initial_chains(problem, Target.of(problem), self.advance, count, cold)
            windows = window_lengths(warmup, _WINDOWS)
            schedule = Schedule(windows, acceptances, most, is_fallback=True)
            record, report = chains.sample(Record(problem, count, draws), schedule, *how)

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
    guided: ClassVar[bool] = False
    advance = staticmethod(advance_by_nuts)
