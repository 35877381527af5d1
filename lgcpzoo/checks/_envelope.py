"""Global envelope tests, for curves and images."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.checks._ranks import area, extreme_rank_length, pointwise_ranks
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
