"""Sizes, colours and lettering.

The style is set on each of our own axes, and never through rcParams. Sizes of text are relative, so
they follow the user's `font.size`. Axes that a user passes keep their fonts and their labels.
"""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# In inches: a journal's full page, and a single panel.
PAGE_WIDTH, PANEL_WIDTH = 7.0, 4.8
# The colours of Okabe and Ito, which readers with any common colour blindness can tell apart.
BLUE, RED, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
_PALETTE = BLUE, RED, GREEN, "#CC79A7", ORANGE, "#56B4E9", "#000000", "#F0E442"
BAND = "0.85"
# Numbers between these are written in plain digits.
_SMALL, _LARGE = 1e-4, 1e6
_MINUS = "\N{MINUS SIGN}"


def palette(count: int) -> list[Any]:
    """A colour for each of so many categories."""
    from matplotlib import colormaps

    if count <= len(_PALETTE):
        return list(_PALETTE[:count])
    if count <= 20:
        return [colormaps["tab20"](2 * number % 20 + number // 10) for number in range(count)]
    return [colormaps["turbo"](number / (count - 1)) for number in range(count)]


def literal(text: object) -> str:
    """A user's text, with no dollar sign that Matplotlib would take to begin a formula."""
    return str(text).replace("$", r"\$")


def legible(owner: "Artist") -> None:
    """Find fonts for the texts of something that may lie in a user's figure."""
    from lgcpzoo.display.fonts import add_fonts

    add_fonts(owner)


def length_text(length: float, unit: str, digits: int) -> str:
    """A length in words. A unit such as "924 ft" is multiplied out."""
    if multiple := re.fullmatch(r"(\d+(?:\.\d+)?) (.+)", unit):
        length, unit = length * float(multiple[1]), multiple[2]
    if unit == "m" and length >= 1000:
        length, unit = length / 1000, "km"
    return f"{length:.{digits}g} {unit}".strip()


def with_unit(label: str, unit: str | None) -> str:
    """A label, with its unit in brackets if that is known."""
    return f"{label} ({unit})" if unit else label


def new_figure(width: float, height: float, layout: str = "constrained") -> "Figure":
    """An empty figure of pyplot's, with its size in inches."""
    import matplotlib.pyplot as plt

    from lgcpzoo.display.artists import PrintFigure

    return plt.figure(figsize=(width, height), layout=layout, FigureClass=PrintFigure)


def styled(ax: "Axes") -> "Axes":
    """Give axes of our own the common look."""
    ax.tick_params(which="both", labelsize="small", width=0.6)
    ax.title.set_fontsize("medium")
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize("small")
        axis.get_offset_text().set_fontsize("small")
    ax.spines[:].set_linewidth(0.6)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def chart_axes(ax: "Axes | None", width: float = PANEL_WIDTH, height: float = 3.2) -> "Axes":
    """The user's axes as they are, or else those of a new figure."""
    return styled(new_figure(width, height).add_subplot()) if ax is None else ax


def grid_shape(count: int, most: int) -> tuple[int, int]:
    """The rows and columns for so many panels, with at most `most` in a row and few gaps."""
    rows = -(-count // most)
    return rows, -(-count // rows)


def chart_panels(count: int, most: int, height: float) -> tuple["Figure", list["Axes"]]:
    """A new figure with so many charts, at most `most` in a row, in rows of `height` inches."""
    rows, columns = grid_shape(count, most)
    figure = new_figure(PAGE_WIDTH if columns > 1 else PANEL_WIDTH, rows * height + 0.4)
    return figure, [styled(figure.add_subplot(rows, columns, n + 1)) for n in range(count)]


def name_axes(ax: "Axes", x: str = "", y: str = "", title: str = "") -> None:
    """Set those of the labels and the title that are still empty, in the fonts that they have."""
    for text, words in ((ax.xaxis.label, x), (ax.yaxis.label, y), (ax.title, title)):
        if not text.get_text():
            text.set_text(words)
            legible(text)


def legend(owner: "Axes | Figure", **options: Any) -> None:
    """Add a legend with no frame."""
    style = {"frameon": False, "fontsize": "small", "title_fontsize": "small"}
    legible(owner.legend(**style | options))


def legend_beside(ax: "Axes", **options: Any) -> None:
    """Add a legend to the right of the axes, where it hides nothing."""
    legend(ax, loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, **options)


def legend_below(figure: "Figure", **options: Any) -> None:
    """Add one legend under all panels, with each label that any of them has."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    contents = {"handles": list(entries.values()), "labels": list(entries)}
    if entries:
        legend(figure, loc="outside lower center", ncols=len(entries), **contents, **options)


def _in_digits(value: float, _position: object = None) -> str:
    return np.format_float_positional(value, 6, fractional=False, trim="-").replace("-", _MINUS)


def in_powers(value: float, _position: object = None) -> str:
    """A number as a multiple of a power of ten, for a label."""
    digits, exponent = f"{value:.4e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}{{\times}}"
    return rf"$\mathdefault{{{factor}10^{{{int(exponent)}}}}}$" if value else "0"


def number(value: float) -> str:
    """A number in plain digits, or with a power of ten if those would be many."""
    return _in_digits(value) if _SMALL <= abs(value) < _LARGE else in_powers(value)


def log_ticks(axis: "Axis", low: float, high: float, most: int = 7) -> None:
    """Label a logarithmic axis at no more than `most` round numbers between two ends."""
    from matplotlib import ticker

    locators: list[ticker.Locator] = [ticker.MaxNLocator(most - 1, steps=[1, 2, 5, 10])]
    if high > 4 * low:
        steps = (1, 2, 5), (1, 3), (1,)
        locators = [ticker.LogLocator(subs=subs, numticks=99) for subs in steps]
    fitting = (
        locator
        for locator in locators
        if sum(low <= tick <= high for tick in locator.tick_values(low, high)) <= most
    )
    axis.set_major_locator(next(fitting, ticker.LogLocator(numticks=most)))
    axis.set_major_formatter(_in_digits if low >= _SMALL and high < _LARGE else in_powers)
    axis.set_minor_formatter(ticker.NullFormatter())


def roomy_ticks(axis: "Axis") -> None:
    """Write an axis's numbers in full and keep them apart, unless the user has chosen its ticks."""
    from matplotlib.ticker import AutoLocator, ScalarFormatter

    from lgcpzoo.display.artists import RoomyLocator

    if isinstance(axis.get_major_locator(), AutoLocator):
        axis.set_major_locator(RoomyLocator())
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_useOffset(False)
            formatter.set_scientific(False)
