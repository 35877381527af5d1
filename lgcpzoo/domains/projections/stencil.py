"""A projection in which every node reads the same shape of values, as the corners of a cell.

Its transpose adds one short row for each node to a table, and then sums the table's shifted
columns. That is quicker than scattering or looking up the terms one by one.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.linalg.sparsity import add_at


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StencilProjection:
    """A projection from `size` values. It can be differentiated in reverse mode only.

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


@jax.custom_vjp
def _project(stencil: StencilProjection, values: jax.Array) -> jax.Array:
    return stencil.forward(values)


def _pull_back(stencil: StencilProjection, at_nodes: jax.Array) -> tuple[None, jax.Array]:
    assert stencil.forward.indices is not None
    offsets, reach = stencil.offsets, max(stencil.offsets)
    blank = jnp.zeros((stencil.size - reach, len(offsets)), at_nodes.dtype)
    table = add_at(blank, stencil.forward.indices[0], at_nodes[:, None] * stencil.rows)
    shifted = (jnp.pad(table[:, term], (by, reach - by)) for term, by in enumerate(offsets))
    return None, jnp.asarray(sum(shifted))


_project.defvjp(lambda stencil, values: (stencil.forward(values), stencil), _pull_back)
