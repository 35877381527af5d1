"""Figures of a fit over time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.geometry.window import Window
from lgcpzoo.io.files import Source
from lgcpzoo.io.writing import replacing

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More periods than this are shown by so many, evenly spaced.
_MAX_PANELS = 12


@dataclass(frozen=True, eq=False)
class Frames:
    """The median map of each period, on one colour scale.

    Attributes:
        titles, label: Each period's name, and that of the colour bar.
        patterns: Each period's points, if they are to be drawn.
        is_ratio: Whether the values lie around 1.
    """

    maps: xr.Dataset
    window: Window
    titles: list[str]
    label: str
    patterns: list[PointPattern] | None
    is_ratio: bool

    def _draw(self, ax: "Axes", period: int) -> Any:
        from matplotlib.colors import LogNorm

        values = self.maps["median"].values
        low, high = np.quantile(values[values > 0], [0.002, 0.9995])
        if self.is_ratio:
            high = max(high, 1 / low, 1.1)
            low = 1 / high
        style: Any = {"cmap": "RdBu_r" if self.is_ratio else "viridis", "norm": LogNorm(low, high)}
        image = ax.imshow(values[period], origin="lower", extent=self.maps.attrs["extent"], **style)
        self.window.plot(ax)
        if self.patterns is not None:
            size = np.clip(600 / max(*map(len, self.patterns), 1), 0.5, 6)
            self.patterns[period].plot(ax, s=size, color="black" if self.is_ratio else "white")
        x0, y0, x1, y1 = self.window.bounds
        ax.set(title=self.titles[period], xlim=(x0, x1), ylim=(y0, y1), xlabel="", ylabel="")
        ax.set_axis_off()
        return image

    def _canvas(self, rows: int, columns: int, width: float) -> tuple["Figure", Any]:
        import matplotlib.pyplot as plt

        x0, y0, x1, y1 = self.window.bounds
        height = width * float(np.clip((y1 - y0) / (x1 - x0), 0.25, 2)) + 0.3
        size = columns * width + 1.2, max(rows * height, 3)
        return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)

    def small_multiples(self) -> "Figure":
        """A panel for each period, or for evenly spaced ones of many."""
        count = min(len(self.titles), _MAX_PANELS)
        shown = np.linspace(0, len(self.titles) - 1, count).round().astype(int)
        rows = round(np.sqrt(count / 1.8))
        figure, axes = self._canvas(rows, -(-count // rows), 2.6)
        for ax in axes.flat[count:]:
            ax.set_axis_off()
        images = [self._draw(ax, period) for ax, period in zip(axes.flat, shown, strict=False)]
        figure.colorbar(images[0], ax=axes, label=self.label, shrink=0.8, extend="both")
        return figure

    def animation(self, fps: float, path: Source | None, overwrite: bool) -> "FuncAnimation":
        """All periods in turn, written to a GIF file if there is a path."""
        import matplotlib.pyplot as plt
        from matplotlib.animation import FuncAnimation

        class Playing(FuncAnimation):
            def _repr_html_(self) -> str:
                return self.to_jshtml()

        figure, [[ax]] = self._canvas(1, 1, 5)
        figure.colorbar(self._draw(ax, 0), ax=ax, label=self.label, shrink=0.8, extend="both")

        def show(period: int) -> list[Any]:
            ax.clear()
            return [self._draw(ax, period)]

        animation = Playing(figure, show, len(self.titles), interval=1000 / fps)
        if path is not None:
            with replacing(path, overwrite) as scratch:
                animation.save(scratch, writer="pillow")
        plt.close(figure)
        return animation


def plot_series(series: xr.Dataset, ax: "Axes | None") -> "Axes":
    """The median and the interval of each period's total, and the number observed."""
    import matplotlib.pyplot as plt

    ax = ax or plt.subplots(figsize=(8, 3.6), layout="constrained")[1]
    starts, ends = series["time"].values, series["time_end"].values
    edges, fitted = np.append(starts, ends[-1]), series.attrs["fitted"]
    share = f"{100 * series.attrs['interval']:g}%"
    for name, part, colour in (
        ("Fitted", slice(fitted), "C0"),
        ("Forecast", slice(fitted, None), "C1"),
    ):
        if count := len(starts[part]):
            at = edges[part.start or 0 :][: count + 1]
            lower, median, upper = (
                np.pad(series[key].values[part], (0, 1), "edge")
                for key in ("lower", "median", "upper")
            )
            ax.fill_between(at, lower, upper, step="post", color=colour, alpha=0.25, linewidth=0)
            ax.step(
                at, median, where="post", color=colour, label=f"{name}: median and {share} interval"
            )
    if "observed" in series:
        ax.plot(starts + (ends - starts) / 2, series["observed"], "k.", label="Observed")
    ax.set(xlabel="Time", ylabel="Points in each period", ylim=(0, None))
    ax.legend(frameon=False)
    return ax
