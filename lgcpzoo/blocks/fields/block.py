"""The protocol of a latent Gaussian block: all that an engine may ask of a field or an effect."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import ClassVar, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.jax_types import Array, Scalar
from lgcpzoo.linalg.bands import Bands

Hyperparameters = TypeVar("Hyperparameters")


class LatentBlock(ABC, Generic[Hyperparameters]):
    """A zero-mean Gaussian vector whose law depends on some hyperparameters.

    A block is a frozen dataclass, registered as a JAX pytree. Its hyperparameters are any pytree
    of numbers. The samplers need the three abstract members. The Laplace engine also needs the
    sparse precision: the sum of `precision_terms`, each times its entry of `precision_weights`,
    and of any `precision_entries`.

    Attributes:
        components: How many fields the block holds, each with a value at every place.
        shard_axis: The name under which users may shard the block over several devices.
    """

    components = 1
    shard_axis: ClassVar[str | None] = None

    @property
    @abstractmethod
    def value_size(self) -> int:
        """The number of values that an observation can read.

        A field on a grid has further cells in a margin around the window. Those take noise, and
        count in `white_size`, but they are not among its values.
        """

    @abstractmethod
    def colour(
        self, hyperparameters: Hyperparameters, white: jax.Array, centring: Scalar = 0.0, /
    ) -> tuple[jax.Array, jax.Array]:
        """Undo the whitening: the values for some white noise, and the noise's log prior density.

        With `centring` zero, `white` is standard normal: the non-centred form. Above zero a block
        may be partly centred. A coefficient with the prior variance v is then its noise divided
        by sqrt(1 / v + centring * area), as if the data added that precision over a cell's area.
        The values' law stays the same, but a sampler moves the hyperparameters more freely.
        A block may ignore `centring`, and the density may omit a constant.
        """

    @abstractmethod
    def projection(self, obs: Observation) -> Projection:
        """The map from the values to an observation's nodes, one component after another."""

    def size_on(self, obs: Observation) -> int:
        """The number of values that the `projection` to an observation gives."""
        return self.components * len(obs)

    @property
    def white_size(self) -> int:
        """The length of the white noise, which is also the number of rows of the precision."""
        return self.value_size

    @property
    def has_precision(self) -> bool:
        """Whether the block is a Markov field, and so gives the next three methods."""
        return type(self).precision_terms is not LatentBlock.precision_terms

    def precision_terms(self) -> list[sparse.csr_array]:
        """The fixed sparse matrices of which the precision is a weighted sum."""
        raise TypeError(f"{type(self).__name__} has no sparse precision.")

    def precision_weights(self, hyperparameters: Hyperparameters, /) -> jax.Array:
        """The weight of each matrix of `precision_terms`."""
        raise TypeError(f"{type(self).__name__} has no sparse precision.")

    def log_det(self, hyperparameters: Hyperparameters, /) -> jax.Array:
        """The log-determinant of the precision, among the values that meet any `constraints`."""
        raise TypeError(f"{type(self).__name__} has no sparse precision.")

    def precision_entries(self) -> tuple[Ints, Ints]:
        """The rows and the columns of further entries, each of which has a value of its own."""
        return np.arange(0), np.arange(0)

    def entry_values(self, hyperparameters: Hyperparameters, /) -> jax.Array:
        """The value of each of `precision_entries`."""
        return jnp.zeros(0)

    def constraints(self) -> Floats:
        """Orthonormal rows A, for which the block is conditioned on A x = 0."""
        return np.zeros((0, self.white_size))

    def require_proper(self, name: str, hyperparameters: Hyperparameters, /) -> None:
        """Refuse plain numbers at which the block has no Gaussian law."""

    @property
    def labels(self) -> tuple[Hashable, ...] | None:
        """What names each value, for a block that lies on no domain; None if they are numbered."""
        return None

    def locations(self) -> Floats:
        """An x, a y and perhaps a time for each row of the precision, to order its elimination."""
        return np.outer(np.arange(self.white_size), (1.0, 0.0))

    def value_rows(self) -> Ints:
        """The rows of the precision that are the block's values."""
        return np.arange(self.value_size)

    @property
    def is_spectral(self) -> bool:
        """Whether `for_sampling` colours by a few products, as the iterative solver requires."""
        return False

    @property
    def factor_load(self) -> float:
        """The cells of a lattice with nu = 1 whose sparse factor would cost as much as this one.

        Laplace turns to its iterative solver when that is large. It is 0 for a cheap block.
        """
        return 0

    @property
    def has_spectrum(self) -> bool:
        """Whether the block gives `white_variances`."""
        return type(self).white_variances is not LatentBlock.white_variances

    def white_variances(self, hyperparameters: Hyperparameters, /) -> jax.Array:
        """The prior variance of the coefficient into which `colour` turns each entry of the noise.

        A sampler whitens the posterior of the largest. They are 0 for a block with no such basis.
        """
        return jnp.zeros(self.white_size)

    def bands(self) -> Bands | None:
        """The bands of a block of many hyperparameters, by which Laplace draws those; or None."""
        return None

    def band_covariances(
        self, hyperparameters: Hyperparameters, eigenvalues: Array, /
    ) -> jax.Array:
        """The components' prior covariance in one cosine of each band, with the bands last."""
        raise TypeError(f"{type(self).__name__} has no bands.")

    def ranges(self, hyperparameters: Hyperparameters, /) -> Array | None:
        """The spatial range or ranges, which the domain must resolve; None if there is none."""
        return None

    @property
    def period_count(self) -> int:
        """The periods in each of which the block has values of its own; 0 if it does not change.

        The values and the noise are then those of one period after another.
        """
        return 0

    def continued(
        self, hyperparameters: Hyperparameters, last: Array, white: Array, steps: Array, /
    ) -> jax.Array:
        """The values after some further steps, from the last ones and a row of noise for each."""
        raise TypeError(f"{type(self).__name__} does not change with time.")

    def for_sampling(self) -> "LatentBlock[Hyperparameters]":
        """A block with the same law, in a form that repays its making in many calls of `colour`."""
        return self

    def sharded(self, devices: jax.sharding.Mesh | None) -> Self:
        """This block, with its `shard_axis` sharded over some devices."""
        return self
