"""The numbers that will be seen, and the levels that a fit has not seen."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from scipy import stats

import lgcpzoo as lz
from lgcpzoo.results.results import posterior_of
from tests.helpers import SQUARE, long_case
from tests.zoo import quietly

QUICK = {"method": "laplace", "integrate": False}
WEST = shapely.box(0, 0, 50, 100)


def weekly(counts, seed=0):
    weeks = np.repeat(np.arange(len(counts)), counts) + 0.5
    xy = np.random.default_rng(seed).uniform(0, 100, (len(weeks), 2))
    domain = lz.SpaceTime(None, "week", range(len(counts) + 1))
    return lz.PointPattern(xy, SQUARE, {"week": weeks}), domain


def test_counts_under_a_nugget_are_negative_binomial():
    def clumped(obs):
        level = numpyro.sample("level", dist.Normal(np.log(0.004), 1e-4))
        lz.observe("points", obs, level, nugget=1000.0)

    fit = quietly(clumped, lz.Observation(*weekly([40, 35]), step=25), **QUICK)
    law, series = stats.nbinom(5, 5 / 25), fit.series(WEST, ahead=9, interval=0.8, exceed=30)
    for name, share in {"lower": 0.1, "median": 0.5, "upper": 0.9}.items():
        assert series[f"realised_{name}"].mean() == pytest.approx(law.ppf(share), abs=0.8)
    assert series["realised_exceedance"].mean() == pytest.approx(law.sf(30), abs=0.012)
    counts = fit.forecast_count(9, WEST, realised=True)
    assert counts.var() == pytest.approx(law.var(), rel=0.06)
    assert np.array_equal(fit.forecast_count(9, WEST, realised=True), counts)
    assert np.array_equal(np.mean(counts > 30, axis=0), series["realised_exceedance"][2:])


def by_hand(obs):
    sigma = numpyro.sample("sigma_re_period", dist.HalfNormal())
    level = numpyro.sample("beta", dist.Normal(-5, 2))
    lz.observe("points", obs, level + lz.random_effect("period", obs, sigma=sigma))


@pytest.mark.parametrize(
    ("periods", "is_own"), [(12, False), long_case(60, False), long_case(12, True)]
)
def test_new_periods_get_effects_from_their_distribution(periods, is_own):
    rng = np.random.default_rng(0)
    cases, domain = weekly(rng.poisson(30 * np.exp(rng.normal(0, 0.5, periods))))
    if is_own:
        fit = quietly(by_hand, lz.Observation(cases, domain, step=50), **QUICK)
    else:
        fit = quietly(lz.models.poisson(cases, "~ re(period)", domain=domain, step=50), **QUICK)
    variables, counts = posterior_of(fit).record.variables, fit.forecast_count(3)
    level, sigma = (variables[name].reshape(-1, 1) for name in ("beta", "sigma_re_period"))
    scores = (np.log(counts / 1e4) - level) / sigma
    assert stats.kstest(scores.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef([*scores.T, sigma[:, 0]]) - np.eye(4)).max() < 0.1
    assert np.allclose(2 * fit.forecast_count(1, WEST), counts[:, :1])
    noise = (fit.forecast_count(3, realised=True) - counts) / np.sqrt(counts)
    assert noise.std() == pytest.approx(1, abs=0.05)


def test_a_new_level_of_a_factor_is_drawn_in_predictions_and_scenarios():
    soil = lz.Raster([[0, 1], [2, 3]], [25, 75], [25, 75], list("abcd"))
    xy = np.random.default_rng(0).beta(2, 1.2, (400, 2)) * 100
    model = lz.models.poisson(lz.PointPattern(xy, SQUARE), "~ re(soil)", {"soil": soil}, step=50)
    fit = quietly(model, **QUICK)
    variables = posterior_of(fit).record.variables
    with pytest.warns(lz.DataWarning, match="has not seen 1 of these levels of 'soil' .first: 'e'"):
        counts = fit.count(covariates={"soil": "e"})
    scores = (np.log(counts / 1e4) - variables["beta"][:, 0]) / variables["sigma_re_soil"]
    assert stats.kstest(scores, "norm").pvalue > 0.01
    with pytest.warns(lz.DataWarning, match="has not seen"):
        found = fit.predict([(10, 10)] * 2, {"soil": ["e", "a"]})["median"]
    assert found[0] == pytest.approx(np.median(counts) / 1e4)
    assert found[1] == pytest.approx(np.median(fit.count(shapely.box(0, 0, 50, 50))) / 2500)
