"""Pointwise scores, their standard errors, and the table that ranks them.

Errors of prediction are alike in neighbouring places. So scores are summed in the blocks of their
window, and the correlation of those sums is taken to fall exponentially with their distance. A
total's variance is averaged over the posterior of the correlation between neighbours.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

from lgcpzoo.arrays import Floats
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.results.export import arviz_compare, arviz_elpd

# The values that this correlation may have, and their log prior, which favours none.
_CORRELATIONS, _LOG_PRIOR = np.linspace(0, 0.7, 8), np.array([1.5, *[0] * 7])
_WEIGHT_DRAWS = 4000


class SiteScore(NamedTuple):
    """One site's score in each group or row, out of the sample and in it.

    Attributes:
        xy, window: Where they are; None for data without places.
    """

    held_out: Floats
    fitted: Floats
    xy: Floats | None = None
    window: Window | None = None


class Score(NamedTuple):
    """A fit's scores."""

    sites: Sequence[SiteScore]
    draws: int
    folds: int
    warning: bool

    @property
    def pointwise(self) -> Floats:
        """The held-out scores of all sites."""
        return np.concatenate([site.held_out for site in self.sites])

    def elpd(self) -> Any:
        """As ArviZ's ELPDData."""
        fitted = np.concatenate([site.fitted for site in self.sites])
        error = np.sqrt(variance_of_total(self.sites))
        return arviz_elpd(self.pointwise, fitted, error, self.draws, self.folds, self.warning)


def _variance(sums: Floats, gaps: Floats) -> float:
    """That of the total of some centred sums, from the distances between their blocks."""
    count, logs, variances = len(sums), [], []
    if count < 3:
        return float(count * sums @ sums)
    for correlation in _CORRELATIONS:
        matrix = correlation**gaps
        level, weighted = np.linalg.solve(matrix, np.column_stack([np.ones(count), sums])).T
        squares = max(sums @ weighted - weighted.sum() ** 2 / level.sum(), 1e-300)
        logs.append(
            np.linalg.slogdet(matrix)[1] + np.log(level.sum()) + (count - 1) * np.log(squares)
        )
        variances.append(sums @ sums / (count - matrix.sum() / count) * matrix.sum())
    return float(special.softmax(_LOG_PRIOR - np.array(logs) / 2) @ variances)


def variance_of_total(sites: Sequence[SiteScore]) -> float:
    """That of the sum of all held-out scores. Sites in one window share its blocks."""
    total, by_tiling = 0.0, defaultdict[tuple[object, int], Any](float)
    for values, _, xy, window in sites:
        if xy is None or window is None:
            total += len(values) ** 2 / max(len(values) - 1, 1) * values.var()
            continue
        tiling = Tiling.blocks(window)
        centred = np.bincount(tiling.locate(xy), values - values.mean(), tiling.size)
        by_tiling[window.bounds, tiling.shape[1]] += centred
    for (_, columns), sums in by_tiling.items():
        places = np.column_stack(np.divmod(np.flatnonzero(sums), columns))
        total += _variance(sums[sums != 0], cdist(places, places))
    return total


def weights_of(totals: Floats, variances: Floats) -> Floats:
    """The mean of Akaike's weights, given the variance of each pair's difference.

    That is pseudo-BMA+ (Yao et al., 2018), with normal errors in place of the bootstrap.
    """
    first = variances[np.argmax(totals)]
    values, vectors = np.linalg.eigh((first + first[:, None] - variances) / 2)
    noise = np.random.default_rng(0).standard_normal((_WEIGHT_DRAWS // 2, len(totals)))
    moves = np.vstack([noise, -noise]) * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return special.softmax(totals + moves, axis=1).mean(axis=0)


def ranked(scores: Mapping[str, Score]) -> pd.DataFrame:
    """ArviZ's table, with standard errors and weights that allow for dependence."""
    totals = np.array([score.pointwise.sum() for score in scores.values()])
    variances = np.zeros((len(scores),) * 2)
    for (i, ours), (j, theirs) in combinations(enumerate(scores.values()), 2):
        pairs = zip(ours.sites, theirs.sites, strict=True)
        gaps = [own._replace(held_out=own.held_out - other.held_out) for own, other in pairs]
        variances[i, j] = variances[j, i] = variance_of_total(gaps)
    errors, weights = np.sqrt(variances[np.argmax(totals)]), weights_of(totals, variances)
    table = arviz_compare({name: score.elpd() for name, score in scores.items()})
    columns = {"dse": errors, "weight": weights}
    if "p_worse" in table:
        gaps = np.divide(
            totals.max() - totals, errors, out=np.full(len(totals), np.nan), where=errors > 0
        )
        columns["p_worse"] = special.ndtr(gaps)
    return table.assign(**{name: pd.Series(own, list(scores)) for name, own in columns.items()})
