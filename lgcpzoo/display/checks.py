"""The figures of the checks: envelopes, residuals, ranks and comparisons."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from lgcpzoo.checks._calibration import UniformEcdf
from lgcpzoo.checks._envelope import Envelope
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.window import Window
from lgcpzoo.display.maps import (
    Ground,
    clip,
    frame,
    ground_of,
    map_axes,
    overlay_points,
    scale_bar,
    unit_of,
)
from lgcpzoo.display.scales import Scale, colour_bar, signed_scale
from lgcpzoo.display.style import (
    BAND,
    BLUE,
    PAGE_WIDTH,
    RED,
    chart_axes,
    chart_panels,
    legend,
    legend_below,
    literal,
    name_axes,
    new_figure,
    palette,
    roomy_ticks,
    styled,
    with_unit,
)
from lgcpzoo.errors import InputError, instance

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from lgcpzoo.checks._covariate_test import CovariateTest

_WORDS = {"r": "Distance r", "lag": "Time lag", "pair_correlation": "Pair correlation"}


def _in_words(name: object) -> str:
    return _WORDS.get(str(name), literal(name))


def _curve(envelope: Envelope, ax: "Axes", baseline: xr.DataArray | float) -> None:
    dimension = envelope.observed.dims[0]
    at, observed, outside = (
        envelope.observed[dimension],
        envelope.observed - baseline,
        envelope.outside,
    )
    ax.plot(at, observed, color="black", linewidth=1.2, label="Observed")
    ax.plot(at, envelope.central - baseline, "--", color="0.4", linewidth=1, label="Mean")
    ends = [(end - baseline).values for end in (envelope.lower, envelope.upper)]
    bottom, top = ax.get_ylim()
    lower, upper = np.where(np.isinf(ends), [[bottom], [top]], ends)
    label = f"{100 * (1 - envelope.alpha):g}% global envelope"
    ax.fill_between(at, lower, upper, color=BAND, linewidth=0, label=label)
    label = "Outside the envelope" if outside.any() else ""
    ax.plot(at[outside], observed[outside], ".", color=RED, markersize=4, label=label)
    legend(ax)


def _image(envelope: Envelope, ax: "Axes | None", name: str) -> "Axes":
    down, across = envelope.observed.dims
    rows, columns = envelope.observed[down].values, envelope.observed[across].values
    if (down, across) == ("y", "x") and min(envelope.observed.shape) > 1:
        box = shapely.box(columns.min(), rows.min(), columns.max(), rows.max())
        ax = map_axes(ax, Ground(box, unit_of(envelope.observed)), has_key=True)
    else:
        name_axes(ax := chart_axes(ax), _in_words(across), _in_words(down))
    image = ax.pcolormesh(columns, rows, envelope.observed, cmap="Greys", rasterized=True)
    colour_bar(ax, image, name)
    sides = (
        ("Above", RED, envelope.observed > envelope.upper),
        ("Below", BLUE, envelope.observed < envelope.lower),
    )
    size = np.clip(12_000 / max(envelope.observed.shape) ** 2, 1.5, 12)
    for side, colour, beyond in sides:
        row, column = np.nonzero(beyond.values)
        label = f"{side} the envelope" if len(row) else ""
        ax.scatter(columns[column], rows[row], size, color=colour, linewidths=0, label=label)
    if envelope.outside.any():
        place = {"loc": "upper left", "borderaxespad": 0.2, "handletextpad": 0}
        legend(ax, frameon=True, fontsize="x-small", markerscale=4 / size**0.5, **place)
    return ax


def plot_envelope(envelope: Envelope, ax: "Axes | None", centred: bool | None) -> "Axes":
    """Draw a curve or an image, and where it leaves its band."""
    observed = envelope.observed
    if observed.ndim > 2:
        raise InputError("Only curves and images can be drawn.")
    name = _in_words(observed.name or "statistic")
    if observed.ndim == 2:
        ax = _image(envelope, ax, name)
    else:
        centred = name in ("K", "L") if centred is None else centred
        _curve(envelope, ax := chart_axes(ax), envelope.central if centred else 0)
        name_axes(ax, _in_words(observed.dims[0]), f"{name} less its mean" if centred else name)
    name_axes(ax, title=f"{name}: p = {envelope.p_value:.3g}")
    return ax


def plot_groups(
    curves: xr.DataArray, p_value: float, window: Window, ax: "Axes | None", centred: bool | None
) -> "Axes":
    """Draw each group's mean curve, within two standard errors."""
    name, ax, axis = _in_words(curves.name), chart_axes(ax), curves.dims[1]
    centred = name in ("K", "L") if centred is None else centred
    values = curves.values - (curves.values.mean(axis=0) if centred else 0)
    groups = list(dict.fromkeys(curves["group"].values))
    for group, colour in zip(groups, palette(len(groups)), strict=True):
        own = values[curves["group"].values == group]
        mean, reach = own.mean(axis=0), 2 * own.std(axis=0, ddof=1) / np.sqrt(len(own))
        ax.plot(curves[axis], mean, color=colour, label=literal(f" {group} ({len(own)})"))
        shade = {"color": colour, "alpha": 0.18, "linewidth": 0}
        ax.fill_between(curves[axis], mean - reach, mean + reach, **shade)
    across = with_unit(_in_words(axis), window.unit if axis == "r" else None)
    up = f"{name} less the mean of all" if centred else name
    name_axes(ax, across, up, f"{name} by group: p = {p_value:.3g}")
    legend(ax, title="Mean and two standard errors")
    return ax


def _draw_residuals(
    ax: "Axes", values: xr.DataArray, ground: Ground, scale: Scale, label: str, below: bool = False
) -> None:
    """A map of residuals within the window, with its colour bar."""
    image = ax.pcolormesh(values["x"], values["y"], values, rasterized=True, **scale)
    frame(ax, ground.unit)
    clip(ax, image, ground.shape)
    colour_bar(ax, image, label, below=below)


def plot_residuals(
    pattern: PointPattern, pearson: xr.DataArray, smoothed: xr.DataArray, strips: list[xr.Dataset]
) -> "Figure":
    """Two maps of residuals, over the running sums of those in even strips along x and along y."""
    ground, bounds = ground_of(pattern.window), pattern.window.bounds
    heights = min(ground.height(2.9), 3.6), 1.5
    figure = new_figure(PAGE_WIDTH, sum(heights) + 2.4)
    maps, sums = figure.subplots(2, 2, height_ratios=heights)
    panels = (
        (pearson, "Pearson residuals", "Standard deviations"),
        (smoothed, "Smoothed residuals", f"Points per {ground.area_unit}"),
    )
    for ax, (values, title, label) in zip(maps, panels, strict=True):
        scale = signed_scale(values)
        _draw_residuals(styled(ax), values, ground, scale, label, below=not ground.is_narrow)
        name_axes(ax, title=title)
    overlay_points(maps[1], pattern.xy)
    maps[1].set_ylabel("")
    maps[1].tick_params(labelleft=False)
    scale_bar(maps[1], ground)
    for ax, axis, along, low, high in zip(sums, "xy", strips, bounds[:2], bounds[2:], strict=True):
        raw, fitted = (np.append(0, np.nancumsum(along[key].values)) for key in ("raw", "expected"))
        edges, band = (
            np.linspace(low, high, len(raw)),
            2 * np.sqrt(fitted * (1 - fitted / fitted[-1])),
        )
        ax.plot(edges, raw, color="black", linewidth=1, label="Observed less expected")
        ax.fill_between(edges, -band, band, color=BAND, linewidth=0, label="±2 SD if Poisson")
        roomy_ticks(styled(ax).xaxis)
        name_axes(ax, with_unit(axis, ground.unit), "Points", f"Residuals summed along {axis}")
    sums[1].set_ylabel("")
    legend_below(figure)
    return figure


def plot_covariate_test(test: "CovariateTest") -> "Figure":
    """The residuals of both models, over the envelopes of F and S."""
    x, y = test.residuals["x"].values, test.residuals["y"].values
    ground = ground_of(test.window or Window.box(x[0], y[0], x[-1], y[-1]))
    figure = new_figure(PAGE_WIDTH, 2 * min(ground.height(2.4), 3.5) + 1.5, "compressed")
    upper, lower = figure.subplots(2, 2)
    for ax in (*upper, *lower):
        styled(ax)
    scale, label = signed_scale(test.residuals.to_dataarray()), f"Points per {ground.area_unit}"
    for ax, (name, values) in zip(upper, test.residuals.items(), strict=True):
        _draw_residuals(ax, values, ground, scale, label)
        name_axes(ax, title=f"Residuals of the {name} model")
    for ax, envelope in zip(lower, (test.f, test.s), strict=True):
        clip(ax, envelope.plot(ax).collections[0], ground.shape)
        if key := ax.get_legend():
            key.remove()
    for ax in (*upper, *lower):
        ax.label_outer()
    scale_bar(lower[1], ground)
    legend_below(figure, markerscale=3)
    return figure


def plot_ranks(ranks: pd.DataFrame, probability: float) -> "Figure":
    """A panel for each column's ECDF less the uniform one, in its band."""
    law, count = UniformEcdf(len(ranks)), len(ranks.columns)
    places = np.append(0, law.places)
    band = law.band(probability)
    lower, upper = (np.append(0, end) / law.size - places for end in band)
    figure, axes = chart_panels(count, 4, 1.9)
    for ax, name in zip(axes, ranks, strict=True):
        gap = np.append(0, law.counts(ranks[name].to_numpy())) / law.size - places
        outside = (gap < lower) | (gap > upper)
        label = f"{100 * probability:g}% band of uniform ranks"
        ax.fill_between(places, lower, upper, color=BAND, linewidth=0, label=label)
        ax.plot(places, gap, color="black", linewidth=1, label="Observed")
        label = "Outside the band" if outside.any() else ""
        ax.plot(places[outside], gap[outside], ".", color=RED, markersize=4, label=label)
        name_axes(ax, "Rank of the truth", title=literal(name))
    figure.supylabel("ECDF less uniform", fontsize="small")
    legend_below(figure)
    return figure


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
