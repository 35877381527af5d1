"""Joint draws of parameters and fields, through the sparse factor."""

import functools
from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.engines.base import Context
from lgcpzoo.engines.draws.log_linear import BEST_DRAWS, LogLinear
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.engines.laplace.accuracy import (
    Misfit,
    bend_cautions,
    sparseness,
    varies_within_pools,
    width_cautions,
)
from lgcpzoo.engines.laplace.bands.search import banded_block, banded_draws, outside_bands
from lgcpzoo.engines.laplace.integration import (
    MAX_ERROR,
    MAX_EXCESS,
    MAX_SPREAD,
    Integral,
    gaussian_draws,
    integrated_draws,
    interpolated_draws,
)
from lgcpzoo.engines.laplace.level import GroupLevels, Levels, levels_of
from lgcpzoo.engines.laplace.marginal import Marginal
from lgcpzoo.engines.laplace.optimum import (
    Peak,
    find_peak,
    find_peaks,
    log_marginal_likelihood,
    mode_problems,
)
from lgcpzoo.engines.laplace.process import FEW_AXES
from lgcpzoo.engines.laplace.reweighing import reweighed
from lgcpzoo.engines.laplace.ridges import Priors, ridge_draws
from lgcpzoo.engines.laplace.skewed import skewed_draws
from lgcpzoo.engines.runtime.threads import cores, release_freed, thread_map
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.roles import Roles


class PlainRecorder:
    """Runs the model twice for each draw: for its levels, and for what the record keeps.

    Attributes:
        batch: The rows of `add` come in multiples of this.
        best: The number of draws at a time that costs least for each.
    """

    def __init__(self, record: Record, levels: Levels | GroupLevels) -> None:
        self.record, self.batch, self.best = record, record.problem.batch, 32
        self._redraw = levels.redraw

    def add(
        self, numbers: Ints, parameters: Floats, values: list[Floats], rng: np.random.Generator
    ) -> None:
        """As `Record.add`. Rows beyond those of `numbers` only fill the last batch."""
        for first in range(0, len(numbers), self.batch):
            part, drawn = slice(first, first + self.batch), numbers[first : first + self.batch]
            fields, kept = [field[part].copy() for field in values], slice(len(drawn))
            levelled = self._redraw(parameters[part], fields, rng)
            self.record.add(drawn, levelled[kept], [field[kept] for field in fields])


class LogLinearRecorder:
    """Integrates each draw once. A change of level multiplies all of a site's integrals alike."""

    def __init__(self, record: Record, levels: Levels, model: LogLinear) -> None:
        self.record, self.batch, self.best = record, 8, BEST_DRAWS
        self._levels, self._model = levels, model
        sites = zip(record.blocks.values(), record.problem.program.weights, strict=True)
        self._weights = [
            sparse.vstack([blocks.areas, np.array([blocks.whole, weights])]).T.tocsr()
            for blocks, weights in sites
        ]
        pairs = zip(record.blocks.values(), model.matrices, strict=True)
        self._at_events = [blocks.events @ matrix for blocks, matrix in pairs]

    def add(
        self, numbers: Ints, parameters: Floats, values: list[Floats], rng: np.random.Generator
    ) -> None:
        model, kept = self._model, slice(len(numbers))
        inputs = model.inputs(parameters, values)
        integrate = partial(model.integrals, inputs=inputs)
        sums = [integrate(site, weights)[kept] for site, weights in enumerate(self._weights)]
        totals = np.transpose([rows[:, -1] for rows in sums])
        levelled, shifts = self._levels.redraw_given(totals, parameters[kept], model.outcome, rng)
        summaries = []
        sites = self.record.blocks.values(), sums, self._at_events, shifts.T[..., None]
        for blocks, integrals, matrix, shift in zip(*sites, strict=True):
            at_events = (matrix @ inputs).T[kept] + shift * blocks.counts
            raised = integrals * np.exp(shift)
            expected = raised[:, :-2]
            logs = blocks.log_likelihood(at_events, expected)
            summaries.append((logs, expected.sum(axis=1), raised[:, -2]))
        self.record.keep_states(numbers, levelled, [field[kept] for field in values])
        self.record.keep_results(numbers, model.outcome(levelled), summaries)


Recorder = PlainRecorder | LogLinearRecorder


def recorder_of(record: Record, levels: Levels | GroupLevels) -> Recorder:
    """The quickest recorder that serves a record's model."""
    if isinstance(levels, Levels) and (model := LogLinear.of(record.problem)):
        return LogLinearRecorder(record, levels, model)
    return PlainRecorder(record, levels)


def prepare_recording(record: Record, levels: Levels | GroupLevels) -> None:
    """Begin to compile what `recorder_of` will probably need."""
    if isinstance(levels, Levels) and LogLinear.suits(record.problem):
        LogLinear.prepare(record.problem)
    else:
        levels.prepare()


# The draws for which the factor is swept once have at most about so many values.
_SWEEP_VALUES = 2_000_000
# One batch of draws in so many goes into the mean intensity, which varies little among them.
_MEAN_STRIDE = 8
# So many integration points are checked against the exact density.
_CHECKED_POINTS = 7
# The posterior of more hyperparameters than these cannot be interpolated.
MAX_INTERPOLATED = 12


def _searched(
    marginal: Marginal,
    problem: Problem,
    roles: Roles,
    context: Context,
    draws: int,
    integrate: bool,
) -> tuple[list[Peak], Integral]:
    """The peaks of the hyperparameters, the greatest first, and their draws."""
    peaks, linear = find_peaks(marginal, problem, roles, context.warm), roles.linear
    peak, rng = peaks[0], context.rng
    if not (integrate and len(peak.mode) > 0 and peak.converged):
        return peaks, gaussian_draws(peak, draws, rng)
    around = skewed_draws if len(peak.mode) > MAX_INTERPOLATED else interpolated_draws
    integral = integrated_draws(around, marginal, peaks, draws, rng)
    # Two scales of a field can change places, and the search may have met the lesser order.
    if integral.excess > MAX_EXCESS and len(peaks) == 1 and problem.is_bundled:
        best = min(integral.conditionals, key=lambda own: own.value)
        spread = problem.spread[~linear]
        warm = best.hyperparameters, np.diag(spread) / 3, best.guess()
        if (higher := find_peak(marginal, best.hyperparameters, spread, warm)).converged:
            peak, peaks = higher, [higher]
            integral = integrated_draws(around, marginal, peaks, draws, rng)
    # The zoo's posteriors fail to settle for their ridges. A user's may be no more than skewed.
    if not (integral.is_settled or problem.is_bundled) and len(peak.mode) > FEW_AXES:
        skewed = integrated_draws(skewed_draws, marginal, peaks, draws, rng)
        integral = integral if _problems(peak, skewed) else skewed
    if not integral.is_settled and (problem.is_bundled or integral.excess <= MAX_EXCESS):
        priors = Priors(problem.start[~linear], problem.spread[~linear], problem.skew[~linear])
        integral = ridge_draws(marginal, integral, priors, draws, rng)
    return peaks, integral


def run_nested(record: Record, roles: Roles, context: Context, integrate: bool) -> Report:
    """Fill a record. Without `integrate`, the hyperparameters are taken as Gaussian."""
    problem, draws, linear = record.problem, record.shape[1], roles.linear
    levels = levels_of(problem, linear)
    prepare_recording(record, levels)
    is_costly = integrate and problem.fields and not linear.all()
    has_bands = is_costly and banded_block(problem) is not None
    marginal = Marginal(problem, linear, outside_bands(problem, linear) if has_bands else None)
    marginal.require_local(problem.start[~linear])
    rng, reused = context.rng, None
    if has_bands:
        integral = banded_draws(marginal, problem, linear, draws, rng)
        point, root = integral.conditionals[-1], np.diag(integral.draws.std(axis=0))
        reused = Peak(point.hyperparameters, root, point, True), integral
    elif is_costly and context.warm and context.earlier is not None:
        reused = reweighed(marginal, context.warm, context.earlier[:, ~linear], draws, rng)
    if reused:
        peaks, integral = [reused[0]], reused[1]
    else:
        peaks, integral = _searched(marginal, problem, roles, context, draws, integrate)
    peak = peaks[0]
    integrates = integrate and len(peak.mode) > 0 and peak.converged
    widening = marginal.widening(peak.conditional) if integrates and linear.any() else None
    recorder, exact = recorder_of(record, levels), levels.exact[linear]
    means, misfit = _draw(recorder, marginal, integral, linear, exact, widening, rng)
    bends = bend_cautions(record, roles)
    if problem.fields and not bends:
        record.keep_means(means, problem.by_observation(peak.inflations))

    near = peak.conditional
    latent = near.mode + (peak.mode - near.hyperparameters) @ near.slopes
    at_mode = _parameters(linear, latent[marginal.algebra.size :], peak.mode)
    values = [latent[None, rows] for rows in marginal.value_rows]
    variables = problem.run(at_mode[None], values).variables
    hyper_names = [name for name, part in problem.sites.items() if not linear[part].all()]
    remedy = "This fit is of the first alone: use method='mcmc'"
    problems = [] if integrates else mode_problems(problem, peaks, linear, remedy)
    problems = problems or _problems(peak, integral)
    notes = (
        []
        if integrates
        else sparseness(record, peak.inflations, peak.sds[roles.covariance[~linear]])
    )
    diagnostics = {
        "mode": {name: variables[name][0] for name in record.variables},
        "outer_parameters": hyper_names,
        **marginal.work,
        "integration_error": integral.error if integrate else None,
        **({"density_error": integral.spread} if integral.spread else {}),
        "modes": len(peaks),
        "log_marginal_likelihood": log_marginal_likelihood(peaks, problem.size),
    }
    for name in ("mode", "modes", "log_marginal_likelihood") if integral.is_sample else ():
        del diagnostics[name]
    known_errors = bends or misfit.cautions(problem, integral.tilt)
    known_errors = known_errors or width_cautions(record, peak.inflations)
    return Report(diagnostics, problems, known_errors, warm=peak.restart(), notes=notes)


def _parameters(linear: Bools, coefficients: np.ndarray, hyper: np.ndarray) -> np.ndarray:
    """The coefficients and the hyperparameters, joined in the model's order on the last axis."""
    parameters = np.empty((*hyper.shape[:-1], len(linear)))
    parameters[..., linear], parameters[..., ~linear] = coefficients, hyper
    return parameters


def _split(numbers: np.ndarray, size: int) -> list[np.ndarray]:
    return np.split(numbers, np.arange(size, len(numbers), size))


def _draw(
    recorder: Recorder,
    marginal: Marginal,
    integral: Integral,
    linear: Bools,
    exact: Bools,
    widening: Floats | None,
    rng: np.random.Generator,
) -> tuple[list[np.ndarray], Misfit]:
    """Complete each draw of the hyperparameters from its nearest integration point's Gaussian.

    Returns each observation's mean intensity at its nodes. Given the hyperparameters that mean
    has a closed form, so it owes nothing to a rare high draw of a field. The second result is how
    far the exact density is from those Gaussians, but for the `exact` coefficients. It empties
    `integral.conditionals`.
    """
    problem, size = recorder.record.problem, marginal.algebra.size
    batch, unit = problem.batch, recorder.batch
    sweep = unit * max(min(recorder.best, _SWEEP_VALUES // max(size, 1)) // unit, 1)
    entropy, numbers = int(rng.integers(2**63)), np.unique(integral.nearest)
    # Each point is let go once it is used, which offsets the growth of the record.
    waiting = {number: integral.conditionals[number] for number in numbers}
    integral.conditionals.clear()
    # The cores that the integration points leave free share each point's draws.
    threads = problem.threads(min(cores() // min(marginal.threads, len(numbers)), 4))

    busiest = np.argsort(-np.bincount(integral.nearest), kind="stable")[:_CHECKED_POINTS]
    misfits: dict[int, Misfit] = {}
    # Over thousands of pools any level lies some sd from its mode, and that is redrawn exactly.
    judged = ~exact | varies_within_pools(problem)

    def from_point(marginal: Marginal, number: int) -> list[np.ndarray]:
        """Record the draws nearest one integration point, and return their sum of intensities."""
        point, members = waiting.pop(number), np.flatnonzero(integral.nearest == number)
        mean, factor = marginal.gaussian(point)
        hyper = integral.draws[members[: 1 if number in busiest and not integral.is_sample else 0]]
        sided = ~exact & (number == busiest[0])
        misfits[number] = Misfit.of(marginal, point, mean, factor, hyper, sided, judged)
        centres = np.vstack([mean, point.slopes])
        parts = [(centres[:, rows], factor.response[:, rows]) for rows in marginal.value_rows]

        def at_centres(group: np.ndarray) -> list[np.ndarray]:
            """A group's sum of intensities with the latent vector at its mean, from one batch."""
            hyper = integral.draws[group[:batch]]
            moves = np.column_stack([np.ones(len(hyper)), hyper - point.hyperparameters])
            parameters = _parameters(linear, moves @ centres[:, size:], hyper)
            outcome = problem.run(parameters, [moves @ centre for centre, _ in parts])
            return [len(group) * predictor.parent.mean(axis=0) for predictor in outcome.predictors]

        def complete(group: np.ndarray) -> None:
            group_rng = np.random.Generator(np.random.SFC64([entropy, group[0]]))
            count = sweep if marginal.algebra.compiles else len(group) + -len(group) % unit
            noise, coefficients = factor.sample(count, group_rng, widening)
            hyper = integral.draws[np.resize(group, count)]
            moves = np.column_stack([np.ones(count), hyper - point.hyperparameters])
            # A column for each draw, as the factor gives them.
            fields = [
                centre.T @ moves.T - response.T @ coefficients.T for centre, response in parts
            ]
            for field, rows in zip(fields, marginal.value_rows, strict=True):
                field += noise.take(rows, axis=0)
            parameters = _parameters(linear, coefficients + moves @ centres[:, size:], hyper)
            recorder.add(group, parameters, [field.T for field in fields], group_rng)

        if marginal.is_large:
            release_freed()
        thread_map(complete, _split(members, sweep), most=threads)
        sums = _summed(map(at_centres, _split(members, _MEAN_STRIDE * batch)))
        pairs = zip(sums, problem.by_observation(point.sensitivity.inflation), strict=True)
        return [total * np.exp(np.minimum(inflation, 50)) for total, inflation in pairs]

    sums = _summed(marginal.map(from_point, numbers))
    return [total / len(integral.draws) for total in sums], Misfit.overall(misfits.values())


def _summed(terms: Iterable[list[np.ndarray]]) -> list[np.ndarray]:
    return functools.reduce(lambda first, second: list(map(np.add, first, second)), terms)


def _problems(peak: Peak, integral: Integral) -> list[str]:
    """A message if the search or the integration over the hyperparameters failed."""
    remedy = "Use tighter priors, or method='mcmc'."
    if integral.is_sample:
        return [f"{integral.failure} {remedy}"] if integral.failure else []
    if not peak.converged:
        return [
            "The search for the mode of the hyperparameters did not settle, so their posterior "
            f"is probably flat, or has several peaks or none. {remedy}"
        ]
    if integral.excess > MAX_EXCESS:
        return [f"The posterior of the hyperparameters has more than one mode. {remedy}"]
    if integral.spread > MAX_SPREAD:
        return [
            f"The posterior of the {len(peak.mode)} hyperparameters is too far from a skewed "
            f"Gaussian: at its draws the log density is off by {integral.spread:.2g}, as it is "
            f"along a funnel or a bent ridge. {remedy}"
        ]
    if integral.error > MAX_ERROR:
        return [
            "The posterior of the hyperparameters is too far from Gaussian to interpolate: its "
            f"probabilities are off by up to {integral.error:.2g}. {remedy}"
        ]
    return []
