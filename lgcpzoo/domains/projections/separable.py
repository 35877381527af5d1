"""A bilinear projection as two small matrix products, for nodes that lie in rows and columns.

Most nodes in a rectangular window on a Grid do. They share the weights of their row and of their
column, so a sampler need not read four weights and four indices for each, twice in every gradient.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Floats, Indices
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.domains.projections.stencil import StencilProjection
from lgcpzoo.domains.projections.two_way import TwoWayProjection
from lgcpzoo.linalg.sparsity import take

# The readings in one dense block of a `Banded`.
_BLOCK = 32
# With fewer nodes in rows and columns, the further operations cost more than they save.
_MIN_NODES = 15_000
_ROUNDING = 1e-9

Nodewise = StencilProjection | TwoWayProjection | Projection


class Banded(NamedTuple):
    """Linear interpolation along the first axis, as dense `blocks` that each read a few `rows`."""

    rows: Indices
    blocks: Floats

    @classmethod
    def of(cls, positions: Floats, length: int) -> "Banded":
        """The interpolation at some positions among `length` rows, and at some repeats."""
        positions = np.pad(positions, (0, -len(positions) % _BLOCK), "edge").reshape(-1, _BLOCK)
        firsts = positions.min(axis=1, keepdims=True).astype(int)
        rows = firsts + np.arange(int((positions - firsts).max()) + 2)
        blocks = np.maximum(1 - np.abs(positions[..., None] - rows[:, None]), 0)
        return cls(np.minimum(rows, length - 1).astype(np.int32), blocks)

    def __call__(self, matrix: jax.Array) -> jax.Array:
        products = jnp.matmul(self.blocks, take(matrix, self.rows), precision="highest")
        return products.reshape(-1, matrix.shape[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SeparableProjection:
    """The readings of a table of nodes, row by row, and then those of the `rest`.

    Attributes:
        stride: The length of a row of the values.
        shape: The numbers of the table's rows and columns.
    """

    across: Banded
    up: Banded
    rest: Nodewise
    stride: int = jax.tree.static()
    shape: tuple[int, int] = jax.tree.static()

    def __call__(self, values: jax.Array) -> jax.Array:
        height, width = self.shape
        columns = self.across(values.reshape(-1, self.stride).T)[:width]
        return jnp.concatenate([self.up(columns.T)[:height].ravel(), self.rest(values)])


def _nodewise(projection: Projection, size: int) -> Nodewise:
    return StencilProjection.of(projection, size) or TwoWayProjection.of(projection, size)


def _separable(projection: Projection, size: int) -> SeparableProjection | None:
    """The same projection, if most of its nodes are a table that comes first."""
    if projection.weights is None or len(projection.weights) != 4:
        return None
    indices, weights = np.asarray(projection.indices), np.asarray(projection.weights)
    stride = int(indices[2, 0] - indices[0, 0])
    if stride < 2 or size % stride:
        return None
    right, top = weights[1] + weights[3], weights[2] + weights[3]
    y, x = np.add(np.divmod(indices[0], stride), [top, right])
    width = int(np.argmax(np.diff(x) < -_ROUNDING)) + 1
    first_row, first_column = np.resize(x[:width], len(x)), np.repeat(y[::width], width)[: len(y)]
    bilinear = np.array([1 - top, top])[:, None] * np.array([1 - right, right])
    errors = np.vstack([x - first_row, y - first_column, bilinear.reshape(4, -1) - weights])
    fits = (np.abs(errors) < _ROUNDING).all(axis=0)
    fits &= (indices - indices[0] == [[0], [1], [stride], [stride + 1]]).all(axis=0)
    height = int(np.argmin(np.append(fits, False))) // width
    if (count := height * width) < max(_MIN_NODES, len(x) / 2):
        return None
    axes = Banded.of(x[:width], stride), Banded.of(y[:count:width], size // stride)
    rest = Projection(indices[:, count:], weights[:, count:])
    return SeparableProjection(*axes, _nodewise(rest, size), stride, (height, width))


def for_gradients(projection: Projection, size: int) -> SeparableProjection | Nodewise:
    """The form of a projection from `size` values whose gradient in reverse mode is quickest."""
    return _separable(projection, size) or _nodewise(projection, size)
