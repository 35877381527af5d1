"""The pair correlations that a model's parameters imply."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.data.window import Window
from lgcpzoo.engines.draws.convergence import DIAGNOSTICS, diagnose
from lgcpzoo.errors import InputError, positive, whole
from lgcpzoo.models.base.family import Family
from lgcpzoo.models.common.default_domain import AdaptiveDomain
from lgcpzoo.models.common.field import Field, FieldPlan
from lgcpzoo.results.results import Results, needs
from lgcpzoo.results.state import Posterior
from lgcpzoo.results.summaries import summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def distances(r: ArrayLike) -> np.ndarray:
    """Check a user's distances, and return them as a vector of floats."""
    values = np.atleast_1d(r)
    is_vector = values.ndim == 1 and values.size > 0 and values.dtype.kind in "iuf"
    if not (is_vector and (values >= 0).all()):
        raise InputError(f"r must be one or more distances, none negative, not {r!r}.")
    return values.astype(float)


def _bands(pairs: xr.DataArray, interval: float) -> xr.Dataset:
    """The summary of some draws, along their other dimensions."""
    flat = summarise(pairs.values.reshape(len(pairs), -1), interval, None)
    like = pairs.isel(draw=0, drop=True)
    arrays = {name: like.copy(data=own.values.reshape(like.shape)) for name, own in flat.items()}
    return xr.Dataset(arrays, attrs=flat.attrs)


def _require_types(posterior: Posterior) -> None:
    if not (posterior.family.type_mark and len(posterior.record.problem.observed) > 1):
        raise InputError("Associations need two types or more; see lz.models.multitype_lgcp.")


def typical_distance(posterior: Posterior) -> float:
    """A round distance at which the types' fields are still well correlated."""
    size = next(iter(posterior.intensities().values())).window.size
    ranges = posterior.draws.variables.get("range", size / 5)
    return float(f"{min(np.median(ranges), size / 2) / 4:.1g}")


class PairResults(Results):
    """The pair correlation of a fit whose family is `PairCorrelated`."""

    _refusal = (
        "This model has no formula for its pair correlation, as an LGCP has."
        " Estimate it from fit.simulate(n, seed=0, field='fresh') with "
        "lz.stats.pair_correlation."
    )

    def pair_correlation(self, r: ArrayLike, *, draws: int = 1000) -> xr.DataArray:
        """The pair correlation that the parameters imply, on `draw`, `type_a`, `type_b` and `r`.

        It is the model's own, with the fields averaged out and any covariates at their means. For
        replicates it is that within a pattern, and with `by` it has the dimension `group` too.

        Args:
            r: One or more distances.
            draws: About how many evenly spaced draws to use.
        """
        family, record = self._posterior.family, self._posterior.record
        assert isinstance(family, PairCorrelated)
        (chains, length), r, types = record.shape, distances(r), list(record.problem.observed)
        from_each = min(-(-whole("draws", draws, least=10) // chains), length)
        within = np.linspace(0, length, from_each, endpoint=False).astype(int)
        picks = (length * np.arange(chains)[:, None] + within).ravel()
        variables = record.variables | record.unreported
        picked = {name: rows[picks] for name, rows in variables.items()}
        coordinates: dict[str, Any] = {"draw": picks}
        if groups := family.field.groups:
            grouped = [name for name in picked if "group" in record.dims.get(name, ())]
            each = [
                family.pair_correlation(picked | {name: picked[name][:, k] for name in grouped}, r)
                for k in range(len(groups))
            ]
            values, coordinates["group"] = np.stack(each, axis=1), list(groups)
        else:
            values = family.pair_correlation(picked, r)
        coordinates |= {"type_a": types, "type_b": types, "r": r}
        labelled = xr.DataArray(values, coordinates, list(coordinates), "pair_correlation")
        return labelled.assign_coords(chain=("draw", picks // length))

    def pair_correlation_summary(
        self, r: ArrayLike, *, interval: float = 0.95, draws: int = 1000
    ) -> xr.Dataset:
        """The bands of `pair_correlation`, with the variables of `intensity`, and diagnostics."""
        pairs, chains = self.pair_correlation(r, draws=draws), self._posterior.draws.shape[0]
        bands, columns = _bands(pairs, interval), pairs.values.reshape(len(pairs), -1)
        table = np.array([diagnose(column.reshape(chains, -1)) for column in columns.T])
        like = bands["mean"]
        rows = zip(DIAGNOSTICS, table.T, strict=True)
        return bands.assign({name: like.copy(data=row.reshape(like.shape)) for name, row in rows})

    def plot_pair_correlation(
        self, r: ArrayLike, *, interval: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the median and the band for each pair of types. Returns the Matplotlib axes.

        Three types or more get a small panel for each pair, unless `ax` is given, and groups get a
        colour each. The result is then the first panel, whose `figure` has them all.
        """
        from lgcpzoo.display.associations import plot_pair_panels
        from lgcpzoo.display.effects import plot_pairs

        bands = _bands(self.pair_correlation(r, draws=400), interval)
        if "group" in bands.dims or (ax is None and len(bands["type_a"]) > 2):
            return plot_pair_panels(bands, ax, self._window())
        return plot_pairs(bands, ax, self._window())

    def _window(self) -> Window:
        return next(iter(self._posterior.intensities().values())).window

    @needs(_require_types)
    def associations(self, r: ArrayLike, *, interval: float = 0.95) -> pd.DataFrame:
        """A row for each pair of types, with their cross pair correlation at the distance `r`.

        It is above 1 where the two are found together more often than their intensities would
        explain, and below 1 where they avoid each other. The columns are its `lower`, `median` and
        `upper`; `attraction`, the probability that it is above 1; and `log_mean` and `log_sd`, of
        its logarithm, since its own tail is too heavy for a mean. The index is `type_a` and
        `type_b`, after any `group`, and before `r` if there are several distances.

        Args:
            interval: The probability between `lower` and `upper`.
        """
        pairs = self.pair_correlation(r)
        logs = pairs.copy(data=np.log(pairs.values))
        bands = _bands(pairs, interval)[["lower", "median", "upper"]]
        bands["attraction"] = (pairs > 1).mean("draw")
        bands = bands.assign(log_mean=logs.mean("draw"), log_sd=logs.std("draw"))
        table = bands.to_dataframe(list(pairs.dims[1:]))
        order = pd.Index(pairs["type_a"].values)
        first, second = (
            order.get_indexer(table.index.get_level_values(name)) for name in ("type_a", "type_b")
        )
        return table[first < second] if np.ndim(r) else table[first < second].droplevel("r")

    @needs(_require_types)
    def plot_associations(self, r: float, *, interval: float = 0.95) -> "Figure":
        """Draw `associations` as a matrix, in which like types lie together. Returns the figure.

        A pair whose interval leaves out 1 is marked. Each of any groups has a panel.
        """
        from lgcpzoo.display.associations import plot_matrix

        bands = _bands(self.pair_correlation(positive("r", r, zero=True)), interval)
        return plot_matrix(bands.isel(r=0), self._window())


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
