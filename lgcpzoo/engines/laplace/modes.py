"""The search for further modes, along parameters that a model has marked as prone to them."""

import contextlib

import numpy as np

from lgcpzoo.arrays import Bools
from lgcpzoo.engines.laplace.marginal import Conditional, Marginal, NoModeError
from lgcpzoo.engines.laplace.optimum import Peak, find_peak
from lgcpzoo.jax_types import PyTree
from lgcpzoo.tracing.problem import Problem

# The starts, in prior sd from the prior's centre.
_SCORES = np.linspace(-2.5, 2.5, 7)
# No search starts this far below the best log density.
_HOPELESS = 12.0
_MIN_SHARE = 0.02


def _log_mass(peak: Peak) -> float:
    return float(np.linalg.slogdet(peak.root)[1] - peak.conditional.value)


def _other_slopes(
    marginal: Marginal, peak: Peak, axis: np.intp, values: np.ndarray
) -> list[Conditional]:
    """Points along one axis through a peak from which the way up leads elsewhere."""

    def at(own: Marginal, value: float) -> Conditional | None:
        with contextlib.suppress(NoModeError):
            return own.evaluate(
                np.where(np.arange(len(peak.mode)) == axis, value, peak.mode), peak.conditional, 0.2
            )
        return None

    line = [
        one
        for one in marginal.each(at, values)
        if one and one.value < peak.conditional.value + _HOPELESS
    ]
    return [
        one
        for one in line
        if one.gradient[axis] * (one.outer - peak.mode)[axis] < 0
        or one.value < peak.conditional.value - 1
    ]


def find_peaks(
    marginal: Marginal, problem: Problem, linear: Bools, warm: PyTree = None
) -> list[Peak]:
    """The modes that hold a fair share of the posterior, the greatest first."""
    start, spread = problem.start[~linear], problem.spread[~linear]
    peaks = [find_peak(marginal, start, spread, warm)]
    multimodal = problem.hinted(lambda hint: hint.multimodal)[~linear]
    for axis in np.flatnonzero(multimodal) if warm is None else ():
        for one in _other_slopes(marginal, peaks[0], axis, start[axis] + spread[axis] * _SCORES):
            with contextlib.suppress(NoModeError):
                found = find_peak(
                    marginal, one.outer, spread, (one.outer, np.diag(spread) / 3, one.guess())
                )
                if found.converged and all(
                    np.linalg.norm(np.linalg.solve(old.root, found.mode - old.mode)) > 1
                    for old in peaks
                ):
                    peaks.append(found)
    highest = min(peaks, key=lambda peak: peak.conditional.value)
    if not highest.converged and all(
        own.conditional.value > highest.conditional.value + 1 for own in peaks if own.converged
    ):
        return [highest]  # which the engines report, where a lesser mode would pass for the answer
    peaks.sort(key=lambda peak: (peak.converged, _log_mass(peak)), reverse=True)
    return [
        peak
        for peak in peaks
        if _log_mass(peak) > _log_mass(peaks[0]) + np.log(_MIN_SHARE)
        and (peak.converged or peak is peaks[0])
    ]


def mode_problems(problem: Problem, peaks: list[Peak], linear: Bools, remedy: str) -> list[str]:
    """A message if there are several modes."""
    if len(peaks) < 2:
        return []
    name = next(name for name, hint in problem.hints.items() if hint.multimodal)
    parameters = np.tile(problem.start, (len(peaks), 1))
    parameters[:, ~linear] = [peak.mode for peak in peaks]
    values = problem.run(
        parameters, [np.zeros((len(peaks), f.value_size)) for f in problem.program.fields]
    ).variables[name]
    shares = np.exp([_log_mass(peak) - _log_mass(peaks[0]) for peak in peaks])
    listed = " and ".join(
        f"{value:.3g} (about {share:.0%})"
        for value, share in zip(values, shares / shares.sum(), strict=True)
    )
    return [
        f"The posterior has several modes, with {name} near {listed}. {remedy}, or say with its "
        "prior which scale you mean."
    ]
