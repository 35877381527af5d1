"""The search for the hyperparameters' mode, on functions whose minimum is known."""

import numpy as np
import pytest

from benchmarks.landscape import landscape
from lgcpzoo.engines.laplace.marginal import Conditional, NoModeError
from lgcpzoo.engines.laplace.optimum import find_peak
from tests.zoo import coarsely


class Known:
    """Stands in for a `Marginal`, with a function that gives a value and a gradient."""

    def __init__(self, function):
        self.function = function

    def evaluate(self, hyper, near=None, tolerance=0.0):
        return Conditional(hyper, *self.function(*hyper), None, None, None, tolerance)

    def nudge(self, here, step):
        return self.evaluate(here.hyperparameters + step)

    def map(self, function, items):
        return [function(self, item) for item in items]


def valley(x, y):
    """Like the marginal of a log range and a log sigma, of which the data fix the ratio."""
    rise = np.exp(y - x)
    return 400 * (rise - (y - x)) + 20 * x**2, 400 * (rise - 1) * np.array([-1, 1]) + (40 * x, 0)


@pytest.mark.parametrize("start", [(0.9, -0.5), (-0.6, -1.2), (0.2, 0.8)])
def test_the_mode_and_the_curvature_of_a_narrow_valley(start):
    peak = find_peak(Known(valley), np.array(start), np.full(2, 1.2))
    assert peak.converged
    np.testing.assert_allclose(peak.mode, 0, atol=1e-3)
    covariance = np.linalg.inv([[440, -400], [-400, 400]])
    np.testing.assert_allclose(peak.root @ peak.root.T, covariance, rtol=0.02)


def test_a_field_takes_few_evaluations():
    # L-BFGS between rounds of differences takes 14 here.
    fit = coarsely(landscape(1e4), method="laplace", integrate=False, draws=10)
    assert fit.converged
    assert fit.diagnostics["evaluations"] <= 10


def test_a_saddle_between_two_peaks_is_reported():
    def wells(x, y):
        return 4 * (x**2 - 1) ** 2 + y**2, np.array([16 * x * (x**2 - 1), 2 * y])

    assert not find_peak(Known(wells), np.array([0.0, 0.7]), np.ones(2)).converged


def test_the_search_leaves_a_shoulder():
    def shoulder(x):
        return x**4 / 4 - x**3 / 3 - 0.01 * x**2, np.array([x**3 - x**2 - 0.02 * x])

    peak = find_peak(Known(shoulder), np.zeros(1), np.ones(1))
    assert peak.converged
    assert peak.mode[0] == pytest.approx((1 + np.sqrt(1.08)) / 2, abs=0.01)


def test_the_search_goes_on_after_a_step_that_has_no_mode():
    def walled(x, y):
        if y > 0.2:
            raise NoModeError
        return valley(x, y)

    peak = find_peak(Known(walled), np.array([0.3, -0.4]), np.full(2, 1.2))
    assert peak.converged
    np.testing.assert_allclose(peak.mode, 0, atol=1e-3)
