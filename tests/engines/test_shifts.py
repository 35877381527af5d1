"""The response by which a level set's field follows its thresholds."""

import numpy as np
import pytest

import lgcpzoo as lz
from lgcpzoo.engines.common.coordinates import with_exact_shifts
from lgcpzoo.engines.common.whitening import whitened_target
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.models import LevelSetClass
from tests.helpers import SQUARE, uniform_pattern


@pytest.mark.parametrize(
    ("domain", "fixed"),
    [(lz.Grid(SQUARE, 20, 20), [1e-3]), (lz.Mesh(SQUARE, 30), [1e-3, 2e-2])],
    ids=["two classes on a grid", "three on a mesh"],
)
def test_the_field_rises_as_far_as_the_thresholds_do(domain, fixed, float64):
    classes = [LevelSetClass(), *(LevelSetClass(intensity=value) for value in fixed)]
    problem = trace_model(lz.models.level_set(uniform_pattern(80), classes, domain=domain), ())
    target, rng = whitened_target(problem), np.random.default_rng(0)
    state = np.concatenate([problem.start, rng.normal(size=target.white_size)])
    rough = rng.normal(size=(problem.size, target.white_size))
    response = with_exact_shifts(problem, target, state, rough)

    [changed] = np.flatnonzero((response != rough).any(axis=1))
    assert changed == list(problem.sites).index("threshold")
    own, level = target.colour(problem.start, response[changed])[0]
    np.testing.assert_allclose(own, 0, atol=1e-12)
    np.testing.assert_allclose(level, 1, rtol=1e-6)
