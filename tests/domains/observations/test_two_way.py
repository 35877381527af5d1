import jax
import numpy as np
import pytest

import lgcpzoo as lz
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.domains.projections.quick import TwoWayProjection
from tests import zoo


@pytest.mark.parametrize("domain", [zoo.GRID, lz.Mesh(zoo.WINDOW, 15)], ids=["grid", "mesh"])
def test_the_gradient_is_the_transpose(domain, float64):
    projection = layout_of(lz.Observation(zoo.points(), domain, step=2)).projection()
    size, nodes = projection.indices.max() + 3, projection.indices.shape[1]
    matrix = np.zeros((nodes, size))
    np.add.at(matrix, (np.arange(nodes), projection.indices), projection.weights)
    rng = np.random.default_rng(0)
    values, slopes = rng.normal(size=size), rng.normal(size=nodes)
    at_nodes, pull_back = jax.vjp(TwoWayProjection.of(projection, size), values)
    np.testing.assert_allclose(at_nodes, matrix @ values, atol=1e-12)
    np.testing.assert_allclose(pull_back(slopes)[0], slopes @ matrix, atol=1e-12)
