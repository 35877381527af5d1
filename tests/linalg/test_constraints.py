import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse

from lgcpzoo.linalg import Sparsity, analyse
from lgcpzoo.linalg.constraints import constrained
from lgcpzoo.linalg.lapack import LapackPlan
from tests.helpers import long_case


def walk(size, order):
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


CASES = {
    "two parts": (linalg.block_diag(walk(5, 1), 3 * walk(2, 1)), [[1] * 5 + [0] * 2, [1] * 7]),
    "second order": (walk(60, 2), [np.ones(60), np.arange(60)]),
    "fewer values left than pins": (walk(3, 2), [np.ones(3), np.arange(3)]),
    "weighted": (walk(6, 1), [np.arange(6)]),
    "proper, with a value held at zero": (walk(4, 1) + np.eye(4), [[0, 1, 0, 0]]),
}


@pytest.mark.parametrize("kind", ["numpy", long_case("jax")])
@pytest.mark.parametrize("case", CASES)
def test_a_constrained_factor_is_that_of_the_dense_matrix_in_the_free_space(case, kind):
    matrix, rows = CASES[case]
    free, size = linalg.null_space(rows), len(matrix)
    covariance = free @ np.linalg.inv(free.T @ matrix @ free) @ free.T
    sparsity, places = Sparsity.of(sparse.csr_array(matrix)), np.outer(range(size), (1.0, 0.0))
    plan, array = (LapackPlan, np.array) if kind == "numpy" else (analyse, jnp.array)
    plan = constrained(plan(sparsity, places), sparsity, linalg.orth(np.transpose(rows)).T)
    with jax.enable_x64(True):
        factor, identity = plan.factor(array(sparsity.values_of(matrix))), array(np.eye(size))
        root, close = np.asarray(factor.sample(identity)), {"atol": 1e-8 * covariance.max()}
        assert float(factor.log_det()) == pytest.approx(
            np.linalg.slogdet(free.T @ matrix @ free)[1]
        )
        np.testing.assert_allclose(factor.solve(identity), covariance, **close)
        np.testing.assert_allclose(root @ root.T, covariance, **close)
        np.testing.assert_allclose(factor.selected_inverse(), covariance[sparsity[:2]], **close)
