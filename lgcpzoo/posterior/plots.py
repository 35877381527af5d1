"""Maps of a fit."""

from typing import Any

import numpy as np
import xarray as xr

from lgcpzoo.geometry.pattern import PointPattern


def plot_intensity(maps: xr.Dataset, pattern: PointPattern, *, points: bool) -> Any:
    """A figure of the mean intensity and its relative uncertainty."""
    import matplotlib.pyplot as plt
    from matplotlib.colors import LogNorm

    x0, y0, x1, y1 = pattern.window.bounds
    aspect = float(np.clip((y1 - y0) / (x1 - x0), 0.25, 2))
    stacked = aspect < 0.7
    size = (8.5, 2 * 6.8 * aspect + 1.2) if stacked else (11.5, 4.4 * aspect + 0.9)
    figure, axes = plt.subplots(
        *((2, 1) if stacked else (1, 2)), figsize=size, layout="constrained"
    )
    panels = [
        (maps["mean"], "Mean intensity", "points per unit area", "viridis"),
        (maps["sd"] / maps["mean"], "Uncertainty", "sd / mean", "magma"),
    ]
    for ax, (values, title, unit, colours) in zip(axes, panels, strict=True):
        norm = LogNorm() if values.max() > 10 * values.min() > 0 else None
        extent = maps.attrs["extent"]
        image = ax.imshow(values, origin="lower", extent=extent, cmap=colours, norm=norm)
        figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label=unit)
        pattern.window.plot(ax)
        ax.set(title=title, xlabel="x", ylabel="y", xlim=(x0, x1), ylim=(y0, y1))
        ax.locator_params(nbins=5)
        ax.ticklabel_format(style="plain", useOffset=False)
    if points:
        pattern.plot(axes[0], color="white", alpha=0.7)
    return figure
