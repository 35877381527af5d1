"""The pair correlations that a model's parameters imply."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import xarray as xr

from lgcpzoo.arrays import Floats
from lgcpzoo.draws.convergence import DIAGNOSTICS, diagnose
from lgcpzoo.draws.variables import Draws
from lgcpzoo.errors import InputError, whole
from lgcpzoo.posterior.results import Results
from lgcpzoo.posterior.summaries import summarise
from lgcpzoo.simulate._cox import correlation
from lgcpzoo.zoo.family import Family


def distances(r: Any) -> np.ndarray:
    """A user's distances, as a vector."""
    values = np.atleast_1d(r)
    if (
        values.ndim > 1
        or values.dtype.kind not in "iuf"
        or not (values >= 0).all()
        or not values.size
    ):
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
        """For some draws of the variables, an array on (draw, type, type, r)."""
        shape = correlation(r, draws["range"][:, None], self.nu)
        return np.exp(draws["sigma"][:, None] ** 2 * shape)[:, None, None]


def pair_draws(
    draws: Draws, function: Callable[..., np.ndarray], types: list[str], r: Any, count: int
) -> xr.DataArray:
    """The function at about `count` evenly spaced draws, as many from each chain."""
    (chains, length), r = draws.shape, distances(r)
    within = np.linspace(0, length, min(-(-count // chains), length), endpoint=False).astype(int)
    picks = (length * np.arange(chains)[:, None] + within).ravel()
    values = function(
        {name: own[picks] for name, own in (draws.variables | draws.unreported).items()}, r
    )
    coordinates = {"draw": picks, "type_a": types, "type_b": types, "r": r}
    labelled = xr.DataArray(values, coordinates, list(coordinates), "pair_correlation")
    return labelled.assign_coords(chain=("draw", picks // length))


def pair_summary(pairs: xr.DataArray, interval: float) -> xr.Dataset:
    """Means, bands and the chains' diagnostics."""
    columns = pairs.values.reshape(len(pairs), -1)
    chains = len(np.unique(pairs["chain"]))
    table = np.array([diagnose(column.reshape(chains, -1)) for column in columns.T])
    flat = summarise(columns, interval, None)
    values = {str(name): own.values for name, own in flat.items()}
    values.update(zip(DIAGNOSTICS, table.T, strict=True))
    like = pairs.isel(draw=0, drop=True)
    return xr.Dataset(
        {name: like.copy(data=own.reshape(like.shape)) for name, own in values.items()},
        attrs=flat.attrs,
    )


def plot_pairs(bands: xr.Dataset, ax: Any) -> Any:
    """The mean pair correlation and its band, for each pair of types."""
    import matplotlib.pyplot as plt

    ax = ax or plt.subplots()[1]
    for first, second in combinations_with_replacement(bands["type_a"].values, 2):
        band = bands.sel(type_a=first, type_b=second)
        [line] = ax.plot(
            band["r"], band["mean"], label=first if first == second else f"{first} and {second}"
        )
        ax.fill_between(
            band["r"], band["lower"], band["upper"], color=line.get_color(), alpha=0.2, lw=0
        )
    ax.axhline(1, color="black", lw=0.5)
    ax.set(xlabel="r", ylabel="pair correlation")
    ax.legend()
    return ax


class PairResults(Results):
    """The pair correlation of a fit whose family is `PairCorrelated`."""

    def pair_correlation(self, r: Any, *, draws: int = 1000) -> xr.DataArray:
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
        return pair_draws(
            self._posterior.draws,
            family.pair_correlation,
            types,
            r,
            whole("draws", draws, least=10),
        )

    def pair_correlation_summary(
        self, r: Any, *, interval: float = 0.95, draws: int = 1000
    ) -> xr.Dataset:
        """That function's credible bands, with the variables of `intensity`, and diagnostics."""
        return pair_summary(self.pair_correlation(r, draws=draws), interval)

    def plot_pair_correlation(self, r: Any, *, interval: float = 0.95, ax: Any = None) -> Any:
        """Draw the mean and the band for each pair of types. Returns the Matplotlib axes."""
        return plot_pairs(self.pair_correlation_summary(r, interval=interval, draws=400), ax)
