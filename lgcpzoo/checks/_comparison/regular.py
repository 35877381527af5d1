"""Comparing models whose points depend on each other, and cannot be thinned or cut into groups."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.likelihoods.likelihood import ARRIVALS
from lgcpzoo.checks._comparison.leave_out import checked, smoothed
from lgcpzoo.checks._comparison.scored_data import require_comparable
from lgcpzoo.checks._comparison.scores import Score, SiteScore
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.errors import InputError
from lgcpzoo.result import Fit
from lgcpzoo.results.results import posterior_of
from lgcpzoo.results.state import Posterior
from lgcpzoo.stats import l_function

_SIMULATIONS = 99
# Repulsion shows within about the points' mean spacing. So many distances go up to twice that.
_DISTANCES = 40


def _pattern(fit: Posterior) -> PointPattern:
    """The points, in any order of arrival. A user's own function has them among its arguments."""
    given = [arg for arg in jax.tree.leaves(fit.args) if isinstance(arg, PointPattern)]
    pattern = (
        given[0] if ARRIVALS in fit.draws.unreported and len(given) == 1 else fit.pattern(None)
    )
    return pattern[getattr(fit.family, "rows", slice(None))]


def same_points(fits: Mapping[str, Fit], *, ordered: bool) -> None:
    """Refuse fits of different patterns; and if `ordered`, sequential ones of different orders."""
    (first, ours), *others = ((name, _pattern(posterior_of(fit))) for name, fit in fits.items())
    arriving = {name for name, fit in fits.items() if not posterior_of(fit).has_surface}
    orders = {own.xy.tobytes() for name, own in ((first, ours), *others) if name in arriving}

    def reason(theirs: PointPattern) -> str:
        left, right = (own.xy[np.lexsort(own.xy.T)] for own in (ours, theirs))
        if ours.window != theirs.window or not np.array_equal(left, right):
            return "they were fitted to different points, or in different windows"
        return "their orders of arrival differ" if ordered and len(orders) > 1 else ""

    require_comparable({(first, name): reason(theirs) for name, theirs in others})


def require_poisson(fit: Posterior) -> None:
    """Refuse a model whose points, given their number, are not independent with one density."""
    problem, likelihoods = fit.record.problem, fit.record.problem.program.likelihoods
    is_plain = [own.is_poisson for own in likelihoods] == [True] and not problem.fields
    if not is_plain or fit.periods() or fit.surface(None).obs.survey is not None:
        raise InputError(
            "By their likelihood, sequential models can be compared with each other and with a "
            "Poisson process in space. For other models, use method='summaries'."
        )


def arrival_score(fit: Posterior) -> Score:
    """The leave-one-out density of each point, given the earlier ones and the number of all."""
    if (logs := fit.draws.unreported.get(ARRIVALS)) is None:
        if not fit.has_surface:
            raise InputError(
                f"{fit.title} has no likelihood for each point. Use method='summaries'; or for "
                "fits by mle, method='aic'."
            )
        require_poisson(fit)
        obs = fit.surface(None).obs
        runs = (outcome.predictors[0] for outcome in fit.pointwise.outcomes())
        events = layout_of(obs).nodes.events
        parts = [
            run.log_intensity[:, events] - np.log(run.intensity @ obs.weights)[:, None]
            for run in runs
        ]
        logs = np.concatenate(parts)
    pattern = _pattern(fit)
    order = np.lexsort(pattern.xy.T)
    held_out, fitted, shapes = smoothed(fit, logs[:, order], logs[:, order])
    # An arrival's score is given the earlier ones, so their errors are uncorrelated.
    return checked([SiteScore(held_out, fitted)], shapes, len(logs))


def summary_table(fits: Mapping[str, Fit], seed: int) -> pd.DataFrame:
    """Rank fits by the continuous ranked probability score of the pattern's L function.

    That is a proper score (Heinrich-Mertsching et al., 2024), and needs only simulations. The error
    of a difference is its sd if the data came from the best model.
    """
    pattern = _pattern(posterior_of(next(iter(fits.values()))))
    spacing = np.sqrt(pattern.window.area / max(len(pattern), 16))
    distances = np.linspace(0, 2 * spacing, _DISTANCES + 1)

    def curve(points: PointPattern) -> Floats:
        return (
            l_function(points, r=distances).to_numpy() / spacing
            if len(points) > 1
            else 0 * distances
        )

    curves = [
        np.array(list(map(curve, fit.simulate(_SIMULATIONS, seed=seed)))) for fit in fits.values()
    ]

    def scores(seen: Floats) -> Floats:
        spreads = [np.abs(own[:, None] - own).mean() * len(own) / (len(own) - 1) for own in curves]
        gaps = [np.abs(seen[:, None] - own).mean(axis=(1, 2)) for own in curves]
        return np.array(gaps) - np.array(spreads)[:, None] / 2

    observed = scores(curve(pattern)[None])[:, 0]
    simulated = scores(curves[best := int(np.argmin(observed))])
    columns = {"crps": observed, "crps_diff": observed - observed[best]}
    table = pd.DataFrame(columns | {"dse": (simulated - simulated[best]).std(axis=1)}, list(fits))
    return table.sort_values("crps", kind="stable")
