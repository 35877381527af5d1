"""The space-time K function of Diggle, Chetwynd, Häggkvist and Morris (1995)."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.spacetime import SpaceTime, mark_of, period_numbers, read_spans
from lgcpzoo.errors import InputError, instance
from lgcpzoo.stats._arguments import boundary_of, distances, ratio, replicates

# The pairs of so many points are weighted at once.
_CHUNK = 2000


def _lags(lags: ArrayLike | None, span: float) -> Floats:
    values = np.linspace(0, span / 4, 17)[1:] if lags is None else np.atleast_1d(lags)
    is_vector = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not (
        is_vector and values[0] >= 0 and values[-1] <= span / 2 and (np.diff(values) > 0).all()
    ):
        raise InputError(f"lags must rise from 0 or more to at most half the span, {span / 2:.6g}.")
    return values.astype(float)


def _sums(
    pattern: PointPattern, times: Floats, span: float, inverse: Floats, r: Floats, lags: Floats
) -> Floats:
    """The weighted number of ordered pairs within each distance and each lag."""
    from lgcpzoo.stats._loops import fill_isotropic  # Numba is slow to import

    boundary, sums = boundary_of(pattern.window), np.zeros((len(r), len(lags)))
    xy = np.ascontiguousarray(pattern.xy - boundary.origin)
    rounding = 1e-12 * np.array([*boundary.shape[1:3], span])
    scales = np.array([r[-1], r[-1], lags[-1]]) * (1 + 1e-9) + rounding
    boxed = np.column_stack([xy, times]) / scales
    tree = KDTree(boxed)
    for first in range(0, len(xy), _CHUNK):
        chunk = KDTree(boxed[first : first + _CHUNK])
        near = chunk.sparse_distance_matrix(tree, 1, np.inf, "ndarray")
        near.sort(order="i")
        i, j = near["i"] + first, near["j"]
        gaps, waits = np.hypot(*(xy[i] - xy[j]).T), np.abs(times[i] - times[j])
        close = (i != j) & (gaps <= r[-1]) & (waits <= lags[-1])
        i, j, gaps, waits = i[close], j[close], gaps[close], waits[close]
        weights = np.empty(len(i))
        fill_isotropic(xy, i.searchsorted(np.arange(len(xy) + 1)), gaps, boundary.edges, weights)
        # A lag that reaches beyond either end of the span could be seen in one direction only.
        weights *= 1 + ((times[i] < waits) | (times[i] + waits > span))
        bins = r.searchsorted(gaps), lags.searchsorted(waits)
        np.add.at(sums, bins, weights * inverse[i] * inverse[j])
    return sums.cumsum(axis=0).cumsum(axis=1)


def space_time_k(
    pattern: PointPattern,
    domain: SpaceTime,
    r: ArrayLike | None = None,
    lags: ArrayLike | None = None,
    *,
    intensity: Any = None,
) -> xr.DataArray:
    """The mean number of further points within a distance `r` and a time `lag`, over the intensity.

    It is 2 pi r^2 lag for a Poisson process. The edge correction is Ripley's, in space and in time.

    Args:
        domain: Says which mark has the times, their unit, and the span from its first edge to its
            last. Its `space` may be None.
        r: Ascending distances. The default is 16, up to a quarter of the window's shorter side.
        lags: Ascending times, in the domain's unit. The default is 16, up to a quarter of the span.
        intensity: For the inhomogeneous K of Gabriel and Diggle (2009), the intensity at each
            point, for each unit of area and of time.
    """
    instance("pattern", pattern, PointPattern)
    instance("domain", domain, SpaceTime)
    [replicate] = replicates(pattern, intensity=intensity)
    radii = distances(r, [replicate])[slice(8, None, 8) if r is None else slice(None)]
    domain = (
        domain.spanning(pattern)
        if domain.empty or not isinstance(domain.edges, pd.Index)
        else domain
    )
    periods, spans = domain.periods, read_spans(domain, *mark_of(domain, pattern))
    if periods.unwatched:
        raise InputError("The K function needs periods that were all watched. Give such edges.")
    within = period_numbers(domain, spans, "points", may_drop=True) >= 0
    kept, span = pattern if within.all() else pattern[within], float(periods.lengths.sum())
    times = periods.since_start(spans.starts[within]) - periods.since_start(periods.bounds[0])[0]
    waits, volume, count = _lags(lags, span), pattern.window.area * span, len(kept)
    if replicate.intensity is None:
        inverse, divisor = np.ones(count), count * (count - 1) / volume
    else:
        inverse, divisor = 1 / replicate.intensity[within], volume
    values = ratio(_sums(kept, times, span, inverse, radii, waits), divisor)
    return xr.DataArray(values, {"r": radii, "lag": waits}, ("r", "lag"), "K")
