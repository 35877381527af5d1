"""Ripley's K, Besag's L and the pair correlation."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.errors import InputError, one_of, positive
from lgcpzoo.stats._arguments import (
    Patterns,
    Replicate,
    boundary_of,
    curve,
    distances,
    ratio,
    replicates,
)

_CORRECTIONS = ("none", "border", "translate", "isotropic")
_MAX_PAIRS = 3e10


def _weights(intensity: Floats | None, count: int) -> Floats:
    return np.ones(count) if intensity is None else 1 / intensity


def _sums(
    replicate: Replicate, breaks: Floats, correction: str, power: int = 0, moments: int = 1
) -> Floats:
    """Weighted sums of distance^(power + m) over the pairs no farther apart than each break."""
    from lgcpzoo.stats._loops import pair_sums  # Numba is slow to import

    centres, targets, window = replicate.pattern, replicate.targets, replicate.pattern.window
    if not len(centres) or not len(targets):
        return np.zeros((moments, len(breaks)))
    pairs = len(centres) * len(targets) * min(np.pi * breaks[-1] ** 2 / window.area, 1)
    if pairs > _MAX_PAIRS:
        raise InputError(
            f"Distances up to {breaks[-1]:.3g} take in about {pairs:.1g} pairs, which would take "
            f"many minutes. Pass r that ends below {breaks[-1] * np.sqrt(_MAX_PAIRS / pairs):.2g}."
        )
    boundary = boundary_of(window)

    def rows(pattern: PointPattern, intensity: Floats | None) -> Floats:
        columns = [pattern.xy - boundary.origin, _weights(intensity, len(pattern))]
        return np.column_stack(columns).copy(order="C")

    points = rows(centres, replicate.intensity)
    others = None if replicate.other is None else rows(targets, replicate.other_intensity)
    table = boundary.overlaps if correction == "translate" else np.empty((0, 0))
    kind = _CORRECTIONS.index(correction)
    shape = (boundary.edges, boundary.shape, table)
    sums = pair_sums(points, others, breaks.copy(), power, moments, kind, shape)
    return np.cumsum(sums, axis=1)


def _divisor(replicate: Replicate, r: Floats, correction: str, renormalise: bool) -> Any:
    """What the sums over pairs are divided by. Replicates pool by adding sums and divisors."""
    count, area = len(replicate.pattern), replicate.pattern.window.area
    weights = _weights(replicate.intensity, count)
    if replicate.intensity is None:
        self_count = 1 if replicate.other is None and correction != "border" else 0
        density = (len(replicate.targets) - self_count) / area
    else:
        density = np.sum(_weights(replicate.other_intensity, 0)) / area if renormalise else 1
    if correction == "border":
        depths = boundary_of(replicate.pattern.window).distances(replicate.pattern.xy)
        order = np.argsort(depths)
        beyond = np.append(np.cumsum(weights[order][::-1])[::-1], 0)
        return density * beyond[np.searchsorted(depths[order], r)]
    return density * (count if replicate.intensity is None else area)


def k_function(
    pattern: Patterns,
    r: ArrayLike | None = None,
    correction: str = "isotropic",
    *,
    other: Patterns | None = None,
    intensity: Any = None,
    other_intensity: Any = None,
    renormalise: bool = False,
) -> xr.DataArray:
    """Ripley's K: the mean number of further points within r of a point, over their intensity.

    It is pi r^2 for a Poisson process, and NaN where there are too few points to estimate it.

    Args:
        pattern: A pattern, or a list of replicates to pool.
        r: Ascending distances. The default runs to a quarter of the window's shorter side.
        correction: "isotropic", "translate", "border" or "none".
        other: For the cross-type K, the pattern whose points are counted.
        intensity: For the inhomogeneous K: a value for each point, a Raster, a function of x
            and y, or a map such as `fit.intensity()`.
        other_intensity: The intensity of `other`, in the same forms.
        renormalise: Multiply the inhomogeneous K by area / sum(1 / intensity), as spatstat does.
    """
    one_of("correction", correction, _CORRECTIONS)
    group = replicates(pattern, other, intensity, other_intensity)
    r = distances(r, group)
    sums = sum(_sums(replicate, r, correction)[0] for replicate in group)
    divisor = sum(_divisor(replicate, r, correction, renormalise) for replicate in group)
    return curve("K", ratio(np.maximum(sums, 0), divisor), r, correction=correction)


def l_function(
    pattern: Patterns, r: ArrayLike | None = None, correction: str = "isotropic", **options: Any
) -> xr.DataArray:
    """Besag's L, the square root of K / pi, which is r for a Poisson process.

    Args:
        pattern, r, correction: As for `k_function`.
        options: Its `other`, `intensity`, `other_intensity` and `renormalise`.
    """
    k = k_function(pattern, r, correction, **options)
    return k.copy(deep=False, data=np.sqrt(k.values / np.pi)).rename("L")


def pair_correlation(
    pattern: Patterns,
    r: ArrayLike | None = None,
    correction: str = "isotropic",
    *,
    other: Patterns | None = None,
    intensity: Any = None,
    other_intensity: Any = None,
    renormalise: bool = False,
    half_width: float | None = None,
    divisor: str = "r",
) -> xr.DataArray:
    """The pair correlation, by Epanechnikov's kernel. It is 1 for a Poisson process.

    Args:
        pattern, r, other, intensity, other_intensity, renormalise: As for `k_function`.
        correction: "isotropic", "translate" or "none".
        half_width: The kernel's half-width. The default is Stoyan's, 0.15 / sqrt(points / area).
        divisor: "r" divides by the distance asked for; "d" by each pair's own, which has less
            bias and more noise at small r.
    """
    one_of("correction", correction, ("isotropic", "translate", "none"))
    by_pair = one_of("divisor", divisor, ("r", "d")) == "d"
    group = replicates(pattern, other, intensity, other_intensity)
    r = distances(r, group)
    if half_width is None:
        sizes = [(replicate.pattern.window.area, len(replicate.targets)) for replicate in group]
        area, count = np.sum(sizes, axis=0)
        half_width = 0.15 * np.sqrt(area / max(count, 1))
    h = positive("half_width", half_width)

    values = smoothed_pairs(group, r, correction, h, by_pair=by_pair, renormalise=renormalise)
    return curve("pair_correlation", values, r, correction=correction, half_width=h)


def smoothed_pairs(
    group: list[Replicate],
    r: Floats,
    correction: str,
    h: float,
    *,
    by_pair: bool = False,
    renormalise: bool = False,
) -> Floats:
    """The values of `pair_correlation`, for arguments that are known to be good."""
    # The kernel is a quadratic in the distance, so three moments between r - h and r + h give it.
    breaks, places = np.unique([r - h, r + h], return_inverse=True)
    power = -1 if by_pair else 0
    sums: Any = sum(_sums(replicate, breaks, correction, power, 3) for replicate in group)
    total, first, second = np.diff(sums[:, places.reshape(2, -1)], axis=1)[:, 0]
    smoothed = 0.75 / h * np.maximum(total - (r**2 * total - 2 * r * first + second) / h**2, 0)
    scale = sum(_divisor(replicate, r, correction, renormalise) for replicate in group)
    return ratio(smoothed, 2 * np.pi * scale * (1 if by_pair else r))
