"""The figure of a comparison of fits."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lgcpzoo.display.style import BLUE, chart_axes, legend, literal, name_axes
from lgcpzoo.errors import InputError, instance

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_comparison(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Draw how far each fit scores below the best, and return the Matplotlib axes.

    The bars are one and two standard errors of that difference, the table's `dse`. A fit whose thin
    bar does not reach zero predicts clearly worse than the best.

    Args:
        table: The table of `lz.compare`.
        ax: The axes to draw on. The default is those of a new figure.
    """
    instance("table", table, pd.DataFrame)
    if table.empty or not {"elpd_diff", "dse"} <= set(table.columns):
        raise InputError(
            "table must have a row for each fit and the columns elpd_diff and dse, as that of "
            f"lz.compare has. It has {len(table)} rows and the columns {list(table.columns)}."
        )
    # Versions of ArviZ differ in the sign of the difference.
    gaps, errors = -np.abs(table["elpd_diff"].to_numpy(float)), table["dse"].to_numpy(float)
    order, rows = np.argsort(-gaps, kind="stable"), np.arange(len(table))
    gaps, errors = gaps[order], errors[order]
    ax = chart_axes(ax, 5.6, 1.1 + 0.35 * len(table))
    ax.axvline(0, color="0.5", linewidth=0.6, linestyle="--")
    for times, width, label in ((1, 3, "±1 standard error"), (2, 1, "±2 standard errors")):
        ends = gaps - times * errors, gaps + times * errors
        ax.hlines(rows, *ends, color=BLUE, linewidth=width, label=label)
    ax.plot(gaps, rows, "o", color="black", markerfacecolor="white", markersize=5)
    ax.set_yticks(rows, [literal(name) for name in table.index[order]])
    ax.set_ylim(len(table) - 0.5, -0.5)
    name_axes(ax, "Difference from the best in held-out log score (elpd)")
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0)
    return ax
