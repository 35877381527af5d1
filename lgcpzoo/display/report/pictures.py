"""Figures as images within a page. Drawing them leaves Matplotlib as it was."""

import base64
import contextlib
import io
from collections.abc import Callable, Iterator
from typing import Any

from lgcpzoo.display.report.content import Picture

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
