"""Gaussian kernel smoothing of points and of intensities, with the edge corrected."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr

from lgcpzoo.arrays import Floats
from lgcpzoo.data.crs import crs_attribute
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.domains.grids.grid import map_cells
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.errors import InputError, instance, positive

Bandwidth = ArrayLike | None
_POINTS_AT_ONCE = 20_000


def bandwidths(pattern: PointPattern, bandwidth: Bandwidth) -> Floats:
    """The kernel's sd along x and y: as given, or by Scott's rule."""
    if bandwidth is not None:
        if np.shape(bandwidth) not in ((), (2,)):
            raise InputError("bandwidth must be one number, or one for x and one for y.")
        return np.array([positive("bandwidth", value) for value in np.broadcast_to(bandwidth, 2)])
    if len(pattern) < 2 or not np.ptp(pattern.xy, axis=0).all():
        raise InputError("Scott's rule needs points that differ in x and in y. Pass a bandwidth.")
    return pattern.xy.std(axis=0, ddof=1) * len(pattern) ** (-1 / 6)


def map_tiling(window: Window, cell: float | None, across: int) -> Tiling:
    """Square cells of the given side, or by default about `across` to the window's size."""
    return map_cells(window, window.size / across if cell is None else cell, weight=1)


class Smoother:
    """Smooths onto the centres of those cells of a map that lie in the window.

    Attributes:
        xy: The centres in the window, of shape (cells, 2). Results have a value for each.
    """

    def __init__(self, pieces: Quadrature, bandwidth: Floats, tiling: Tiling) -> None:
        self._pieces, self._bandwidth, self._tiling = pieces, bandwidth, tiling
        centres = tiling.centres()
        self._inside = np.flatnonzero(pieces.window.contains(centres))
        if not len(self._inside):
            raise InputError(
                "No cell of the map has its centre in the window. Pass a smaller cell."
            )
        self.xy = centres[self._inside]
        piece_edges = pieces.tiling.x_edges, pieces.tiling.y_edges
        axes = zip((tiling.x, tiling.y), piece_edges, bandwidth, strict=True)
        # The kernel's mean over each column and each row of pieces.
        self._across, self._up = (
            np.diff(ndtr((edges - at[:, None]) / sd)) / np.diff(edges) for at, edges, sd in axes
        )
        self._mass = self._spread(pieces.areas)

    def _spread(self, amounts: Floats) -> Floats:
        tiling, batch = self._pieces.tiling, amounts.shape[:-1]
        table = amounts
        tiles, firsts = np.unique(self._pieces.tiles, return_index=True)
        if not len(self._pieces) == len(tiles) == tiling.size:
            table = np.zeros((*batch, tiling.size))
            table[..., tiles] = np.add.reduceat(amounts, firsts, axis=-1)
        across = table.reshape(-1, tiling.shape[1]) @ self._across.T
        across = across.reshape(*batch, tiling.shape[0], -1)
        return (self._up @ across).reshape(*batch, -1)[..., self._inside]

    def of_pieces(self, amounts: Floats) -> Floats:
        """Smooth amounts that are spread evenly over each piece; leading axes are a batch."""
        return self._spread(amounts) / self._mass

    def of_points(self, xy: Floats) -> Floats:
        """Smooth points at their exact locations."""
        table = np.zeros(self._tiling.shape)
        for first in range(0, len(xy), _POINTS_AT_ONCE):
            x, y = xy[first : first + _POINTS_AT_ONCE].T
            across = np.exp(-0.5 * ((self._tiling.x[:, None] - x) / self._bandwidth[0]) ** 2)
            up = np.exp(-0.5 * ((self._tiling.y[:, None] - y) / self._bandwidth[1]) ** 2)
            table += up @ across.T
        return table.ravel()[self._inside] / (2 * np.pi * self._bandwidth.prod() * self._mass)

    def as_map(self, name: str, values: Floats) -> xr.DataArray:
        """Values at `xy`, laid out on y and x; a leading axis is named `simulation`."""
        filled = np.full((*values.shape[:-1], self._tiling.size), np.nan)
        filled[..., self._inside] = values
        dims = ("simulation", "y", "x")[2 - values.ndim :]
        table = filled.reshape(*values.shape[:-1], *self._tiling.shape)
        coordinates = {"y": self._tiling.y, "x": self._tiling.x}
        crs = crs_attribute(self._pieces.window)
        attributes = {"bandwidth": self._bandwidth.tolist(), **crs}
        return xr.DataArray(table, coordinates, dims, name, attributes)


def kernel_intensity(
    pattern: PointPattern, bandwidth: Bandwidth = None, *, cell: float | None = None
) -> xr.DataArray:
    """A map of the intensity: Gaussian kernels at the points, over their mass in the window.

    Args:
        bandwidth: The kernel's sd, or one for x and one for y. The default is Scott's rule.
        cell: The side of the map's cells. The default is `window.size / 128`.
    """
    instance("pattern", pattern, PointPattern)
    window = pattern.window
    pieces = Quadrature.over(window, Tiling.even(window.bounds, 256, 256))
    smoother = Smoother(pieces, bandwidths(pattern, bandwidth), map_tiling(window, cell, 128))
    return smoother.as_map("intensity", smoother.of_points(pattern.xy))
