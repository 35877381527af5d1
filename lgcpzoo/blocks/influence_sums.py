"""Sums of kernels over mapped sources, and their expectation over unseen ones, for all plots."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from scipy import fft, ndimage

from lgcpzoo.arrays import Bools, Floats, Ints, round_up
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.limits import require_within
from lgcpzoo.linalg.sparsity import take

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


Plots = list[Observation]
InfluenceKernel = Callable[[jax.Array], jax.Array]
_rings: WeakKeyDictionary[Observation, dict[Window, tuple[Floats, Floats]]] = WeakKeyDictionary()


def gaussian(scaled: jax.Array) -> jax.Array:
    """The default kernel, which has fallen to 0.37 at the range."""
    return jnp.exp(-(scaled**2))


def stacked(rows: Sequence[np.ndarray], fill: float = 0, *, rounded: bool = False) -> np.ndarray:
    """Arrays of different lengths as one, filled out to the longest.

    If `rounded`, to a round length, so that like data share compiled code.
    """
    longest = max(1, *map(len, rows))
    longest = round_up(longest, digits=3, unit=32) if rounded else longest
    fillers = [np.full((longest - len(row), *row.shape[1:]), fill) for row in rows]
    return np.array([np.concatenate(pair) for pair in zip(rows, fillers, strict=True)])


class Sources(NamedTuple):
    """The sources of all plots, padded to one length with sources of height 0.

    Attributes:
        xy: Shape (plots, sources, 2), from each plot's corner; None where places do not matter.
        heights, ranges: Shape (plots, sources). They scale each source's kernel.
    """

    xy: Any
    heights: jax.Array
    ranges: Any


def _places(obs: Observation) -> np.ndarray:
    """Where the influence on each node is taken: under "cells", at its cell's centre."""
    if obs.integration != "cells":
        return layout_of(obs).nodes.xy
    return layout_of(obs).map.centres(layout_of(obs).node_tiles())


class _Lattice(NamedTuple):
    """A plot's nodes: those on the lattice of its cells or pieces, and the loose ones.

    Attributes:
        x, y, loose: The lattice's axes and the loose nodes' places, from the plot's corner.
        rows, columns: Each node's place in the lattice, if it is on it.
    """

    x: Floats
    y: Floats
    loose: Floats
    is_loose: Bools
    rows: Ints
    columns: Ints

    @classmethod
    def of(cls, obs: Observation) -> "_Lattice":
        layout, xy, (x0, y0) = layout_of(obs), _places(obs), obs.window.bounds[:2]
        tiling = layout.map if obs.integration == "cells" else layout.pieces.tiling
        tiles = tiling.locate(xy)
        is_loose = (tiling.centres(tiles) != xy).any(axis=1)
        places = np.divmod(tiles, tiling.shape[1])
        return cls(tiling.x - x0, tiling.y - y0, xy[is_loose] - (x0, y0), is_loose, *places)


def _sum_of_products(plots: Plots, along: Callable[[np.ndarray, int], jax.Array]) -> jax.Array:
    """At each node, the sum over sources of a factor for x times one for y.

    `along(coordinates, axis)` gives plots by places by sources. Over a lattice the sum is a product
    of two matrices, so only the loose nodes, such as the events, meet each source by themselves.
    """
    lattices = list(map(_Lattice.of, plots))
    x, y = (
        stacked([lattice.x for lattice in lattices]),
        stacked([lattice.y for lattice in lattices]),
    )
    sums = jnp.einsum("pys,pxs->pyx", along(y, 1), along(x, 0), precision="highest")
    sums = sums.reshape(len(plots), -1)
    first = sums.shape[1]
    if any(len(lattice.loose) for lattice in lattices):
        xy = stacked([lattice.loose for lattice in lattices], rounded=True)
        sums = jnp.hstack([sums, jnp.sum(along(xy[..., 0], 0) * along(xy[..., 1], 1), axis=-1)])
    entries = []
    for number, (*_, is_loose, rows, columns) in enumerate(lattices):
        within = np.where(is_loose, first + np.cumsum(is_loose) - 1, rows * x.shape[1] + columns)
        entries.append(number * sums.shape[1] + within)
    return _picked(sums, np.concatenate(entries))


def _picked(values: jax.Array, indices: np.ndarray) -> jax.Array:
    """The entries at some flat indices, without a gather if those are all of them in order."""
    if np.array_equal(indices, np.arange(values.size)):
        return values.ravel()
    return take(values.ravel(), indices.astype(np.int32))


def _unstacked(values: jax.Array, plots: Plots) -> jax.Array:
    """Values of shape (plots, nodes) as one vector, without the padding."""
    is_node = np.arange(values.shape[1]) < np.array([[len(obs)] for obs in plots])
    return _picked(values, np.flatnonzero(is_node))


def of_the_mapped(plots: Plots, sources: Sources, kernel: InfluenceKernel) -> jax.Array:
    """At all plots' nodes, the sum of the kernels of the sources that were mapped."""
    heights, ranges = sources.heights[:, None], sources.ranges[:, None]
    separable = kernel is gaussian
    nodes = (len(_Lattice.of(obs).loose) if separable else len(obs) for obs in plots)
    pairs = max(nodes) * sources.heights.size
    hint = "Use larger cells, or the default kernel with integration='cells', which needs no pairs"
    require_within("pairs", pairs, "The nodes and the sources make", hint)
    if separable:

        def along(places: np.ndarray, axis: int) -> jax.Array:
            gaps = places[..., None] - sources.xy[:, None, :, axis]
            return (heights if axis else 1) * gaussian(gaps / ranges)

        return _sum_of_products(plots, along)
    places = stacked([_places(obs) - obs.window.bounds[:2] for obs in plots])
    gaps = np.hypot(*(places[:, :, None, axis] - sources.xy[:, None, :, axis] for axis in range(2)))
    return _unstacked(jnp.sum(heights * kernel(gaps / ranges), axis=-1), plots)


def beyond_rectangles(plots: Plots, windows: list[Window], sources: Sources) -> jax.Array:
    """The Gaussian's integral over the plane, less that over the rectangle, in closed form."""
    corners = np.array([obs.window.bounds[:2] for obs in plots])
    bounds = np.array([window.bounds for window in windows]) - np.tile(corners, 2)
    masses = np.pi * sources.heights * sources.ranges**2

    def along(places: np.ndarray, axis: int) -> jax.Array:
        gaps = [(bounds[:, axis + end, None] - places)[..., None] for end in (0, 2)]
        lower, upper = (erf(gap / sources.ranges[:, None]) for gap in gaps)
        return (masses[:, None] if axis else 1) * (upper - lower) / 2

    plot = np.repeat(np.arange(len(plots)), [len(obs) for obs in plots])
    return take(masses.sum(axis=1), plot) - _sum_of_products(plots, along)


def beyond_any_windows(
    plots: Plots, windows: list[Window], sources: Sources, kernel: InfluenceKernel
) -> jax.Array:
    """Any kernel's integral over all that is outside each window, ring by ring."""
    rings = []
    for obs, window in zip(plots, windows, strict=True):
        if window not in _rings.setdefault(obs, {}):
            _rings[obs][window] = outside_weights(window, _places(obs))
        rings.append(_rings[obs][window])
    r, weights = map(stacked, zip(*rings, strict=True))
    kernels = sources.heights[:, None] * kernel(r[..., None] / sources.ranges[:, None])
    profile = jnp.sum(kernels, axis=-1)
    return _unstacked(jnp.einsum("pnr,pr->pn", weights, profile, precision="highest"), plots)
