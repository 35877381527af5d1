"""The sparse Cholesky factorisation for a CPU: multifrontal, on LAPACK, with NumPy in and out.

It has the methods of the JAX factor in `cholesky`. It is several times as fast and needs no XLA
compilation, but JAX cannot differentiate it or run it on an accelerator.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.linalg import fronts
from lgcpzoo.linalg.sparsity import Sparsity
from lgcpzoo.linalg.tree import build_tree

Mapper = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]

# With fewer entries in the factor, a factorisation or a solve is done before a thread has started.
_MIN_PARALLEL, _MIN_PARALLEL_SOLVE = 200_000, 2_000_000
# Up to so many right sides are solved as vectors, which is faster than as a thin matrix.
_MAX_VECTORS = 4


class LapackPlan:
    """All that can be worked out from a sparsity, and from its rows' locations.

    Args:
        locations: A row for each of the matrix's, with two coordinates or more.
        mapper: Like `map`; it may use threads. The results do not depend on it.
    """

    def __init__(self, sparsity: Sparsity, locations: Floats, mapper: Mapper = map) -> None:
        self.tree, self._stages = build_tree(sparsity, locations)
        self.shape, self.position = sparsity.columns.shape, np.argsort(self.tree.order)
        self.height = int(
            np.max(np.diff(self.tree.pivot_starts) + np.diff(self.tree.border_starts))
        )
        self.mapper = mapper if self.tree.panel_starts[-1] > _MIN_PARALLEL else map
        # Many columns come in batches that share the cores, so only vectors are solved in stages.
        is_shared = self.tree.panel_starts[-1] > _MIN_PARALLEL_SOLVE
        self.stages_of_a_solve = self._stages if is_shared else [[(0, len(self.tree.parents))]]

    def sweep(
        self, loop: Callable[..., Any], *arrays: np.ndarray, downwards: bool = False
    ) -> list[Any]:
        """Run a loop over all fronts, from the leaves up or from the root down."""
        stages = self._stages[::-1] if downwards else self._stages
        return [
            result
            for runs in stages
            for result in self.mapper(lambda run: loop(self.tree, *run, *arrays), runs)
        ]

    def factor(self, values: Floats) -> "LapackFactor":
        """Factorise. If the matrix is not positive definite, `log_det()` of the result is NaN."""
        panels, work = np.empty(self.tree.panel_starts[-1]), np.empty(self.tree.work_starts[-1])
        flat = np.require(values, float, ["C", "W"]).reshape(-1)
        return LapackFactor(self, panels, sum(self.sweep(fronts.factorise, flat, panels, work)))


class LapackFactor:
    """A factorised matrix."""

    def __init__(self, plan: LapackPlan, panels: Floats, log_det: float) -> None:
        self._plan, self._panels, self._log_det = plan, panels, log_det

    def log_det(self) -> float:
        """The log-determinant of the matrix."""
        return self._log_det

    def solve(self, right: Floats) -> Floats:
        """The solution for a vector, or for each column of a matrix."""
        plan, columns = self._plan, right.reshape(len(right), -1)
        if columns.shape[1] <= _MAX_VECTORS:
            return self._solve_vectors(columns.T).T.reshape(right.shape)
        rows = np.require(columns.take(plan.tree.order, axis=0), float, "C")
        scratch = np.empty((plan.height, rows.shape[1]))
        fronts.forward(plan.tree, self._panels, rows, scratch)
        return self._backward(self._panels, rows).reshape(right.shape)

    def _solve_vectors(self, right: Floats) -> Floats:
        plan = self._plan
        vectors = np.require(right.take(plan.tree.order, axis=1), float, "C")

        def sweep(loop: Callable[..., Any], run: tuple[int, int]) -> Any:
            return loop(plan.tree, *run, self._panels, vectors, np.empty(plan.height))

        for runs in plan.stages_of_a_solve:
            for later in list(plan.mapper(partial(sweep, fronts.forward_vectors), runs)):
                vectors[:, vectors.shape[1] - later.shape[1] :] += later
        for runs in plan.stages_of_a_solve[::-1]:
            list(plan.mapper(partial(sweep, fronts.backward_vectors), runs))
        return vectors.take(plan.position, axis=1)

    def sample(self, white: np.ndarray) -> Floats:
        """Turn standard normal values into a draw whose precision is the matrix, by columns."""
        rows = np.array(white.reshape(len(white), -1), float, order="C")
        return self._backward(self._panels, rows).reshape(white.shape)

    def rough_sample(self, white: np.ndarray) -> np.ndarray:
        """As `sample`, twice as fast in float32. It overwrites `white`, a float32 matrix."""
        return self._backward(self._single_panels, white)

    @cached_property
    def _single_panels(self) -> np.ndarray:
        return self._panels.astype(np.float32)

    def _backward(self, panels: np.ndarray, rows: np.ndarray) -> np.ndarray:
        plan = self._plan
        scratch = np.empty((plan.height, rows.shape[1]), rows.dtype)
        fronts.backward(plan.tree, panels, rows, scratch)
        return rows.take(plan.position, axis=0)

    def selected_inverse(self) -> Floats:
        """The entries of the inverse on the matrix's own sparsity."""
        plan = self._plan
        work, values = np.empty(plan.tree.work_starts[-1]), np.zeros(plan.shape)
        plan.sweep(fronts.invert, self._panels, work, values.reshape(-1), downwards=True)
        return values
