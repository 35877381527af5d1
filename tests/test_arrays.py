import numpy as np
import pytest
from scipy import stats

from lgcpzoo.arrays import rough_normals


def test_rough_normals_are_normal_into_the_tails_and_independent():
    values = rough_normals((2, 1_000_000), np.random.default_rng(0)).astype(float)
    for half in values:  # the two halves share their radii and their angles
        assert stats.kstest(half, "norm").pvalue > 0.001
    beyond = np.sum(np.abs(values) > 4)
    assert stats.binomtest(beyond, values.size, 2 * stats.norm.sf(4)).pvalue > 0.001
    assert abs(np.corrcoef(values)[0, 1]) < 0.004
    assert abs(np.corrcoef(values**2)[0, 1]) < 0.004


@pytest.mark.parametrize("shape", [(3, 3), (1, 1), (0, 4)])
def test_rough_normals_have_any_shape(shape):
    values = rough_normals(shape, np.random.default_rng(0))
    assert (values.shape, values.dtype, values.flags.c_contiguous) == (shape, np.float32, True)
