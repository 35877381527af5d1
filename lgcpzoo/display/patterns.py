"""Maps of data: points with their marks, and pixels."""

import base64
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Floats
from lgcpzoo.display.maps import Ground, outline
from lgcpzoo.display.scales import colour_bar
from lgcpzoo.display.style import legend_beside, literal, palette

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A legend names at most so many levels, and a thumbnail shows at most so many points.
_MAX_NAMED, _MAX_SHOWN = 20, 20_000
# Positive marks get a logarithmic scale if the greatest is so many times their median.
_HEAVY_TAIL = 30


def _dots(count: int, style: dict[str, Any]) -> dict[str, Any]:
    """A user's style, with a size that suits so many points if it names none."""
    edge = {} if {"lw", "linewidth"} & style.keys() else {"linewidths": 0}
    return {"s": float(np.clip(6000 / max(count, 1), 1, 14)), **edge, **style}


def draw_points(ax: "Axes", xy: Floats, **style: Any) -> None:
    """Draw points that are all alike."""
    colour: dict[str, Any] = {} if "c" in style else {"color": "black"}
    ax.scatter(*xy.T, **colour | _dots(len(xy), style))


def draw_marks(ax: "Axes", xy: Floats, marks: pd.Series, **style: Any) -> None:
    """Draw points in the colours of their marks, with a legend or a colour bar."""
    is_number = pd.api.types.is_numeric_dtype(marks) and not pd.api.types.is_bool_dtype(marks)
    style = _dots(len(xy) // 2, style)
    if pd.api.types.is_datetime64_any_dtype(marks):
        _draw_dates(ax, xy, marks, style)
    elif is_number:
        _draw_numbers(ax, xy, marks, style)
    else:
        _draw_levels(ax, xy, marks, style)


def _draw_numbers(ax: "Axes", xy: Floats, marks: pd.Series, style: dict[str, Any]) -> None:
    from matplotlib.colors import LogNorm

    values = marks.to_numpy(float, na_value=np.nan)
    positive = values[values > 0]
    is_heavy = len(positive) and positive.max() > _HEAVY_TAIL * np.median(positive)
    if is_heavy and not (values < 0).any() and not {"norm", "vmin", "vmax"} & style.keys():
        # Clipping gives a zero the lowest colour, where a logarithm would hide its point.
        style = {"norm": LogNorm(positive.min(), positive.max(), clip=True), **style}
    order = np.argsort(values, kind="stable")
    x, y = xy[order].T
    colour_bar(ax, ax.scatter(x, y, c=values[order], **style), literal(marks.name))


def _draw_dates(ax: "Axes", xy: Floats, marks: pd.Series, style: dict[str, Any]) -> None:
    from matplotlib import dates

    x, y = xy.T
    days = dates.date2num(marks.dt.tz_localize(None).to_numpy())
    bar = colour_bar(ax, ax.scatter(x, y, c=days, **style), literal(marks.name))
    bar.locator = locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    bar.formatter = dates.AutoDateFormatter(locator)


def _draw_levels(ax: "Axes", xy: Floats, marks: pd.Series, style: dict[str, Any]) -> None:
    groups = marks.groupby(marks, observed=True, dropna=False).indices
    for (level, rows), colour in zip(groups.items(), palette(len(groups)), strict=True):
        label = "missing" if pd.isna(marks.iloc[rows[0]]) else literal(level)
        ax.scatter(*xy[rows].T, **{"color": colour, "label": label, **style})
    if 0 < len(groups) <= _MAX_NAMED:
        larger = max(5 / np.sqrt(np.max(style["s"])), 1)
        legend_beside(ax, title=literal(marks.name), markerscale=larger, handletextpad=0.1)


def draw_pixels(
    ax: "Axes", x: Floats, y: Floats, values: Floats, levels: Sequence[str] | None, **style: Any
) -> None:
    """Draw values on y and x, or the codes of some levels, with a colour bar."""
    from matplotlib.colors import ListedColormap

    if levels is not None:
        colours = ListedColormap(palette(len(levels)))
        style = {"cmap": colours, "vmin": -0.5, "vmax": len(levels) - 0.5, **style}
    # In a PDF, a polygon for each pixel would be slow to open and show seams.
    bar = colour_bar(ax, ax.pcolormesh(x, y, values, **{"rasterized": True, **style}))
    if levels is not None:
        bar.set_ticks(range(len(levels)), labels=[literal(level) for level in levels])


def thumbnail(xy: Floats, ground: Ground) -> str:
    """A small map of some points as an HTML image. It leaves pyplot alone."""
    from matplotlib.figure import Figure

    width, height = np.maximum(2.2 * np.array([1, ground.aspect]) / max(ground.aspect, 1), 0.3)
    figure, shown = Figure((width, height)), xy[:: len(xy) // _MAX_SHOWN + 1]
    ax = figure.add_axes((0, 0, 1, 1), aspect="equal", xmargin=0.02, ymargin=0.02)
    ax.set_axis_off()
    outline(ax, ground.shape, linewidth=0.6)
    draw_points(ax, shown, s=np.clip(1000 / max(len(shown), 1), 0.4, 6))
    figure.savefig(file := io.BytesIO(), format="png", dpi=150, facecolor="white")
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return f'<img src="{source}" width="{100 * width:.0f}" alt="A map of the points">'
