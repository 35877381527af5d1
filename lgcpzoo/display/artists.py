"""Our subclasses of Matplotlib's classes. Import this module only in the function that needs it."""

import math
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea
from matplotlib.ticker import Locator

from lgcpzoo.display.fonts import add_fonts
from lgcpzoo.display.style import length_text

PRINT_DPI = 300
_MAX_GAPS = 6
# The width of a digit, and the least room between two labels, in units of the font's size.
_DIGIT, _ROOM = 0.64, 0.9


class PrintFigure(Figure):
    """A figure that is saved at print resolution, unless the call or the rcParams name another."""

    def draw(self, renderer: Any) -> None:
        add_fonts(self)
        super().draw(renderer)

    def savefig(self, fname: Any, **options: Any) -> None:
        if matplotlib.rcParams["savefig.dpi"] == "figure":
            options.setdefault("dpi", PRINT_DPI)
        super().savefig(fname, **options)


class RoomyLocator(Locator):
    """Round ticks, no more than fit side by side. Matplotlib's own allows for four digits."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        return self.tick_values(*axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted(self.nonsingular(vmin, vmax))
        decade = 10.0 ** math.floor(math.log10((high - low) / _MAX_GAPS))
        # The less round steps serve only where the others leave fewer than two ticks.
        for step in decade * np.array([1, 2, 5, 10, 20, 3, 4, 15, 25, 30, 40, 50]):
            ticks = step * np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1)
            if 2 <= len(ticks) <= _MAX_GAPS + 1 and self._have_room(ticks, step / (high - low)):
                return ticks
        return np.array([decade * round((low + high) / 2 / decade)])

    def _have_room(self, ticks: np.ndarray, share: float) -> bool:
        """Whether labels can be told apart if this share of the axis lies between them."""
        axis: Any = self.axis
        box, is_across = axis.axes.bbox, axis.axis_name == "x"
        gap = share * (box.width if is_across else box.height) * 72 / axis.figure.dpi
        digits = max(
            len(np.format_float_positional(tick, 12, fractional=False, trim="-")) for tick in ticks
        )
        needed = _DIGIT * digits + _ROOM if is_across else 2.2
        return bool(gap >= needed * axis.majorTicks[0].label1.get_size())


class ScaleBar(AnchoredOffsetbox):
    """A bar of a round length under a map's right corner, where it hides nothing."""

    def __init__(self, ax: Axes, unit: str | None) -> None:
        self._map, self._unit = ax, unit
        self._line = Line2D([], [], color="black", linewidth=2, solid_capstyle="butt")
        self._text = TextArea("", textprops={"size": "small"})
        bar = AuxTransformBox(ax.transData)
        bar.add_artist(self._line)
        super().__init__(
            "upper right",
            child=HPacker(children=[self._text, bar], align="center", pad=0, sep=4),
            pad=0,
            borderpad=0,
            frameon=False,
            bbox_to_anchor=(1, 0),
            bbox_transform=ax.transAxes,
        )
        self._follow(ax)
        ax.callbacks.connect("xlim_changed", self._follow)

    def get_offset(self, bbox: Any, renderer: Any) -> tuple[float, float]:  # type: ignore[override]
        """The bar's place: beside the x label, or below that if the map is too narrow."""
        ax, (x, y) = self._map, super().get_offset(bbox, renderer)
        size = renderer.points_to_pixels(self.prop.get_size_in_points())
        room = (ax.bbox.width - ax.xaxis.label.get_window_extent(renderer).width - size) / 2
        lines = 2.0 if bbox.width < room else 3.2
        return x, y - size * (lines if ax.axison else 0.4)

    def _follow(self, ax: Axes) -> None:
        left, right = ax.get_xlim()
        most = abs(right - left) / 4.5
        decade = 10.0 ** math.floor(math.log10(most))
        length = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= most)
        self._line.set_data([0, length], [0, 0])
        unit = self._unit or ("unit" if length == 1 else "units")
        self._text.set_text(length_text(length, unit, 12))
