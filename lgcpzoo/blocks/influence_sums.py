"""Sums of kernels over mapped sources, and their expectation over unseen ones, for all plots."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf

from lgcpzoo.arrays import round_up
from lgcpzoo.geometry.rings import outside_weights
from lgcpzoo.geometry.window import Window
from lgcpzoo.limits import require_within
from lgcpzoo.linalg.sparsity import take
from lgcpzoo.observations.observation import Observation, layout_of

Kernel = Callable[[jax.Array], jax.Array]
_rings: WeakKeyDictionary[Observation, dict[Window, Any]] = WeakKeyDictionary()


def gaussian(scaled: jax.Array) -> jax.Array:
    """The default kernel, which has fallen to 0.37 at the range."""
    return jnp.exp(-(scaled**2))


def stacked(rows: Sequence[np.ndarray], fill: float = 0, *, rounded: bool = False) -> np.ndarray:
    """Arrays of different lengths as one, filled out to the longest.

    If `rounded`, to a round length, so that like data share compiled code.
    """
    longest = max(1, *map(len, rows))
    longest = round_up(longest, digits=3, unit=32) if rounded else longest
    return np.array(
        [np.concatenate([row, np.full((longest - len(row), *row.shape[1:]), fill)]) for row in rows]
    )


class Sources(NamedTuple):
    """Plots by sources. A filler has the height 0."""

    xy: Any
    heights: jax.Array
    ranges: jax.Array


def _places(obs: Observation) -> np.ndarray:
    """Where the influence on each node is taken: under "cells", at its cell's centre."""
    if obs.integration != "cells":
        return layout_of(obs).nodes.xy
    return layout_of(obs).map.centres(layout_of(obs).node_tiles())


def _sum_of_products(
    plots: list[Observation], corners: np.ndarray, along: Callable[[Any, int], jax.Array]
) -> jax.Array:
    """At each node, the sum over sources of a factor for x times one for y.

    `along(coordinates, axis)` gives plots by places by sources. Over the cells of a grid the sum
    is a product of two matrices.
    """
    if plots[0].integration != "cells":
        xy = stacked(
            [layout_of(obs).nodes.xy - corner for obs, corner in zip(plots, corners, strict=True)]
        )
        return _unstacked(jnp.sum(along(xy[..., 0], 0) * along(xy[..., 1], 1), axis=-1), plots)
    x = stacked([layout_of(obs).map.x - x0 for obs, (x0, _) in zip(plots, corners, strict=True)])
    y = stacked([layout_of(obs).map.y - y0 for obs, (_, y0) in zip(plots, corners, strict=True)])
    sums = jnp.einsum("pys,pxs->pyx", along(y, 1), along(x, 0), precision="highest")
    cells = [
        np.ravel_multi_index(
            (number, *np.divmod(layout_of(obs).node_tiles(), layout_of(obs).map.shape[1])),
            sums.shape,
        )
        for number, obs in enumerate(plots)
    ]
    return _picked(sums, np.concatenate(cells))


def _picked(values: jax.Array, indices: np.ndarray) -> jax.Array:
    if np.array_equal(indices, np.arange(values.size)):
        return values.ravel()
    return take(values.ravel(), indices.astype(np.int32))


def _unstacked(values: jax.Array, plots: list[Observation]) -> jax.Array:
    return _picked(
        values, np.flatnonzero(np.arange(values.shape[1]) < np.array([[len(obs)] for obs in plots]))
    )


def of_the_mapped(
    plots: list[Observation], corners: np.ndarray, sources: Sources, kernel: Kernel
) -> jax.Array:
    """At all plots' nodes, the sum of the kernels of the sources that were mapped."""
    heights, ranges = sources.heights[:, None], sources.ranges[:, None]
    separable = kernel is gaussian and plots[0].integration == "cells"
    require_within(
        "pairs",
        0 if separable else max(map(len, plots)) * sources.heights.size,
        "The nodes and the sources make",
        "Use larger cells, or the default kernel with integration='cells', which needs no pairs",
    )
    if separable:

        def along(places: np.ndarray, axis: int) -> jax.Array:
            return (heights if axis else 1) * gaussian(
                (places[..., None] - sources.xy[:, None, :, axis]) / ranges
            )

        return _sum_of_products(plots, corners, along)
    places = stacked([_places(obs) - corner for obs, corner in zip(plots, corners, strict=True)])
    gaps = np.hypot(*(places[:, :, None, axis] - sources.xy[:, None, :, axis] for axis in range(2)))
    return _unstacked(jnp.sum(heights * kernel(gaps / ranges), axis=-1), plots)


def beyond_rectangles(
    plots: list[Observation], corners: np.ndarray, windows: list[Window], sources: Sources
) -> jax.Array:
    """The Gaussian's integral over the plane, less that over the rectangle, in closed form."""
    bounds = np.array([window.bounds for window in windows]) - np.tile(corners, 2)
    masses = np.pi * sources.heights * sources.ranges**2

    def along(places: np.ndarray, axis: int) -> jax.Array:
        ends = [
            erf((bounds[:, axis + end, None] - places)[..., None] / sources.ranges[:, None])
            for end in (0, 2)
        ]
        return (masses[:, None] if axis else 1) * (ends[1] - ends[0]) / 2

    plot = np.repeat(np.arange(len(plots)), [len(obs) for obs in plots])
    return take(masses.sum(axis=1), plot) - _sum_of_products(plots, corners, along)


def beyond_any_windows(
    plots: list[Observation], windows: list[Window], sources: Sources, kernel: Kernel
) -> jax.Array:
    """Any kernel's integral over all that is outside each window, ring by ring."""
    for obs, window in zip(plots, windows, strict=True):
        if window not in _rings.setdefault(obs, {}):
            _rings[obs][window] = outside_weights(window, _places(obs))
    rings = [_rings[obs][window] for obs, window in zip(plots, windows, strict=True)]
    r, weights = map(stacked, zip(*rings, strict=True))
    profile = jnp.sum(
        sources.heights[:, None] * kernel(r[..., None] / sources.ranges[:, None]), axis=-1
    )
    return _unstacked(jnp.einsum("pnr,pr->pn", weights, profile, precision="highest"), plots)
