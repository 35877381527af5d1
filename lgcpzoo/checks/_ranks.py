"""How extreme each of a set of curves is among them all (Myllymäki et al., 2017).

Curves are rows. Every measure is small for an extreme curve.
"""

import numpy as np
from scipy.stats import rankdata

from lgcpzoo.arrays import Floats


def _sided(ranks: Floats, reverse: Floats, alternative: str) -> Floats:
    if alternative == "two-sided":
        return np.minimum(ranks, reverse)
    return ranks if alternative == "less" else reverse


def pointwise_ranks(curves: Floats, alternative: str) -> Floats:
    """Each value's rank in its column, counted from the extreme side; ties share the middle."""
    ranks = rankdata(np.ascontiguousarray(curves.T), axis=1).T
    return _sided(ranks, len(curves) + 1 - ranks, alternative)


def extreme_rank_length(ranks: Floats) -> Floats:
    """Order the curves by their most extreme rank, then by the next, and so on."""
    # As big-endian bytes, whole rows compare in one step.
    rows = np.sort((2 * ranks).astype(np.uint32, order="C"), axis=1).astype(">u4")
    classes = np.unique(rows.view(f"V{4 * ranks.shape[1]}").ravel(), return_inverse=True)[1]
    return rankdata(classes) / len(ranks)


def area(curves: Floats, alternative: str) -> Floats:
    """The extreme rank, less the mean of how far the continuous ranks reach beyond it."""
    count, order = len(curves), np.argsort(curves, axis=0)
    y = np.take_along_axis(curves, order, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = np.arange(1, count - 1)[:, None] + (y[1:-1] - y[:-2]) / (y[2:] - y[:-2])
        lowest = np.exp(-(y[1] - y[0]) / (y[-1] - y[1]))
        highest = count - np.exp(-(y[-1] - y[-2]) / (y[-2] - y[0]))
    tied = np.pad(y[1:] == y[:-1], ((1, 1), (0, 0)))
    in_order = np.where(
        tied[1:] | tied[:-1], rankdata(y, axis=0) - 0.5, np.vstack([lowest, between, highest])
    )
    continuous = np.empty_like(in_order)
    np.put_along_axis(continuous, order, in_order, axis=0)
    continuous = _sided(continuous, count - continuous, alternative)
    extreme = np.maximum(np.ceil(continuous.min(axis=1)), 1)
    return (extreme - np.maximum(extreme[:, None] - continuous, 0).mean(axis=1)) / count
