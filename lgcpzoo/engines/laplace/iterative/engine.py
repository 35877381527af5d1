"""From a problem to joint draws of its parameters and fields."""

import jax
import numpy as np

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.engines.base import Context
from lgcpzoo.engines.common.target import Target
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.report import Report
from lgcpzoo.engines.laplace.accuracy import cautions, sparseness
from lgcpzoo.engines.laplace.iterative.products import inverse_root
from lgcpzoo.engines.laplace.iterative.search import Point, Search
from lgcpzoo.engines.laplace.level import levels_of
from lgcpzoo.engines.laplace.marginal import NoModeError
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.tracing.roles import Roles

# A note is made beyond this error in posterior sd, or this sd of an unconstrained hyperparameter.
_MAX_PROBE_ERROR, _MAX_SD = 0.3, 0.3
# So many pairs of draws measure the log intensity's variance.
_PAIRS = 10


@QuickJit
def _values(target: Target, parameters: jax.Array, white: jax.Array) -> list[jax.Array]:
    """Each field's values for the given parameters and noise."""
    return target.colour(parameters, white)[0]


def _draw(
    record: Record, search: Search, peak: Point, draws: Floats, linear: Bools, context: Context
) -> list[Floats]:
    """Add fields to antithetic pairs of draws of the parameters, and record them.

    Returns half the log intensity's variance at each site's nodes.
    """
    problem, target, size = record.problem, search.target, record.problem.size
    rng = context.rng
    try:
        scale_noise = inverse_root(target, peak.state, rng.standard_normal(target.white_size))
    except np.linalg.LinAlgError as error:
        raise NoModeError(str(error)) from None
    levels = levels_of(problem, linear)
    squares = [0 * np.asarray(weights) for weights in problem.program.weights]
    with context.progress.bar(len(draws), "laplace") as bar:
        for first in range(0, len(draws), 2):
            parameters = draws[first : first + 2]
            noise = scale_noise(rng.standard_normal(target.white_size))
            moves = parameters - peak.state[:size]
            whites = peak.state[size:] + peak.skew + moves @ search.slopes
            pair = zip(parameters, whites, (1, -1), strict=False)
            by_draw = [_values.host(target, row, white + sign * noise) for row, white, sign in pair]
            values = [np.array(field) for field in zip(*by_draw, strict=True)]
            if first < 2 * _PAIRS and len(parameters) == 2:
                logs = problem.run(parameters, values).log_intensities
                gaps = problem.by_site([np.ptp(np.nan_to_num(eta), axis=0) for eta in logs])
                squares = [total + gap**2 / 8 for total, gap in zip(squares, gaps, strict=True)]
            numbers = first + np.arange(len(parameters))
            record.add(numbers, levels.redraw(parameters, values, rng), values)
            bar.update(len(parameters))
    return [total / min(_PAIRS, len(draws) // 2) for total in squares]


def run_iterative(record: Record, roles: Roles, context: Context) -> Report:
    """Fill a record. The parameters are taken as Gaussian, from their mode and curvature."""
    problem, count = record.problem, record.shape[1]
    with context.progress.bar(0, "laplace, search") as bar:
        search = Search(problem, roles.linear, bar)
        peak, root, converged = search.run()
    mode = peak.state[: problem.size] - (root @ root.T @ peak.gradient if converged else 0)
    # Few draws can be afforded, so they are made to have just the right mean and covariance.
    half = context.rng.standard_normal((-(-count // 2), problem.size))
    if len(half) > problem.size:
        half = np.linalg.qr(half)[0] * np.sqrt(len(half) - 0.5)
    draws = mode + np.hstack([half, -half]).reshape(-1, problem.size)[:count] @ root.T
    inflation = _draw(record, search, peak, draws, roles.linear, context)

    values = _values.host(search.target, mode, peak.state[problem.size :])
    variables = problem.run(mode[None], [field[None] for field in values]).variables
    sds, probes = np.linalg.norm(root, axis=1), len(peak.scatter)
    scatter_in_sds = np.linalg.norm(peak.scatter @ root @ root.T, axis=0) / sds
    error = float(scatter_in_sds.max() / np.sqrt(probes * (probes - 1)))
    shift, notes = sparseness(record, inflation, sds[roles.covariance])
    modes = {name: variables[name][0] for name in record.variables}
    diagnostics = {"mode": modes, **search.work, "probe_error": error, "expected_shift": shift}
    known_errors = cautions(problem, inflation, roles.bends_fields)
    report = Report(diagnostics, cautions=known_errors, notes=notes)
    if not converged:
        report.problems.append(
            "The search for the parameters' mode did not settle, so their posterior is probably "
            "flat, or has several peaks. Use tighter priors, or coarser cells and solver='direct'."
        )
    if error > _MAX_PROBE_ERROR:
        report.notes.append(
            f"The iterative solver's random probes leave an error of about {error:.1f} posterior "
            "sd in the parameters. solver='direct' has none."
        )
    if sds[~roles.linear].max(initial=0) > _MAX_SD:
        report.notes.append(
            "The iterative solver takes the parameters' posterior as Gaussian, which so wide a one "
            "seldom is. The data do not need so many cells: use fewer, and solver='direct'."
        )
    return report
