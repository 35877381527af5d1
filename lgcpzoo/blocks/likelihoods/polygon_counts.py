"""The likelihood of points that were only counted, in polygons."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from lgcpzoo.arrays import Indices
from lgcpzoo.blocks.likelihoods.likelihood import Likelihood, Predictor
from lgcpzoo.domains.observations.areas import Areas
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.errors import InputError
from lgcpzoo.jax_types import Array
from lgcpzoo.linalg.sparsity import add_at


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PolygonCounts(Likelihood):
    """A Poisson count for each polygon, which is the sum of `counts` over its nodes.

    Attributes:
        polygon, size: The polygon of each node, and the number of polygons.
    """

    polygon: Indices
    size: int = jax.tree.static()

    @classmethod
    def of(cls, areas: Areas) -> "PolygonCounts":
        """The likelihood of the counts that some Areas hold."""
        if areas.observed is None:
            raise InputError("These Areas have no counts. Give them some: lz.Areas(..., counts=).")
        pools = layout_of(areas).pools
        assert pools is not None
        return cls(areas.counts, areas.weights, None, None, *pools)

    @property
    def is_poisson(self) -> bool:
        return True

    def _sums(self, at_nodes: Array) -> jax.Array:
        return add_at(jnp.zeros(self.size), self.polygon, jnp.asarray(at_nodes))

    def _by_polygon(self, predictor: Predictor) -> tuple[jax.Array, ...]:
        """The counts, their means, and the logs of those means that a count needs."""
        counts = self._sums(self.counts)
        means = self._sums(self.weights * jnp.exp(predictor.log_intensity))
        return counts, means, jnp.log(jnp.where(counts > 0, means, 1))

    def log_terms(self, predictor: Predictor, discrete: jax.Array | None = None) -> jax.Array:
        counts, means, logs = self._by_polygon(predictor)
        return counts * logs - means

    def pooled(self, predictor: Predictor) -> jax.Array:
        counts, _, logs = self._by_polygon(predictor)
        return jnp.sqrt(counts) * logs

    def sample(self, key: jax.Array, predictor: Predictor, shape: tuple[int, ...]) -> jax.Array:
        means = self.weights * jnp.exp(predictor.log_intensity)
        return jax.random.poisson(key, means, (*shape, len(self.weights)))
