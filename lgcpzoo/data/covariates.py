"""Covariates: what may be passed as one, and their values at given locations."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats
from lgcpzoo.data.polygon_maps import PolygonMap, as_polygon_map, describe_map, has_polygons
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.sharing import shared
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.warping import raster_in
from lgcpzoo.data.window import Window, describe_extent
from lgcpzoo.data.zones import Zones
from lgcpzoo.errors import DataWarning, InputError, one_of, warn

Function = Callable[[Floats, Floats], ArrayLike]
Covariate = Raster | Zones | Function

# Missing values are filled in only this near to a known pixel, and on this much of the window.
_FILL_PIXELS = 2.0
_FILL_SHARE = 0.05


class TabulatedFunction:
    """A function of x and y with the values that it gave, which a file can hold in its place."""

    def __init__(self, name: str, xy: Floats, values: Floats, function: Any = None) -> None:
        self.name, self.xy, self.values, self.function = name, xy, values, function
        self.recording = function is not None

    @classmethod
    def of(cls, name: str, covariate: Covariate) -> Covariate:
        """Wrap a function so that its values are recorded. Any other map is returned as it is."""
        if isinstance(covariate, TabulatedFunction):
            covariate = covariate.function or covariate
        if isinstance(covariate, Raster | Zones | TabulatedFunction):
            return covariate
        return cls(name, np.zeros((0, 2)), np.zeros(0), covariate)

    def __call__(self, x: Floats, y: Floats) -> Floats:
        xy = np.column_stack([x, y])
        if self.function is None:
            return self._look_up(xy)
        values = _call(self.name, self.function, xy)
        if self.recording:
            self.xy = np.concatenate([self.xy, xy])
            self.values = np.append(self.values, values)
        return values

    def _look_up(self, xy: Floats) -> Floats:
        gaps, rows = KDTree(self.xy).query(xy)
        if (gaps > 1e-9 * np.ptp(self.xy, axis=0).max()).any():
            raise InputError(
                f"The covariate {self.name!r} was a function, and the file has only its values at "
                "the fit's own nodes. Pass the model again, as in lz.load(path, model), or give "
                "its values in `covariates`."
            )
        return self.values[rows]


def as_mapping(covariates: object) -> dict[str, Any]:
    """The covariates by name, not yet checked."""
    if covariates is None:
        return {}
    if has_polygons(covariates):
        frame: Any = covariates
        index = {
            name: frame.index.get_level_values(name).array for name in frame.index.names if name
        }
        columns = index | {name: name for name in frame if name != frame.geometry.name}
        covariates = {name: PolygonMap(str(name), frame, columns[name]) for name in columns}
    if isinstance(covariates, pd.DataFrame) and not isinstance(covariates.index, pd.RangeIndex):
        covariates = dict(covariates.items())
    if not isinstance(covariates, Mapping):
        raise InputError(
            "covariates must map each name to a Raster, a DataArray, polygons or a function of x "
            f"and y, known over the whole window; a {type(covariates).__name__} will not do. On a "
            "SpaceTime it may be a table with the times as its index."
        )
    return {str(name): as_polygon_map(str(name), value) for name, value in covariates.items()}


def as_covariate(name: str, value: Any, window: Window, *, counts: bool = False) -> Covariate:
    """A Raster or Zones that overlap the window and are in its CRS, or a function of x and y.

    A raster of `counts` in each pixel keeps its totals if it has to be projected.
    """
    if isinstance(value := as_polygon_map(name, value), PolygonMap):
        return value.zones(window)
    if isinstance(value, Raster | xr.DataArray):
        source, what = value, f"The covariate {name!r}"
        # The map is kept beside its result, so that its `id` is not used again.
        key = id(source), window, str(window.crs), counts
        value, _ = shared(key, lambda: (raster_in(window, source, what, counts), source))
        x0, y0, x1, y1 = extent = value.bounds
        left, bottom, right, top = bounds = window.bounds
        if x0 >= right or x1 <= left or y0 >= top or y1 <= bottom:
            raise InputError(
                f"The covariate {name!r} spans {describe_extent(extent)} and does not overlap the "
                f"window, which spans {describe_extent(bounds)}. Check the units and the CRS."
            )
    elif isinstance(value, str | os.PathLike):
        raise InputError(
            f"The covariate {name!r} is text, and not a map. If it names a file, read that first: "
            f"lz.read_raster({os.fspath(value)!r})."
        )
    elif not callable(value):
        given = "values at the points alone" if np.ndim(value) == 1 else "a bare array or number"
        raise InputError(
            f"The covariate {name!r} is needed over the whole window, also where there are no "
            f"points, so {given} will not do. Pass a Raster, a DataArray, a GeoDataFrame of "
            "polygons or a function of x and y."
        )
    return value


def levels_in(covariates: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    """The level names of those covariates that are maps of classes."""
    maps = {name: one for name, one in covariates.items() if isinstance(one, Raster | Zones)}
    return {name: one.levels for name, one in maps.items() if one.levels}


def pixel_tilings(covariates: Iterable[object]) -> list[Tiling]:
    """The distinct pixel grids of the rasters.

    Grids within 0.5% of a pixel of each other count as one: keeping both would
    quadruple the quadrature for the sake of slivers.
    """
    distinct: list[Raster] = []
    for raster in covariates:
        if isinstance(raster, Raster) and not any(
            raster.values.shape == other.values.shape
            and np.allclose(raster.bounds, other.bounds, rtol=0, atol=0.005 * min(raster.pixel))
            for other in distinct
        ):
            distinct.append(raster)
    return [Tiling.even(raster.bounds, len(raster.x), len(raster.y)) for raster in distinct]


def evaluate(name: str, covariate: Covariate, xy: Floats, areas: Floats | None = None) -> Floats:
    """A covariate's values at locations, with a raster's missing rim filled from nearby pixels.

    With `areas`, the part of the window that each location stands for, filling is
    reported and limited.
    """
    if isinstance(covariate, Zones):
        return covariate.known_at(describe_map(name), xy)
    if not isinstance(covariate, Raster):
        return _call(name, covariate, xy)
    values = covariate(xy[:, 0], xy[:, 1])
    if not (missing := ~np.isfinite(values)).any():
        return values

    rows, columns = np.nonzero(np.isfinite(covariate.values))
    known = np.column_stack([covariate.x[columns], covariate.y[rows]]) / covariate.pixel
    distance, nearest = KDTree(known).query(np.round(xy[missing] / covariate.pixel, 7))
    share = 0.0 if areas is None else areas[missing].sum() / areas.sum()
    extent = f" on {100 * share:.2g}% of the window" if share else f" at {missing.sum()} locations"
    if share > _FILL_SHARE or distance.max() > _FILL_PIXELS:
        x, y = xy[missing][np.argmax(distance)]
        raise InputError(
            f"{describe_map(name)} is missing{extent}, for example at x={x:.8g}, y={y:.8g} "
            f"(it spans {describe_extent(covariate.bounds)}). Fill the gap, or cut it out of "
            "the window."
        )
    if areas is not None:
        reach = f"all of it within {_FILL_PIXELS:g} pixels of known values"
        message = f"{describe_map(name)} is missing{extent}, {reach}."
        warn(f"{message} It was filled from the nearest pixel.", DataWarning)
    values[missing] = covariate.values[rows[nearest], columns[nearest]]
    return values


def given_values(name: str, value: ArrayLike, count: int, levels: Sequence[str] | None) -> Floats:
    """A covariate's values as the user states them, one for all or one each; levels by name."""
    if np.shape(value) not in ((), (count,)):
        raise InputError(f"Give {name!r} one value, or one for each of the {count} locations.")
    values = np.broadcast_to(value, count)
    if levels is not None:
        names = [one_of(f"A level of {name!r}", str(level), levels) for level in values]
        return np.array([levels.index(level) for level in names], dtype=float)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(f"The values of {name!r} must be finite numbers.")
    return values.astype(float)


def _call(name: str, function: Function, xy: Floats) -> Floats:
    """A function's values at (n, 2) locations, checked to be one finite number for each."""
    result = function(xy[:, 0].copy(), xy[:, 1].copy())
    try:
        values = np.array(np.broadcast_to(np.asarray(result, dtype=float), len(xy)))
    except (TypeError, ValueError):
        if np.shape(result) in ((), (len(xy),)):
            raise InputError(
                f"The covariate {name!r} is a function, which must return numbers. For a factor, "
                "pass a Raster with `levels`."
            ) from None
        raise InputError(
            f"The covariate {name!r} must take two vectors, x and y, and return one number for "
            f"each location; for {len(xy)} locations it returned shape {np.shape(result)}."
        ) from None
    if (bad := ~np.isfinite(values)).any():
        x, y = xy[bad][0]
        raise InputError(
            f"The covariate {name!r} is not finite at {bad.sum()} of {len(xy)} locations in the "
            f"window (first: x={x:.8g}, y={y:.8g})."
        )
    return values
