"""Factorising the Hessian's sparse block from Python, with NumPy arrays in and out."""

import jax
import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.linalg import Factor, Plan
from lgcpzoo.linalg.banded import BandedPlan
from lgcpzoo.linalg.lapack import LapackPlan
from lgcpzoo.runtime.compiling import Kernel


@Kernel
def _factor(plan: Plan, values: jax.Array) -> tuple[Factor, jax.Array]:
    factor = plan.factor(values)
    return factor, factor.log_det()


_solve = Kernel(lambda factor, right: factor.solve(right))
_sample = Kernel(lambda factor, white: factor.sample(white.astype(float)))
_selected_inverse = Kernel(lambda factor: factor.selected_inverse())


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

    def selected_inverse(self) -> Floats:
        return _selected_inverse.host(self._factor)


class CompiledPlan:
    """A `Plan` whose factorisation is compiled, and returns a `CompiledFactor`."""

    def __init__(self, plan: Plan) -> None:
        self._plan = jax.device_put(plan)

    def factor(self, values: Floats) -> CompiledFactor:
        return CompiledFactor(*_factor(self._plan, values))

    def prepare(self, values: Floats, draws: int = 0) -> None:
        """Compile the factorisation and the solve, and the sampling of `draws` vectors at once."""
        factor = _factor.prepare(self._plan, values).out_info[0]
        _solve.prepare(factor, values[0])
        if draws:
            _sample.prepare(factor, np.empty((values.shape[1], draws), np.float32))


def for_device(plan: Plan) -> CompiledPlan | LapackPlan:
    """The faster way to carry out a plan on this device: LAPACK for a band on the CPU."""
    if isinstance(plan, BandedPlan) and jax.default_backend() == "cpu":
        return LapackPlan(plan)
    return CompiledPlan(plan)
