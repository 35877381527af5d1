"""The likelihood of points that clump below the resolution of any field.

The intensity in each piece of the quadrature is multiplied by an independent gamma effect with
mean 1 and variance nugget / area. Summing that out makes the piece's count negative binomial. The
effects of small pieces average to that of a large one, so the nugget, which is an area, does not
depend on how the window was cut.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from lgcpzoo.arrays import Bools, Floats, Indices, round_up
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import Array


class Clumps(NamedTuple):
    """The events of an observation, each tied to the node that integrates over its piece.

    That node is the event's host. The event takes the host's intensity, since its exact place
    in a clump says nothing about the field. The arrays over events end in a few idle entries,
    so that like patterns share compiled code.

    Attributes:
        inverse_areas: For each node, 1 over the searched area that it stands for; or 0 if none.
        nodes, hosts: For each event, its own node and its host.
        ranks: For each event, how many earlier ones have the same host.
        present: 1 for each event, and 0 for each idle entry.
    """

    inverse_areas: Floats
    nodes: Indices
    hosts: Indices
    ranks: Floats
    present: Floats

    @classmethod
    def of(cls, obs: Observation, kept: Bools | None = None) -> "Clumps":
        """The clumps of all of an observation's events, or of the events that `kept` marks."""
        if obs.integration == "vertices":
            raise InputError("A nugget acts on the quadrature's pieces: use integration='pixels'.")
        nodes, hosts = layout_of(obs).events_and_hosts()
        present = np.ones(len(nodes)) if kept is None else kept.astype(float)
        ranks = present * (pd.Series(present).groupby(hosts).cumsum().to_numpy() - 1)
        inverse_areas = np.divide(1, obs.weights, out=np.zeros(len(obs)), where=obs.weights > 0)
        idle = 0, round_up(len(nodes), digits=3) - len(nodes)
        indices = np.pad([nodes, hosts], [(0, 0), idle], "edge" if len(nodes) else "constant")
        padded_nodes, padded_hosts = indices.astype(np.int32)
        ranks, present = np.pad(ranks, idle), np.pad(present, idle)
        return cls(inverse_areas, padded_nodes, padded_hosts, ranks, present)

    def among(self, first: int, end: int) -> "Clumps":
        """The clumps of the nodes from `first` up to `end`, such as one plot of replicates."""
        inverse_areas, nodes, hosts, ranks, present = map(np.asarray, self)
        rows = (first <= hosts) & (hosts < end)
        events = nodes[rows] - first, hosts[rows] - first, ranks[rows], present[rows]
        return Clumps(inverse_areas[first:end], *events)

    def counts(self) -> Floats:
        """The number of events that each node hosts."""
        return np.bincount(self.hosts, self.present, len(self.inverse_areas)).astype(float)

    def mean_effects(self, expected: Floats, nugget: Floats) -> Floats:
        """The mean gamma effect at each node, given the events and their expected numbers."""
        variances = nugget * np.asarray(self.inverse_areas)
        return (1 + variances * self.counts()) / (1 + variances * expected)


class Nugget(NamedTuple):
    """A nugget on an observation, for one draw in JAX or for a batch of draws in NumPy.

    Attributes:
        area: The nugget itself; for a batch, a column.
        log_detection: The log probability of detection at the nodes, if points may be missed.
    """

    clumps: Clumps
    area: Array
    log_detection: Array | None = None

    def terms(self, weights: Array, log_intensity: Any) -> tuple[Any, Any]:
        """The log-likelihood, as a term for each event and one for each node.

        `log_intensity` is that of the detections, with the nodes last.
        """
        xp = log_intensity.__array_namespace__()
        inverse_areas, nodes, hosts, ranks, present = self.clumps
        variances = self.area * xp.where(inverse_areas > 0, inverse_areas, 1)
        expected = weights * xp.exp(log_intensity)
        damping = xp.log1p(variances * expected)
        at_nodes = -damping / variances
        at_events = (log_intensity - damping)[..., hosts]
        at_events += xp.log1p(ranks * variances[..., hosts])
        if self.log_detection is not None:  # an event keeps its own distance from the transect
            at_events += self.log_detection[..., nodes] - self.log_detection[..., hosts]
        return xp.where(present > 0, at_events, 0), at_nodes

    def effects(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """Draws of the gamma effect at each node, from its prior."""
        inverse_areas = self.clumps.inverse_areas
        variances = self.area * jnp.where(inverse_areas > 0, inverse_areas, 1)
        return variances * jax.random.gamma(key, 1 / variances, shape)
