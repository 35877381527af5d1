"""Values on a regular grid of pixels."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.data.crs import (
    Bounds,
    CRSLike,
    describe_extent,
    is_geographic,
    shortest_name,
    unit_symbol,
)
from lgcpzoo.data.pixels import Pixels, read_pixels
from lgcpzoo.data.sentinels import NoData, named_missing, undeclared_missing
from lgcpzoo.errors import InputError, instance

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axis(name: str, centres: ArrayLike) -> Floats:
    """The centres of the pixels along one axis, checked and made exactly even."""
    axis = np.array(centres, dtype=float)
    if axis.ndim != 1 or len(axis) < 2 or not np.isfinite(axis).all():
        raise InputError(f"A raster's {name} must be a vector of at least two pixel centres.")
    even = np.linspace(axis[0], axis[-1], len(axis))
    # The slack admits centres that were stored in float32 or printed with few digits.
    if axis[0] == axis[-1] or np.abs(axis - even).max() > 0.02 * abs(even[1] - even[0]):
        steps = np.diff(axis)
        raise InputError(
            f"A raster's {name} must be evenly spaced, but its steps run from "
            f"{steps.min():.6g} to {steps.max():.6g}. Resample it to a regular grid."
        )
    return even


def _by_mapping(values: np.ndarray, names: Mapping[Any, object]) -> tuple[np.ndarray, list[str]]:
    """Level numbers and levels from codes, of which several may have one name, or None."""
    levels = list(dict.fromkeys(str(name) for name in names.values() if name is not None))
    codes = pd.Index(list(names)).get_indexer(values.ravel())
    if (unknown := (codes < 0) & ~pd.isna(values.ravel())).any():
        code = values.ravel()[unknown][0]
        raise InputError(
            f"The raster holds the code {code if isinstance(code, str) else format(code, 'g')}, "
            "which is not in `levels`. Give it a name there, or None if it is missing."
        )
    numbers = [-1 if name is None else levels.index(str(name)) for name in names.values()]
    return np.append(numbers, -1)[codes].reshape(values.shape), levels


def as_codes(values: np.ndarray, levels: Any) -> tuple[Floats, tuple[str, ...]]:
    """Level numbers, NaN where missing, and the levels; from codes or from level names."""
    if isinstance(levels, Mapping):
        values, levels = _by_mapping(values, levels)
    levels = tuple(str(level) for level in levels)
    if len(set(levels)) != len(levels):
        raise InputError(
            f"A raster's levels must differ, but they are {list(levels)}. To merge classes, map "
            "each code to its name, as in levels={0: 'wet', 1: 'wood', 2: 'wood'}."
        )
    if values.dtype.kind in "USO":
        names, where = np.unique(values.astype(str), return_inverse=True)
        known = {"": -1, "None": -1, "nan": -1} | {name: i for i, name in enumerate(levels)}
        if unknown := [str(name) for name in names if name not in known]:
            raise InputError(f"The raster holds {unknown[0]!r}, which is not in {list(levels)}.")
        values = np.array([known[name] for name in names])[where].reshape(values.shape)
    codes = np.where(values == -1, np.nan, values.astype(float))
    wrong = ~np.isnan(codes) & ~np.isin(codes, np.arange(len(levels)))
    if wrong.any():
        raise InputError(
            f"A raster with {len(levels)} levels must hold the codes 0 to {len(levels) - 1} "
            f"(-1 or NaN where missing), but it holds {codes[wrong][0]:g}. For other codes, map "
            "each to its name, as in levels={10: 'wet', 20: 'dry'}."
        )
    return codes, levels


class Raster:
    """A covariate that is constant on each pixel.

    Args:
        values: Shape (ny, nx). NaN is missing. With `levels`: level names, or codes
            from 0, where -1 is missing too.
        x, y: Evenly spaced pixel centres, ascending or descending. They are stored ascending.
        levels: The names of a categorical raster's levels; or a mapping from its codes to names,
            in which codes with one name merge and None is missing. The first is the reference.
        crs: The coordinate reference system, if known. A raster in degrees, or in another CRS
            than the window's, is projected when it is used.
        nodata: A number, or several, that stand for missing values. So does a code such as -9999
            that lies far from all other values, unless this is False.
        length_unit: The unit of x and y where no CRS gives it, for `plot`.
    """

    _origin: Pixels | None = None

    def __init__(
        self,
        values: ArrayLike,
        x: ArrayLike,
        y: ArrayLike,
        levels: Sequence[str] | Mapping[Any, str | None] | None = None,
        *,
        crs: CRSLike = None,
        nodata: NoData = None,
        length_unit: str | None = None,
    ) -> None:
        self.length_unit = None if length_unit is None else unit_symbol(length_unit)
        x, y = _axis("x", x), _axis("y", y)
        table = np.asarray(values)
        if table.shape != (len(y), len(x)):
            remedy = " Transpose them." if table.shape == (len(x), len(y)) else ""
            raise InputError(
                f"A raster's values must have shape (len(y), len(x)) = {(len(y), len(x))}, "
                f"not {table.shape}.{remedy}"
            )
        if isinstance(values, np.ma.MaskedArray):
            blank: Any = "" if table.dtype.kind in "USO" else np.nan
            table = np.where(np.ma.getmaskarray(values), blank, table)
        if nodata is not False and table.dtype.kind in "iuf":
            table = np.where(named_missing(table, nodata), np.nan, table)
            if levels is None:
                table[undeclared_missing(table, "A raster")] = np.nan
        self.levels: tuple[str, ...] | None = None
        if levels is not None:
            table, self.levels = as_codes(table, levels)
        elif table.dtype.kind not in "biuf":
            raise InputError(
                "A raster's values must be numbers. For categories, pass levels=[...]."
            )
        columns, rows = np.argsort(x), np.argsort(y)
        self._values: Floats = table[np.ix_(rows, columns)].astype(float)
        self.x, self.y, self.crs = x[columns], y[rows], crs
        # Models keep the raster itself, to predict from and to save.
        for array in (self._values, self.x, self.y):
            array.flags.writeable = False

    @property
    def values(self) -> Floats:
        """The pixels, which cannot be changed. For other values, make a new Raster."""
        return self._values

    @classmethod
    def from_xarray(cls, array: xr.DataArray) -> "Raster":
        """Convert a DataArray on x and y, by the conventions of CF and of rioxarray.

        Missing and packed values and the CRS follow its attributes. It is categorical if it has
        `levels`, or `flag_values`.
        """
        instance("array", array, xr.DataArray)
        pixels = read_pixels(array, "The DataArray")
        return cls(pixels.values, pixels.x, pixels.y, pixels.levels, crs=pixels.crs, nodata=False)

    @property
    def pixel(self) -> tuple[float, float]:
        """The width and height of a pixel."""
        dx, dy = (float(axis[-1] - axis[0]) / (len(axis) - 1) for axis in (self.x, self.y))
        return dx, dy

    @property
    def bounds(self) -> Bounds:
        """The outer edges of the pixels, as (x0, y0, x1, y1)."""
        dx, dy = self.pixel
        return self.x[0] - dx / 2, self.y[0] - dy / 2, self.x[-1] + dx / 2, self.y[-1] + dy / 2

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """The value (or level code) of the pixel at each location; NaN beyond the raster.

        A location on the edge between two pixels goes to the one with the even index.
        """
        indices, inside = [], np.array(True)
        for coordinate, axis, step in zip((y, x), (self.y, self.x), self.pixel[::-1], strict=True):
            # Rounding first makes ties fall the same way in any units.
            position = np.round((np.asarray(coordinate, dtype=float) - axis[0]) / step, 7)
            inside = inside & (position >= -0.5) & (position <= len(axis) - 0.5)
            indices.append(np.clip(np.rint(np.nan_to_num(position)), 0, len(axis) - 1).astype(int))
        return np.where(inside, self.values[indices[0], indices[1]], np.nan)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the raster with a colour bar, and return the Matplotlib axes."""
        from lgcpzoo.display.patterns import plot_raster

        return plot_raster(self, ax, style)

    def __repr__(self) -> str:
        levels = "" if self.levels is None else f", levels {', '.join(self.levels)}"
        degrees = f" in degrees of {shortest_name(self.crs)}" if is_geographic(self.crs) else ""
        extent = f"{describe_extent(self.bounds)}{degrees}"
        return f"Raster({len(self.y)} x {len(self.x)}, {extent}{levels})"


def raster_of(pixels: Pixels, origin: Pixels | None = None) -> Raster:
    """The Raster of pixels that were read, or that were projected from an `origin`."""
    raster = Raster(pixels.values, pixels.x, pixels.y, pixels.levels, crs=pixels.crs, nodata=False)
    if pixels.counts and raster.levels is not None:
        raise InputError("A raster of counts must hold numbers, and this one holds classes.")
    raster._origin = origin or origin_of(raster)._replace(counts=pixels.counts)
    return raster


def origin_of(raster: Raster) -> Pixels:
    """The pixels from which a raster was projected, or else its own."""
    return raster._origin or Pixels(raster.values, raster.x, raster.y, raster.levels, raster.crs)
