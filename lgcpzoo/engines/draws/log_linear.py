"""A short cut to the integrals of many draws, for any model whose log intensities are affine.

Each log intensity is then one sparse matrix times the fields and the parameters. A loop over the
nodes takes all draws at once, and stores nothing for each node. It is several times as fast as
running the model for each draw.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats
from lgcpzoo.engines.runtime.compiling import SmallJit
from lgcpzoo.engines.tracing.jaxprs import AFFINE, NONLINEAR
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.program import Outcome, Program
from lgcpzoo.linalg.exponential_sums import exponential_sums

# Each parameter costs a run of the model, and may add a dense column to the matrices.
_MAX_PARAMETERS = 40
_BATCH = 192
# The draws to integrate at a time, among which the cost for each node is shared.
BEST_DRAWS = 64


@SmallJit
def _run_without_fields(program: Program, parameters: jax.Array) -> Outcome:
    def run(parameters: jax.Array) -> Outcome:
        zeros = [jnp.zeros(use.nodes) for use in program.uses]
        return program.run(parameters, zeros)._replace(predictors=[])

    return jax.vmap(run)(parameters)


def _is_log_linear(program: Program) -> bool:
    """Whether the log intensities are affine, and nothing else depends on the fields."""
    fields = [AFFINE] * len(program.uses)
    in_all, in_fields = program.run.degrees([AFFINE, *fields]), program.run.degrees(fields)
    return (
        all(site.is_poisson for site in program.likelihoods)
        and not in_all.rows
        and all(len(jax.tree.leaves(predictor)) == 1 for predictor in in_all.predictors)
        and NONLINEAR not in in_all.log_intensities
        and not any(jax.tree.leaves(in_fields._replace(predictors=[])))
    )


def _matrices(problem: Problem) -> list[sparse.csr_array] | None:
    """Each site's matrix, found by running the model; None if a last run disagrees with it."""
    program, rng = problem.program, np.random.default_rng(0)
    sizes = [field.value_size for field in program.fields]
    # The rows move nothing, then each parameter, then each field, and then everything.
    steps = np.eye(problem.size + len(sizes) + 2, problem.size + len(sizes), -1)
    steps[-1] = rng.uniform(0.5, 1, steps.shape[1])
    moves = steps[:, : problem.size]
    values = [
        np.outer(step, rng.uniform(1, 2, size))
        for step, size in zip(steps.T[problem.size :], sizes, strict=True)
    ]
    for rows in values:
        rows[-1] = rng.permutation(rows[-1])
    last = np.concatenate([*(rows[-1] for rows in values), moves[-1], [1]])
    matrices = []
    for logs in problem.run(problem.start + moves * problem.spread, values).log_intensities:
        with np.errstate(invalid="ignore"):
            changes = np.where(np.isneginf(logs[0]), 0, logs[1:-1] - logs[0])
        blocks = [sparse.csr_array((logs.shape[1], size)) for size in sizes]
        for use, projection in zip(program.uses, program.projections, strict=True):
            if use.nodes == logs.shape[1]:
                row, matrix = problem.size + use.field, projection.matrix(sizes[use.field])
                read = matrix @ values[use.field][row + 1]
                factors = changes[row] / np.where(read, read, 1)
                blocks[use.field] = sparse.diags_array(factors) @ matrix
        dense = sparse.csr_array(np.vstack([changes[: problem.size], logs[0]]).T)
        matrices.append(sparse.hstack([*blocks, dense], format="csr"))
        if not np.allclose(matrices[-1] @ last, logs[-1], rtol=1e-11, atol=1e-11):
            return None
    return matrices


class LogLinear(NamedTuple):
    """A model's log intensities, as a matrix for each site that multiplies its `inputs`."""

    problem: Problem
    matrices: list[sparse.csr_array]

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether a problem has the right form, as far as its trace can tell."""
        is_small = 0 < problem.size <= _MAX_PARAMETERS and not problem.has_plots
        return is_small and _is_log_linear(problem.program)

    @staticmethod
    def prepare(problem: Problem) -> None:
        """Begin to compile `outcome`."""
        _run_without_fields.prepare(problem.program, np.empty((_BATCH, problem.size)))

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        """The short cut for a problem, or None if there is none."""
        matrices = _matrices(problem) if cls.suits(problem) else None
        return cls(problem, matrices) if matrices else None

    def outcome(self, parameters: Floats) -> Outcome:
        """A run for each row of parameters, without its predictors."""
        count = len(parameters)
        batches = np.resize(parameters, (-(-count // _BATCH), _BATCH, parameters.shape[1]))
        runs = [_run_without_fields.host(self.problem.program, batch) for batch in batches]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *runs)

    def inputs(self, parameters: Floats, values: Sequence[np.ndarray]) -> Floats:
        """What the matrices multiply, with a column for each row of parameters and of values."""
        moves = (parameters - self.problem.start) / self.problem.spread
        inputs = np.ones((self.matrices[0].shape[1], len(moves)))
        np.concatenate([rows.T for rows in (*values, moves)], out=inputs[:-1])
        return inputs

    def integrals(
        self, site: int, weights: Any, inputs: Floats, by_node: Floats | None = None
    ) -> Floats:
        """Draws by sums: a site's intensity under `weights`, a CSR matrix of nodes by sums.

        The draws' sum at each node is added to `by_node`, if that is given.
        """
        return exponential_sums(self.matrices[site], weights, inputs, by_node).T
