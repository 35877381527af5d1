"""The banded factorisation by LAPACK and NumPy, for a CPU and outside compiled code.

XLA's loops copy each panel before they use it. This does not, and it compiles nothing.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from lgcpzoo.arrays import Floats
from lgcpzoo.linalg.banded import BandedPlan
from lgcpzoo.linalg.routines import call

# So many panels are prepared at once, and stay in the cache.
_CHUNK = 8


class LapackPlan:
    """Where the values' `slots` lie in LAPACK's storage: each column from its diagonal down."""

    def __init__(self, plan: BandedPlan) -> None:
        self.order, self.position = plan.order.ravel(), plan.position
        self.panel, self.band = plan.order.shape[1], plan.band.shape[1]
        stored = plan.source < plan.back.size
        row, column = np.divmod(plan.target, self.panel)
        first = self.panel * np.arange(len(plan.order))[:, None]
        self.slots = plan.source[stored]
        self.places = ((first + column) * (self.band + 1) + row - column)[stored]
        # For the selected inverse: each panel's entries in its transpose, and the way back.
        self.picks, self.back = column * (self.panel + self.band) + row, plan.back

    def factor(self, values: Floats) -> "LapackFactor":
        """Factorise. If the matrix is not positive definite, `log_det()` of the result is NaN."""
        size, band, failed = len(self.order), self.band, np.zeros(1, np.int64)
        # The matrix goes on as the identity, so that a last block of any size is whole.
        columns = np.zeros((size + band, band + 1))
        columns[len(self.position) :, 0] = 1
        columns.ravel()[self.places] = values.ravel()[self.slots]
        call("dpbtrf", b"L", size, band, columns, band + 1, failed)
        if failed.any():
            columns[:, 0] = np.nan
        return LapackFactor(self, columns)


class LapackFactor:
    """A Cholesky factor L, with the methods of `Factor`."""

    def __init__(self, plan: LapackPlan, columns: Floats) -> None:
        self._plan, self._columns = plan, columns

    def log_det(self) -> float:
        """The log-determinant of the matrix."""
        return 2 * float(np.log(self._columns[:, 0]).sum())

    def solve(self, right: Floats) -> Floats:
        """The solution for a vector, or for each column of a matrix."""
        size, band, info = len(self._plan.order), self._plan.band, np.zeros(1, np.int64)
        rows = np.ascontiguousarray(right.T.take(self._plan.order, axis=-1), dtype=float)
        count = rows.size // size
        call("dpbtrs", b"L", size, band, count, self._columns, band + 1, rows, size, info)
        return rows.take(self._plan.position, axis=-1).T

    def sample(self, white: np.ndarray) -> Floats:
        """Turn standard normal values into a draw whose precision is the matrix, by columns."""
        band, count = self._plan.band, white[0].size
        draws = np.zeros((-(-len(white) // band) * band, *white.shape[1:]))
        draws[: len(white)] = white
        # With blocks as long as the band, L has a triangle on the diagonal and one below it.
        for first in reversed(range(0, len(draws), band)):
            own, column = draws[first : first + band], self._columns[first]
            later = draws[first + band : first + 2 * band].copy()
            if len(later):
                call(
                    "dtrmm",
                    b"R",
                    b"U",
                    b"N",
                    b"N",
                    count,
                    band,
                    1.0,
                    column[band:],
                    band,
                    later,
                    count,
                )
                own -= later
            call("dtrsm", b"R", b"L", b"N", b"N", count, band, 1.0, column, band, own, count)
        return draws[self._plan.position]

    def _sweep(self) -> Iterator[tuple[int, Floats]]:
        """For each panel [L11; L21] from the last, its number and L11^-T [I, -L21^T]."""
        panel, band = self._plan.panel, self._plan.band
        panels = self._columns[:-band].reshape(-1, panel, band + 1)
        for first in reversed(range(0, len(panels), _CHUNK)):
            padded = np.pad(panels[first : first + _CHUNK], ((0, 0), (0, 0), (0, panel)))
            # Read back one entry shorter, each column starts one entry later than the last.
            fronts = padded.reshape(len(padded), -1)[:, :-panel].reshape(len(padded), panel, -1)
            rows = np.empty(fronts.shape)
            rows[..., :panel] = [lapack.dtrtri(own[:, :panel].T, lower=1)[0].T for own in fronts]
            np.matmul(-rows[..., :panel], fronts[..., panel:], out=rows[..., panel:])
            yield from reversed(list(enumerate(rows, first)))

    def selected_inverse(self) -> Floats:
        """The entries of the inverse on the matrix's own sparsity, by Takahashi's recursion."""
        panel, band, picks = self._plan.panel, self._plan.band, self._plan.picks
        later, block = np.zeros((2, panel + band, panel + band))
        entries = np.zeros(picks.shape)
        for number, rows in self._sweep():
            block[panel:, panel:] = later[:band, :band]
            top = block[:panel]
            top[:, :panel] = rows[:, :panel]
            np.matmul(rows[:, panel:], later[:band, :band], out=top[:, panel:])
            corner = top @ rows.T
            # Any asymmetry left by rounding would grow exponentially from panel to panel.
            top[:, :panel] = (corner + corner.T) / 2
            block[panel:, :panel] = top[:, panel:].T
            entries[number] = top.take(picks[number])
            later, block = block, later
        return np.append(entries, 0)[self._plan.back]
