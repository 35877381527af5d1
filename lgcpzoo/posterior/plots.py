"""Maps of a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lgcpzoo.geometry.pattern import PointPattern

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure


def _panel(ax: "Axes", maps: xr.Dataset, variable: str, pattern: PointPattern, title: str) -> None:
    """Draw one variable of a map, "mean" or "log_sd"."""
    from matplotlib.colors import LogNorm

    values, is_mean = maps[variable], variable == "mean"
    unit = "points per unit area" if is_mean else "sd of the log intensity"
    colours = "viridis" if is_mean else "magma"
    norm = LogNorm() if is_mean and values.max() > 10 * values.min() > 0 else None
    _image(ax, maps, variable, pattern, title, unit, cmap=colours, norm=norm)


def _image(
    ax: "Axes",
    maps: xr.Dataset,
    variable: str,
    pattern: PointPattern,
    title: str,
    unit: str,
    **style: Any,
) -> "Colorbar":
    """Draw one variable of a map, with its colour bar and the window."""
    x0, y0, x1, y1 = pattern.window.bounds
    image = ax.imshow(maps[variable], origin="lower", extent=maps.attrs["extent"], **style)
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label=unit)
    pattern.window.plot(ax)
    ax.set(title=title, xlabel="x", ylabel="y", xlim=(x0, x1), ylim=(y0, y1))
    ax.locator_params(nbins=5)
    ax.ticklabel_format(style="plain", useOffset=False)
    return bar


def _aspect(pattern: PointPattern) -> float:
    x0, y0, x1, y1 = pattern.window.bounds
    return float(np.clip((y1 - y0) / (x1 - x0), 0.25, 2))


def _two_panels(pattern: PointPattern) -> tuple["Figure", Any]:
    import matplotlib.pyplot as plt

    aspect = _aspect(pattern)
    stacked = aspect < 0.7
    size = (8.5, 2 * 6.8 * aspect + 1.2) if stacked else (11.5, 4.4 * aspect + 0.9)
    rows, columns = (2, 1) if stacked else (1, 2)
    return plt.subplots(rows, columns, figsize=size, layout="constrained")


def plot_risk(maps: xr.Dataset, cases: PointPattern, *, points: bool) -> "Figure":
    """A figure of the median relative risk, and of the probability that it is above 1."""
    from matplotlib.colors import LogNorm

    figure, axes = _two_panels(cases)
    medians = maps["median"].values
    widest = np.exp(np.abs(np.log(medians[medians > 0])).max(initial=0.1))
    style = {"cmap": "RdBu_r", "norm": LogNorm(1 / widest, widest)}
    bar = _image(axes[0], maps, "median", cases, "Relative risk", "median", **style)
    ticks = np.geomspace(1 / widest, widest, 5)
    bar.set_ticks(ticks.tolist(), labels=[f"{tick:.3g}" for tick in ticks])
    bar.minorticks_off()
    style = {"cmap": "PuOr_r", "vmin": 0, "vmax": 1}
    _image(axes[1], maps, "exceedance", cases, "Risk above the average", "probability", **style)
    if points:
        cases.plot(axes[0], color="black", alpha=0.6)
    return figure


def plot_intensity(maps: xr.Dataset, pattern: PointPattern, *, points: bool) -> "Figure":
    """A figure of the mean intensity, and of the sd of the log intensity."""
    figure, axes = _two_panels(pattern)
    _panel(axes[0], maps, "mean", pattern, "Mean intensity")
    _panel(axes[1], maps, "log_sd", pattern, "Uncertainty")
    if points:
        pattern.plot(axes[0], color="white", alpha=0.7)
    return figure


def plot_types(maps: xr.Dataset, patterns: dict[str, PointPattern], *, points: bool) -> "Figure":
    """A figure of each type's mean intensity."""
    import matplotlib.pyplot as plt

    columns = min(len(patterns), 2 if len(patterns) == 4 else 3)
    rows, aspect = -(-len(patterns) // columns), _aspect(next(iter(patterns.values())))
    figure = plt.figure(figsize=(5.2 * columns, rows * (3.9 * aspect + 0.8)), layout="constrained")
    for number, (name, pattern) in enumerate(patterns.items(), start=1):
        ax = figure.add_subplot(rows, columns, number)
        _panel(ax, maps.sel(type=name), "mean", pattern, name)
        if points:
            pattern.plot(ax, color="white", alpha=0.7)
    return figure
