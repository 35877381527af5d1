"""The arguments that the summary functions share, in the form that the compiled loops take."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.data.covariates import as_covariate, evaluate
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.errors import InputError, instance

# The exact overlap of a polygon with its shift costs the square of its edges for every pair.
_MAX_EXACT_EDGES = 40
_PIXELS = 1024


class Boundary:
    """The edges of a window, with its corner moved to the origin to keep digits.

    Attributes:
        edges: Rows of x0, y0, x1, y1, with the inside on each edge's left.
        shape: The window's area, width and height, and the side of a pixel of `overlaps`.
    """

    def __init__(self, window: Window) -> None:
        self.window, self.origin = window, np.array(window.bounds[:2])
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(window.geometry)))
        corners = [shapely.get_coordinates(ring) - self.origin for ring in rings]
        edges = np.concatenate([np.hstack([xy[:-1], xy[1:]]) for xy in corners])
        self.edges = edges[(edges[:, :2] != edges[:, 2:]).any(axis=1)]
        sides = np.array(window.bounds[2:]) - self.origin
        self.shape = np.array([window.area, *sides, sides.max() / _PIXELS])

    @functools.cached_property
    def overlaps(self) -> Floats:
        """The area shared with each shift by whole pixels; empty where it is computed exactly."""
        from scipy import signal

        if len(self.edges) <= _MAX_EXACT_EDGES:
            return np.empty((0, 0))
        tiling = Tiling.squares(self.window.bounds, self.shape[3])
        tiles, areas, _ = tiling.cut(self.window.geometry)
        inside = np.pad(np.bincount(tiles, areas, tiling.size).reshape(tiling.shape), 1)
        table = signal.fftconvolve(inside, inside[::-1, ::-1]) / self.shape[3] ** 2
        table[table.shape[0] // 2, table.shape[1] // 2] = self.window.area
        return np.ascontiguousarray(table)

    def distances(self, xy: Floats) -> Floats:
        """How far each location is from the boundary."""
        from lgcpzoo.stats._loops import fill_depths

        depths = np.empty(len(xy))
        fill_depths(np.ascontiguousarray(xy - self.origin), self.edges, depths)
        return depths


boundary_of = functools.lru_cache(maxsize=8)(Boundary)


Patterns = PointPattern | Sequence[PointPattern]


class Replicate(NamedTuple):
    """A pattern, the `other` pattern of a cross-type statistic, and the intensity at their points.

    Without `other`, the pattern's own points are counted, and both intensities are its own.
    """

    pattern: PointPattern
    other: PointPattern | None
    intensity: Floats | None
    other_intensity: Floats | None

    @property
    def targets(self) -> PointPattern:
        """The points that are counted."""
        return self.pattern if self.other is None else self.other


def _at_points(intensity: Any, pattern: PointPattern) -> Floats:
    if isinstance(intensity, xr.Dataset):
        intensity = intensity["mean"]
    if callable(intensity) or np.ndim(intensity) > 1:
        covariate = as_covariate("intensity", intensity, pattern.window)
        values = evaluate("intensity", covariate, pattern.xy)
    elif np.shape(intensity) in ((), (len(pattern),)):
        values = np.broadcast_to(np.asarray(intensity, dtype=float), len(pattern))
    else:
        raise InputError(f"intensity has {len(intensity)} values for {len(pattern)} points.")
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError("intensity must be positive and finite at every point.")
    return values


def replicates(
    pattern: Patterns, other: Any = None, intensity: Any = None, other_intensity: Any = None
) -> list[Replicate]:
    """Check the patterns. For a list of them, the other arguments are lists as long, or shared."""
    given = {"other": other, "intensity": intensity, "other_intensity": other_intensity}
    if not isinstance(pattern, list | tuple) or not pattern:
        rows = [(pattern, *given.values())]
    else:
        for name, value in given.items():
            if not isinstance(value, list | tuple):
                given[name] = [value] * len(pattern)
            elif len(value) != len(pattern):
                raise InputError(f"{name} has {len(value)} entries for {len(pattern)} patterns.")
        rows = list(zip(pattern, *given.values(), strict=True))
    return [_replicate(*row) for row in rows]


def _replicate(pattern: Any, other: Any, intensity: object, other_intensity: object) -> Replicate:
    instance("pattern", pattern, PointPattern)
    at_pattern = None if intensity is None else _at_points(intensity, pattern)
    if other is None or other is pattern:
        return Replicate(pattern, None, at_pattern, at_pattern)
    instance("other", other, PointPattern)
    if other.window != pattern.window:
        raise InputError(
            f"The two patterns must share a window, not {pattern.window} and {other.window}."
        )
    if (intensity is None) != (other_intensity is None):
        raise InputError("With `other`, give both intensity and other_intensity, or neither.")
    at_other = None if at_pattern is None else _at_points(other_intensity, other)
    return Replicate(pattern, other, at_pattern, at_other)


def distances(r: ArrayLike | None, group: list[Replicate]) -> Floats:
    """The distances asked for. The default depends on the windows alone, so subsets share it."""
    if r is None:
        bounds = np.array([replicate.pattern.window.bounds for replicate in group])
        return np.linspace(0, (bounds[:, 2:] - bounds[:, :2]).min() / 4, 129)
    values = np.atleast_1d(np.asarray(r, dtype=float))
    if values.ndim > 1 or not len(values) or not np.isfinite(values).all():
        raise InputError("r must be a vector of finite distances.")
    if values[0] < 0 or (np.diff(values) <= 0).any():
        raise InputError("r must be ascending, and not negative.")
    return values


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Floats:
    """The quotient, and NaN where there is nothing to divide by."""
    undefined = np.full(np.shape(numerator), np.nan)
    return np.divide(numerator, denominator, out=undefined, where=np.asarray(denominator) > 0)


def curve(name: str, values: Floats, r: Floats, **attributes: object) -> xr.DataArray:
    """A summary function's values as a DataArray along the distance `r`."""
    return xr.DataArray(values, {"r": r}, "r", name, attributes)
