"""A Matérn field that evolves from period to period.

With e_t independent copies of one spatial field, the first period has u_1 = e_1, and then

    u_t = a_t u_(t-1) + sqrt(v_t) e_t.

Over a step of s usual lengths, an AR(1) has a = rho^s and v = 1 - a^2, a random walk has a = 1 and
v = s (sigma_step / sigma)^2, and independent periods have a = 0 and v = 1. The precision is the
Kronecker product of a tridiagonal matrix over the periods with that of the spatial field.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Indices, Ints
from lgcpzoo.blocks.fields.block import LatentBlock
from lgcpzoo.blocks.fields.matern import Coloured, Copies, Matern, MaternField
from lgcpzoo.data.periods import PERIOD, Periods
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.jax_types import Array, Scalar

# Measured: a factor over T periods costs as much as that of T / 3 times as many spatial cells.
_PERIODS_FOR_TWICE = 3
# A lasting field lengthens each stored row of the Hessian by about so many cells' worth a period.
_LASTING_LOAD = 0.15


class Evolution(NamedTuple):
    """The hyperparameters of an evolving field.

    Attributes:
        change: `rho` for an AR(1), `sigma_step` for a random walk, and otherwise None.
    """

    matern: Any
    change: Any


def _groups(keys: np.ndarray) -> tuple[Indices, Indices]:
    """The first row with each distinct key, and the number of each row's key."""
    _, firsts, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return firsts.astype(np.int32), numbers.ravel().astype(np.int32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EvolvingField(Copies, LatentBlock[Evolution]):
    """The values of a spatial field in each period, one period after another.

    Attributes:
        steps: The time from each period to the next, over the usual such time.
        lengths: The length of each period, with which the data's precision grows.
        diagonal, beside: The `_groups` of the periods, and of the steps, whose entries in the
            tridiagonal matrix are equal. Each group makes one term of the precision.
        is_even: Whether all steps are 1.
        lasts: For a field that has one period for all of the data's, their number; otherwise 0.
    """

    single: MaternField
    steps: Floats
    lengths: Floats
    diagonal: tuple[Indices, Indices]
    beside: tuple[Indices, Indices]
    dynamics: str = jax.tree.static()
    is_even: bool = jax.tree.static()
    lasts: int = jax.tree.static()

    @classmethod
    def build(cls, single: MaternField, periods: Periods, dynamics: str | None) -> Self:
        """The field over some periods. Without dynamics it stays the same in all."""
        steps, lengths = periods.steps(), periods.lengths
        if dynamics is None:
            steps, lengths = steps[:0], lengths.sum(keepdims=True)
        around = np.column_stack([np.append(0, steps), np.append(steps, 0)])
        coupled = steps[:0] if dynamics == "independent" else steps
        groups = _groups(around), _groups(coupled)
        lasts, is_even = 0 if dynamics else len(periods), bool((steps == 1).all())
        return cls(single, steps, lengths, *groups, dynamics or "independent", is_even, lasts)

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of periods."""
        return len(self.lengths)

    @property
    def period_count(self) -> int:
        return 0 if self.lasts else self.count

    @property
    def components(self) -> int:  # type: ignore[override]
        return self.single.components

    def projection(self, obs: Observation) -> Projection:
        indices, weights = self.single.projection(obs)
        if self.lasts:
            return Projection(indices, weights)
        periods = np.tile(obs.covariates[PERIOD].astype(np.int32), self.components)
        indices = np.arange(len(periods), dtype=np.int32)[None] if indices is None else indices
        indices = indices + self.single.value_size * periods
        if weights is None:
            return Projection.picking(indices[0], self.value_size)
        return Projection(indices, weights)

    def _transitions(self, evolution: Evolution, steps: Array) -> tuple[jax.Array, jax.Array]:
        """The coefficients a and v for some steps."""
        change, ones = evolution.change, jnp.ones(len(steps))
        if self.dynamics == "independent":
            return 0 * ones, ones
        if self.dynamics == "random_walk":
            return ones, steps * (change / self.single.sd(evolution.matern)) ** 2
        carried = change * ones if self.is_even else jnp.sign(change) * jnp.abs(change) ** steps
        return carried, (1 - carried) * (1 + carried)

    def _recursion(self, evolution: Evolution) -> tuple[jax.Array, jax.Array]:
        """The coefficients a and v of every period, the first included."""
        carried, variances = self._transitions(evolution, self.steps)
        return jnp.append(0.0, carried), jnp.append(1.0, variances)

    def colour(self, evolution: Evolution, white: jax.Array, centring: Scalar = 0.0) -> Coloured:
        """The values, and the log density of `white`.

        Each spatial frequency is a chain in time. Centring adds a precision to each of its links,
        and a backward filter followed by a forward pass whitens the sum exactly.
        """
        single, matern = self.single, evolution.matern
        carried, variances = self._recursion(evolution)
        white = white.reshape(self.count, -1)
        if not single.has_spectrum:
            series = _run_forward(0 * white[0], carried, jnp.sqrt(variances)[:, None] * white)
            values = jax.vmap(lambda row: single.colour(matern, row)[0])(series)
            return values.ravel(), -jnp.sum(white**2) / 2
        spectrum = single.white_variances(matern)
        seen = single.seen(matern, centring)

        def filtered(later: jax.Array, period: Any) -> tuple[jax.Array, jax.Array]:
            a, v, length = period
            information = later + length * seen
            shrinkage = 1 / (1 + v * information)
            return a**2 * information * shrinkage, shrinkage

        periods = carried, variances, jnp.asarray(self.lengths, white.dtype)
        shrinkage = jax.lax.scan(filtered, 0 * seen, periods, reverse=True)[1]
        carried, sds = carried[:, None], jnp.sqrt(variances)[:, None]
        series = _run_forward(0 * seen, carried * shrinkage, sds * jnp.sqrt(shrinkage) * white)
        innovations = (series - carried * jnp.pad(series[:-1], [(1, 0), (0, 0)])) / sds
        values = single.synthesise(jnp.sqrt(spectrum) * series)
        return values.ravel(), jnp.sum(jnp.log(shrinkage) - innovations**2) / 2

    def continued(self, evolution: Evolution, last: Array, white: Array, steps: Array) -> jax.Array:
        carried, variances = replace(self, is_even=False)._transitions(evolution, steps)
        fresh = jax.vmap(lambda row: self.single.colour(evolution.matern, row)[0])(white)
        return _run_forward(last, carried, jnp.sqrt(variances)[:, None] * fresh)

    @property
    def has_precision(self) -> bool:
        return self.single.has_precision

    @property
    def is_spectral(self) -> bool:
        return self.single.is_spectral

    @property
    def factor_load(self) -> float:
        cells = self.single.factor_load or self.single.white_size
        if self.lasts:
            return cells * _LASTING_LOAD * self.lasts**2
        # Beyond half the lattice's side, further periods are cut off by separators of one size.
        depth = 1 if self.dynamics == "independent" else min(self.count, math.sqrt(cells) / 2)
        return cells * self.count * max(depth / _PERIODS_FOR_TWICE, 1)

    def precision_terms(self) -> list[sparse.csr_array]:
        """Each group of the tridiagonal matrix's entries, times each term of the spatial field."""
        in_time = []
        for (firsts, numbers), offsets in ((self.diagonal, [0]), (self.beside, [-1, 1])):
            for group in range(len(firsts)):
                marks = [1.0 * (np.asarray(numbers) == group)] * len(offsets)
                in_time.append(sparse.diags_array(marks, offsets=offsets, format="csr"))
                in_time[-1].eliminate_zeros()
        in_space = self.single.precision_terms()
        return [sparse.kron(left, right, format="csr") for left in in_time for right in in_space]

    def precision_weights(self, evolution: Evolution) -> jax.Array:
        carried, variances = self._recursion(evolution)
        beside = -(carried / variances)[1:]
        diagonal = 1 / variances - jnp.append(carried[1:] * beside, 0.0)
        in_time = jnp.concatenate([diagonal[self.diagonal[0]], beside[self.beside[0]]])
        return jnp.outer(in_time, self.single.precision_weights(evolution.matern)).ravel()

    def log_det(self, evolution: Evolution) -> jax.Array:
        in_time = -jnp.sum(jnp.log(self._recursion(evolution)[1]))
        return self.count * self.single.log_det(evolution.matern) + self.single.white_size * in_time

    def locations(self) -> Floats:
        """The places, and the period's number from 1. A lasting field lies before the first."""
        places = self.single.locations()
        numbers = np.repeat(np.arange(self.count) + (not self.lasts), len(places))
        return np.column_stack([np.tile(places, (self.count, 1)), numbers])

    def value_rows(self) -> Ints:
        firsts = np.arange(self.count) * self.single.white_size
        return np.add.outer(firsts, self.single.value_rows()).ravel()

    def ranges(self, evolution: Evolution) -> Array:
        return self.single.ranges(evolution.matern)

    def parts(self, evolution: Evolution) -> list[Evolution]:
        """The hyperparameters of each independent field of one scale that this is the sum of."""
        parts, change = self.single.parts(evolution.matern), evolution.change
        if self.dynamics != "random_walk":
            return [Evolution(part, change) for part in parts]
        sd = self.single.sd(evolution.matern)
        return [Evolution(part, change * part.sigma / sd) for part in parts]

    def matern(self, part: Evolution) -> Matern:
        """The parameters of the spatial covariance of one of `parts`."""
        return part.matern

    def in_space(self, single: MaternField) -> "EvolvingField":
        """A field like this one, on another representation of space."""
        return replace(self, single=single)

    def sd_in(self, evolution: Evolution, periods: Ints) -> Any:
        """The prior sd of one of `parts` in each of some periods."""
        sd = evolution.matern.sigma
        if self.dynamics != "random_walk":
            return sd
        return np.sqrt(sd**2 + np.append(0, np.cumsum(self.steps))[periods] * evolution.change**2)

    def for_sampling(self) -> "EvolvingField":
        return replace(self, single=self.single.for_sampling())


def _run_forward(start: Array, carried: jax.Array, added: jax.Array) -> jax.Array:
    """The rows x_t = carried_t x_(t-1) + added_t that follow a start."""

    def step(before: jax.Array, period: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        now = period[0] * before + period[1]
        return now, now

    return jax.lax.scan(step, jnp.asarray(start), (carried, added))[1]
