"""The latent Gaussian without each group of the data (Liu and Rue, 2022).

The data enter as terms, each a function of one linear predictor. Where the posterior is N(0, S),
and some terms have the slope g and the curvature W, the Gaussian without them, their *cavity*, has
the covariance C = (I - S W)^-1 S and the mean -C g. If l is their sum at zero, their log predictive
density is about

    l + log det(I - S W) / 2 - g' C g / 2.

A group reads few latent values, so all this is small and dense, and like groups go as one batch.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.linalg import Sparsity

# A batch has about so many numbers in each array.
_BATCH = 400_000
_STEP = 1e-3
# Gauss-Hermite rules: for the level of a group, and for each predictor given that.
_LEVELS, _SPREADS = (np.polynomial.hermite_e.hermegauss(count) for count in (11, 3))

# Maps a change in each term's predictor to the terms.
Logs = Callable[[Floats], Floats]


class Quadratic(NamedTuple):
    """Each term's value, slope and curvature, which is minus its second derivative."""

    values: Floats
    slopes: Floats
    curvatures: Floats

    @classmethod
    def of(cls, logs: Logs, count: int) -> "Quadratic":
        """By finite differences."""
        behind, here, ahead = (logs(np.full(count, step)) for step in (-_STEP, 0, _STEP))
        return cls(here, (ahead - behind) / (2 * _STEP), (2 * here - ahead - behind) / _STEP**2)


class Moments(NamedTuple):
    """Each predictor's mean and variance, and its covariance with its group's standard level."""

    means: Floats
    variances: Floats
    loadings: Floats


class _Batch(NamedTuple):
    """Some groups, with a row for each. -1 fills the rows of `terms` and of `reads`."""

    groups: Ints
    terms: Ints
    reads: Ints


def _padded(matrix: sparse.csr_array) -> Ints:
    """The columns of each row's entries, followed by -1."""
    lengths = np.diff(matrix.indptr)
    columns = np.full((len(lengths), max(lengths.max(), 1)), -1)
    columns[np.arange(columns.shape[1]) < lengths[:, None]] = matrix.indices
    return columns


def _of(values: np.ndarray, indices: Ints) -> np.ndarray:
    return np.where(indices >= 0, values[indices], 0)


class Cavities:
    """The groups of one site.

    Args:
        group, is_scored: Each term's group, and whether it is scored or only left out with it.
        jacobian: Terms by latent values; the derivatives of the predictors.

    Attributes:
        reads: Groups by latent values, with an entry for each that a group's terms depend on.
    """

    def __init__(
        self, count: int, group: Ints, is_scored: Bools, jacobian: sparse.csr_array
    ) -> None:
        self.count, self.group, self.is_scored = count, group, is_scored
        where = group, np.arange(len(group))
        members = sparse.csr_array((np.ones(len(group)), where), (count, len(group)))
        self.reads = sparse.csr_array(members @ abs(jacobian))
        self.reads.sort_indices()
        widths, heights = np.diff(self.reads.indptr), np.diff(members.indptr)
        order = np.lexsort([heights, widths])
        loads = np.cumsum((np.maximum(widths, heights) * widths)[order]) // _BATCH
        parts = np.split(order, np.flatnonzero(np.diff(loads)) + 1)
        self._batches = [
            _Batch(own, _padded(members[own]), _padded(self.reads[own])) for own in parts
        ]
        self._last = jacobian, [self._dense(batch, jacobian) for batch in self._batches]

    def _dense(self, batch: _Batch, jacobian: sparse.csr_array) -> Floats:
        """The Jacobian of each group's terms by the values that it reads."""
        size, (rows, places) = jacobian.shape[1], np.nonzero(batch.terms >= 0)
        entries = jacobian[batch.terms[rows, places]].tocoo()
        reads = np.where(batch.reads < 0, size, batch.reads)
        keys = (reads + (size + 1) * np.arange(len(reads))[:, None]).ravel()
        wanted = entries.col + (size + 1) * rows[entries.row]
        found = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
        dense = np.zeros((*batch.terms.shape, reads.shape[1]))
        where = rows[entries.row], places[entries.row], found % reads.shape[1]
        is_read = keys[found] == wanted
        dense[tuple(axis[is_read] for axis in where)] = entries.data[is_read]
        return dense

    def place(self, sparsity: Sparsity) -> None:
        """Find each group's covariance among the entries that `scores` takes.

        They are those of the sparsity, the rows of the coefficients in full, and a zero.
        """
        size, whole, self._slots = sparsity.size, self.reads.shape[1], []
        numbers = sparsity.matrix(np.arange(len(sparsity.rows)))
        for batch in self._batches:
            left, right = batch.reads[:, :, None], batch.reads[:, None]
            low, high = np.minimum(left, right), np.maximum(left, right)
            slots = np.where(low < 0, -1, len(sparsity.rows) + (high - size) * whole + low)
            if (is_sparse := (low >= 0) & (high < size)).any():
                slots[is_sparse] = numbers[low[is_sparse], high[is_sparse]]
            self._slots.append(slots.astype(np.int32))

    def _parts(
        self, jacobian: sparse.csr_array, entries: Floats
    ) -> Iterator[tuple[_Batch, Floats, Floats]]:
        """Each batch with its dense Jacobians and its covariances."""
        known, denses = self._last
        for batch, dense, slots in zip(self._batches, denses, self._slots, strict=True):
            yield (
                batch,
                dense if jacobian is known else self._dense(batch, jacobian),
                entries[slots],
            )

    def removed(
        self,
        jacobian: sparse.csr_array,
        entries: Floats,
        terms: Quadratic,
        chosen: Bools,
        level: Floats | None = None,
    ) -> tuple[Floats, Moments]:
        """Each group's log predictive density of its `chosen` terms, and their cavity.

        The moments are found only for a `level`, which is a weight for each predictor.
        """
        scores, moments = np.zeros(self.count), np.zeros((3, len(self.group) + 1))
        is_any = chosen.any()
        for batch, dense, covariance in (
            self._parts(jacobian, entries) if is_any or level is not None else ()
        ):
            values, slopes, curvatures = (_of(part * chosen, batch.terms) for part in terms)
            slope = np.swapaxes(slopes[:, None] @ dense, 1, 2)
            shift = np.zeros_like(slope)
            if is_any:
                curvature = np.swapaxes(dense * curvatures[..., None], 1, 2) @ dense
                kept = np.eye(dense.shape[2]) - covariance @ curvature
                signs, log_dets = np.linalg.slogdet(kept)
                if level is None:
                    shift = -np.linalg.solve(kept, covariance @ slope)
                else:
                    covariance = np.linalg.solve(kept, covariance)
                    shift = -covariance @ slope
                gains = np.where(signs > 0, log_dets, np.nan) + np.sum(slope * shift, axis=(1, 2))
                scores[batch.groups] = values.sum(axis=1) + gains / 2
            if level is not None:
                spread, weights = dense @ covariance, _of(level, batch.terms)
                shared = (spread @ np.swapaxes(weights[:, None] @ dense, 1, 2))[..., 0]
                sds = np.sqrt(np.maximum(np.sum(weights * shared, axis=1, keepdims=True), 1e-300))
                variances = np.einsum("gtm,gtm->gt", spread, dense)
                moments[:, batch.terms] = (dense @ shift)[..., 0], variances, shared / sds
        return scores, Moments(*moments[:, :-1])

    def sums(self, values: Floats) -> Floats:
        """The sum of a value over each group's scored terms."""
        return np.bincount(self.group, np.where(self.is_scored, values, 0), self.count).astype(
            float
        )

    def beyond_quadratic(self, logs: Logs, terms: Quadratic, moments: Moments) -> Floats:
        """What each group's score gains once its terms are taken as they are, and not as quadratic.

        `moments` are those of the Gaussian that has the scored terms in their quadratic form.
        """
        sds = np.sqrt(np.maximum(moments.variances - moments.loadings**2, 0))

        def remainder(level: float) -> Floats:
            means = moments.means + level * moments.loadings
            exact = sum(
                weight * logs(means + at * sds) for at, weight in zip(*_SPREADS, strict=True)
            )
            rough = terms.values + terms.slopes * means - terms.curvatures * (means**2 + sds**2) / 2
            return self.sums(exact / _SPREADS[1].sum() - rough)

        levels, weights = _LEVELS
        remainders = list(map(remainder, levels))
        return special.logsumexp(remainders, axis=0, b=weights[:, None] / weights.sum())
