"""Independent copies of one field on a grid, computed as a batch."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from numpy.typing import NDArray
from scipy import sparse

from lgcpzoo.fields.base import Matern


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReplicatedField:
    """The copies' noise and values come one copy after another.

    With a `mesh` of devices, whose axis is "plots", the copies are dealt to them.
    """

    one: Any
    copies: int = jax.tree.static()
    mesh: Any = field(default=None, metadata={"static": True})

    @property
    def white_size(self) -> int:
        """The number of cells, padding included, in all copies."""
        return self.copies * self.one.white_size

    @property
    def value_size(self) -> int:
        """The number of values in all copies."""
        return self.copies * self.one.value_size

    def colour(
        self, matern: Matern, white: jax.Array, centring: Any = 0.0
    ) -> tuple[jax.Array, jax.Array]:
        """The values, and the log density of `white`."""
        each = self._dealt(white.reshape(self.copies, -1))
        values, densities = jax.vmap(lambda own: self.one.colour(matern, own, centring))(each)
        return self._dealt(values).ravel(), densities.sum()

    def _dealt(self, rows: jax.Array) -> jax.Array:
        if self.mesh is None:
            return rows
        return jax.lax.with_sharding_constraint(
            rows, NamedSharding(self.mesh, PartitionSpec("plots"))
        )

    def for_sampling(self) -> "ReplicatedField":
        """The field itself, which needs no preparation."""
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReplicatedMarkovField(ReplicatedField):
    """Copies of a Markov field, whose joint precision is block diagonal."""

    def precision_terms(self) -> list[sparse.csr_array]:
        """The fixed matrices."""
        return [
            sparse.block_diag([term] * self.copies, format="csr")
            for term in self.one.precision_terms()
        ]

    def precision_weights(self, matern: Matern) -> jax.Array:
        """The weight of each matrix."""
        return self.one.precision_weights(matern)

    def log_det(self, matern: Matern) -> jax.Array:
        """The log-determinant of the precision."""
        return self.copies * self.one.log_det(matern)

    def locations(self) -> NDArray[np.float64]:
        """Where each row lies in its own copy."""
        return np.tile(self.one.locations(), (self.copies, 1))

    def value_rows(self) -> NDArray[np.intp]:
        """The rows that are not padding."""
        return np.add.outer(
            np.arange(self.copies) * self.one.white_size, self.one.value_rows()
        ).ravel()
