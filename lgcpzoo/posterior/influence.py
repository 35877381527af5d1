"""The effect of sources on the log intensity, over the draws of a fit."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import sparse

from lgcpzoo.errors import InputError
from lgcpzoo.inference.draws import Draws
from lgcpzoo.posterior.pairs import distances
from lgcpzoo.posterior.summaries import as_map, summarise
from lgcpzoo.posterior.surfaces import Surface
from lgcpzoo.sites.model import Extras

_MOST_DRAWS = 1000


class InfluenceDraws:
    """Evenly spaced draws of an influence model's variables."""

    def __init__(self, draws: Draws, extras: Extras) -> None:
        if extras.influence is None:
            raise InputError("This model has no sources; see lz.models.influence.")
        self.block = extras.influence
        self._values = {
            name: own[:: -(-len(own) // _MOST_DRAWS)] for name, own in draws.variables.items()
        }

    def _each(self, function: Callable[[dict[str, Any]], jax.Array]) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(jax.lax.map(function, self._values))

    def curve(self, r: Any, mark: float | None, interval: float) -> xr.Dataset:
        """That of one source, along r."""
        r = (
            np.linspace(0, 3 * np.median(self._values["influence_range"]), 51)
            if r is None
            else distances(r)
        )
        curves = self._each(lambda values: self.block.curve(r, values, mark))
        return summarise(curves, interval, None).rename(location="r").assign_coords(r=r)

    def map(self, surface: Surface, interval: float) -> xr.Dataset:
        """That of all of a plot's sources, averaged over each cell of its map."""
        obs = surface.obs
        tiles, areas, shares = obs._nodes.pieces.shares(obs._map)
        means = sparse.diags_array(1 / areas) @ shares @ obs._nodes.whole
        effects = self._each(lambda values: self.block.effect(obs, values, surface.site))
        return as_map(summarise(effects @ means.T, interval, None), obs._map, tiles, obs.window.crs)
