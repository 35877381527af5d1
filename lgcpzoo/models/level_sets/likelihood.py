"""The likelihood of points whose intensity in each cell is that of one of several classes."""

import functools
import zlib
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Floats, Indices, Ints
from lgcpzoo.blocks.likelihoods.likelihood import Predictor, Tuning
from lgcpzoo.blocks.likelihoods.poisson import PoissonLikelihood
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.replicates import plots_of
from lgcpzoo.errors import one_of
from lgcpzoo.linalg.sparsity import add_at

# What mixes slowly is the drift of the classes' borders, which longer trajectories barely speed.
# Which class takes the dense cells, and which the sparse, depends on the start.
_FOR_BORDERS = Tuning(draws=1500, warmup=600, max_duration=4.0, restarts=12, pseudo_count=30)
_NO_CLASS = np.int64(-1)


class Cells(NamedTuple):
    """The cells of an observation's map that meet the window. Each has one class.

    Attributes:
        tiles: Their numbers in the map.
        areas: The window's area in each.
        of_node: The cell of each node; None if the nodes are the cells.
    """

    tiles: Ints
    areas: Floats
    of_node: Indices | None

    @classmethod
    def of(cls, obs: Observation) -> "Cells":
        """The cells of an observation."""
        if plots := list(plots_of(obs).values()):  # the types, which share the cells
            by_type = [cls.of(plot) for plot in plots]
            nodes = [cells.at_nodes(np.arange(len(cells.tiles))) for cells in by_type]
            return by_type[0]._replace(of_node=np.concatenate(nodes).astype(np.int32))
        layout, pieces = layout_of(obs), layout_of(obs).nodes.pieces
        tiles, of_piece = np.unique(layout.map.locate(pieces.xy), return_inverse=True)
        of_node = of_piece[pieces.locate(layout.nodes.xy)].astype(np.int32)
        areas = np.bincount(of_piece, pieces.areas).astype(float)
        nodes_are_cells = np.array_equal(of_node, np.arange(len(tiles)))
        return cls(tiles, areas, None if nodes_are_cells else of_node)

    def at_nodes(self, in_cells: Any) -> Any:
        """Each node's value from its cell's, along the last axis."""
        return in_cells if self.of_node is None else in_cells[..., np.asarray(self.of_node)]

    def sums(self, at_nodes: Any) -> jax.Array:
        """Each cell's sum over its nodes."""
        if self.of_node is None:
            return at_nodes
        return add_at(jnp.zeros(len(self.areas)), self.of_node, at_nodes)


class Mixture(NamedTuple):
    """For each class, the log intensity at the nodes and the prior probability in the cells."""

    log_intensities: list[jax.Array]
    probabilities: list[jax.Array]


class Classified(NamedTuple):
    """A batch of draws of a mixture. Axes are draw, class, and cell or node."""

    log_intensities: np.ndarray
    probabilities: np.ndarray
    labels: np.ndarray
    cell_of_node: Ints


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MixtureLikelihood(PoissonLikelihood):
    """A Poisson process with each cell's class summed out.

    The `extra` of its predictor is a `Mixture`, and after `complete` the `Classified` draws.

    Attributes:
        names: The names of the classes.
        level_fields: The latent fields on which the classes' probabilities depend.
        given_points: Whether `complete` draws the classes from their posterior, or their prior.
        ruled_out: The number of a class that it never draws, or -1.
    """

    sums_out: ClassVar[str] = "each cell belongs to one of several classes"

    cells: Cells
    names: tuple[str, ...] = jax.tree.static()
    level_fields: tuple[str, ...] = jax.tree.static()
    given_points: np.bool_ = np.True_
    ruled_out: np.int64 = _NO_CLASS

    @property
    def tuning(self) -> Tuning | None:
        return replace(_FOR_BORDERS, sharp=self.level_fields) if self.level_fields else None

    def _joint(self, predictor: Predictor) -> tuple[list[jax.Array], jax.Array]:
        """Each class's probability times its likelihood, in each cell: as terms and a log scale."""
        log_intensities = predictor.extra.log_intensities
        by_class = (predictor._replace(log_intensity=eta) for eta in log_intensities)
        logs = [self.cells.sums(PoissonLikelihood.log_terms(self, given)) for given in by_class]
        scale = jax.lax.stop_gradient(functools.reduce(jnp.maximum, logs))
        # No class is quite impossible, which keeps logs and their second derivatives finite.
        least = 1e4 * np.finfo(scale.dtype).tiny ** 0.5
        pairs = zip(predictor.extra.probabilities, logs, strict=True)
        return [(prior + least) * jnp.exp(log - scale) for prior, log in pairs], scale

    def _posterior(self, predictor: Predictor) -> jax.Array:
        """The probability of each class (rows) in each cell, given the points."""
        terms = jnp.stack(self._joint(predictor)[0])
        return terms / terms.sum(axis=0)

    def log_terms(self, predictor: Predictor, discrete: jax.Array | None = None) -> jax.Array:
        """The log-likelihood of each cell, with its class summed out or jointly with `discrete`."""
        terms, scale = self._joint(predictor)
        if discrete is not None:
            terms = [jnp.where(discrete == k, term, 0) for k, term in enumerate(terms)]
        return jnp.log(sum(terms)) + scale

    def sample(self, key: jax.Array, predictor: Predictor, shape: tuple[int, ...]) -> jax.Array:
        (class_key, count_key), mixture = jax.random.split(key), predictor.extra
        logits = jnp.log(jnp.stack(mixture.probabilities, axis=1))
        cell_labels = jax.random.categorical(class_key, logits, shape=(*shape, len(logits)))
        labels = self.cells.at_nodes(cell_labels)
        eta = jnp.stack(mixture.log_intensities)[labels, jnp.arange(len(self.weights))]
        return super().sample(count_key, predictor._replace(log_intensity=eta), shape)

    def draw_discrete(self, key: jax.Array, predictor: Predictor) -> jax.Array:
        below = jnp.cumsum(self._posterior(predictor)[:-1], axis=0)
        return jnp.sum(below < jax.random.uniform(key, below.shape[1:]), axis=0)

    def prepare(self, predictor: Predictor) -> Predictor:
        return predictor._replace(extra=(predictor.extra, self._posterior(predictor)))

    def complete(self, predictor: Predictor, draws: list[np.ndarray]) -> Predictor:
        """Draw the classes. The same draw of the parameters and fields always has the same ones."""
        mixture, posterior = predictor.extra
        chances = posterior if self.given_points else np.stack(mixture.probabilities, axis=1)
        if (ruled_out := int(self.ruled_out)) >= 0:
            # Where the class ruled out was certain, its neighbours in the order take its place.
            steps = np.abs(np.arange(len(self.names)) - ruled_out)[:, None]
            chances = (chances + 1e-200 * (steps == 1)) * (steps > 0)
            chances = chances / chances.sum(axis=1, keepdims=True)
        # Fields are kept in float32, so no more digits than that may count.
        rows = np.hstack([part[:, :16] for part in draws], dtype=np.float32)
        rngs = (np.random.default_rng(zlib.crc32(row.tobytes())) for row in rows)
        uniforms = np.array([rng.random(posterior.shape[2]) for rng in rngs])
        labels = np.sum(np.cumsum(chances[:, :-1], axis=1) <= uniforms[:, None], axis=1)
        drawn = Classified(
            np.stack(mixture.log_intensities, axis=1),
            chances,
            labels,
            self.cells.at_nodes(np.arange(labels.shape[1])),
        )
        chosen = np.take_along_axis(drawn.log_intensities, self.cells.at_nodes(labels)[:, None], 1)
        return predictor._replace(log_intensity=chosen[:, 0], extra=drawn)

    def components(self, predictor: Predictor) -> tuple[Floats, Floats]:
        intensities = np.exp(predictor.extra.log_intensities)
        probabilities = predictor.extra.probabilities[..., predictor.extra.cell_of_node]
        return intensities, probabilities * intensities

    def among(self, predictor: Predictor, nodes: slice) -> Predictor:
        drawn = predictor.extra
        part = drawn._replace(
            log_intensities=drawn.log_intensities[..., nodes],
            cell_of_node=drawn.cell_of_node[nodes],
        )
        return super().among(predictor, nodes)._replace(extra=part)

    def for_new_data(self) -> Self:
        return replace(self, given_points=np.False_)

    def without_class(self, name: str) -> Self:
        if len(self.names) < 2:
            return super().without_class(name)
        number = self.names.index(one_of("without_class", name, self.names))
        return replace(self, ruled_out=np.int64(number))
