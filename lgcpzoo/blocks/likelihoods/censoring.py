"""The probability of a Poisson count that is known only to lie between two bounds.

That of a range is the sum of its members' probabilities. One without an upper end is the same sum,
cut off where its terms vanish, while the mean is below the range; and otherwise 1 less the rest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from lgcpzoo.arrays import Bools, Floats, Indices


class _Sums(NamedTuple):
    """For each row, some counts k and the log of 1 / k!, which is -inf beyond the row's last."""

    counts: Floats
    log_weights: Floats

    @classmethod
    def of(cls, first: Floats, last: Floats) -> "_Sums":
        counts = first[:, None] + np.arange(np.max(last - first) + 1)
        return cls(counts, np.where(counts <= last[:, None], -special.gammaln(counts + 1), -np.inf))

    def log_probability(self, means: Any) -> Any:
        xp = means.__array_namespace__()
        logsumexp = special.logsumexp if xp is np else jax.nn.logsumexp
        return logsumexp(self.counts * xp.log(means)[..., None] + self.log_weights, -1) - means


class Censoring(NamedTuple):
    """Those counts, among some rows, that are not exact.

    Attributes:
        is_censored, place: For each row, whether it is one of those, and its place among them.
        rows, is_known: For each of those, its row, and whether it is not simply missing.
        switches: The mean from which its probability is 1 less that of the counts `below`.
    """

    is_censored: Bools
    place: Indices
    rows: Indices
    is_known: Bools
    switches: Floats
    within: _Sums
    below: _Sums | None

    @classmethod
    def of(cls, bounds: Floats) -> "Censoring | None":
        """From each row's least and greatest count; None if all are exact."""
        if not (is_censored := bounds[0] < bounds[1]).any():
            return None
        low, high = bounds[:, is_censored]
        is_tail = np.isinf(high) & (low > 0)
        last = np.where(np.isinf(high), low + is_tail * np.ceil(9 * np.sqrt(low) + 20), high)
        below = _Sums.of(0 * low, is_tail * (low - 1)) if is_tail.any() else None
        place, rows = np.maximum(np.cumsum(is_censored) - 1, 0), np.flatnonzero(is_censored)
        indices = place.astype(np.int32), rows.astype(np.int32)
        switches, is_known = np.where(is_tail, low, np.inf), np.isfinite(high) | is_tail
        return cls(is_censored, *indices, is_known, switches, _Sums.of(low, last), below)

    def replaced(self, exact: Any, means: Any) -> Any:
        """Terms for exact counts, with the log probability of its range in each censored row.

        The rows are the last axis, in NumPy or in JAX. One whose mean is zero has been left out.
        """
        xp = means.__array_namespace__()
        own = means[..., self.rows]
        counts = self.is_known & (own > 0)
        own = xp.where(counts, own, 1)
        logs = self.within.log_probability(own)
        if self.below is not None:
            is_high = own >= self.switches
            rest = self.below.log_probability(xp.where(is_high, own, 1))
            logs = xp.where(is_high, xp.log1p(-xp.exp(xp.where(is_high, rest, -1))), logs)
        return xp.where(self.is_censored, xp.where(counts, logs, 0)[..., self.place], exact)


@jax.custom_jvp
def coupling(censoring: Censoring, counts: jax.Array, log_means: jax.Array) -> jax.Array:
    """The `pooled` function of some counts, of which only the slope matters.

    That is the root of minus the second derivative by the mean, times the mean: for an exact count
    the root of the count.
    """
    return 0 * log_means


@coupling.defjvp
def _coupling_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (censoring, counts, log_means), ones = primals, jnp.ones_like(primals[2])

    def terms(logs: jax.Array) -> jax.Array:
        return jnp.asarray(censoring.replaced(0 * logs, jnp.exp(logs)))

    slope, bend = jax.jvp(lambda at: jax.jvp(terms, (at,), (ones,))[1], (log_means,), (ones,))
    # The floor keeps the root's own slope finite where a range says nothing.
    squares = jnp.where(censoring.is_censored, jnp.maximum(slope - bend, 0), counts) + 1e-14
    return 0 * log_means, jnp.sqrt(squares) * tangents[2]
