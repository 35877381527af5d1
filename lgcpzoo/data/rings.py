"""How much of the ground at each distance from a place lies outside a window."""

import numpy as np
from scipy import fft, ndimage

from lgcpzoo.arrays import Floats
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window

_KNOTS = 96
# The convolution has so many cells across the window's size, and at least so many on each side.
_ACROSS, _LEAST = 240, 32


def outside_weights(window: Window, xy: Floats) -> tuple[Floats, Floats]:
    """Distances r, and weights such that `weights @ f(r)` integrates f(|x - s|) over x outside.

    A row is for one place s in the window. f is taken as linear between the distances, and each of
    those hat functions is convolved with the window by FFT, once for all f.
    """
    x0, y0, x1, y1 = window.bounds
    side = max(window.size / _ACROSS, max(x1 - x0, y1 - y0) / (8 * _ACROSS))
    lengths = x1 - x0, y1 - y0
    margin_x, margin_y = (side * max(1, (_LEAST - int(length / side)) // 2) for length in lengths)
    tiling = Tiling.squares((x0 - margin_x, y0 - margin_y, x1 + margin_x, y1 + margin_y), side)
    tiles, areas, _ = tiling.cut(window.geometry)
    shape = [fft.next_fast_len(2 * n, real=True) for n in tiling.shape]
    inside = fft.rfft2(np.bincount(tiles, areas, tiling.size).reshape(tiling.shape), shape)
    lags = [side * np.minimum(np.arange(n), n - np.arange(n)) for n in shape]
    gaps = np.hypot(lags[0][:, None], lags[1])
    where = ((xy - (tiling.x[0], tiling.y[0])) / side).T[::-1]

    r = np.append(0, np.geomspace(side, 6 * np.hypot(x1 - x0, y1 - y0), _KNOTS - 1))
    weights = np.empty((len(xy), _KNOTS))
    positions = np.interp(gaps, r, np.arange(_KNOTS))
    lows, highs = np.append(0, r[:-1]), np.append(r[1:], r[-1])
    for k, (low, middle, high) in enumerate(zip(lows, r, highs, strict=True)):
        hat = np.maximum(1 - np.abs(positions - k), 0)
        # A narrow hat's total is taken on the cells too, so that it cancels deep in the window.
        on_cells = high < side * (min(tiling.shape) - 1)
        exact = np.pi / 3 * (high - low) * (low + middle + high)
        total = hat.sum() * side**2 if on_cells else exact
        within = fft.irfft2(fft.rfft2(hat) * inside, shape)
        weights[:, k] = total - ndimage.map_coordinates(within, where, order=1, mode="grid-wrap")
    return r, weights
