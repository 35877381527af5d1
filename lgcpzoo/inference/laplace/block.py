"""Factorising the Hessian's sparse block from Python, with NumPy arrays in and out."""

import functools
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from lgcpzoo.inference.compiling import Kernel
from lgcpzoo.linalg import Plan
from lgcpzoo.linalg.banded import BandedPlan

Floats = NDArray[np.float64]


@Kernel
def _factor(plan: Plan, values: Any) -> tuple[Any, Any]:
    factor = plan.factor(values)
    return factor, factor.log_det()


_solve = Kernel(lambda factor, right: factor.solve(right))
_sample = Kernel(lambda factor, white: factor.sample(white.astype(float)).T)
_selected_inverse = Kernel(lambda factor: factor.selected_inverse())
_from_lapack = Kernel(BandedPlan.from_lapack)


class Block:
    """A block, factorised by compiled code on any device.

    Attributes:
        log_det: NaN if it is not positive definite.
    """

    def __init__(self, plan: Plan, values: Floats) -> None:
        self._factor, log_det = _factor(plan, values)
        self.log_det = float(log_det)

    def solve(self, rows: Floats) -> Floats:
        """The solution for each row."""
        # A few vectors are solved one by one, to compile nothing more.
        if len(rows) > 4:
            return _solve.host(self._factor, rows.T).T
        return np.stack([_solve.host(self._factor, row) for row in rows])

    def sample(self, white: NDArray[np.float32]) -> Floats:
        """A row whose precision is the block, for each column of standard normal values."""
        return _sample.host(self._factor, white)

    def selected_inverse(self) -> Floats:
        """The inverse's entries on the block's sparsity."""
        return _selected_inverse.host(self._factor)


class _LapackBlock(Block):
    """A banded block on the CPU, where LAPACK factorises and solves faster than XLA."""

    def __init__(self, blocks: "LapackBlocks", values: Floats) -> None:
        self._blocks = blocks
        band = np.zeros(blocks.shape)
        band[values.shape[1] :, 0] = 1
        band.ravel()[blocks.places] = values.ravel()[blocks.slots]
        self._band, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        self.log_det = np.nan if failed else 2 * float(np.log(self._band[0]).sum())

    @functools.cached_property
    def _factor(self) -> Any:
        return _from_lapack(self._blocks.plan, self._band.T)

    def solve(self, rows: Floats) -> Floats:
        ordered = rows.take(self._blocks.order, axis=1)
        solution = lapack.dpbtrs(self._band, ordered.T, lower=1, overwrite_b=1)[0]
        return solution.T.take(self._blocks.position, axis=1)


class Blocks:
    """Factorises any values on one sparsity."""

    def __init__(self, plan: Any) -> None:
        self.plan = jax.device_put(plan)

    def factorise(self, values: Floats) -> Block:
        """The block with these values."""
        return Block(self.plan, values)

    def prepare(self, values: Floats) -> Any:
        """Compile the factorisation and the solve. Returns the shapes of a factor."""
        factor = _factor.prepare(self.plan, values).out_info[0]
        _solve.prepare(factor, values[0])
        return factor

    def prepare_inverse(self, values: Floats) -> None:
        """Compile the selected inverse too."""
        _selected_inverse.prepare(self.prepare(values))

    def prepare_draws(self, values: Floats, count: int) -> None:
        """Compile so many samples too."""
        _sample.prepare(self.prepare(values), np.empty((values.shape[1], count), np.float32))


class LapackBlocks(Blocks):
    """The same by LAPACK, in whose storage of `shape` the values' `slots` go to `places`."""

    def __init__(self, plan: BandedPlan) -> None:
        super().__init__(plan)
        self.order, self.position = plan.order.ravel(), plan.position
        self.shape = len(self.order), plan.band.shape[1] + 1
        panel, stored = plan.order.shape[1], plan.source < plan.back.size
        row, column = np.divmod(plan.target[stored], panel)
        self.slots = plan.source[stored]
        self.places = (np.nonzero(stored)[0] * panel + column) * self.shape[1] + row - column

    def factorise(self, values: Floats) -> Block:
        return _LapackBlock(self, values)

    def prepare(self, values: Floats) -> Any:
        return _from_lapack.prepare(self.plan, np.empty(self.shape)).out_info


def blocks_for(plan: Plan) -> Blocks:
    """The kind that suits a plan and the device."""
    if isinstance(plan, BandedPlan) and jax.default_backend() == "cpu":
        return LapackBlocks(plan)
    return Blocks(plan)
