"""Sums of kernels over mapped sources, and their expectation over unseen ones, for all plots."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf

from lgcpzoo.arrays import Floats, round_up
from lgcpzoo.geometry.rings import outside_weights
from lgcpzoo.geometry.window import Window
from lgcpzoo.limits import require_within
from lgcpzoo.linalg.sparsity import take
from lgcpzoo.observations.observation import Observation, layout_of

Plots = list[Observation]
Kernel = Callable[[jax.Array], jax.Array]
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


def _sum_of_products(plots: Plots, along: Callable[[np.ndarray, int], jax.Array]) -> jax.Array:
    """At each node, the sum over sources of a factor for x times one for y.

    `along(coordinates, axis)` gives plots by places by sources. Over the cells of a grid the sum
    is a product of two matrices.
    """
    if plots[0].integration != "cells":
        xy = stacked([layout_of(obs).nodes.xy - obs.window.bounds[:2] for obs in plots])
        return _unstacked(jnp.sum(along(xy[..., 0], 0) * along(xy[..., 1], 1), axis=-1), plots)
    x = stacked([layout_of(obs).map.x - obs.window.bounds[0] for obs in plots])
    y = stacked([layout_of(obs).map.y - obs.window.bounds[1] for obs in plots])
    sums = jnp.einsum("pys,pxs->pyx", along(y, 1), along(x, 0), precision="highest")
    cells = []
    for number, layout in enumerate(map(layout_of, plots)):
        rows, columns = np.divmod(layout.node_tiles(), layout.map.shape[1])
        cells.append(np.ravel_multi_index((number, rows, columns), sums.shape))
    return _picked(sums, np.concatenate(cells))


def _picked(values: jax.Array, indices: np.ndarray) -> jax.Array:
    """The entries at some flat indices, without a gather if those are all of them in order."""
    if np.array_equal(indices, np.arange(values.size)):
        return values.ravel()
    return take(values.ravel(), indices.astype(np.int32))


def _unstacked(values: jax.Array, plots: Plots) -> jax.Array:
    """Values of shape (plots, nodes) as one vector, without the padding."""
    is_node = np.arange(values.shape[1]) < np.array([[len(obs)] for obs in plots])
    return _picked(values, np.flatnonzero(is_node))


def of_the_mapped(plots: Plots, sources: Sources, kernel: Kernel) -> jax.Array:
    """At all plots' nodes, the sum of the kernels of the sources that were mapped."""
    heights, ranges = sources.heights[:, None], sources.ranges[:, None]
    separable = kernel is gaussian and plots[0].integration == "cells"
    pairs = 0 if separable else max(map(len, plots)) * sources.heights.size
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
    plots: Plots, windows: list[Window], sources: Sources, kernel: Kernel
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
