"""The pair correlations that a model's parameters imply."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.draws.convergence import DIAGNOSTICS, diagnose
from lgcpzoo.draws.variables import Draws
from lgcpzoo.errors import InputError, whole
from lgcpzoo.posterior.results import Results
from lgcpzoo.posterior.summaries import summarise
from lgcpzoo.simulate._cox import correlation
from lgcpzoo.zoo.family import Family

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


def plot_pairs(bands: xr.Dataset, ax: "Axes | None") -> "Axes":
    """Draw the mean pair correlation and its band, for each pair of types."""
    import matplotlib.pyplot as plt

    ax = ax or plt.subplots()[1]
    for first, second in combinations_with_replacement(bands["type_a"].values, 2):
        band = bands.sel(type_a=first, type_b=second)
        r, label = band["r"], first if first == second else f"{first} and {second}"
        [line] = ax.plot(r, band["mean"], label=label)
        ax.fill_between(r, band["lower"], band["upper"], color=line.get_color(), alpha=0.2, lw=0)
    ax.axhline(1, color="black", lw=0.5)
    ax.set(xlabel="r", ylabel="pair correlation")
    ax.legend()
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
        """Draw the mean and the band for each pair of types. Returns the Matplotlib axes."""
        return plot_pairs(self.pair_correlation_summary(r, interval=interval, draws=400), ax)
