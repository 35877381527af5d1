"""The places that exceed a threshold all at once (Bolin and Lindgren, 2015).

The places are put in order, from the likeliest to exceed. The excursion function of one is the
share of the draws in which it and all before it do. Draws that chose the order would flatter it, so
some choose and the others score.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import xarray as xr
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints, row_products
from lgcpzoo.domains.grids.grid import map_cells
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.errors import InputError, positive
from lgcpzoo.results.summaries import along_time, as_map, beyond
from lgcpzoo.results.surfaces import Surface

# One draw in so many chooses the order.
_ORDERING = 4
# So many of the scoring draws are expected to fail a set, at the least.
_FAILURES = 3


def excursion_function(
    batches: Callable[[Ints], Iterable[Floats]], count: int
) -> tuple[Floats, Floats]:
    """Each place's joint and marginal probability of a value above zero.

    `batches` gives some of `count` draws, by places. Only one batch is held at a time.
    """
    is_ordering = np.arange(count) % _ORDERING == 0
    sums = sum(
        np.array([batch.sum(axis=0), np.sum(batch**2, axis=0), np.sum(batch > 0, axis=0)])
        for batch in batches(np.flatnonzero(is_ordering))
    )
    means, squares, shares = np.divide(sums, is_ordering.sum())
    # Unlike the shares of a few draws, these tell apart the places that nearly always exceed.
    scores = means / np.sqrt(np.maximum(squares - means**2, 1e-12))
    order, above = np.argsort(-scores, kind="stable"), shares * is_ordering.sum()
    together = np.zeros(len(order))
    for batch in batches(np.flatnonzero(~is_ordering)):
        together[order] += np.logical_and.accumulate(batch[:, order] > 0, axis=1).sum(axis=0)
        above += np.sum(batch > 0, axis=0)
    return together / np.sum(~is_ordering), above / count


def excursion_set(
    surface: Surface, means: sparse.csr_array, threshold: float, probability: float
) -> xr.Dataset:
    """The variables of `Fit.excursion`, along `location`, for the rows of some `means`."""
    threshold, count = positive("threshold", threshold), len(surface.record.kept)
    if positive("probability", probability) >= 1:
        raise InputError(f"probability must be below 1, such as 0.95, not {probability}.")
    if count < (needed := _FAILURES / (1 - probability) / (1 - 1 / _ORDERING)):
        raise InputError(
            f"A probability of {probability:g} needs {needed:,.0f} draws of the map, and the fit "
            f"has kept {count:,}. Ask for a lower one, or fit with more draws, up to 1,000."
        )

    def batches(picks: Ints) -> Iterator[Floats]:
        for batch in surface.batches("parent", picks):
            yield np.log(np.clip(row_products(means, batch) / beyond(threshold), 1e-10, 1e10))

    joint, marginal = excursion_function(batches, count)
    columns = {"inside": joint >= probability, "function": joint, "exceedance": marginal}
    located = {name: ("location", values) for name, values in columns.items()}
    return xr.Dataset(located, {"threshold": threshold}, {"probability": probability})


def excursion_map(
    surface: Surface, cell: float | None, threshold: float, probability: float
) -> xr.Dataset:
    """The same for the cells of a map."""
    layout, window = layout_of(surface.obs), surface.obs.window
    weight = 10 * len(layout.periods or [0])
    cells = layout.map if cell is None else map_cells(window, cell, weight)
    tiles, means = layout.cell_means(cells)
    located = along_time(excursion_set(surface, means, threshold, probability), layout.periods)
    maps = as_map(located, cells, tiles, window.crs)
    return maps.assign(inside=maps["inside"].copy(data=maps["inside"].values == 1))
