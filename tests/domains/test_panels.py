"""The quadrature across transects."""

import numpy as np
import pytest
from scipy import integrate

import lgcpzoo as lz

WINDOW = lz.Window.box(0, 0, 1000, 1000)
LINE = lz.Survey.lines([(500, 0, 500, 1000)], 100)


def hazard(scale, shape):
    return lambda d: -np.expm1(-((np.maximum(d, 1e-9) / scale) ** -shape))


def half_normal(scale):
    return lambda d: np.exp(-((d / scale) ** 2) / 2)


@pytest.mark.parametrize("count", [0, 300])
@pytest.mark.parametrize("kind", ["lines", "points"])
@pytest.mark.parametrize(
    "detection", [hazard(2, 1.5), hazard(0.5, 2.5), hazard(12, 6), half_normal(1), half_normal(40)]
)
def test_narrow_and_spiked_detection_functions_are_integrated(detection, kind, count):
    rng, fine = np.random.default_rng(0), np.arange(0.005, 100, 0.01)
    around = (lambda d: 2000 + 0 * d) if kind == "lines" else (lambda d: 2 * np.pi * d)
    density = around(fine) * detection(fine)
    distances = rng.choice(fine, count, replace=False, p=density / density.sum())
    pattern = lz.PointPattern(np.column_stack([500 + distances, np.full(count, 500)]), WINDOW)
    survey = LINE if kind == "lines" else lz.Survey.points([(500, 500)], 100)
    obs = lz.Observation(pattern, survey=survey, step=500)
    exact = integrate.quad(lambda d: around(d) * detection(d), 0, 100, points=[0.3, 1, 3, 10])[0]
    assert obs.weights @ detection(obs.distance) == pytest.approx(exact, rel=0.005)


def test_panels_can_be_given():
    pattern = lz.PointPattern([(510, 5)], WINDOW)
    obs = lz.Observation(pattern, survey=LINE, step=1000, panels=(0, 0.01, 1))
    nearest = np.unique(obs.distance[obs.weights > 0])[:3]
    np.testing.assert_allclose(nearest, 0.5 + 0.5 * np.sqrt(0.6) * np.array([-1, 0, 1]))
    for panels in ((0, 0.5), (0, 0.6, 0.4, 1), "fine", 6):
        with pytest.raises(lz.InputError, match="panels must rise from 0 to 1"):
            lz.Observation(pattern, survey=LINE, panels=panels)
    with pytest.raises(lz.InputError, match="needs a survey"):
        lz.Observation(pattern, panels=(0, 1))
