"""The results that only some of the zoo's models have."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.errors import InputError, whole
from lgcpzoo.posterior.classes import Classes
from lgcpzoo.posterior.influence import InfluenceDraws
from lgcpzoo.posterior.pairs import pair_draws, pair_summary
from lgcpzoo.posterior.plots import plot_pairs
from lgcpzoo.posterior.state import FitState
from lgcpzoo.sites.sequence import NOISE


class ParticularResults(FitState):
    """Pair correlations, influence, classes and noise. A model without one says so."""

    def pair_correlation(self, r: Any, *, draws: int = 1000) -> xr.DataArray:
        """The pair correlation that the parameters imply, on `draw`, `type_a`, `type_b` and `r`.

        It is the model's own, with the fields averaged out and any covariates at their means.

        Args:
            r: One or more distances.
            draws: About how many evenly spaced draws to use.
        """
        if self._extras.pair_correlation is None:
            raise InputError(
                "This model has no formula for its pair correlation. Estimate it from "
                "fit.simulate(n, seed=0, field='fresh') with lz.stats.pair_correlation."
            )
        types = list(self._record.problem.observations)
        return pair_draws(
            self._draws, self._extras.pair_correlation, types, r, whole("draws", draws, least=10)
        )

    def pair_correlation_summary(
        self, r: Any, *, interval: float = 0.95, draws: int = 1000
    ) -> xr.Dataset:
        """That function's credible bands, with the variables of `intensity`, and diagnostics."""
        return pair_summary(self.pair_correlation(r, draws=draws), interval)

    def plot_pair_correlation(self, r: Any, *, interval: float = 0.95, ax: Any = None) -> Any:
        """Draw the mean and the band for each pair of types. Returns the Matplotlib axes."""
        return plot_pairs(self.pair_correlation_summary(r, interval=interval, draws=400), ax)

    def influence_curve(
        self, r: Any = None, *, mark: float | None = None, interval: float = 0.95
    ) -> xr.Dataset:
        """What one source adds to the log intensity along `r`, with the variables of `intensity`.

        Args:
            r: Distances. The default is 51, up to three times the median influence range.
            mark: The source's mark. The default is the mean one.
        """
        return InfluenceDraws(self._draws, self._extras).curve(r, mark, interval)

    def influence_map(self, *, interval: float = 0.95, site: str | None = None) -> xr.Dataset:
        """A map of what all sources add to the log intensity, with the variables of `intensity`."""
        return InfluenceDraws(self._draws, self._extras).map(self._surface(site), interval)

    def class_probability(self, *, site: str | None = None) -> xr.DataArray:
        """A map, on `class`, `y` and `x`, of the posterior probability of each class."""
        classes = Classes(self._surface(site))
        return classes.as_map("probability", classes.probability())

    def class_intensity(self, *, site: str | None = None) -> xr.DataArray:
        """A map, on `class`, `y` and `x`, of the mean intensity that each class would give."""
        classes = Classes(self._surface(site))
        return classes.as_map("intensity", classes.intensity())

    def class_summary(self, *, site: str | None = None) -> pd.DataFrame:
        """Each class's `share` of the window and expected `count` of points, with their sds."""
        return Classes(self._surface(site)).table()

    def noise_probability(self) -> np.ndarray:
        """In a sequential model, the probability that each row of the pattern is noise."""
        if NOISE not in self._draws.unreported:
            raise InputError("This model has no noise; see lz.models.softcore(noise=True).")
        by_arrival = self._draws.unreported[NOISE].mean(axis=0)
        rows = self._extras.rows
        return by_arrival if rows is None else by_arrival[np.argsort(rows)]
