"""The linear map from a latent block's values to the nodes of an observation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Indices
from lgcpzoo.linalg.sparsity import take


class Projection(NamedTuple):
    """A field's value at each node, as a weighted sum of a few of its own values.

    `indices` and `weights` have a row for each term and a column for each node. Without
    `weights` there is one term, and without `indices` the nodes are the values themselves.
    """

    indices: Indices | None
    weights: Floats | None

    @classmethod
    def picking(cls, indices: np.ndarray, size: int) -> "Projection":
        """The projection that gives each node one of `size` values, the one that it indexes."""
        is_identity = np.array_equal(indices, np.arange(size))
        return cls(None if is_identity else indices[None].astype(np.int32), None)

    @classmethod
    def joined(cls, parts: Sequence["Projection"], size: int) -> "Projection":
        """The projection from `size` values to the nodes of some others, one after another."""
        indices = [np.arange(size)[None] if own.indices is None else own.indices for own in parts]
        pairs = zip(indices, parts, strict=True)
        weights = [
            np.ones(rows.shape) if own.weights is None else own.weights for rows, own in pairs
        ]
        terms = max(map(len, indices))

        def filled(arrays: list[np.ndarray], mode: Any) -> np.ndarray:
            return np.hstack([np.pad(own, [(0, terms - len(own)), (0, 0)], mode) for own in arrays])

        return cls(filled(indices, "edge").astype(np.int32), filled(weights, "constant"))

    def matrix(self, size: int) -> sparse.csr_array:
        """The projection from `size` values, as a matrix with a row for each node."""
        indices = np.arange(size)[None] if self.indices is None else np.asarray(self.indices)
        weights = np.ones(indices.shape) if self.weights is None else np.asarray(self.weights)
        starts = len(indices) * np.arange(indices.shape[1] + 1, dtype=np.int32)
        entries = weights.T.flatten(), indices.T.astype(np.int32, order="C").ravel(), starts
        return sparse.csr_array(entries, (indices.shape[1], size))

    def __call__(self, values: jax.Array) -> jax.Array:
        if self.indices is None:
            return values
        if self.weights is None:
            return take(values, self.indices[0])
        # XLA fuses this into one loop, and runs a sum along an axis ten times as slowly.
        terms = zip(self.weights, self.indices, strict=True)
        return jnp.asarray(sum(weights * take(values, indices) for weights, indices in terms))
