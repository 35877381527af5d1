"""The search for further modes, along parameters that a model has marked as prone to them."""

import contextlib

import numpy as np

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.engines.laplace.marginal import Conditional, Marginal, NoModeError
from lgcpzoo.engines.laplace.optimum import Peak, find_peak
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.jax_types import PyTree

# The starts, in prior sd from the prior's centre.
_SCORES = np.linspace(-2.5, 2.5, 7)
# No search starts this far below the best log density.
_HOPELESS = 12.0
_MIN_SHARE = 0.02


def _log_mass(peak: Peak) -> float:
    """The log of the posterior mass under a peak's Gaussian, up to a constant."""
    return float(np.linalg.slogdet(peak.root)[1] - peak.conditional.value)


def log_marginal_likelihood(peaks: list[Peak], parameters: int) -> float:
    """The log of the data's density, from a Gaussian at each peak of so many parameters."""
    rises = (
        -peak.conditional.gradient @ (peak.mode - peak.conditional.hyperparameters) / 2
        for peak in peaks
    )
    masses = [_log_mass(peak) + rise for peak, rise in zip(peaks, rises, strict=True)]
    return float(np.logaddexp.reduce(masses) + parameters * np.log(2 * np.pi) / 2)


def _new_starts(marginal: Marginal, peak: Peak, axis: np.intp, values: Floats) -> list[Conditional]:
    """Points along one axis through a peak from which the way up leads elsewhere."""
    on_axis, best = np.arange(len(peak.mode)) == axis, peak.conditional.value

    def evaluate(marginal: Marginal, value: float) -> Conditional | None:
        with contextlib.suppress(NoModeError):
            return marginal.evaluate(np.where(on_axis, value, peak.mode), peak.conditional, 0.2)
        return None

    def leads_elsewhere(point: Conditional) -> bool:
        rises_away = point.gradient[axis] * (point.hyperparameters - peak.mode)[axis] < 0
        return point.value < best + _HOPELESS and (rises_away or point.value < best - 1)

    return [point for point in marginal.map(evaluate, values) if point and leads_elsewhere(point)]


def find_peaks(
    marginal: Marginal, problem: Problem, linear: Bools, warm: PyTree = None
) -> list[Peak]:
    """The modes that hold a fair share of the posterior, the greatest first."""
    start, spread = problem.start[~linear], problem.spread[~linear]
    peaks = [find_peak(marginal, start, spread, warm)]
    multimodal = problem.hinted(lambda hint: hint.multimodal)[~linear]
    for axis in np.flatnonzero(multimodal) if warm is None else ():
        for point in _new_starts(marginal, peaks[0], axis, start[axis] + spread[axis] * _SCORES):
            with contextlib.suppress(NoModeError):
                restart = point.hyperparameters, np.diag(spread) / 3, point.guess()
                peak = find_peak(marginal, point.hyperparameters, spread, restart)
                offsets = (np.linalg.solve(old.root, peak.mode - old.mode) for old in peaks)
                if peak.converged and all(np.linalg.norm(offset) > 1 for offset in offsets):
                    peaks.append(peak)
    highest = min(peaks, key=lambda peak: peak.conditional.value)
    settled = [peak.conditional.value for peak in peaks if peak.converged]
    if not highest.converged and all(value > highest.conditional.value + 1 for value in settled):
        return [highest]  # which the engines report, where a lesser mode would pass for the answer
    peaks.sort(key=lambda peak: (peak.converged, _log_mass(peak)), reverse=True)
    large = [peak for peak in peaks if _log_mass(peak) > _log_mass(peaks[0]) + np.log(_MIN_SHARE)]
    return [peak for peak in large if peak.converged or peak is peaks[0]]


def mode_problems(problem: Problem, peaks: list[Peak], linear: Bools, remedy: str) -> list[str]:
    """A message if there are several modes."""
    if len(peaks) < 2:
        return []
    name = next(name for name, hint in problem.hints.items() if hint.multimodal)
    parameters = np.tile(problem.start, (len(peaks), 1))
    parameters[:, ~linear] = [peak.mode for peak in peaks]
    zeros = [np.zeros((len(peaks), field.value_size)) for field in problem.program.fields]
    values = problem.run(parameters, zeros).variables[name]
    shares = np.exp([_log_mass(peak) - _log_mass(peaks[0]) for peak in peaks])
    pairs = zip(values, shares / shares.sum(), strict=True)
    listed = " and ".join(f"{value:.3g} (about {share:.0%})" for value, share in pairs)
    return [
        f"The posterior has several modes, with {name} near {listed}. {remedy}, or say with its "
        "prior which scale you mean."
    ]
