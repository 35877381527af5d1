"""Comparing fits by how well they predict data that they did not see."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from lgcpzoo.blocks.likelihoods.likelihood import ARRIVALS
from lgcpzoo.checks._comparison import regular
from lgcpzoo.checks._comparison.leave_out import left_out_score
from lgcpzoo.checks._comparison.refits import PATTERN_SPLITS, refit_scores
from lgcpzoo.checks._comparison.scored_data import ScoredData, Sites, require_comparable
from lgcpzoo.checks._comparison.scores import Score, ranked
from lgcpzoo.checks._comparison.whole_patterns import pattern_obstacle, pattern_score
from lgcpzoo.errors import InputError, instance, one_of, whole
from lgcpzoo.result import Fit
from lgcpzoo.results.results import posterior_of

_SCORED = (*PATTERN_SPLITS, "loo", "patterns")


def _default_method(fits: Mapping[str, Fit]) -> str:
    """The first method that serves all the fits."""
    posteriors = [posterior_of(fit) for fit in fits.values()]
    dependent = [own for own in posteriors if not own.has_surface]
    if not dependent:
        return "thinning" if any(map(pattern_obstacle, posteriors)) else "patterns"
    if all(ARRIVALS in own.draws.unreported for own in dependent):
        has_fields = any(own.record.problem.fields for own in posteriors if own.has_surface)
        return "summaries" if has_fields else "loo"
    return "aic" if all(own.method == "mle" for own in posteriors) else "summaries"


def _same_data(fits: Mapping[str, Fit], sites: Sites) -> list[ScoredData]:
    data = {name: ScoredData.of(posterior_of(fit).record, sites) for name, fit in fits.items()}
    (first, ours), *others = data.items()
    require_comparable({(first, name): ours.difference(theirs) for name, theirs in others})
    return list(data.values())


def _scores(
    fits: Mapping[str, Fit],
    method: str,
    seed: Any,
    sites: Sites,
    cell: float | None,
    buffer: float,
    *refitting: Any,
) -> list[Score]:
    posteriors = [posterior_of(fit) for fit in fits.values()]
    if method != "loo" and (buffer or cell is not None):
        raise InputError("cell and buffer are for method='loo'.")
    if method == "patterns":
        return list(map(pattern_score, posteriors, _same_data(fits, sites)))
    if method != "loo":
        return refit_scores(list(fits.values()), _same_data(fits, sites), seed, method, *refitting)
    if all(own.has_surface for own in posteriors):
        pairs = zip(posteriors, _same_data(fits, sites), strict=True)
        return [left_out_score(own, data, cell, buffer) for own, data in pairs]
    regular.same_points(fits, ordered=True)
    return list(map(regular.arrival_score, posteriors))


def _aic_table(fits: Mapping[str, Fit]) -> pd.DataFrame:
    if others := [name for name, fit in fits.items() if fit.aic is None]:
        raise InputError(f"method='aic' needs fits by method='mle', and {others[0]!r} is not one.")
    aics = pd.Series({name: fit.aic for name, fit in fits.items()})
    surfaces = {name: fit for name, fit in fits.items() if posterior_of(fit).has_surface}
    if len(surfaces) == len(fits):
        _same_data(fits, None)
    else:  # a sequential model is given the number of points, and so must the others be
        regular.same_points(fits, ordered=True)
        for name, fit in surfaces.items():
            regular.require_poisson(posterior_of(fit))
            [expected], count = (
                fit.diagnostics["count"].values(),
                len(posterior_of(fit).pattern(None)),
            )
            aics[name] += 2 * (count * np.log(expected) - expected - 1)
    table = pd.DataFrame({"aic": aics, "aic_diff": aics - aics.min(), "weight": softmax(-aics / 2)})
    return table.sort_values("aic", kind="stable")


def cross_validate(
    fit: Fit,
    *,
    seed: int | None = None,
    method: str | None = None,
    sites: Sites = None,
    folds: int = 5,
    draws: int | None = None,
    executor: Executor | None = None,
    cell: float | None = None,
    buffer: float = 0,
) -> Any:
    """Score a fit on held-out data, as an ArviZ `ELPDData` with a value for each block or row.

    Args:
        seed: Deals the folds. Scores that are to be compared need the same seed, method and folds.
        method: "thinning", the default, holds out random points or rows, and asks how well the
            model maps this area. "blocks" holds out whole blocks, and asks how well it predicts
            unvisited ground. "forecast", on a SpaceTime, predicts each of the last periods from
            those before it. Those three refit the model for each fold, from where it ended.
            "loo" leaves out each small group or row in turn, and needs no refit and no seed.
            Nor does "patterns", which leaves out each of some replicates, and is their default.
        sites: The names of the observed sites to score. The default is all.
        folds: The number of parts into which the data are dealt, and so of refits. For
            "forecast" it is the number of periods to predict, and at most all but the first.
        draws: The draws of each refit, if not as many as the fit's.
        executor: Runs the refits, as Dask's `client.get_executor()` does.
        cell: For "loo", the side of a pattern's groups, if not those of `fit.idata`.
        buffer: For "loo", the groups that come nearer than this to a group are left out with it.
    """
    fits = {"fit": fit}
    default = _default_method(fits) if posterior_of(fit).has_surface else "loo"
    method = one_of("method", method or default, _SCORED)
    return _scores(fits, method, seed, sites, cell, buffer, folds, draws, executor)[0].elpd()


def compare(
    fits: Mapping[str, Fit],
    *,
    seed: int | None = None,
    method: str | None = None,
    sites: Sites = None,
    folds: int = 5,
    draws: int | None = None,
    executor: Executor | None = None,
    cell: float | None = None,
    buffer: float = 0,
) -> pd.DataFrame:
    """Rank fits of the same data by `cross_validate`, in ArviZ's comparison table.

    A difference of several times its `dse` is clear. `az.plot_compare` draws the table.

    Args:
        fits: Maps a name to each of two or more fits, of the same points, window and survey.
        method: As for `cross_validate`; "aic", for fits by `mle`; or "summaries", which scores
            simulations by their L function. These two have tables of their own, in which lower is
            better. With a regular model, the default is the first of "loo", "aic" and "summaries"
            that serves all the fits.
        seed, sites, folds, draws, executor, cell, buffer: As for `cross_validate`.
    """
    instance("fits", fits, Mapping)
    if len(fits) < 2:
        raise InputError("compare needs at least two fits; lz.cross_validate scores one.")
    for name, fit in fits.items():
        instance(f"fits[{name!r}]", fit, Fit)
    method = one_of("method", method or _default_method(fits), (*_SCORED, "aic", "summaries"))
    if method in _SCORED:
        scores = _scores(fits, method, seed, sites, cell, buffer, folds, draws, executor)
        return ranked(dict(zip(fits, scores, strict=True)))
    if sites is not None or buffer or cell is not None:
        raise InputError(
            f"method={method!r} scores all the data, and takes no sites, cell or buffer."
        )
    if method == "aic":
        return _aic_table(fits)
    regular.same_points(fits, ordered=False)
    return regular.summary_table(fits, whole("seed", seed, least=0))
