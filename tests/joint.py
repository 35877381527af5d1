"""What the joint-distribution tests share."""

import numpy as np
from arviz_stats.base import array_stats

from lgcpzoo.engines.common.whitening import Whitening


def z_scores(rows, burn=200):
    """How far the first two moments of each column lie from a standard normal's, in errors."""
    moments = np.hstack([rows, np.square(rows) - 1])[burn:]
    return moments.mean(axis=0) / array_stats.mcse(moments[None], chain_axis=0, draw_axis=1)


def some_whitening(entries, parameters, rng):
    """An arbitrary map of some entries of the noise, which no posterior may depend on."""
    size = len(entries)
    patterns = np.linalg.qr(rng.normal(size=(size, size)))[0]
    slopes = rng.normal(0, 1.5, (parameters, size))
    return Whitening(np.array(entries, dtype=np.int32), patterns, rng.normal(size=size), slopes)
