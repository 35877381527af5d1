"""What the joint-distribution tests share."""

import numpy as np
from arviz_stats.base import array_stats


def z_scores(rows, burn=200):
    """How far the first two moments of each column lie from a standard normal's, in errors."""
    moments = np.hstack([rows, np.square(rows) - 1])[burn:]
    return moments.mean(axis=0) / array_stats.mcse(moments[None], chain_axis=0, draw_axis=1)
