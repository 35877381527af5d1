"""Figures as images within a page, and the few that a report has and a fit has not."""

import base64
import contextlib
import io
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lgcpzoo.arrays import Floats
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.surveys.survey import Survey
from lgcpzoo.data.window import Window
from lgcpzoo.display.effects import draw_band
from lgcpzoo.display.maps import clip, draw_image, ground_of, map_axes, map_panels
from lgcpzoo.display.report.content import Picture
from lgcpzoo.display.scales import colour_bar, linear_scale, signed_scale
from lgcpzoo.display.style import BAND, BLUE, chart_axes, legend, literal, name_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colours of residuals reach at least so far, lest small ones look alarming.
_RESIDUAL_REACH = 4
_BARS = 10
# A figure is shown at so many CSS pixels to the inch. It has more, so that it prints sharply.
_SHOWN_DPI, _DPI = 96, 140
# A figure that is wider than the page is shrunk there, and needs no more pixels than this.
_MAX_PIXELS = 1500


@contextlib.contextmanager
def _undisturbed() -> Iterator[None]:
    """Draw with Matplotlib's own defaults and show nothing; then close all the new figures."""
    import matplotlib.pyplot as plt

    earlier = plt.get_fignums()
    current = plt.gcf() if earlier else None
    try:
        with plt.ioff(), plt.style.context("default"):
            yield
    finally:
        for number in set(plt.get_fignums()) - set(earlier):
            plt.close(number)
        if current is not None:
            plt.figure(current)


def picture(draw: Callable[[], Any], description: str, caption: str) -> Picture:
    """The figure that a function draws. It may return the figure, or its axes."""
    with _undisturbed(), io.BytesIO() as file:
        figure = draw().figure
        inches = figure.get_figwidth()
        dpi = min(_DPI, _MAX_PIXELS / inches)
        figure.savefig(file, format="png", dpi=dpi, metadata={"Software": None})
        source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return Picture(source, round(inches * _SHOWN_DPI), description, caption)


def data_map(pattern: PointPattern, surveys: list[Survey]) -> "Axes":
    """The points in their window, over the places that were searched."""
    ax = map_axes(None, ground_of(pattern.window), has_key=bool(surveys))
    for survey in surveys:
        survey.plot(ax)
        if survey.kind == "effort":  # a second such map would hide the first
            break
    return pattern.plot(ax)


def class_maps(probabilities: xr.DataArray, window: Window) -> "Axes":
    """A panel for the probability of each class."""
    ground, names = ground_of(window), probabilities["class"].values
    axes, scale = map_panels(ground, len(names))[1], linear_scale([0, 1], "Blues")
    for ax, name, values in zip(axes, names, probabilities, strict=True):
        image = ax.pcolormesh(values["x"], values["y"], values, **scale)
        clip(ax, image, ground.shape)
        name_axes(ax, title=f"Class {literal(name)}")
    colour_bar(axes, image, "Probability")
    return axes[0]


def field_map(field: xr.Dataset, window: Window, name: str) -> "Axes":
    """The mean of a field, in one period or in all."""
    ground, means = ground_of(window), field["mean"]
    means = means.mean("time") if "time" in means.dims else means
    ax = map_axes(None, ground, has_key=True)
    image = draw_image(ax, means, field.attrs["extent"], ground, **signed_scale(means))
    colour_bar(ax, image, f"Mean of {literal(name)}")
    return ax


def curve(summary: xr.Dataset, across: str, up: str) -> "Axes":
    """The median of a curve, and its interval."""
    draw_band(ax := chart_axes(None, height=2.8), summary)
    name_axes(ax, across, up)
    legend(ax)
    return ax


def residual_map(pearson: xr.DataArray, window: Window, cell: float) -> "Axes":
    """Pearson residuals in square cells of one size."""
    ground = ground_of(window)
    ax = map_axes(None, ground, has_key=True)
    scale = signed_scale(np.append(pearson.values, _RESIDUAL_REACH))
    x, y = (np.append(pearson[axis] - cell / 2, pearson[axis][-1] + cell / 2) for axis in "xy")
    image = ax.pcolormesh(x, y, pearson, **scale)
    clip(ax, image, ground.shape)
    colour_bar(ax, image, "Pearson residual")
    return ax


def quantiles(values: Floats) -> "Axes":
    """A histogram of the rows' quantiles, with the level that a right model would give."""
    ax = chart_axes(None, height=2.6)
    ax.hist(values, np.linspace(0, 1, _BARS + 1).tolist(), color=BAND, edgecolor="0.4")
    ax.axhline(len(values) / _BARS, color=BLUE, linestyle="--", label="Expected of a right model")
    ax.margins(x=0.01, y=0.25)
    ax.locator_params(axis="y", integer=True)
    name_axes(ax, "Quantile of the observed value among its simulations", "Rows")
    legend(ax, loc="upper right")
    return ax
