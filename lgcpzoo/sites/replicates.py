"""Several plots as one observation, so that compiled code does not grow with their number."""

from typing import Any

import numpy as np

from lgcpzoo.errors import InputError
from lgcpzoo.fields import MarkovField
from lgcpzoo.fields.replicated import ReplicatedField, ReplicatedMarkovField
from lgcpzoo.geometry.tiling import Ints
from lgcpzoo.sites.field import Projection, build_field, node_tiles
from lgcpzoo.sites.observation import Observation, _Covariates


class Replicates(Observation):
    """The nodes of all plots, one plot after another. The plots' grids have one cell and padding.

    Each plot's field lives on a grid as tall as the tallest and as wide as the widest, with the
    plot in its lower left corner.

    Attributes:
        plots: Each plot's own observation, by name.
        plot: The number of each node's plot.
    """

    def __init__(self, plots: dict[str, Observation]) -> None:
        each = list(plots.values())
        if any(
            obs.levels != each[0].levels or set(obs.covariates) != set(each[0].covariates)
            for obs in each
        ):
            raise InputError("All plots need the same covariates, and each factor the same levels.")
        self.plots, self.domain, self.levels = plots, each[0].domain, each[0].levels
        self.integration = each[0].integration
        self.plot = np.repeat(np.arange(len(each), dtype=np.int32), [len(obs) for obs in each])
        for name in ("x", "y", "counts", "weights", "_areas", "_guards"):
            setattr(self, name, np.concatenate([getattr(obs, name) for obs in each]))
        self.covariates = _Covariates(
            {
                name: np.concatenate([obs.covariates[name] for obs in each])
                for name in each[0].covariates
            }
        )
        self._shape = tuple(np.max([obs._map.shape for obs in each], axis=0).tolist())

    @property
    def _plots(self) -> dict[str, Observation]:
        return self.plots

    def field(self, nu: float) -> ReplicatedField:
        """An independent field for each plot."""
        assert self.domain is not None
        one = build_field(self.domain, nu, inner=self._shape)
        return (ReplicatedMarkovField if isinstance(one, MarkovField) else ReplicatedField)(
            one, len(self.plots)
        )

    def _cells(self, number: int, obs: Observation, tiles: Any) -> np.ndarray:
        """Where tiles of a plot's own map lie among all the field's values."""
        rows, columns = np.divmod(tiles, obs._map.shape[1])
        return (number * self._shape[0] + rows) * self._shape[1] + columns

    def values_on_map(self, name: str) -> np.ndarray:
        """The field's values that make up one plot's map."""
        obs = self.plots[name]
        return self._cells(list(self.plots).index(name), obs, np.arange(obs._map.size))

    def _events_and_hosts(self) -> tuple[Ints, Ints]:
        firsts = np.searchsorted(self.plot, np.arange(len(self.plots)))
        each = zip(firsts, self.plots.values(), strict=True)
        events, hosts = np.hstack(
            [first + np.array(obs._events_and_hosts()) for first, obs in each]
        )
        return events, hosts

    def _projection(self) -> Projection:
        if self._is_bilinear:
            each = [(obs, Projection.onto(obs)) for obs in self.plots.values()]
            corners = [self._cells(k, obs, onto.indices) for k, (obs, onto) in enumerate(each)]
            weights: list[Any] = [onto.weights for _, onto in each]
            return Projection(np.hstack(corners).astype(np.int32), np.hstack(weights))
        parts = [
            self._cells(number, obs, node_tiles(obs))
            for number, obs in enumerate(self.plots.values())
        ]
        cells = np.concatenate(parts).astype(np.int32)
        plain = np.array_equal(cells, np.arange(len(self.plots) * np.prod(self._shape)))
        return Projection(None if plain else cells[None], None)

    def __repr__(self) -> str:
        return f"Replicates({len(self.plots)} plots, {len(self)} nodes)"
