import jax
import numpy as np
import pytest
import shapely

import lgcpzoo as lz
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.domains.projections.quick import SeparableProjection, for_gradients

BOX = lz.Window.box(0, 0, 100, 63)
XY = np.random.default_rng(0).uniform(20, 50, (30, 2))
PIXELS = lz.Raster(np.ones((80, 130)), 0.8 * np.arange(130), 0.8 * np.arange(80))
CASES = {
    "box": (BOX, XY, {}, True),
    "uneven pieces": (BOX, XY, {"z": PIXELS}, True),
    "no points": (BOX, XY[:0], {}, True),
    "disc": (lz.Window(shapely.Point(50, 50).buffer(50)), XY, {}, False),
}


@pytest.mark.parametrize("case", CASES)
def test_values_and_gradient_are_those_of_the_matrix(case, float64):
    window, xy, covariates, is_separable = CASES[case]
    obs = lz.Observation(lz.PointPattern(xy, window), lz.Grid(window, 1.1, 3), covariates)
    projection, size = layout_of(obs).projection(), layout_of(obs).map.size
    quick, matrix = for_gradients(projection, size), projection.matrix(size)
    assert isinstance(quick, SeparableProjection) == is_separable
    rng = np.random.default_rng(0)
    values, slopes = rng.normal(size=size), rng.normal(size=len(obs))
    at_nodes, pull_back = jax.vjp(jax.jit(lambda values: quick(values)), values)
    np.testing.assert_allclose(at_nodes, matrix @ values, atol=1e-11)
    np.testing.assert_allclose(pull_back(slopes)[0], slopes @ matrix, atol=1e-11)
