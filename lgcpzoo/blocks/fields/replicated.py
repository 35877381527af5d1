"""Independent copies of one field, computed as a batch."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from scipy import sparse

from lgcpzoo.arrays import Bools, Floats, Indices, Ints
from lgcpzoo.blocks.fields.matern import Coloured, Copies, Matern, MaternField
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.jax_types import Array, Scalar
from lgcpzoo.linalg.bands import Bands
from lgcpzoo.linalg.sparsity import take


def _mapped(function: Callable[..., Any], count: int, matern: Matern, *rows: jax.Array) -> Any:
    """A function of each entry of those hyperparameters that have an axis, and of any rows."""
    leaves, structure = jax.tree.flatten(matern)
    own = {number: leaf for number, leaf in enumerate(leaves) if jnp.ndim(leaf)}

    def of_one(own: dict[int, jax.Array], *rows: jax.Array) -> Any:
        return function(
            jax.tree.unflatten(structure, [own.get(*pair) for pair in enumerate(leaves)]), *rows
        )

    return jax.vmap(of_one, axis_size=count)(own, *rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReplicatedField(Copies, MaternField):
    """A copy for each plot. Noise and values come one copy after another.

    The joint precision is block diagonal, so its factor stays thin however many plots there are.

    Attributes:
        single: The field of one plot.
        devices: The devices over which the copies are sharded, if any.
        groups: The number of each copy's group, if groups have hyperparameters of their own.
            Those that differ then have a first axis with an entry for each group.
    """

    shard_axis: ClassVar[str] = "plots"

    single: MaternField
    count: int = jax.tree.static()
    devices: jax.sharding.Mesh | None = field(default=None, metadata={"static": True})
    groups: Indices | None = None
    group_count: int = jax.tree.static(default=1)

    def grouped(self, groups: Ints) -> Self:
        """The same copies, in some groups that are numbered from 0."""
        return replace(self, groups=groups.astype(np.int32), group_count=int(groups.max()) + 1)

    components = property(lambda self: self.single.components)  # type: ignore[assignment]

    def size_on(self, obs: Observation) -> int:
        return self.single.size_on(obs)

    def projection(self, obs: Observation) -> Projection:
        return self.single.among_copies(obs)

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

    def _by_group(self, function: Callable[..., Any], matern: Matern) -> Any:
        """A function of each group's hyperparameters."""
        return _mapped(function, self.group_count, matern)

    def _each(self, function: Callable[..., Any], matern: Matern, *rows: jax.Array) -> Any:
        """A function of each copy's hyperparameters, and of its row of any arrays."""
        if self.groups is not None:
            matern = jax.tree.map(
                lambda leaf: take(leaf, self.groups) if jnp.ndim(leaf) else leaf, matern
            )
        return _mapped(function, self.count, matern, *rows)

    @property
    def members(self) -> Bools:
        """Groups by copies; which copies each group has."""
        groups = np.zeros(self.count) if self.groups is None else np.asarray(self.groups)
        return groups == np.arange(self.group_count)[:, None]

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
        picks = [sparse.csr_array(sparse.diags_array(1.0 * own)) for own in self.members]
        for pick in picks:
            pick.eliminate_zeros()
        return [sparse.kron(pick, term, format="csr") for pick in picks for term in terms]

    def precision_weights(self, matern: Matern) -> jax.Array:
        if self.groups is None:
            return self.single.precision_weights(matern)
        return self._by_group(self.single.precision_weights, matern).ravel()

    def log_det(self, matern: Matern) -> jax.Array:
        if self.groups is None:
            return self.count * self.single.log_det(matern)
        return take(self._by_group(self.single.log_det, matern), self.groups).sum()

    def bands(self) -> Bands | None:
        """Those of each group, one group after another."""
        if (own := self.single.bands()) is None:
            return None
        firsts = self.single.white_size * np.arange(self.count)[:, None, None, None]
        groups = len(own.eigenvalues) * self.members.argmax(axis=0)[:, None, None]
        return own._replace(rows=firsts + own.rows, numbers=groups + own.numbers)

    def band_covariances(self, matern: Matern, eigenvalues: Array) -> jax.Array:
        each = self._by_group(lambda own: self.single.band_covariances(own, eigenvalues), matern)
        return jnp.concatenate(each, axis=-1)

    def locations(self) -> Floats:
        """The places, and the number of the copy."""
        places = self.single.locations()
        numbers = np.repeat(np.arange(self.count), len(places))
        return np.column_stack([np.tile(places, (self.count, 1)), numbers])

    def value_rows(self) -> Ints:
        firsts = np.arange(self.count) * self.single.white_size
        return np.add.outer(firsts, self.single.value_rows()).ravel()
