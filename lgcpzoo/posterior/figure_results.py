"""The figures that every fit has."""

from typing import TYPE_CHECKING

from lgcpzoo.posterior.effects import EffectResults
from lgcpzoo.posterior.plots import plot_intensity, plot_types

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FigureResults(EffectResults):
    """The figures of a fit."""

    def plot(
        self, *, points: bool = True, cell: float | None = None, site: str | None = None
    ) -> "Figure":
        """Map the mean intensity, with the points, and its log's sd. Returns the figure.

        Args:
            points: Whether to draw the points.
            cell: The side of the map's cells, as for `intensity`.
        """
        posterior = self._posterior
        if types := posterior.types(site):
            maps = self.intensity(cell=cell)
            patterns = {name: posterior.pattern(name) for name in types}
            return plot_types(maps, patterns, points=points)
        surface = posterior.surface(site)
        return plot_intensity(posterior.overview(surface, cell), surface.obs.pattern, points=points)
