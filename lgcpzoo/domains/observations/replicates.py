"""Several plots as one observation, so that compiled code does not grow with their number."""

import copy
import dataclasses
import math
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.data.window import Window
from lgcpzoo.domains.domain import Lattice
from lgcpzoo.domains.observations.layout import Covariates, Layout, joined_levels, recoded
from lgcpzoo.domains.observations.observation import Observation, layout_of, rows_of
from lgcpzoo.domains.observations.rows import Rows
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

    @property
    def has_pattern(self) -> bool:
        return self.plots[0].has_pattern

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
        columns: The covariates that are known to have one value in each plot.
        groups: The group of each plot, if groups have fields with parameters of their own.
    """

    def __init__(
        self,
        plots: dict[str, Observation],
        *,
        covariates: bool = True,
        columns: Collection[str] = (),
        groups: pd.Categorical | None = None,
    ) -> None:
        parts, first = list(plots.values()), next(iter(plots.values()))
        self.plots, self.domain, self.integration = plots, first.domain, first.integration
        self.columns, self.groups = columns, groups
        self.plot = np.repeat(np.arange(len(parts), dtype=np.int32), [len(obs) for obs in parts])
        for name in ("x", "y", "counts", "weights"):
            setattr(self, name, np.concatenate([getattr(obs, name) for obs in parts]))
        names = _shared_names(plots) if covariates else []
        self.levels = joined_levels(parts, "patterns") if covariates else first.levels
        values = {
            name: np.hstack(
                [recoded(name, obs.covariates[name], obs, self.levels) for obs in parts]
            )
            for name in names
        }
        self.covariates = Covariates(values, self.levels)
        self._layout = self.stacked = StackedLayout([layout_of(obs) for obs in parts])

    survey = property(lambda self: next(iter(self.plots.values())).survey)  # type: ignore[assignment]

    @property
    def distance(self) -> Floats:
        return np.concatenate([obs.distance for obs in self.plots.values()])

    def with_plots(self, changed: Mapping[str, Observation]) -> "Replicates":
        """The same plots, with other observations of some."""
        return Replicates(self.plots | dict(changed), columns=self.columns, groups=self.groups)

    def with_points(self, kept: Bools) -> Self:
        ends = np.cumsum([len(obs.pattern) for obs in self.plots.values()])[:-1]
        pairs = zip(self.plots.items(), np.split(kept, ends), strict=True)
        part = copy.copy(self)
        part.plots = {name: obs.with_points(own) for (name, obs), own in pairs}
        part.counts = np.concatenate([obs.counts for obs in part.plots.values()])
        part._layout = part.stacked = StackedLayout(list(map(layout_of, part.plots.values())))
        return part

    def _rows(self) -> Rows | None:
        parts = list(map(rows_of, self.plots.values()))
        if None in parts:
            return None
        xy, values, windows, *_ = zip(*filter(None, parts), strict=True)
        box = shapely.box(*shapely.total_bounds([window.geometry for window in windows]))
        return Rows(np.concatenate(xy), np.concatenate(values), Window(box))

    def values_on_map(self, name: str) -> Ints:
        """Which of the field's values make up one plot's map."""
        return self.stacked.own_values(list(self.plots).index(name))

    def __repr__(self) -> str:
        return f"Replicates({len(self.plots)} plots, {len(self)} nodes)"


def _shared_names(plots: dict[str, Observation]) -> list[str]:
    """The covariates of the plots, which must be the same in all."""
    names = list(dict.fromkeys(name for obs in plots.values() for name in obs.covariates))
    for plot, obs in plots.items():
        if lacking := [name for name in names if name not in obs.covariates]:
            raise InputError(
                f"All plots need the same covariates, and {plot!r} lacks {lacking[0]}."
            )
    return names


def plots_of(obs: Observation) -> dict[str, Observation]:
    """The plots that an observation is made of, by name; none if it is a single one."""
    return obs.plots if isinstance(obs, Replicates) else {}


def is_constant_in_plots(obs: Observation, covariate: str) -> bool:
    """Whether a covariate belongs to the whole patterns of some replicates."""
    return isinstance(obs, Replicates) and covariate in obs.columns
