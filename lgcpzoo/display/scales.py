"""Colour scales, and their bars. A scale is the `cmap` and the `norm` of an image."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lgcpzoo.display.style import legible, log_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colorbar import Colorbar

Scale = dict[str, Any]
# A scale is logarithmic if its values span more than the first factor. It spans at most the second.
_LOG_SPAN, _MAX_SPAN = 10, 1e5
# The room under a map for its ticks, its label and its scale bar, in units of the font's size.
_DROP = 3.8


def _finite(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    return array[np.isfinite(array)] if np.isfinite(array).any() else np.zeros(1)


def linear_scale(values: ArrayLike, colours: str = "viridis") -> Scale:
    """A scale from the least value to the greatest."""
    from matplotlib.colors import Normalize

    low, high = _finite(values).min(), _finite(values).max()
    # Values that differ only by rounding must not be spread over all the colours.
    slack = (0.1 * abs(high) or 1) if high - low <= 1e-6 * abs(high) else 0
    return {"cmap": colours, "norm": Normalize(low - slack, high + slack)}


def intensity_scale(values: ArrayLike) -> Scale:
    """A scale for values that are not negative, which is logarithmic if they span a wide range."""
    from matplotlib.colors import LogNorm

    low, high = _finite(values).min(), _finite(values).max()
    if not high > _LOG_SPAN * low > 0:
        return linear_scale(values)
    return {"cmap": "viridis", "norm": LogNorm(max(low, high / _MAX_SPAN), high)}


def ratio_scale(values: ArrayLike) -> Scale:
    """A scale that is white at 1, and as red at any ratio as it is blue at its inverse."""
    from matplotlib.colors import LogNorm

    ratios = _finite(values)
    widest = min(np.exp(np.abs(np.log(ratios[ratios > 0])).max(initial=0.1)), _MAX_SPAN**0.5)
    return {"cmap": "RdBu_r", "norm": LogNorm(1 / widest, widest)}


def signed_scale(values: ArrayLike) -> Scale:
    """A scale that runs from blue, through white at 0, to red."""
    from matplotlib.colors import Normalize

    limit = np.abs(_finite(values)).max() or 1
    return {"cmap": "RdBu_r", "norm": Normalize(-limit, limit)}


def colour_bar(
    axes: "Axes | list[Axes]",
    image: "ScalarMappable",
    label: str = "",
    values: Any = None,
    *,
    below: bool = False,
) -> "Colorbar":
    """A colour bar beside one map and as tall as it, or beside several that share a scale.

    It ends in an arrow where any of `values`, by default the image's own, lie beyond the scale.
    One map's bar may lie `below` it.
    """
    from matplotlib import rcParams
    from matplotlib.colors import LogNorm, Normalize
    from matplotlib.ticker import MaxNLocator
    from matplotlib.transforms import ScaledTranslation

    image.autoscale_None()
    low, high = image.get_clim()
    shown = _finite(np.ma.compressed(image.get_array()) if values is None else values)  # type: ignore[arg-type]
    slack = 1e-9 * (high - low)
    beyond = int(shown.min() < low - slack) + 2 * int(shown.max() > high + slack)
    options: dict[str, Any] = {"extend": ("neither", "min", "max", "both")[beyond]}
    if isinstance(axes, list):
        bar = axes[0].figure.colorbar(image, ax=axes, pad=0.02, aspect=28, **options)
    elif below:
        drop = ScaledTranslation(
            0, -_DROP * rcParams["font.size"] / 72, axes.figure.dpi_scale_trans
        )
        place = axes.inset_axes((0.04, -0.035, 0.92, 0.035), transform=axes.transAxes + drop)
        bar = axes.figure.colorbar(image, cax=place, orientation="horizontal", **options)
    else:
        bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.035, 1)), **options)
    bar.set_label(label, fontsize="small")
    legible(bar.ax)
    bar.ax.tick_params(which="both", labelsize="small", width=0.6)
    bar.ax.spines[:].set_linewidth(0.6)
    axis = bar.ax.xaxis if below else bar.ax.yaxis
    if isinstance(image.norm, LogNorm):
        log_ticks(axis, low, high, 5 if below else 7)
    elif type(image.norm) is Normalize:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        style: dict[str, Any] = {"useOffset": False, "useMathText": True, "scilimits": (-3, 5)}
        bar.ax.ticklabel_format(axis="x" if below else "y", **style)
        axis.get_offset_text().set(
            fontsize="small", horizontalalignment="right" if below else "left"
        )
    return bar
