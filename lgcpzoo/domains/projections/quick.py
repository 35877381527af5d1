"""Forms of a projection whose gradient is quick, for a sampler that takes millions of them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Indices, round_up
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.linalg.sparsity import add_at, take

# XLA copies the computation of an array into each of up to 15 look-ups that read it.
_CHUNK = 16


class TwoWayProjection(NamedTuple):
    """A projection whose transpose also looks values up, which is quicker than scattering them.

    It can be differentiated in reverse mode only.

    Attributes:
        backward: Sums the nodes that read one value, a chunk of them at a time.
        owners: The value that each chunk belongs to.
        zeros: A zero for each value.
    """

    forward: Projection
    backward: Projection
    owners: Indices
    zeros: Floats

    @classmethod
    def of(cls, forward: Projection, size: int) -> "TwoWayProjection | Projection":
        """The same projection from `size` values; as it is, if each node reads only one."""
        if forward.indices is None or forward.weights is None:
            return forward
        indices, weights = np.asarray(forward.indices), np.asarray(forward.weights)
        where = indices.ravel(), np.tile(np.arange(indices.shape[1]), len(indices))
        matrix = sparse.csr_array((weights.ravel(), where), (size, indices.shape[1]))
        matrix.eliminate_zeros()
        lengths = np.diff(matrix.indptr)
        chunks = -(-lengths // _CHUNK)
        # Idle chunks round their number up, so that like patterns share compiled code.
        count = round_up(int(chunks.sum()), digits=4)
        owners = np.pad(np.repeat(np.arange(size), chunks), (0, count - chunks.sum()))
        offsets = _CHUNK * (np.cumsum(chunks) - chunks) - matrix.indptr[:-1]
        chunk, term = np.divmod(np.arange(matrix.nnz) + np.repeat(offsets, lengths), _CHUNK)
        nodes, shares = np.zeros((_CHUNK, count), np.int32), np.zeros((_CHUNK, count))
        nodes[term, chunk], shares[term, chunk] = matrix.indices, matrix.data
        return cls(forward, Projection(nodes, shares), owners.astype(np.int32), np.zeros(size))

    def __call__(self, values: jax.Array) -> jax.Array:
        return _project(self, values)

    def transposed(self, at_nodes: jax.Array) -> jax.Array:
        return add_at(jnp.asarray(self.zeros), self.owners, self.backward(at_nodes))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StencilProjection:
    """A projection from `size` values in which every node reads the same shape of them.

    It can be differentiated in reverse mode only.

    Attributes:
        rows: The weights, with a row for each node.
        offsets: How far each term's value is past that of the first term.
    """

    forward: Projection
    rows: Floats
    offsets: tuple[int, ...] = jax.tree.static()
    size: int = jax.tree.static()

    @classmethod
    def of(cls, forward: Projection, size: int) -> "StencilProjection | None":
        """The same projection, or None if its nodes read values in differing shapes."""
        if forward.indices is None or forward.weights is None or not forward.indices.size:
            return None
        offsets = np.asarray(forward.indices) - np.asarray(forward.indices)[0]
        if (offsets != offsets[:, :1]).any() or (offsets < 0).any():
            return None
        rows = np.ascontiguousarray(np.transpose(forward.weights))
        return cls(forward, rows, tuple(offsets[:, 0].tolist()), size)

    def __call__(self, values: jax.Array) -> jax.Array:
        return _project(self, values)

    def transposed(self, at_nodes: jax.Array) -> jax.Array:
        """Add a short row for each node to a table, and sum the table's shifted columns."""
        assert self.forward.indices is not None
        offsets, reach = self.offsets, max(self.offsets)
        blank = jnp.zeros((self.size - reach, len(offsets)), at_nodes.dtype)
        table = add_at(blank, self.forward.indices[0], at_nodes[:, None] * self.rows)
        shifted = (jnp.pad(table[:, term], (by, reach - by)) for term, by in enumerate(offsets))
        return jnp.asarray(sum(shifted))


@jax.custom_vjp
def _project(form: TwoWayProjection | StencilProjection, values: jax.Array) -> jax.Array:
    return form.forward(values)


_project.defvjp(
    lambda form, values: (form.forward(values), form),
    lambda form, at_nodes: (None, form.transposed(at_nodes)),
)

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

    The nodes of a rectangular window on a Grid share the weights of their row and of their column.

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
