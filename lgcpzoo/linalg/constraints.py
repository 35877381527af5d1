"""The factor of a Gaussian that is conditioned on A x = 0, and whose precision Q may be singular.

The diagonal is doubled at one *pin* for each constraint, which makes Q + E E' positive definite.
That matrix is factorised, and conditioned by kriging (Rue and Held, 2005). Woodbury's identity then
takes the pins out again, so the results are exact. The same code serves NumPy's arrays and JAX's.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from lgcpzoo.arrays import Floats
from lgcpzoo.linalg.sparsity import Sparsity


class Constraints(NamedTuple):
    """Some constraints on the vectors of a sparsity.

    Attributes:
        basis: A', with an orthonormal column for each constraint.
        pins: The row of each pin.
        slots: The slot of each pin's diagonal entry.
        raised: The factor on each slot's value.
    """

    sparsity: Sparsity
    basis: Any
    pins: Any
    slots: Any
    raised: Any

    @classmethod
    def of(cls, sparsity: Sparsity, rows: Floats) -> Self:
        """For the orthonormal rows of A. The pins are the entries that best determine A x."""
        pins = linalg.qr(rows, mode="r", pivoting=True)[1][: len(rows)]
        slots = sparsity.slots(pins, pins).astype(np.int32)
        raised = 1.0 + np.bincount(slots, minlength=len(sparsity.rows))
        return cls(sparsity, rows.T, pins, slots, raised)

    def factor(self, plan: Any, values: Any) -> "ConstrainedFactor":
        """Factorise by a plan for the sparsity.

        If Q is not positive definite where A x = 0, NumPy raises LinAlgError and JAX gives NaN.
        """
        xp, count = values.__array_namespace__(), len(self.pins)
        pinned, heights = plan.factor(values * self.raised), xp.sqrt(values[self.slots])
        at_pins = (xp.arange(len(self.basis))[:, None] == self.pins) * heights
        solved = pinned.solve(xp.concat([self.basis, at_pins], axis=1))
        held_root = xp.linalg.cholesky(self.basis.T @ solved[:, :count])
        whiten = xp.linalg.inv(held_root)
        held = solved[:, :count] @ whiten.T
        pulled = solved[:, count:] - held @ (held.T @ at_pins)
        freed_root = xp.linalg.cholesky(xp.eye(count) - at_pins.T @ pulled)
        freed = pulled @ xp.linalg.inv(freed_root).T
        # As in a square-root Kalman filter, this adds the variance of `freed` with no more noise.
        widen = xp.linalg.inv(freed_root + xp.eye(count)) @ at_pins.T
        logs = xp.log(xp.linalg.diagonal(held_root) * xp.linalg.diagonal(freed_root))
        readers = whiten @ self.basis.T, widen
        return ConstrainedFactor(self.sparsity, pinned, held, freed, *readers, 2 * xp.sum(logs))


class ConstrainedFactor(NamedTuple):
    """A `Factor` whose inverse is that of `pinned`, less held held', plus freed freed'.

    Attributes:
        hold, widen: The amounts of `held` and of `freed` that correct a draw from `pinned`.
        log_det_gain: What the constraints and the pins' removal add to the log-determinant.
    """

    sparsity: Sparsity
    pinned: Any
    held: Any
    freed: Any
    hold: Any
    widen: Any
    log_det_gain: Any

    def log_det(self) -> Any:
        """The log-determinant of the matrix, within the space where A x = 0."""
        return self.pinned.log_det() + self.log_det_gain

    def solve(self, right: Any) -> Any:
        """The x with A x = 0 that minimises x' Q x / 2 - right' x, for a vector or each column."""
        return self._kriged(self.pinned.solve(right)) + self.freed @ (self.freed.T @ right)

    def _kriged(self, draws: Any) -> Any:
        return draws - self.held @ (self.hold @ draws)

    def sample(self, white: Any) -> Any:
        """Turn standard normal values into a draw of the constrained Gaussian, by columns."""
        kriged = self._kriged(self.pinned.sample(white))
        return kriged + self.freed @ (self.widen @ kriged)

    def rough_sample(self, white: Any) -> Any:
        """The same, since taking the pins out would multiply the rounding of float32."""
        return self.sample(white)

    def selected_inverse(self) -> Any:
        """The entries of the constrained covariance on the matrix's own sparsity."""
        rows, columns, _ = self.sparsity
        change = self.freed[rows] * self.freed[columns] - self.held[rows] * self.held[columns]
        return self.pinned.selected_inverse() + change.sum(axis=1)


class ConstrainedPlan(NamedTuple):
    """A plan whose factors meet some constraints."""

    plan: Any
    constraints: Constraints

    def factor(self, values: Any) -> ConstrainedFactor:
        """Factorise the matrix with these values."""
        return self.constraints.factor(self.plan, values)


def constrained(plan: Any, sparsity: Sparsity, rows: Floats) -> Any:
    """A plan for the orthonormal `rows` of A; the plan itself if there are none."""
    return ConstrainedPlan(plan, Constraints.of(sparsity, rows)) if len(rows) else plan
