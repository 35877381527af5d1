"""The pair correlations that a model's parameters imply."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.data.drawing import length_unit
from lgcpzoo.display.style import (
    chart_axes,
    legend,
    legend_beside,
    literal,
    log_ticks,
    name_axes,
    palette,
    with_unit,
)
from lgcpzoo.engines.draws.convergence import DIAGNOSTICS, diagnose
from lgcpzoo.engines.draws.variables import Draws
from lgcpzoo.errors import InputError, whole
from lgcpzoo.models.base.family import Family
from lgcpzoo.results.results import Results
from lgcpzoo.results.summaries import summarise
from lgcpzoo.simulate._cox import correlation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The axis is logarithmic if a band rises above this.
_LOG_ABOVE = 10


def distances(r: ArrayLike) -> np.ndarray:
    """Check a user's distances, and return them as a vector of floats."""
    values = np.atleast_1d(r)
    is_vector = values.ndim == 1 and values.size > 0 and values.dtype.kind in "iuf"
    if not (is_vector and (values >= 0).all()):
        raise InputError(f"r must be one or more distances, none negative, not {r!r}.")
    return values.astype(float)


@dataclass(frozen=True, eq=False, kw_only=True)
class PairCorrelated(Family):
    """A family that has a formula for its pair correlation, by default that of an LGCP.

    Attributes:
        nu: The smoothness of its fields.
    """

    nu: float

    def pair_correlation(self, draws: Mapping[str, np.ndarray], r: Floats) -> Floats:
        """The pair correlation for draws of the variables, of shape (draw, type, type, r)."""
        shape = correlation(r, draws["range"][:, None], self.nu)
        return np.exp(draws["sigma"][:, None] ** 2 * shape)[:, None, None]


def pair_draws(
    draws: Draws, family: PairCorrelated, types: list[str], r: ArrayLike, count: int
) -> xr.DataArray:
    """A family's pair correlation at about `count` evenly spaced draws, as many from each chain."""
    (chains, length), r = draws.shape, distances(r)
    within = np.linspace(0, length, min(-(-count // chains), length), endpoint=False).astype(int)
    picks = (length * np.arange(chains)[:, None] + within).ravel()
    variables = draws.variables | draws.unreported
    values = family.pair_correlation({name: rows[picks] for name, rows in variables.items()}, r)
    coordinates = {"draw": picks, "type_a": types, "type_b": types, "r": r}
    labelled = xr.DataArray(values, coordinates, list(coordinates), "pair_correlation")
    return labelled.assign_coords(chain=("draw", picks // length))


def pair_summary(pairs: xr.DataArray, interval: float) -> xr.Dataset:
    """The mean, the credible band and the convergence diagnostics of drawn pair correlations."""
    columns = pairs.values.reshape(len(pairs), -1)
    chains = len(np.unique(pairs["chain"]))
    table = np.array([diagnose(column.reshape(chains, -1)) for column in columns.T])
    flat = summarise(columns, interval, None)
    statistics = {str(name): statistic.values for name, statistic in flat.items()}
    statistics.update(zip(DIAGNOSTICS, table.T, strict=True))
    like = pairs.isel(draw=0, drop=True)
    arrays = {name: like.copy(data=row.reshape(like.shape)) for name, row in statistics.items()}
    return xr.Dataset(arrays, attrs=flat.attrs)


def plot_pairs(bands: xr.Dataset, ax: "Axes | None", unit: str | None) -> "Axes":
    """Draw the median pair correlation and its band, for each pair of types.

    The mean would not do: with a heavy tail it can lie far above the band.
    """
    types = list(bands["type_a"].values)
    pairs = list(combinations_with_replacement(types, 2))
    pairs.sort(key=lambda pair: pair[0] != pair[1])
    is_crowded, share = len(types) > 2, f"{100 * bands.attrs['interval']:g}%"
    ax = chart_axes(ax, 7, 4) if is_crowded else chart_axes(ax)
    # Where colours run short, the dashed lines between types take them from the start again.
    between = len(pairs) - len(types)
    colours = palette(len(types)) + palette(between) if len(types) > 3 else palette(len(pairs))
    for (first, second), colour in zip(pairs, colours, strict=True):
        band, is_within = bands.sel(type_a=first, type_b=second), first == second
        label = literal(first if is_within else f"{first} and {second}")
        r, label = band["r"], label if len(types) > 1 else f"Median and {share} interval"
        ax.plot(r, band["median"], "-" if is_within else "--", color=colour, label=label)
        shade = {"color": colour, "alpha": 0.07 if is_crowded else 0.2, "linewidth": 0}
        ax.fill_between(r, band["lower"], band["upper"], **shade)
    ax.axhline(1, color="black", linewidth=0.5)
    if bands["upper"].max() > _LOG_ABOVE and bands["lower"].min() > 0:
        ax.set_yscale("log")
        log_ticks(ax.yaxis, *ax.get_ylim())
    name_axes(ax, with_unit("Distance r", unit), "Pair correlation")
    title = f"Median and {share} interval" if len(types) > 1 else None
    if is_crowded:
        legend_beside(ax, title=title, ncols=1 + len(pairs) // 22, labelspacing=0.25)
    else:
        legend(ax, title=title)
    return ax


class PairResults(Results):
    """The pair correlation of a fit whose family is `PairCorrelated`."""

    def pair_correlation(self, r: ArrayLike, *, draws: int = 1000) -> xr.DataArray:
        """The pair correlation that the parameters imply, on `draw`, `type_a`, `type_b` and `r`.

        It is the model's own, with the fields averaged out and any covariates at their means.

        Args:
            r: One or more distances.
            draws: About how many evenly spaced draws to use.
        """
        if not isinstance(family := self._posterior.family, PairCorrelated):
            raise InputError(
                "This model has no formula for its pair correlation. Estimate it from "
                "fit.simulate(n, seed=0, field='fresh') with lz.stats.pair_correlation."
            )
        types = list(self._posterior.record.problem.observations)
        return pair_draws(self._posterior.draws, family, types, r, whole("draws", draws, least=10))

    def pair_correlation_summary(
        self, r: ArrayLike, *, interval: float = 0.95, draws: int = 1000
    ) -> xr.Dataset:
        """The bands of `pair_correlation`, with the variables of `intensity`, and diagnostics."""
        return pair_summary(self.pair_correlation(r, draws=draws), interval)

    def plot_pair_correlation(
        self, r: ArrayLike, *, interval: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the median and the band for each pair of types. Returns the Matplotlib axes."""
        bands = self.pair_correlation_summary(r, interval=interval, draws=400)
        window = next(iter(self._posterior.record.problem.observations.values())).window
        return plot_pairs(bands, ax, length_unit(window.crs))
