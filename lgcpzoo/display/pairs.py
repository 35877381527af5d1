"""The figure of a model's pair correlations."""

from itertools import combinations_with_replacement
from typing import TYPE_CHECKING

import xarray as xr

from lgcpzoo.data.drawing import length_unit
from lgcpzoo.data.window import Window
from lgcpzoo.display import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The axis is logarithmic if a band rises above this.
_LOG_ABOVE = 10


def plot_pairs(bands: xr.Dataset, ax: "Axes | None", window: Window) -> "Axes":
    """Draw the median pair correlation and its band, for each pair of types.

    The mean would not do: with a heavy tail it can lie far above the band.
    """
    types = list(bands["type_a"].values)
    pairs = list(combinations_with_replacement(types, 2))
    pairs.sort(key=lambda pair: pair[0] != pair[1])
    is_crowded, share = len(types) > 2, f"{100 * bands.attrs['interval']:g}%"
    ax = style.chart_axes(ax, 7, 4) if is_crowded else style.chart_axes(ax)
    # Where colours run short, the dashed lines between types take them from the start again.
    between = len(pairs) - len(types)
    colours = (
        style.palette(len(types)) + style.palette(between)
        if len(types) > 3
        else style.palette(len(pairs))
    )
    for (first, second), colour in zip(pairs, colours, strict=True):
        band, is_within = bands.sel(type_a=first, type_b=second), first == second
        label = style.literal(first if is_within else f"{first} and {second}")
        r, label = band["r"], label if len(types) > 1 else f"Median and {share} interval"
        ax.plot(r, band["median"], "-" if is_within else "--", color=colour, label=label)
        shade = {"color": colour, "alpha": 0.07 if is_crowded else 0.2, "linewidth": 0}
        ax.fill_between(r, band["lower"], band["upper"], **shade)
    ax.axhline(1, color="black", linewidth=0.5)
    if bands["upper"].max() > _LOG_ABOVE and bands["lower"].min() > 0:
        ax.set_yscale("log")
        style.log_ticks(ax.yaxis, *ax.get_ylim())
    style.name_axes(ax, style.with_unit("Distance r", length_unit(window.crs)), "Pair correlation")
    title = f"Median and {share} interval" if len(types) > 1 else None
    if is_crowded:
        style.legend_beside(ax, title=title, ncols=1 + len(pairs) // 22, labelspacing=0.25)
    else:
        style.legend(ax, title=title)
    return ax
