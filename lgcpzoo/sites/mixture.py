"""Points whose intensity in each cell is that of one of several classes."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import NDArray
from numpyro.distributions import constraints

from lgcpzoo.linalg.sparsity import add_at
from lgcpzoo.sites.clumps import Nugget
from lgcpzoo.sites.observation import Observation
from lgcpzoo.sites.observe import (
    OBSERVE_KEY,
    Observed,
    draw_counts,
    node_log_likelihoods,
    nugget_on,
)


class Cells(NamedTuple):
    """The cells of an observation's map that meet the window. Each has one class.

    Attributes:
        tiles: Their numbers in the map.
        areas: The window's area in each.
        of_node: The cell of each node; None if the nodes are the cells.
    """

    tiles: NDArray[np.intp]
    areas: NDArray[np.float64]
    of_node: NDArray[np.int32] | None

    @classmethod
    def of(cls, obs: Observation) -> "Cells":
        """The cells of an observation."""
        pieces = obs._nodes.pieces
        tiles, of_piece = np.unique(obs._map.locate(pieces.xy), return_inverse=True)
        of_node = of_piece[pieces.locate(obs._nodes.xy)].astype(np.int32)
        areas = np.bincount(of_piece, pieces.areas).astype(float)
        return cls(
            tiles, areas, None if np.array_equal(of_node, np.arange(len(tiles))) else of_node
        )

    def sums(self, at_nodes: jax.Array) -> jax.Array:
        """Each cell's sum over its nodes."""
        if self.of_node is None:
            return at_nodes
        return add_at(jnp.zeros(len(self.areas)), self.of_node, at_nodes)


class Mixture(NamedTuple):
    """The log intensity at the nodes, and the prior probability in the cells, for each class."""

    log_intensities: list[Any]
    probabilities: list[Any]

    def joint(
        self, cells: Cells, counts: Any, weights: Any, nugget: Nugget | None = None
    ) -> tuple[list[jax.Array], jax.Array]:
        """Each class's probability times its likelihood, in each cell: as terms and a log scale."""
        logs = [
            cells.sums(node_log_likelihoods(counts, weights, eta, nugget))
            for eta in self.log_intensities
        ]
        scale = jax.lax.stop_gradient(functools.reduce(jnp.maximum, logs))
        # No class is quite impossible, which keeps logs and their second derivatives finite.
        least = 1e4 * np.finfo(scale.dtype).tiny ** 0.5
        pairs = zip(self.probabilities, logs, strict=True)
        return [(p + least) * jnp.exp(log - scale) for p, log in pairs], scale

    def log_likelihoods(
        self,
        cells: Cells,
        counts: Any,
        weights: Any,
        labels: Any = None,
        nugget: Nugget | None = None,
    ) -> jax.Array:
        """That of each cell, with its class summed out; or jointly with a given class."""
        terms, scale = self.joint(cells, counts, weights, nugget)
        if labels is not None:
            terms = [jnp.where(labels == k, term, 0) for k, term in enumerate(terms)]
        return jnp.log(sum(terms)) + scale

    def posterior(
        self, cells: Cells, counts: Any, weights: Any, nugget: Nugget | None = None
    ) -> jax.Array:
        """The probability of each class (rows) in each cell, given the points."""
        terms = jnp.stack(self.joint(cells, counts, weights, nugget)[0])
        return terms / terms.sum(axis=0)


class MixedProcess(dist.Distribution):
    """The number of events at each node, with each cell's class summed out."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("weights", "cells", "mixture", "nugget")

    def __init__(
        self, weights: Any, cells: Cells, mixture: Mixture, nugget: Nugget | None = None
    ) -> None:
        self.weights, self.cells, self.mixture, self.nugget = weights, cells, mixture, nugget
        super().__init__(event_shape=weights.shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        first, second = jax.random.split(key)
        logits = jnp.log(jnp.stack(self.mixture.probabilities, axis=1))
        labels = jax.random.categorical(first, logits, shape=(*sample_shape, len(logits)))
        labels = labels if self.cells.of_node is None else labels[..., self.cells.of_node]
        eta = jnp.stack(self.mixture.log_intensities)[labels, jnp.arange(len(self.weights))]
        return draw_counts(second, self.weights * jnp.exp(eta), self.nugget)

    def log_prob(self, value: Any) -> jax.Array:
        one = functools.partial(
            self.mixture.log_likelihoods, self.cells, weights=self.weights, nugget=self.nugget
        )
        return jnp.vectorize(one, signature="(n)->(m)")(value).sum(axis=-1)


def observe_mixture(
    name: str,
    obs: Observation,
    cells: Cells,
    mixture: Mixture,
    classes: tuple[str, ...],
    dividers: tuple[str, ...],
    nugget: Any = None,
) -> None:
    """Like `observe`, with each cell's intensity that of a class drawn at random.

    `classes` names the classes, and `dividers` the fields that their probabilities depend on.
    """
    nugget = nugget_on(obs, nugget)
    told = Observed(
        obs, mixture.log_intensities[0], None, nugget, mixture, cells, classes, dividers
    )
    process = MixedProcess(obs._guarded_weights, cells, mixture, nugget)
    numpyro.sample(name, process, obs=obs.counts, infer={OBSERVE_KEY: told})
