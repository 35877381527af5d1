"""Algebra with the latent vector's Hessian: a sparse block with a thin dense border."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from lgcpzoo.inference.compiling import Kernel
from lgcpzoo.inference.laplace.border import Border
from lgcpzoo.inference.laplace.system import Bordered
from lgcpzoo.inference.threads import in_background
from lgcpzoo.linalg import Plan, Sparsity

Floats = NDArray[np.float64]


@Kernel
def _factor(plan: Plan, values: Any) -> tuple[Any, Any]:
    factor = plan.factor(values)
    return factor, factor.log_det()


_solve = Kernel(lambda factor, right: factor.solve(right))
_sample = Kernel(lambda factor, white: factor.sample(white.astype(float)).T)
_selected_inverse = Kernel(lambda factor: factor.selected_inverse())


class Algebra:
    """Products with, and factorisations of, any Hessian on one sparsity."""

    def __init__(self, sparsity: Sparsity, plan: Plan | None, border: Border) -> None:
        self.sparsity, self.plan, self.border, self.size = sparsity, plan, border, sparsity.size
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

    def prepare(self, batch: int | None = None) -> None:
        """Compile the factorisation and the solve; with `batch`, that many samples too."""
        if self.size:
            values = np.empty(self.sparsity.columns.shape)
            factor = _factor.prepare(self.plan, values).out_info[0]
            _solve.prepare(factor, values[0])
            if batch:
                _sample.prepare(factor, np.empty((self.size, batch), dtype=np.float32))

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
    """

    def __init__(self, algebra: Algebra, hessian: Bordered, invert: bool) -> None:
        self._algebra, self._size = algebra, algebra.size
        self._factor: Any
        self._factor, log_det = _factor(algebra.plan, hessian.values) if self._size else (None, 0)
        self._inverse = None
        if invert and self._size:
            self._inverse = in_background(_selected_inverse.host, self._factor)
        # How the fields' conditional mean falls as each coefficient rises.
        self._packed = self._solve_block(hessian.border)
        self._response = algebra.border.spread_out(self._packed)
        schur = hessian.corner - algebra.border.spread_out(hessian.border) @ self._response.T
        if not (np.isfinite(schur).all() and np.isfinite(float(log_det))):
            raise linalg.LinAlgError
        root = np.linalg.cholesky(schur)
        self.coefficient_root = np.linalg.inv(root).T
        self.log_det = float(log_det) + 2 * np.log(np.diag(root)).sum()

    def _solve_block(self, rows: Floats) -> Floats:
        if not rows.size:
            return rows
        # A few vectors are solved one by one, to compile nothing more.
        if len(rows) > 4:
            return _solve.host(self._factor, rows.T).T
        return np.stack([np.asarray(_solve(self._factor, row)) for row in rows])

    def solve(self, right: Floats) -> Floats:
        """The solution for a vector, or for each row of a matrix."""
        rows = np.atleast_2d(right)
        upper, lower = rows[:, : self._size], rows[:, self._size :]
        coefficients = (
            (lower - upper @ self._response.T) @ self.coefficient_root @ self.coefficient_root.T
        )
        fields = self._solve_block(upper) - coefficients @ self._response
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

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """`count` rows from the zero-mean Gaussian whose precision is the Hessian."""
        coefficients = (
            rng.standard_normal((count, len(self.coefficient_root))) @ self.coefficient_root.T
        )
        latent = np.hstack([-coefficients @ self._response, coefficients])
        if self._size:
            white = rng.standard_normal((self._size, count), dtype=np.float32)
            latent[:, : self._size] += _sample.host(self._factor, white)
        return latent
