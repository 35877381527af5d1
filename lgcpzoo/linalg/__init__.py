"""Sparse symmetric positive definite algebra in JAX, with no dense matrix and no host callback.

A matrix is a `Sparsity` and an array of values on it. `analyse` plans its Cholesky
factorisation once; the plan then factorises any values on that sparsity.
"""

from lgcpzoo.linalg.cholesky import Factor, Plan, analyse
from lgcpzoo.linalg.sparsity import Sparsity

__all__ = ["Factor", "Plan", "Sparsity", "analyse"]
