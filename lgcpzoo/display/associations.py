"""How types go together: a matrix at one distance, and a small panel of each pair's curve."""

from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.window import Window
from lgcpzoo.display.style import (
    PAGE_WIDTH,
    chart_axes,
    grid_shape,
    legend,
    length_text,
    literal,
    log_ticks,
    name_axes,
    new_figure,
    palette,
    styled,
    with_unit,
)
from lgcpzoo.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more types than this in a row of panels, a cell has a dot and no number.
_MAX_NUMBERED = 12


def _by_group(bands: xr.Dataset) -> dict[str, xr.Dataset]:
    groups = bands.indexes.get("group", ())
    return {str(name): bands.sel(group=name) for name in groups} or {"": bands}


def like_together(logs: Floats) -> Ints:
    """An order of the types in which those that attract each other are neighbours."""
    from scipy.cluster import hierarchy

    between = logs[np.triu_indices(len(logs), 1)]
    gaps = between.max() - between
    return np.asarray(
        hierarchy.leaves_list(hierarchy.linkage(gaps, "average", optimal_ordering=True))
    )


def plot_matrix(bands: xr.Dataset, window: Window) -> "Figure":
    """The median cross pair correlations at one distance, with a panel for each of any groups."""
    from matplotlib import colors

    groups, count = _by_group(bands), bands.sizes["type_a"]
    logs = np.array([np.log(own["median"].values) for own in groups.values()])
    order, is_own = like_together(logs.mean(axis=0)), np.eye(count, dtype=bool)
    names = [literal(name) for name in bands["type_a"].values[order]]
    reach = np.exp(max(np.abs(logs[:, ~is_own]).max(), 0.2))
    rows, columns = grid_shape(len(groups), 2)
    side = min(1.6 + 0.5 * count, (PAGE_WIDTH - 0.9) / columns)
    figure, axes = new_figure(columns * side + 0.9, rows * side + 0.5), []
    for number, (group, own) in enumerate(groups.items(), 1):
        axes.append(ax := styled(figure.add_subplot(rows, columns, number)))
        ordered = own.isel(type_a=order, type_b=order)
        medians = np.where(is_own, np.nan, ordered["median"].values)
        image = ax.imshow(medians, cmap="RdBu_r", norm=colors.LogNorm(1 / reach, reach))
        is_sure = ((ordered["lower"] > 1) | (ordered["upper"] < 1)).values
        for i, j in zip(*np.nonzero(~is_own), strict=True):
            is_dark = abs(np.log(medians[i, j])) > 0.6 * np.log(reach)
            text = f"{medians[i, j]:#.2g}".rstrip(".") if medians[i, j] < 100 else ">99"
            text = text if count * columns <= _MAX_NUMBERED else ""
            style: dict[str, Any] = {"color": "white" if is_dark else "black", "size": "x-small"}
            ax.text(j, i, text + "*" * int(is_sure[i, j]), ha="center", va="center", **style)
        ax.set_xticks(range(count), names, rotation=45, ha="right", rotation_mode="anchor")
        ax.set_yticks(range(count), names)
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
        name_axes(ax, title=literal(group))
    bar = figure.colorbar(image, ax=axes, shrink=0.7)
    bar.set_label("Avoid each other  \N{LEFT RIGHT ARROW}  Attract each other", size="small")
    log_ticks(styled(bar.ax).yaxis, 1 / reach, reach)
    distance = length_text(float(bands["r"]), window.unit or "", 4)
    share = f"{100 * bands.attrs['interval']:g}%"
    title = f"Cross pair correlation at r = {distance}\n* The {share} interval leaves out 1"
    figure.suptitle(literal(title), size="medium")
    return figure


def plot_pair_panels(bands: xr.Dataset, ax: "Axes | None", window: Window) -> "Axes":
    """Each pair's median and band, in the lower half of a square of panels; groups by colour."""
    groups, names = _by_group(bands), list(bands["type_a"].values)
    count, across = len(names), with_unit("Distance r", window.unit)
    panels = {(0, 0): chart_axes(ax)} if count == 1 else {}
    if count > 1:
        if ax is not None:
            raise InputError("Several types in several groups need a figure, so leave out `ax`.")
        side = min(1.9 * count, max(PAGE_WIDTH, 0.8 * count))
        figure = new_figure(side, 0.85 * side)
        for j, i in combinations_with_replacement(range(count), 2):
            # The pairs of unlike types share a scale, and each type with itself has its own.
            shared = {"sharex": panels.get((0, 0)), "sharey": panels.get((1, 0)) if i > j else None}
            panels[i, j] = styled(figure.add_subplot(count, count, i * count + j + 1, **shared))
    for (i, j), panel in panels.items():
        for (group, own), colour in zip(groups.items(), palette(len(groups)), strict=True):
            band = own.isel(type_a=i, type_b=j)
            panel.plot(band["r"], band["median"], color=colour, label=literal(f" {group}"))
            shade = {"color": colour, "alpha": 0.2, "linewidth": 0}
            panel.fill_between(band["r"], band["lower"], band["upper"], **shade)
        panel.axhline(1, color="black", linewidth=0.5)
        panel.set_yscale("log")
    for (i, j), panel in panels.items():
        log_ticks(panel.yaxis, *panel.get_ylim(), most=4)
        if count > 1:
            panel.tick_params(
                labelsize="x-small", labelbottom=i == count - 1, labelleft=j in (0, i)
            )
            name_axes(panel, "", literal(names[i]) * (j == 0), literal(names[j]) * (i == j))
    first, title = panels[0, 0], f"Median and {100 * bands.attrs['interval']:g}% interval"
    if count == 1:
        name_axes(first, across, "Pair correlation")
        legend(first, title=title)
        return first
    figure.supxlabel(across, size="small")
    figure.supylabel("Pair correlation", size="small")
    handles = first.get_legend_handles_labels()[0] if len(groups) > 1 else []
    legend(figure, handles=handles, title=title, loc="upper right")
    return first
