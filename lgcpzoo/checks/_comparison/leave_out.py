"""Leave-group-out scores, by importance sampling on a fit's own draws."""

import numpy as np
from scipy.special import logsumexp

from lgcpzoo.arrays import Floats
from lgcpzoo.checks._comparison.scored_data import ScoredData, row_order
from lgcpzoo.checks._comparison.scores import Score, SiteScore
from lgcpzoo.errors import ApproximationWarning, positive, warn
from lgcpzoo.results.export import arviz_loo, untied
from lgcpzoo.results.idata import variables_of
from lgcpzoo.results.pointwise.pointwise import Pointwise
from lgcpzoo.results.state import Posterior

# A fit is warned of if a greater share of its groups have a greater Pareto k.
_MAX_SHARE, _MAX_K = 0.05, 0.7
# Log weights that differ by less are even, whatever their k.
_EVEN = 1e-6


def smoothed(fit: Posterior, scored: Floats, removed: Floats) -> tuple[Floats, Floats, Floats]:
    """Each group's score out of the sample and in it, and the Pareto k of its weights.

    The arguments are those that `Pointwise.log_densities` gives.
    """
    by_chain = untied(removed).reshape(fit.draws.shape[0], -1, removed.shape[1])
    scores, shapes = arviz_loo(variables_of(fit.draws), by_chain)
    fitted, more = (
        logsumexp(logs, axis=0) - np.log(len(logs)) for logs in (scored, scored - removed)
    )
    return scores + more, fitted, np.where(np.ptp(removed, axis=0) > _EVEN, shapes, 0)


def checked(sites: list[SiteScore], shapes: Floats, draws: int) -> Score:
    """The score, with a warning if its importance sampling has failed."""
    if failed := np.mean(shapes > _MAX_K) > _MAX_SHARE:
        warn(
            f"Importance sampling failed for {np.sum(shapes > _MAX_K)} of {len(shapes)} groups, "
            "whose Pareto k is above 0.7, so the score is too high. Where the data allow it, use "
            "method='thinning' or 'blocks', which refit the model.",
            ApproximationWarning,
        )
    return Score(sites, draws, len(shapes), bool(failed))


def left_out_score(fit: Posterior, data: ScoredData, cell: float | None, buffer: float) -> Score:
    """The score of each group or row, given all but it and its buffer."""
    pointwise = fit.pointwise
    if positive("buffer", buffer, zero=True) or cell is not None:
        side = None if cell is None else positive("cell", cell)
        pointwise = Pointwise(fit.record, side, buffer, fit.options.get("integrate", True))
    sites, shapes = [], []
    for site in (site for kind in data for site in kind):
        held_out, fitted, own = smoothed(fit, *pointwise.log_densities(site))
        shapes.append(own)
        if (rows := data.rows.get(site)) is not None:
            order = row_order(rows)
            sites.append(SiteScore(held_out[order], fitted[order], rows.xy[order], rows.window))
        elif (obs := data.patterns.get(site)) is not None:
            sites.append(SiteScore(held_out, fitted, pointwise.groups[site].xy, obs.window))
        else:
            sites.append(SiteScore(held_out, fitted))
    return checked(sites, np.concatenate(shapes), len(pointwise.numbers))
