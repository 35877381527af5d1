"""The figure of a fit's totals over time."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lgcpzoo.display.style import BLUE, PAGE_WIDTH, RED, chart_axes, legend, log_ticks, name_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A series gets a logarithmic axis if a band rises to so many times the highest median.
_HEAVY_TAIL = 5


def _draw_part(ax: "Axes", part: xr.Dataset, name: str, colour: str) -> None:
    """Draw the expected number in some periods, within the wider band of the number that occurs."""
    edges = np.append(part["time"].values, part["time_end"].values[-1])
    steps = {key: np.pad(values, (0, 1), "edge") for key, values in part.data_vars.items()}
    share = f"{100 * part.attrs['interval']:g}% interval"
    band: dict[str, Any] = {"step": "post", "color": colour, "linewidth": 0}
    label = f"{name}: expected, with {share}"
    ax.step(edges, steps["median"], where="post", color=colour, label=label)
    ax.fill_between(edges, steps["lower"], steps["upper"], alpha=0.3, **band)
    ends = steps["realised_lower"], steps["realised_upper"]
    ax.fill_between(edges, *ends, alpha=0.13, label=f"{name}: {share} of the count", **band)


def plot_series(series: xr.Dataset, ax: "Axes | None") -> "Axes":
    """Each period's expected total, the interval of the number that occurs, and that observed."""
    from matplotlib import dates

    ax, fitted = chart_axes(ax, PAGE_WIDTH, 3.4), series.attrs["fitted"]
    _draw_part(ax, series.isel(time=slice(fitted)), "Fitted", BLUE)
    if series.sizes["time"] > fitted:
        _draw_part(ax, series.isel(time=slice(fitted, None)), "Forecast", RED)
    if "observed" in series:
        starts, ends = series["time"].values, series["time_end"].values
        ax.plot(starts + (ends - starts) / 2, series["observed"], "k.", label="Observed")
    highest, lowest = series["upper"].max(), series.get("observed", series["lower"]).min()
    if highest > _HEAVY_TAIL * series["median"].max() and min(lowest, series["lower"].min()) > 0:
        ax.set_yscale("log")
        log_ticks(ax.yaxis, *ax.get_ylim())
    else:
        ax.set_ylim(bottom=0)
    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    name_axes(ax, "Time", "Points in each period")
    legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0.2)
    return ax
