"""The figures that every fit has."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from lgcpzoo.display.densities import plot_densities
from lgcpzoo.display.effects import plot_effects
from lgcpzoo.display.fits import plot_intensity, plot_types
from lgcpzoo.errors import InputError, one_of
from lgcpzoo.results.effects import EffectResults, effect_names
from lgcpzoo.results.prior_draws import beside_priors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _listed(names: str | Sequence[str]) -> list[str]:
    if not isinstance(names, str) and not len(names):
        raise InputError("names is empty. Name at least one, or leave it out to draw all.")
    return [names] if isinstance(names, str) else list(names)


class FigureResults(EffectResults):
    """The figures of a fit."""

    def plot(
        self, *, points: bool = True, cell: float | None = None, site: str | None = None
    ) -> "Figure":
        """Map the intensity, and the sd of its logarithm with the points. Returns the figure.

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
        names = effect_names(self) if names is None else _listed(names)
        if not names:
            raise InputError("This model has no effect of a covariate to draw. See summary().")
        effects = {name: self.effect(name, interval=interval) for name in names}
        record, problem = self._posterior.record, self._posterior.record.problem
        places = [*problem.observations.values(), *problem.fields.values()]
        observations = list(dict.fromkeys(obs for obs in places if obs is not None))
        of_intensity = bool(record.blocks) and self._posterior.family.is_log_linear
        return plot_effects(effects, observations, problem.terms, of_intensity=of_intensity)

    def plot_priors(self, names: str | Sequence[str] | None = None) -> "Figure":
        """Draw each parameter's prior beside its posterior. Returns the Matplotlib figure.

        Each density is scaled to its own peak, and a panel shows only as much of a wide prior as
        leaves the posterior readable. A positive parameter with a heavy tail gets a log axis.

        Args:
            names: One or more rows of `summary`, or variables such as "beta". The default is all.
                A figure holds the first 24.
        """
        if self.method == "mle":
            raise InputError("A fit by method='mle' has no priors to draw. Use method='laplace'.")
        pairs = beside_priors(self)
        if names is not None:
            variables = {label: label.partition("[")[0] for label in pairs}
            known = dict.fromkeys([*variables.values(), *pairs])
            chosen = [one_of("names", name, known) for name in _listed(names)]
            pairs = {
                label: pairs[label]
                for name in chosen
                for label in pairs
                if name in (label, variables[label])
            }
        if not pairs:
            raise InputError("This model has no free parameter, and so no prior to draw.")
        return plot_densities(pairs)
