"""Whether points clump more, within the quadrature's pieces, than the fitted fields allow.

Given a draw of the intensity, a piece's count N is Poisson with some mean M. Then (N - M)^2 - N
has the mean 0 and the variance 2 M^2. Its sum over the pieces, divided by that of M, is the
share by which clumps raise the variance of the effect of a covariate that is as fine as the pieces.
"""

import numpy as np

from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.results.surfaces import Surface

_DRAWS = 12
# At this dispersion a 90% interval for such an effect covers 85%.
_MAX_DISPERSION = 1.3
# The excess must also be so many standard errors, and amount to so many pairs of points.
_MIN_SCORE, _MIN_PAIRS = 3, 5


def _sums(record: Record) -> dict[str, np.ndarray]:
    """The sums of (N - M)^2 - N, of M and of 2 M^2, for each observation without a nugget.

    Each array has the shape (3, draws).
    """
    problem = record.problem
    surface = Surface(record, next(iter(problem.observations)))
    outcomes = list(surface.outcomes(record.spaced(_DRAWS)))
    sums = {}
    for number, (site, obs) in enumerate(problem.observations.items()):
        first = outcomes[0].predictors[number]
        is_masked = first.power is not None and not first.power.any()
        if first.nugget is None and layout_of(obs).has_pattern and not is_masked:
            nodes = layout_of(obs).nodes
            counts = np.bincount(nodes.pieces.locate(obs.pattern.xy), minlength=len(nodes.pieces))
            logs = (row for outcome in outcomes for row in outcome.log_intensities[number])
            means = (nodes.searched @ np.exp(row) for row in logs)
            sums[site] = np.transpose(
                [(np.sum((counts - mu) ** 2 - counts), mu.sum(), 2 * np.sum(mu**2)) for mu in means]
            )
    return sums


def clump_problems(record: Record) -> tuple[dict[str, float], list[str]]:
    """The dispersion of each `observe` in a model with a field, and a message where it is high."""
    problem = record.problem
    if not (problem.prior_ranges and problem.observations):
        return {}, []
    sums = _sums(record)
    if sums and problem.has_plots:
        sums = {"points": np.sum(list(sums.values()), axis=0)}
    dispersions, messages = {}, []
    for site, (excess, expected, variance) in sums.items():
        dispersion = dispersions[site] = 1 + float(np.median(excess / np.maximum(expected, 1)))
        significant = np.median(excess - _MIN_SCORE * np.sqrt(variance)) > 0
        if dispersion > _MAX_DISPERSION and significant and np.median(excess) > 2 * _MIN_PAIRS:
            messages.append(
                f"The points of {site!r} clump within areas finer than the field can follow: their "
                f"counts there vary {dispersion:.2g} times as much as the model allows. Intervals "
                "are then too narrow, and the range is off. Pass nugget=True to the model "
                "(--nugget on the command line, or a nugget to lz.observe). If the points are "
                "dense, and none are repeated or rounded, a smaller cell size may do instead."
            )
    return dispersions, messages
