"""Global envelope tests, for curves and images (Myllymäki et al., 2017).

Curves are rows. Every measure of how extreme a curve is among them all is small for an extreme one.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.stats import rankdata

from lgcpzoo.arrays import Floats
from lgcpzoo.errors import InputError, one_of, positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Envelope:
    """A Monte Carlo test, and a band that a whole curve from the null leaves with chance `alpha`.

    Attributes:
        p_value: The share of all curves, the observed too, that are at least as extreme as it.
        p_interval: For the kind "rank", the p-values with ties broken for and against the data.
        observed, central: The data's statistic, and the mean of all curves.
        lower, upper: The band; infinite on the side that a one-sided test ignores. All four are
            NaN where the statistic was undefined for any curve; the test leaves those places out.
        measures: How extreme each curve is, the observed first. Small is extreme.
        kind, alternative, alpha: As given to `global_envelope`.
    """

    p_value: float
    p_interval: tuple[float, float] | None
    observed: xr.DataArray
    central: xr.DataArray
    lower: xr.DataArray
    upper: xr.DataArray
    measures: np.ndarray
    kind: str
    alternative: str
    alpha: float

    @property
    def outside(self) -> xr.DataArray:
        """Where the observed statistic leaves the band: the places that reject the null."""
        return (self.observed < self.lower) | (self.observed > self.upper)

    def plot(self, ax: "Axes | None" = None, *, centred: bool | None = None) -> "Axes":
        """Draw the statistic and where it leaves the band, and return the Matplotlib axes.

        Args:
            centred: Whether a curve is drawn less the mean of all. By default K and L are.
        """
        from lgcpzoo.display.checks import plot_envelope

        return plot_envelope(self, ax, centred)

    def __repr__(self) -> str:
        return (
            f"Envelope({self.kind}, {self.alternative}, {len(self.measures) - 1} simulations: "
            f"p = {self.p_value:.4g}, outside at {int(self.outside.sum())} of "
            f"{int(self.observed.count())} places)"
        )


def _sided(ranks: Floats, reverse: Floats, alternative: str) -> Floats:
    if alternative == "two-sided":
        return np.minimum(ranks, reverse)
    return ranks if alternative == "less" else reverse


def pointwise_ranks(curves: Floats, alternative: str) -> Floats:
    """Each value's rank in its column, counted from the extreme side; ties share the middle."""
    ranks = rankdata(np.ascontiguousarray(curves.T), axis=1).T
    return _sided(ranks, len(curves) + 1 - ranks, alternative)


def extreme_rank_length(ranks: Floats) -> Floats:
    """Order the curves by their most extreme rank, then by the next, and so on."""
    # As big-endian bytes, whole rows compare in one step.
    rows = np.sort((2 * ranks).astype(np.uint32, order="C"), axis=1).astype(">u4")
    classes = np.unique(rows.view(f"V{4 * ranks.shape[1]}").ravel(), return_inverse=True)[1]
    return rankdata(classes) / len(ranks)


def area(curves: Floats, alternative: str) -> Floats:
    """The extreme rank, less the mean of how far the continuous ranks reach beyond it."""
    count, order = len(curves), np.argsort(curves, axis=0)
    y = np.take_along_axis(curves, order, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = np.arange(1, count - 1)[:, None] + (y[1:-1] - y[:-2]) / (y[2:] - y[:-2])
        lowest = np.exp(-(y[1] - y[0]) / (y[-1] - y[1]))
        highest = count - np.exp(-(y[-1] - y[-2]) / (y[-2] - y[0]))
    tied = np.pad(y[1:] == y[:-1], ((1, 1), (0, 0)))
    in_order = np.where(
        tied[1:] | tied[:-1], rankdata(y, axis=0) - 0.5, np.vstack([lowest, between, highest])
    )
    continuous = np.empty_like(in_order)
    np.put_along_axis(continuous, order, in_order, axis=0)
    continuous = _sided(continuous, count - continuous, alternative)
    extreme = np.maximum(np.ceil(continuous.min(axis=1)), 1)
    return (extreme - np.maximum(extreme[:, None] - continuous, 0).mean(axis=1)) / count


def check_test(
    simulations: int, kind: str = "erl", alternative: str = "two-sided", alpha: float = 0.05
) -> None:
    """Refuse settings with which a test cannot work, before anything is simulated."""
    one_of("kind", kind, ("erl", "area", "rank"))
    one_of("alternative", alternative, ("two-sided", "less", "greater"))
    if positive("alpha", alpha) > 0.5:
        raise InputError(f"alpha is the test's level, such as 0.05, not {alpha}.")
    least = max(int(np.ceil(round(1 / alpha, 9))) - 1, 2)
    if simulations < least:
        raise InputError(
            f"A test at alpha={alpha:g} needs at least {least} simulations, not {simulations}."
        )


def global_envelope(
    observed: ArrayLike,
    simulated: Iterable[ArrayLike],
    *,
    kind: str = "erl",
    alternative: str = "two-sided",
    alpha: float = 0.05,
) -> Envelope:
    """Test a curve or an image against simulated ones, at all its places at once.

    Args:
        observed: An array or a DataArray.
        simulated: A list of the same, or an array with one more axis in front.
        kind: How curves are ranked: "erl" (extreme rank length), "area" or "rank". "rank" needs
            thousands of simulations; its p-value is that of "erl".
        alternative: "two-sided", or which values are extreme, "less" or "greater".
        alpha: The test's level.
    """
    template = xr.DataArray(observed if np.ndim(observed) else [observed])
    rows = []
    for simulation in simulated.values if isinstance(simulated, xr.DataArray) else simulated:
        axes = getattr(simulation, "indexes", {})
        shared = [name for name in axes if name in template.indexes]
        if not all(template.indexes[name].equals(axes[name]) for name in shared):
            names = ", ".join(axes)
            raise InputError(f"The statistic must have the same {names} for all patterns.")
        rows.append(np.atleast_1d(np.asarray(simulation, dtype=float)))
    # A pattern too small to have the statistic is unlike the data, which have it.
    rows = [row for row in rows if np.isfinite(row).any()]
    if not np.isfinite(template.values).any():
        raise InputError("There is no place where the statistic is defined for the data.")
    check_test(len(rows), kind, alternative, alpha)
    if shapes := {row.shape for row in rows} - {template.shape}:
        raise InputError(
            f"The statistic has shape {template.shape}, but a simulated one {shapes.pop()}."
        )
    curves = np.array([template.values, *rows]).reshape(len(rows) + 1, -1)
    defined = np.isfinite(curves).all(axis=0)
    if not defined.any():
        raise InputError("There is no place where the statistic is defined for all the patterns.")
    curves, count = curves[:, defined], len(curves)

    ranks = pointwise_ranks(curves, alternative)
    by_area = kind == "area"
    ordering = area(curves, alternative) if by_area else extreme_rank_length(ranks)
    measures = ranks.min(axis=1) if kind == "rank" else ordering
    critical = np.sort(measures)[-int(round((1 - alpha) * count, 9))]
    interval = None
    if kind == "rank":
        interval = float(np.mean(measures < measures[0])), float(np.mean(measures <= measures[0]))
        lower, upper = np.sort(curves, axis=0)[[int(critical) - 1, count - int(critical)]]
    else:
        lower = curves[measures >= critical].min(axis=0)
        upper = curves[measures >= critical].max(axis=0)

    def laid_out(values: ArrayLike) -> xr.DataArray:
        filled = np.full(template.size, np.nan)
        filled[defined] = values
        return template.copy(data=filled.reshape(template.shape))

    p_value = float(np.mean(ordering <= ordering[0]))
    data, central = laid_out(curves[0]), laid_out(curves.mean(axis=0))
    low = laid_out(-np.inf if alternative == "greater" else lower)
    high = laid_out(np.inf if alternative == "less" else upper)
    return Envelope(p_value, interval, data, central, low, high, measures, kind, alternative, alpha)
