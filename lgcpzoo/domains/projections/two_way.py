"""A projection whose gradient is quick, for a sampler that takes millions of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Indices, round_up
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.linalg.sparsity import add_at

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


@jax.custom_vjp
def _project(both: TwoWayProjection, values: jax.Array) -> jax.Array:
    return both.forward(values)


def _pull_back(both: Any, at_nodes: jax.Array) -> tuple[None, jax.Array]:
    return None, add_at(jnp.asarray(both.zeros), both.owners, both.backward(at_nodes))


_project.defvjp(lambda both, values: (both.forward(values), both), _pull_back)
