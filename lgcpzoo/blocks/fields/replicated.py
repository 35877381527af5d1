"""Independent copies of one field, computed as a batch."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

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
        varies: Whether each copy has hyperparameters of its own. Those that differ are vectors.
    """

    shard_axis: ClassVar[str] = "plots"

    single: MaternField
    count: int = jax.tree.static()
    devices: jax.sharding.Mesh | None = field(default=None, metadata={"static": True})
    varies: bool = jax.tree.static(default=False)

    @property
    def has_precision(self) -> bool:
        return self.single.has_precision

    @property
    def is_spectral(self) -> bool:
        return self.single.is_spectral

    @property
    def has_spectrum(self) -> bool:
        return self.single.has_spectrum

    def for_sampling(self) -> Self:
        return replace(self, single=self.single.for_sampling())

    def _each(self, function: Callable[..., Any], matern: Matern, *rows: jax.Array) -> Any:
        """A function of each copy's hyperparameters, and of its row of any arrays."""
        leaves, structure = jax.tree.flatten(matern)
        own = {number: leaf for number, leaf in enumerate(leaves) if jnp.ndim(leaf)}

        def of_one(own: dict[int, jax.Array], *rows: jax.Array) -> Any:
            return function(
                jax.tree.unflatten(structure, [own.get(*pair) for pair in enumerate(leaves)]), *rows
            )

        return jax.vmap(of_one, axis_size=self.count)(own, *rows)

    def colour(self, matern: Matern, white: jax.Array, centring: Scalar = 0.0) -> Coloured:
        by_plot = self._constrain_sharding(white.reshape(self.count, -1))
        values, densities = self._each(
            lambda own, row: self.single.colour(own, row, centring), matern, by_plot
        )
        return self._constrain_sharding(values).ravel(), densities.sum()

    def white_variances(self, matern: Matern) -> jax.Array:
        return self._each(self.single.white_variances, matern).ravel()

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
        diagonals = np.eye(self.count) if self.varies else np.ones((1, self.count))
        picks = [sparse.csr_array(np.diag(diagonal)) for diagonal in diagonals]
        return [sparse.kron(pick, term, format="csr") for pick in picks for term in terms]

    def precision_weights(self, matern: Matern) -> jax.Array:
        if self.varies:
            return self._each(self.single.precision_weights, matern).ravel()
        return self.single.precision_weights(matern)

    def log_det(self, matern: Matern) -> jax.Array:
        return self._each(self.single.log_det, matern).sum()

    def locations(self) -> Floats:
        return np.tile(self.single.locations(), (self.count, 1))

    def value_rows(self) -> Ints:
        firsts = np.arange(self.count) * self.single.white_size
        return np.add.outer(firsts, self.single.value_rows()).ravel()
