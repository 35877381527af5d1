import numpy as np
import pytest

from lgcpzoo.linalg.products import Products


@pytest.mark.parametrize(("left", "right"), [(1, 1), (3, 4), (4, 1)])
def test_products_multiply_as_their_dense_matrix(left, right):
    rng = np.random.default_rng(0)
    runs, places = np.sort(rng.integers(5, size=20)), rng.integers(9, size=(5, left, right))
    tables = rng.normal(size=(left, 20)), rng.normal(size=(right, 20))
    dense = np.einsum("in,jn,nijc->nc", *tables, np.eye(9)[places[runs]])
    matrix, by_node, sums = Products(runs, places, *tables), rng.normal(size=20), np.ones(9)
    np.testing.assert_allclose(matrix.collect(np.arange(9.0)), dense @ np.arange(9.0))
    matrix.spread(by_node, sums)
    np.testing.assert_allclose(sums, 1 + by_node @ dense)
