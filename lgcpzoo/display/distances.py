"""The figure of a detection function's fit to the distances."""

from typing import TYPE_CHECKING

import numpy as np

from lgcpzoo.display.style import BAND, BLUE, chart_panels, legend, name_axes, with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lgcpzoo.checks._distances import DetectionTest


def plot_detection_test(test: "DetectionTest") -> "Figure":
    """The fitted density over the distances' histogram; and unless in classes, a quantile plot."""
    figure, axes = chart_panels(1 if test.bins else 2, 2, 2.8)
    count = len(test.distances)
    edges = test.bins or np.linspace(*test.limits, 1 + int(np.clip(np.sqrt(count), 4, 20)))
    bars = {"color": BAND, "edgecolor": "white", "label": "Sightings"}
    axes[0].hist(test.distances, edges, density=True, **bars)  # type: ignore[arg-type]
    axes[0].plot(test.curve, color=BLUE, label="Fitted")
    name_axes(axes[0], with_unit("Distance", test.unit), "Density", f"p = {test.p_value:.2g}")
    legend(axes[0])
    for ax in axes[1:]:
        ax.axline((0, 0), (1, 1), color="0.5", linewidth=0.6, linestyle="--")
        ax.plot((np.arange(count) + 0.5) / count, np.sort(test.shares), ".", color=BLUE)
        name_axes(ax, "Share of the sightings that are nearer", "Fitted share")
    return figure
