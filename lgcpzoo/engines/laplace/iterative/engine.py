"""From a problem to joint draws of its parameters and fields."""

import jax
import numpy as np

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.draws.record import Record
from lgcpzoo.draws.report import Report
from lgcpzoo.engines.common.target import Target
from lgcpzoo.engines.laplace.accuracy import cautions, sparseness
from lgcpzoo.engines.laplace.iterative.products import inverse_root
from lgcpzoo.engines.laplace.iterative.search import Point, Search
from lgcpzoo.engines.laplace.level import levels_of
from lgcpzoo.engines.laplace.marginal import NoModeError
from lgcpzoo.runtime.compiling import Kernel
from lgcpzoo.runtime.progress import Progress
from lgcpzoo.tracing.roles import Roles

# In posterior sd, and on the scale of a parameter's log.
_MAX_PROBE_ERROR, _WIDEST = 0.3, 0.3
# So many pairs of draws measure the log intensity's variance.
_PAIRS = 10


@Kernel
def _values(target: Target, parameters: jax.Array, white: jax.Array) -> list[jax.Array]:
    return target.colour(parameters, white)[0]


def _draw(
    record: Record,
    search: Search,
    peak: Point,
    draws: Floats,
    linear: Bools,
    rng: np.random.Generator,
    progress: Progress,
) -> list[Floats]:
    """Complete mirrored pairs of draws. Returns half the log intensity's variance at the nodes."""
    problem, target, size = record.problem, search.target, record.problem.size
    try:
        spread = inverse_root(target, peak.state, rng.standard_normal(target.white_size))
    except np.linalg.LinAlgError as error:
        raise NoModeError(str(error)) from None
    levels = levels_of(problem, linear)
    squares = [0 * np.asarray(w) for w in problem.program.weights]
    with progress.bar(len(draws), "laplace") as bar:
        for first in range(0, len(draws), 2):
            parameters = draws[first : first + 2]
            noise = spread(rng.standard_normal(target.white_size))
            whites = (
                peak.state[size:] + peak.skew + (parameters - peak.state[:size]) @ search.slopes
            )
            each = [
                _values.host(target, own, white + sign * noise)
                for own, white, sign in zip(parameters, whites, (1, -1), strict=False)
            ]
            values = [np.array(own) for own in zip(*each, strict=True)]
            if first < 2 * _PAIRS and len(parameters) == 2:
                logs = problem.by_site(
                    [
                        np.ptp(np.nan_to_num(eta), axis=0)
                        for eta in problem.run(parameters, values).log_intensities
                    ]
                )
                squares = [total + own**2 / 8 for total, own in zip(squares, logs, strict=True)]
            record.add(
                first + np.arange(len(parameters)), levels.redraw(parameters, values, rng), values
            )
            bar.update(len(parameters))
    return [total / min(_PAIRS, len(draws) // 2) for total in squares]


def run_iterative(
    record: Record, roles: Roles, rng: np.random.Generator, progress: Progress
) -> Report:
    """Fill a record. The parameters are taken as Gaussian, from their mode and curvature."""
    problem, count = record.problem, record.shape[1]
    with progress.bar(0, "laplace, search") as bar:
        search = Search(problem, roles.linear, bar)
        peak, root, converged = search.run()
    mode = peak.state[: problem.size] - converged * root @ root.T @ peak.gradient
    # Few draws can be afforded, so they are made to have just the right mean and covariance.
    half = rng.standard_normal((-(-count // 2), problem.size))
    if len(half) > problem.size:
        half = np.linalg.qr(half)[0] * np.sqrt(len(half) - 0.5)
    draws = mode + np.hstack([half, -half]).reshape(-1, problem.size)[:count] @ root.T
    inflation = _draw(record, search, peak, draws, roles.linear, rng, progress)

    values = _values.host(search.target, mode, peak.state[problem.size :])
    variables = problem.run(mode[None], [own[None] for own in values]).variables
    sds, probes = np.linalg.norm(root, axis=1), len(peak.scatter)
    error = float(
        (np.linalg.norm(peak.scatter @ root @ root.T, axis=0) / sds).max()
        / np.sqrt(probes * (probes - 1))
    )
    shift, notes = sparseness(problem, inflation, sds[roles.covariance])
    report = Report(
        {
            "mode": {name: variables[name][0] for name in record.variables},
            **search.work,
            "probe_error": error,
            "expected_shift": shift,
        },
        cautions=cautions(problem, inflation, roles.bends_fields),
        notes=notes,
    )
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
    if sds[~roles.linear].max(initial=0) > _WIDEST:
        report.notes.append(
            "The iterative solver takes the parameters' posterior as Gaussian, which so wide a one "
            "seldom is. The data do not need so many cells: use fewer, and solver='direct'."
        )
    return report
