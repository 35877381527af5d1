"""The pair correlations that a model's parameters imply."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.draws.convergence import DIAGNOSTICS, diagnose
from lgcpzoo.errors import InputError, whole
from lgcpzoo.models.base.family import Family
from lgcpzoo.models.common.default_domain import AdaptiveDomain
from lgcpzoo.models.common.field import Field, FieldPlan
from lgcpzoo.results.results import Results
from lgcpzoo.results.summaries import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def distances(r: ArrayLike) -> np.ndarray:
    """Check a user's distances, and return them as a vector of floats."""
    values = np.atleast_1d(r)
    is_vector = values.ndim == 1 and values.size > 0 and values.dtype.kind in "iuf"
    if not (is_vector and (values >= 0).all()):
        raise InputError(f"r must be one or more distances, none negative, not {r!r}.")
    return values.astype(float)


class PairResults(Results):
    """The pair correlation of a fit whose family is `PairCorrelated`."""

    _refusal = (
        "This model has no formula for its pair correlation, as an LGCP of one pattern "
        "has. Estimate it from fit.simulate(n, seed=0, field='fresh') with "
        "lz.stats.pair_correlation."
    )

    def pair_correlation(self, r: ArrayLike, *, draws: int = 1000) -> xr.DataArray:
        """The pair correlation that the parameters imply, on `draw`, `type_a`, `type_b` and `r`.

        It is the model's own, with the fields averaged out and any covariates at their means.

        Args:
            r: One or more distances.
            draws: About how many evenly spaced draws to use.
        """
        family, record = self._posterior.family, self._posterior.record
        assert isinstance(family, PairCorrelated)
        (chains, length), r, types = record.shape, distances(r), list(record.problem.observations)
        from_each = min(-(-whole("draws", draws, least=10) // chains), length)
        within = np.linspace(0, length, from_each, endpoint=False).astype(int)
        picks = (length * np.arange(chains)[:, None] + within).ravel()
        variables = record.variables | record.unreported
        values = family.pair_correlation({name: rows[picks] for name, rows in variables.items()}, r)
        coordinates = {"draw": picks, "type_a": types, "type_b": types, "r": r}
        labelled = xr.DataArray(values, coordinates, list(coordinates), "pair_correlation")
        return labelled.assign_coords(chain=("draw", picks // length))

    def pair_correlation_summary(
        self, r: ArrayLike, *, interval: float = 0.95, draws: int = 1000
    ) -> xr.Dataset:
        """The bands of `pair_correlation`, with the variables of `intensity`, and diagnostics."""
        pairs = self.pair_correlation(r, draws=draws)
        columns, chains = pairs.values.reshape(len(pairs), -1), self._posterior.draws.shape[0]
        table = np.array([diagnose(column.reshape(chains, -1)) for column in columns.T])
        flat = summarise(columns, interval, None)
        rows = {str(name): statistic.values for name, statistic in flat.items()}
        rows.update(zip(DIAGNOSTICS, table.T, strict=True))
        like = pairs.isel(draw=0, drop=True)
        arrays = {name: like.copy(data=row.reshape(like.shape)) for name, row in rows.items()}
        return xr.Dataset(arrays, attrs=flat.attrs)

    def plot_pair_correlation(
        self, r: ArrayLike, *, interval: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the median and the band for each pair of types. Returns the Matplotlib axes."""
        from lgcpzoo.display.effects import plot_pairs

        bands = self.pair_correlation_summary(r, interval=interval, draws=400)
        return plot_pairs(bands, ax, next(iter(self._posterior.intensities().values())).window)


@dataclass(frozen=True, eq=False, kw_only=True)
class PairCorrelated(AdaptiveDomain):
    """A family that has a formula for its pair correlation, by default that of an LGCP."""

    field: Field
    results: ClassVar[tuple[type, ...]] = (PairResults,)

    def pair_correlation(self, draws: Mapping[str, np.ndarray], r: Floats) -> Floats:
        """The pair correlation for draws of the variables, of shape (draw, type, type, r)."""
        return np.exp(self.field.covariance(draws, r))[:, None, None]


def lgcp_family(plan: FieldPlan, field: Field, **more: Any) -> Family:
    """The family of a log-linear intensity, which has a pair correlation if it has a field."""
    if "range" in field.priors:
        return PairCorrelated(choice=plan.choice, field=field, **more)
    return AdaptiveDomain(choice=plan.choice, **more)
