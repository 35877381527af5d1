import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.spatial.distance import cdist

import lgcpzoo as lz
from lgcpzoo.models.multitype.augmented.engine import _Recorder
from lgcpzoo.models.multitype.augmented.factor import Factor, correlations
from lgcpzoo.models.multitype.augmented.sampler import capacity
from lgcpzoo.models.multitype.coregional import LATENT
from lgcpzoo.results.results import posterior_of
from tests.augmented import Refuted, joint_distribution_scores
from tests.helpers import SQUARE, matern_correlation, uniform_pattern


@pytest.mark.validate
def test_a_sweep_preserves_the_joint_distribution(float64):
    assert joint_distribution_scores(1, rounds=5000).max() < 3.7


@pytest.mark.validate
def test_that_test_fails_the_refuted_sampler(float64):
    assert joint_distribution_scores(1, kind=Refuted, rounds=5000).max() > 5


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_an_updated_factor_is_the_rebuilt_one(nu, float64):
    rng = np.random.default_rng(0)
    xy, values = rng.random((9, 2)), rng.normal(size=9)
    factor = Factor.of_values(xy, 7, 0.5, nu, values).without(7, 2)
    left = [0, 1, 3, 4, 5, 6, 8]
    factor = factor.appended(6, correlations(xy[[*left, 0, 0]], xy[8:], 0.5, nu), 0.3)
    root = np.linalg.cholesky(matern_correlation(cdist(xy[left], xy[left]), 0.5, nu))
    np.testing.assert_allclose(factor.upper[:7, :7], root.T, atol=1e-6)
    np.testing.assert_array_equal(factor.upper[7:], np.eye(9)[7:])
    np.testing.assert_allclose(factor.values[:6], values[left[:6]], atol=1e-10)


def test_capacities_hold_their_points_and_are_few():
    sizes = np.array([capacity(count) for count in range(5000)])
    assert (sizes >= np.arange(5000)).all()
    assert len(set(sizes)) < 20


def test_the_draws_are_recorded_as_the_numpyro_models(monkeypatch):
    states, add = [], _Recorder.add
    monkeypatch.setattr(_Recorder, "add", lambda *args: (states.append(args[2]), add(*args)))
    pattern = lz.PointPattern(uniform_pattern(9).xy, SQUARE, {"kind": list("aabababab")})
    priors = {"beta[x]": dist.Normal(0.01, 0.002), "range": dist.Uniform(30, 50), "bound": 14e-4}
    model = lz.models.sigmoidal(
        pattern, "~ x", types="kind", domain=lz.Grid(SQUARE, 25), priors=priors, step=25
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)
        fit = lz.fit(model, method="augmented", seed=0, chains=1, draws=6, warmup=2, thin=1)
    for number, ((_, standard, loadings, ranges), _) in enumerate(states):
        order = np.argsort(ranges)
        np.testing.assert_allclose(
            posterior_of(fit).draws.unreported[LATENT][number],
            np.vstack([ranges, loadings])[:, order],
        )
        np.testing.assert_allclose(
            fit.idata.posterior["beta"][0, number, :, 1], 0.01 + 0.002 * standard[:, 1]
        )
    assert len(states) == 6
    assert fit.intensity()["mean"].shape == (2, 4, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nu": 1}, "nu=0.5"),
        ({"priors": {"bound": dist.LogNormal()}}, "Gamma prior"),
        ({"priors": {"beta": dist.StudentT(3)}}, "Normal ones"),
        ({"priors": {"bound": 1.0}}, "10000 points.*limit is 4500.*method='mcmc'"),
        ({"domain": lz.Grid(SQUARE, 1)}, "10000 cells"),
    ],
)
def test_refusals_point_to_the_default(options, message):
    with pytest.raises(lz.InputError, match=message):
        lz.fit(lz.models.sigmoidal(uniform_pattern(5), **options), method="augmented", seed=0)


def test_it_stops_rather_than_truncate():
    model = lz.models.sigmoidal(
        uniform_pattern(20), domain=lz.Grid(SQUARE, 50), priors={"bound": 24e-4}
    )
    with pytest.raises(lz.FitError, match="its limit is 25"):
        lz.fit(model, method="augmented", seed=0, most_points=25, chains=1)
