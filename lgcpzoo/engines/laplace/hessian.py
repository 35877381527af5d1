"""Algebra with the latent vector's Hessian: a sparse block with a thin dense border.

The block is factorised from Python, with NumPy arrays in and out, on any device.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from scipy import linalg

from lgcpzoo.arrays import Floats, rough_normals
from lgcpzoo.engines.laplace.system import Bordered, System
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.runtime.threads import pooled_map
from lgcpzoo.linalg import Factor, Plan, Sparsity, analyse
from lgcpzoo.linalg.constraints import constrained
from lgcpzoo.linalg.lapack import LapackPlan
from lgcpzoo.linalg.products import subtract_products

# The folds of a cross-validation, and any other fits on one domain, share a plan that is small.
_MAX_REMEMBERED = 50_000
_last_plan: list[tuple[tuple[np.ndarray, ...], LapackPlan]] = []


@QuickJit
def _factor(plan: Plan, values: jax.Array) -> tuple[Factor, jax.Array]:
    factor = plan.factor(values)
    return factor, factor.log_det()


_solve = QuickJit(lambda factor, right: factor.solve(right))
_sample = QuickJit(lambda factor, white: factor.sample(white.astype(float)))
_selected_inverse = QuickJit(lambda factor: factor.selected_inverse())


class CompiledFactor:
    """A `Factor` on any device, whose methods are compiled one by one."""

    def __init__(self, factor: Factor, log_det: jax.Array) -> None:
        self._factor, self._log_det = factor, log_det

    def log_det(self) -> float:
        return float(self._log_det)

    def solve(self, right: Floats) -> Floats:
        # A few vectors are solved one by one, to compile nothing more.
        if right.shape[1] > 4:
            return _solve.host(self._factor, right)
        return np.stack([_solve.host(self._factor, column) for column in right.T]).T

    def sample(self, white: np.ndarray) -> Floats:
        return _sample.host(self._factor, white)

    rough_sample = sample

    def selected_inverse(self) -> Floats:
        return _selected_inverse.host(self._factor)


class CompiledPlan:
    """A `Plan` whose factorisation is compiled, and returns a `CompiledFactor`."""

    def __init__(self, sparsity: Sparsity, locations: Floats) -> None:
        self._plan = jax.device_put(analyse(sparsity, locations[:, :2]))

    def factor(self, values: Floats) -> CompiledFactor:
        return CompiledFactor(*_factor(self._plan, values))


def plan_for_device(sparsity: Sparsity, locations: Floats) -> CompiledPlan | LapackPlan:
    """The plan of a factorisation: by LAPACK on a CPU's cores, and by JAX on any other device."""
    if jax.default_backend() != "cpu":
        return CompiledPlan(sparsity, locations)
    if sparsity.size > _MAX_REMEMBERED:
        return LapackPlan(sparsity, locations, pooled_map)
    key: tuple[np.ndarray, ...] = sparsity.rows, sparsity.columns, locations
    for arrays, plan in list(_last_plan):
        if all(map(np.array_equal, arrays, key)):
            return plan
    plan = LapackPlan(sparsity, locations, pooled_map)
    _last_plan[:] = [(key, plan)]
    return plan


@functools.cache
def load_factorisation() -> None:
    """Have Numba load its loops, by factorising a matrix of one entry."""
    if jax.default_backend() == "cpu":
        LapackPlan(Sparsity.of(np.eye(1)), np.zeros((1, 2))).factor(np.eye(1))


class Algebra:
    """Products with, and factorisations of, any Hessian on one sparsity.

    Attributes:
        constrained: The plan whose solutions and draws meet the blocks' constraints.
    """

    def __init__(self, system: System) -> None:
        sparsity = self.sparsity = system.sparsity
        self.border, self.size = system.model.border, system.size
        self.plan = plan_for_device(sparsity, system.locations()) if system.size else None
        self.constrained = constrained(self.plan, sparsity, system.constraints)
        self._diagonal, self._held = sparsity.rows == sparsity.columns, system.constraints

    def free(self, vector: Floats) -> Floats:
        """The part of a latent vector that meets the constraints."""
        if not len(self._held):
            return vector
        held = self._held @ vector[: self.size] @ self._held
        return vector - np.pad(held, (0, len(vector) - self.size))

    def multiplier(self, hessian: Bordered) -> Callable[[Floats], Floats]:
        """The function that multiplies a vector, or each row of a matrix, by the Hessian."""
        size, block = self.size, self.sparsity.matrix(hessian.values)
        border = self.border.spread_out(hessian.border)

        def multiply(vector: Floats) -> Floats:
            rows, coefficients = vector[..., :size], vector[..., size:]
            upper = (block @ rows.T).T + coefficients @ border
            return np.hstack([upper, rows @ border.T + coefficients @ hessian.corner.T])

        return multiply

    @property
    def compiles(self) -> bool:
        """Whether each new number of samples costs a compilation."""
        return isinstance(self.plan, CompiledPlan)

    @property
    def solves_for_a_factor(self) -> float:
        """About how many solves cost as much as one factorisation; 0 if that is not known."""
        return self.plan.tree.work_per_entry / 25 if isinstance(self.plan, LapackPlan) else 0

    @property
    def factor_entries(self) -> float:
        """The numbers that a factor holds. On an accelerator they count as too many to keep."""
        if isinstance(self.plan, CompiledPlan):
            return np.inf
        return self.plan.tree.panel_starts[-1] if self.plan else 0

    def factorise(self, hessian: Bordered, damping: float = 0.0) -> "Factorised | None":
        """Factorise with the diagonal raised by the share `damping`.

        Returns None if the matrix is not positive definite.
        """
        if damping:
            values = hessian.values + damping * np.abs(hessian.values) * self._diagonal
            corner = hessian.corner + damping * np.diag(np.abs(np.diag(hessian.corner)))
            hessian = Bordered(values, hessian.border, corner)
        try:
            return Factorised(self, hessian)
        except linalg.LinAlgError:
            return None


class Factorised:
    """A factorised Hessian. The border is eliminated through its Schur complement.

    Attributes:
        coefficient_root: A square root of the coefficients' marginal covariance.
        response: How the fields' conditional mean falls as each coefficient rises.
    """

    def __init__(self, algebra: Algebra, hessian: Bordered) -> None:
        self._algebra, self._size = algebra, algebra.size
        self._block = algebra.constrained.factor(hessian.values) if algebra.plan else None
        log_det = self._block.log_det() if self._block else 0.0
        if not np.isfinite(log_det):
            raise linalg.LinAlgError
        self._packed = np.ascontiguousarray(self._solve_block(hessian.border))
        self.response = algebra.border.spread_out(self._packed)
        schur = hessian.corner - algebra.border.spread_out(hessian.border) @ self.response.T
        if not np.isfinite(schur).all():
            raise linalg.LinAlgError
        root = np.linalg.cholesky(schur)
        self.coefficient_root = np.linalg.inv(root).T
        self.log_det = log_det + 2 * np.log(np.diag(root)).sum()

    def _solve_block(self, rows: Floats) -> Floats:
        return self._block.solve(rows.T).T if self._block and len(rows) else rows

    def solve(self, right: Floats) -> Floats:
        """The solution for a vector, or for each row of a matrix."""
        rows = np.atleast_2d(right)
        upper, lower = rows[:, : self._size], rows[:, self._size :]
        root = self.coefficient_root
        coefficients = (lower - upper @ self.response.T) @ root @ root.T
        fields = self._solve_block(upper) - coefficients @ self.response
        return np.concatenate([fields, coefficients], axis=1).reshape(right.shape)

    def covariance(self) -> Bordered:
        """The inverse's entries where the Hessian has any."""
        sparsity = self._algebra.sparsity
        values = self._block.selected_inverse() if self._block else np.zeros(sparsity.columns.shape)
        values = np.require(values, requirements="W")
        corner = self.coefficient_root @ self.coefficient_root.T
        border = -self._algebra.border.premultiplied(corner, self._packed)
        subtract_products(values, sparsity, self._packed, border)
        return Bordered(values, border, corner)

    def sample(
        self, count: int, rng: np.random.Generator, widening: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Draws from the zero-mean Gaussian whose precision is the Hessian, in two parts.

        They are the fields given coefficients of zero, with a column for each draw; and the
        coefficients, with a row for each. See `response`, and `coefficient_widening`.
        """
        root = self.coefficient_root if widening is None else self.coefficient_root @ widening
        coefficients = rng.standard_normal((count, len(root))) @ root.T
        if self._block is None:
            return np.zeros((0, count)), coefficients
        return self._block.rough_sample(rough_normals((self._size, count), rng)), coefficients

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """The same draws as whole latent vectors, with a row for each."""
        noise, coefficients = self.sample(count, rng)
        return np.hstack([noise.T - coefficients @ self.response, coefficients])
