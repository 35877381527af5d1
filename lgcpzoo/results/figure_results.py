"""The methods that draw a fit's maps, effects and priors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from lgcpzoo.errors import InputError
from lgcpzoo.results.effects import require_effects
from lgcpzoo.results.results import Results, needs
from lgcpzoo.results.state import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _listed(names: str | Sequence[str] | None) -> list[str]:
    """A user's names; none stands for all."""
    if names is None:
        return []
    if not isinstance(names, str) and not len(names):
        raise InputError("names is empty. Name at least one, or leave it out to draw all.")
    return [names] if isinstance(names, str) else list(names)


def _require_priors(posterior: Posterior) -> None:
    if posterior.method == "mle":
        raise InputError("A fit by method='mle' has no priors to draw. Use method='laplace'.")
    if not posterior.draws.variables:
        raise InputError("This model has no free parameter, and so no prior to draw.")


class FigureResults(Results):
    """The figures of a fit."""

    @needs(Posterior.intensities)
    def plot(
        self,
        *,
        of: str | None = None,
        points: bool = True,
        cell: float | None = None,
        site: str | None = None,
    ) -> "Figure":
        """Map the intensity, and the sd of its logarithm with the points. Returns the figure.

        The map is of the mean, or of the median where a few high draws make up the mean; its title
        says which. A multitype model has a panel for each type, all on one colour scale.
        A model of a risk maps the median relative risk, and the probability that it is above 1.
        On a SpaceTime there is a panel for the median in each period, or in 12 of many.
        Replicates have a panel each in the same way, unless `site` names one.

        Args:
            of: "risk" or "intensity". The default is the risk, if the fit has a `relative_risk`.
            points: Whether to draw the points.
            cell: The side of the map's cells, as for `intensity`.
        """
        from lgcpzoo.display.fits import plot_fit

        return plot_fit(self, points, cell, site, of)

    @needs(require_effects)
    def plot_effects(
        self, names: str | Sequence[str] | None = None, *, interval: float = 0.95
    ) -> "Figure":
        """Draw each `effect` in a panel of its own. Returns the Matplotlib figure.

        A numeric covariate gets a curve with its band, over a rug of its values at the points. A
        factor or a random effect gets an interval for each level, and a varying coefficient a map.

        Args:
            names: One or more names that `effect` takes. The default is all.
            interval: The probability within the bands and the intervals.
        """
        from lgcpzoo.display.effects import plot_effects

        return plot_effects(self, _listed(names), interval)

    @needs(_require_priors)
    def plot_priors(self, names: str | Sequence[str] | None = None) -> "Figure":
        """Draw each parameter's prior beside its posterior. Returns the Matplotlib figure.

        Each density is scaled to its own peak, and a panel shows only as much of a wide prior as
        leaves the posterior readable. A positive parameter with a heavy tail gets a log axis.

        Args:
            names: One or more rows of `summary`, or variables such as "beta". The default is all.
                A figure holds the first 24.
        """
        from lgcpzoo.display.densities import plot_priors

        return plot_priors(self, _listed(names))
