"""The distributions of the distance to the nearest point: from a point, and from anywhere."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.tiling import cells_across
from lgcpzoo.data.window import Window
from lgcpzoo.domains.grids.grid import require_few_cells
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

_PAIRS_AT_ONCE = 2_000_000


def _kaplan_meier(nearest: Floats, depths: Floats, r: Floats) -> Floats:
    """The Kaplan-Meier estimate at `r`. A boundary nearer than any point censors the distance."""
    if not len(nearest):
        return np.full(len(r), np.nan)
    followed = np.sort(np.minimum(nearest, depths))
    times, events = np.unique(nearest[nearest <= depths], return_counts=True)
    survival = np.cumprod(1 - events / (len(followed) - np.searchsorted(followed, times)))
    return 1 - np.append(1, survival)[np.searchsorted(times, r, side="right")]


def _reduced_sample(nearest: Floats, depths: Floats, r: Floats) -> Floats:
    seen = nearest <= depths
    within = np.searchsorted(np.sort(nearest[seen]), r, side="right")
    too_shallow = np.searchsorted(np.sort(depths[seen]), r)
    return ratio(within - too_shallow, len(depths) - np.searchsorted(np.sort(depths), r))


def _thinned_voids(sample: Replicate, xy: Floats, depths: Floats, same: bool, r: Floats) -> Floats:
    """The chance that no point within r survives thinning, summed over locations deeper than r.

    Points are thinned to the least intensity (van Lieshout, 2011). `same` says that the locations
    are the points themselves, so that none counts as its own neighbour.
    """
    intensity = sample.other_intensity
    assert intensity is not None
    total, tree = np.zeros(len(r)), KDTree(sample.targets.xy)
    removal = np.log(np.maximum(1 - intensity.min(initial=np.inf) / intensity, 1e-300))
    neighbours = len(sample.targets) * min(np.pi * r[-1] ** 2 / sample.pattern.window.area, 1)
    size = max(int(_PAIRS_AT_ONCE / (neighbours + len(r))), 1)
    for first in range(0, len(xy), size):
        part = slice(first, first + size)
        pairs = KDTree(xy[part]).sparse_distance_matrix(tree, r[-1], output_type="ndarray")
        pairs = pairs[pairs["i"] + first != pairs["j"]] if same else pairs
        logs = np.zeros((len(xy[part]), len(r) + 1))
        np.add.at(logs, (pairs["i"], np.searchsorted(r, pairs["v"])), removal[pairs["j"]])
        total += np.sum(np.exp(np.cumsum(logs[:, :-1], axis=1)) * (depths[part, None] >= r), axis=0)
    return total


def _estimate(
    name: str,
    group: list[Replicate],
    origins: list[tuple[Floats, Floats]],
    r: ArrayLike | None,
    correction: str | None,
) -> xr.DataArray:
    """The estimate from locations and their depths in the window, pooled over the replicates."""
    r, inhomogeneous = distances(r, group), group[0].intensity is not None
    default = "border" if inhomogeneous else "km"
    correction = one_of("correction", correction or default, ("km", "border"))
    depths = np.concatenate([depth for _, depth in origins])
    cases = [
        (sample, *at, name == "G" and sample.other is None)
        for sample, at in zip(group, origins, strict=True)
    ]
    if inhomogeneous:
        if correction != "border":
            raise InputError(f"The inhomogeneous {name} has the correction 'border' only.")
        voids = sum(_thinned_voids(*case, r) for case in cases)
        deep_enough = len(depths) - np.searchsorted(np.sort(depths), r)
        return curve(name, 1 - ratio(voids, deep_enough), r, correction=correction)
    neighbours = [KDTree(sample.targets.xy).query(xy, [1 + same]) for sample, xy, _, same in cases]
    nearest = np.concatenate([gaps[:, 0] for gaps, _ in neighbours])
    estimator = _kaplan_meier if correction == "km" else _reduced_sample
    return curve(name, estimator(nearest, depths, r), r, correction=correction)


def g_function(
    pattern: Patterns,
    r: ArrayLike | None = None,
    correction: str | None = None,
    *,
    other: Patterns | None = None,
    intensity: Any = None,
    other_intensity: Any = None,
) -> xr.DataArray:
    """The nearest-neighbour function: the probability that a point has another within r.

    Args:
        pattern, r, other, other_intensity: As for `k_function`.
        correction: "km" (Kaplan-Meier, the default) or "border" (reduced sample).
        intensity: As for `k_function`. It gives van Lieshout's inhomogeneous form, for the
            pattern thinned to its least intensity at any point, with the border correction.
    """
    group = replicates(pattern, other, intensity, other_intensity)
    patterns = [replicate.pattern for replicate in group]
    origins = [(points.xy, boundary_of(points.window).distances(points.xy)) for points in patterns]
    return _estimate("G", group, origins, r, correction)


@functools.lru_cache(maxsize=4)
def _test_locations(window: Window, step: float) -> tuple[Floats, Floats]:
    require_few_cells(window, "step", step)
    axes = []
    for low, high in (window.bounds[::2], window.bounds[1::2]):
        count = cells_across(high - low, step)
        axes.append(low + (np.arange(count) + 0.5) * (high - low) / count)
    xy = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    xy = xy[window.contains(xy)]
    return xy, boundary_of(window).distances(xy)


def f_function(
    pattern: Patterns,
    r: ArrayLike | None = None,
    correction: str | None = None,
    *,
    intensity: Any = None,
    step: float | None = None,
) -> xr.DataArray:
    """The empty-space function: the probability that a location has a point within r.

    Args:
        pattern, r, correction, intensity: As for `g_function`.
        step: The greatest spacing of the test locations. The default is `window.size / 128`.
    """
    group = replicates(pattern, None, intensity)
    windows = [replicate.pattern.window for replicate in group]
    step = max(window.size for window in windows) / 128 if step is None else positive("step", step)
    origins = [_test_locations(window, step) for window in windows]
    return _estimate("F", group, origins, r, correction)


def median_empty_space(pattern: PointPattern, step: float) -> float:
    """The least distance at which Kaplan and Meier's F reaches a half; NaN if it never does."""
    xy, depths = _test_locations(pattern.window, step)
    nearest = KDTree(pattern.xy, balanced_tree=False).query(xy)[0]
    r = np.sort(nearest)
    reached = _kaplan_meier(nearest, depths, r) >= 0.5
    return float(r[np.argmax(reached)]) if reached.any() else np.nan
