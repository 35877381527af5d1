"""Several plots as one observation, so that compiled code does not grow with their number."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.domains.domain import Lattice
from lgcpzoo.domains.observations.layout import Covariates, Layout
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.errors import InputError


class StackedLayout(Layout):
    """The layouts of several plots, one after another.

    Each plot's field lives on a grid of the same `shape`, as tall as the tallest plot and as wide
    as the widest, with the plot in its lower left corner; or else all have one Mesh. What the
    plots share, such as the domain and the options, is that of the first. `nodes`, `pieces` and
    `map` are of the first alone.
    """

    def __init__(self, plots: list[Layout]) -> None:
        super().__init__(
            **{part.name: getattr(plots[0], part.name) for part in dataclasses.fields(Layout)}
        )
        self.plots = plots
        self.shape = tuple(np.max([plot.map.shape for plot in plots], axis=0).tolist())

    @cached_property
    def _vertices(self) -> int:
        """The number of a field's values on the plots' one Mesh; 0 if they have Grids."""
        domain = self.domain
        return 0 if domain is None or isinstance(domain.matrices(), Lattice) else domain.size

    def own_values(self, number: int) -> Ints:
        """Where all the values of one plot's field lie among those of all the plots' fields."""
        return self.field_values(number, np.arange(self._vertices or self.plots[number].map.size))

    @cached_property
    def areas(self) -> Floats:
        return np.concatenate([plot.areas for plot in self.plots])

    @cached_property
    def guards(self) -> Floats:
        return np.concatenate([plot.guards for plot in self.plots])

    def field_values(self, number: int, tiles: np.ndarray) -> Ints:
        """Where some values of one plot's own field lie among those of all the plots' fields."""
        if self._vertices:
            return number * self._vertices + tiles
        rows, columns = np.divmod(tiles, self.plots[number].map.shape[1])
        return (number * self.shape[0] + rows) * self.shape[1] + columns

    def events_and_hosts(self) -> tuple[Ints, Ints]:
        firsts = np.cumsum([0, *(len(plot.areas) for plot in self.plots[:-1])])
        pairs = [np.array(plot.events_and_hosts()) for plot in self.plots]
        events, hosts = np.hstack([first + pair for first, pair in zip(firsts, pairs, strict=True)])
        return events, hosts

    def projection(self) -> Projection:
        if self.domain is None or self.domain.is_stepped(self.integration):
            cells = [self.field_values(k, plot.node_tiles()) for k, plot in enumerate(self.plots)]
            size = len(self.plots) * math.prod(self.shape)
            return Projection.picking(np.concatenate(cells), size)
        indices, weights = zip(*(plot.projection() for plot in self.plots), strict=True)
        corners = [self.field_values(number, tiles) for number, tiles in enumerate(indices)]
        return Projection(np.hstack(corners).astype(np.int32), np.hstack(weights))


class Replicates(Observation):
    """The nodes of all plots, one plot after another. The plots' grids have one cell and padding.

    Args:
        covariates: Whether the plots' covariates are joined too, so that all need the same.

    Attributes:
        plots: Each plot's own observation, by name.
        plot: The number of each node's plot.
    """

    def __init__(self, plots: dict[str, Observation], *, covariates: bool = True) -> None:
        parts, first = list(plots.values()), next(iter(plots.values()))
        names = list(first.covariates) if covariates else []
        unlike = (obs.levels != first.levels or set(obs.covariates) != set(names) for obs in parts)
        if covariates and any(unlike):
            raise InputError("All plots need the same covariates, and each factor the same levels.")
        self.plots, self.domain, self.levels = plots, first.domain, first.levels
        self.integration = first.integration
        self.plot = np.repeat(np.arange(len(parts), dtype=np.int32), [len(obs) for obs in parts])
        for name in ("x", "y", "counts", "weights"):
            setattr(self, name, np.concatenate([getattr(obs, name) for obs in parts]))
        self.covariates = Covariates(
            {name: np.hstack([obs.covariates[name] for obs in parts]) for name in names},
            self.levels,
        )
        self._layout = self.stacked = StackedLayout([layout_of(obs) for obs in parts])

    def values_on_map(self, name: str) -> Ints:
        """Which of the field's values make up one plot's map."""
        return self.stacked.own_values(list(self.plots).index(name))

    def __repr__(self) -> str:
        return f"Replicates({len(self.plots)} plots, {len(self)} nodes)"


def plots_of(obs: Observation) -> dict[str, Observation]:
    """The plots that an observation is made of, by name; none if it is a single one."""
    return obs.plots if isinstance(obs, Replicates) else {}
