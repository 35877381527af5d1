"""Factorising the Hessian's sparse block from Python, with NumPy arrays in and out."""

import functools

import jax
import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.engines.runtime.threads import pooled_map
from lgcpzoo.linalg import Factor, Plan, Sparsity, analyse
from lgcpzoo.linalg.lapack import LapackPlan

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
    for arrays, plan in list(_last_plan):
        if all(map(np.array_equal, arrays, (*sparsity, locations))):
            return plan
    plan = LapackPlan(sparsity, locations, pooled_map)
    _last_plan[:] = [((*sparsity, locations), plan)]
    return plan


@functools.cache
def load_factorisation() -> None:
    """Have Numba load its loops, by factorising a matrix of one entry."""
    if jax.default_backend() == "cpu":
        LapackPlan(Sparsity.of(np.eye(1)), np.zeros((1, 2))).factor(np.eye(1))
