"""Independent copies of one field on a grid, computed as a batch."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.blocks.fields.matern import Coloured, Copies, Matern, MaternField
from lgcpzoo.jax_types import Array, Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReplicatedField(Copies, MaternField):
    """A copy for each plot. Noise and values come one copy after another.

    The joint precision is block diagonal, so its factor stays thin however many plots there are.

    Attributes:
        single: The field of one plot.
        devices: The devices over which the copies are sharded, if any.
    """

    shard_axis: ClassVar[str] = "plots"

    single: MaternField
    count: int = jax.tree.static()
    devices: jax.sharding.Mesh | None = field(default=None, metadata={"static": True})

    @property
    def has_precision(self) -> bool:
        return self.single.has_precision

    @property
    def is_spectral(self) -> bool:
        return self.single.is_spectral

    def colour(self, matern: Matern, white: jax.Array, centring: Scalar = 0.0) -> Coloured:
        by_plot = self._constrain_sharding(white.reshape(self.count, -1))
        values, densities = jax.vmap(lambda row: self.single.colour(matern, row, centring))(by_plot)
        return self._constrain_sharding(values).ravel(), densities.sum()

    def white_variances(self, matern: Matern) -> jax.Array:
        return jnp.tile(self.single.white_variances(matern), self.count)

    def _constrain_sharding(self, rows: jax.Array) -> jax.Array:
        if self.devices is None:
            return rows
        sharding = NamedSharding(self.devices, PartitionSpec(self.shard_axis))
        return jax.lax.with_sharding_constraint(rows, sharding)

    def sharded(self, devices: jax.sharding.Mesh | None) -> Self:
        return replace(self, devices=devices)

    def ranges(self, matern: Matern) -> Array:
        return self.single.ranges(matern)

    def precision_terms(self) -> list[sparse.csr_array]:
        terms = self.single.precision_terms()
        return [sparse.block_diag([term] * self.count, format="csr") for term in terms]

    def precision_weights(self, matern: Matern) -> jax.Array:
        return self.single.precision_weights(matern)

    def log_det(self, matern: Matern) -> jax.Array:
        return self.count * self.single.log_det(matern)

    def locations(self) -> Floats:
        return np.tile(self.single.locations(), (self.count, 1))

    def value_rows(self) -> Ints:
        firsts = np.arange(self.count) * self.single.white_size
        return np.add.outer(firsts, self.single.value_rows()).ravel()
