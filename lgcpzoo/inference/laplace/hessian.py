"""Algebra with the latent vector's Hessian: a sparse block with a thin dense border."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from lgcpzoo.inference.laplace.block import Floats, blocks_for
from lgcpzoo.inference.laplace.border import Border
from lgcpzoo.inference.laplace.system import Bordered
from lgcpzoo.inference.threads import in_background
from lgcpzoo.linalg import Plan, Sparsity


class Algebra:
    """Products with, and factorisations of, any Hessian on one sparsity."""

    def __init__(self, sparsity: Sparsity, plan: Plan | None, border: Border) -> None:
        self.sparsity, self.border, self.size = sparsity, border, sparsity.size
        self.blocks = None if plan is None else blocks_for(plan)
        depth = len(sparsity.columns)
        self._indices = sparsity.columns.T.ravel()
        self._starts = np.arange(0, depth * self.size + 1, depth, dtype=np.int32)
        self._diagonal = sparsity.used & (sparsity.columns == np.arange(self.size))

    def multiplier(self, hessian: Bordered) -> Any:
        """The function that multiplies a vector by the Hessian."""
        size = self.size
        block = sparse.csr_array(
            (hessian.values.T.ravel(), self._indices, self._starts), (size, size)
        )

        border = self.border.spread_out(hessian.border)

        def multiply(vector: Floats) -> Floats:
            rows, coefficients = vector[:size], vector[size:]
            upper = block @ rows + coefficients @ border
            return np.concatenate([upper, border @ rows + hessian.corner @ coefficients])

        return multiply

    def factorise(
        self, hessian: Bordered, damping: float = 0.0, *, invert: bool = False
    ) -> "Factorised | None":
        """Factorise, with the diagonal raised by a share; None if not positive definite.

        With `invert`, work on the selected inverse starts at once, on another core.
        """
        if damping:
            hessian = Bordered(
                hessian.values + damping * np.abs(hessian.values) * self._diagonal,
                hessian.border,
                hessian.corner + damping * np.diag(np.abs(np.diag(hessian.corner))),
            )
        try:
            return Factorised(self, hessian, invert)
        except linalg.LinAlgError:
            return None


class Factorised:
    """A factorised Hessian. The border is eliminated through its Schur complement.

    Attributes:
        coefficient_root: A square root of the coefficients' marginal covariance.
        response: How the fields' conditional mean falls as each coefficient rises.
    """

    def __init__(self, algebra: Algebra, hessian: Bordered, invert: bool) -> None:
        self._algebra, self._size = algebra, algebra.size
        self._block = algebra.blocks.factorise(hessian.values) if algebra.blocks else None
        log_det = self._block.log_det if self._block else 0.0
        if not np.isfinite(log_det):
            raise linalg.LinAlgError
        self._inverse = None
        if invert and self._block:
            self._inverse = in_background(self._block.selected_inverse)
        self._packed = self._solve_block(hessian.border)
        self.response = algebra.border.spread_out(self._packed)
        schur = hessian.corner - algebra.border.spread_out(hessian.border) @ self.response.T
        if not np.isfinite(schur).all():
            raise linalg.LinAlgError
        root = np.linalg.cholesky(schur)
        self.coefficient_root = np.linalg.inv(root).T
        self.log_det = log_det + 2 * np.log(np.diag(root)).sum()

    def _solve_block(self, rows: Floats) -> Floats:
        return self._block.solve(rows) if self._block and len(rows) else rows

    def solve(self, right: Floats) -> Floats:
        """The solution for a vector, or for each row of a matrix."""
        rows = np.atleast_2d(right)
        upper, lower = rows[:, : self._size], rows[:, self._size :]
        coefficients = (
            (lower - upper @ self.response.T) @ self.coefficient_root @ self.coefficient_root.T
        )
        fields = self._solve_block(upper) - coefficients @ self.response
        return np.concatenate([fields, coefficients], axis=1).reshape(right.shape)

    def covariance(self) -> Bordered:
        """The inverse's entries where the Hessian has any. Needs `invert`."""
        sparsity = self._algebra.sparsity
        shared = np.zeros(sparsity.columns.shape)
        corner = self.coefficient_root @ self.coefficient_root.T
        border = -self._algebra.border.premultiplied(corner, self._packed)
        for response, covariance in zip(self._packed, border, strict=True):
            shared -= response * covariance[sparsity.columns]
        values = shared * sparsity.used + (self._inverse.result() if self._inverse else 0)
        return Bordered(values, border, corner)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Rows from the zero-mean Gaussian whose precision is the Hessian, in two parts.

        They are the fields given coefficients of zero, and the coefficients. See `response`.
        """
        root = self.coefficient_root
        coefficients = rng.standard_normal((count, len(root))) @ root.T
        if self._block is None:
            return np.zeros((count, 0)), coefficients
        white = rng.standard_normal((self._size, count), dtype=np.float32)
        return self._block.sample(white), coefficients
