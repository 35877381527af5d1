import jax
import numpy as np
import pytest

from lgcpzoo.domains.projections.projection import Projection
from lgcpzoo.domains.projections.quick import StencilProjection

SIZE = 40


def projection(offsets, firsts):
    indices = np.add.outer(offsets, firsts).astype(np.int32)
    return Projection(indices, np.random.default_rng(0).normal(size=indices.shape))


@pytest.mark.parametrize("offsets", [(0, 1, 8, 9), (0, 5, 2), (0, 0), (0,)])
def test_the_gradient_is_that_of_the_matrix_out_to_the_last_value(offsets, float64):
    plain = projection(offsets, [0, 7, 7, 3, SIZE - 1 - max(offsets)])
    stencil, slopes = StencilProjection.of(plain, SIZE), np.arange(1.0, 6)
    pull_back = jax.vjp(jax.jit(lambda values: stencil(values)), np.zeros(SIZE))[1]
    np.testing.assert_allclose(pull_back(slopes)[0], slopes @ plain.matrix(SIZE), atol=1e-12)


def test_other_projections_have_no_stencil():
    uneven = projection((0, 1, 8), [0, 7, 3])
    uneven.indices[2, 1] += 1
    for other in uneven, projection((0, -1), [4, 5]), projection((0, 1), []):
        assert StencilProjection.of(other, SIZE) is None
