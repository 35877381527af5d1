import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from scipy import integrate, optimize

import lgcpzoo as lz
from lgcpzoo.detection import HalfNormal, HazardRate, Known, Spline
from tests.helpers import SQUARE, uniform_pattern
from tests.surveys import walk


def hazard_rate(distance, scale=4, shape=4):
    return -np.expm1(-((np.maximum(distance, 1e-9) / scale) ** -shape))


PATTERN, SURVEY = walk(
    uniform_pattern(2500), [10, 30, 50, 70, 90], 8, hazard_rate, np.random.default_rng(0)
)
OBS = lz.Observation(PATTERN, survey=SURVEY, step=100)


def fitted(detection, method):
    model = lz.models.thinned_lgcp(
        PATTERN, survey=SURVEY, detection=detection, field=False, step=100
    )
    return lz.fit(model, method=method, seed=0)


@pytest.mark.validate
def test_hazard_rate_estimates_are_those_of_the_distances_own_likelihood():
    distances = np.abs(PATTERN.xy[:, 0] % 20 - 10)

    def loss(parameters):
        width = integrate.quad(hazard_rate, 0, 8, tuple(parameters))[0]
        return -np.log(hazard_rate(distances, *parameters) / width).sum()

    exact = optimize.minimize(loss, [4, 4], method="Nelder-Mead", tol=1e-8).x
    fit = fitted(HazardRate(), "mle")
    np.testing.assert_allclose(
        fit.summary().loc[["detection_scale", "detection_shape"], "mean"], exact, rtol=2e-3
    )
    curve = fit.detection_curve([0, 3, 8])["median"]
    np.testing.assert_allclose(curve, hazard_rate(curve["distance"], *exact), rtol=0.02)


@pytest.mark.validate
def test_spline_follows_a_shoulder_that_the_half_normal_misses():
    def error(detection):
        curve = fitted(detection, "laplace").detection_curve()["mean"]
        return float(abs(curve - hazard_rate(curve["distance"])).max())

    assert error(Spline(df=5)) < 0.09 < 0.13 < error(HalfNormal())


def test_splines_never_rise_and_centre_on_the_half_normal(float64):
    order = np.argsort(OBS.distance)
    for weights in np.random.default_rng(0).dirichlet(np.full(4, 0.3), 5):
        curve = Spline()(OBS, {"detection_scale": 3, "detection_weights": weights})[order]
        assert curve[0] == 0
        assert np.diff(curve).max() < 1e-12
    mean = Spline()._shape_priors({})["detection_weights"].mean
    curve = Spline()(OBS, {"detection_scale": 3, "detection_weights": mean})
    np.testing.assert_allclose(curve, -(OBS.distance**2) / 18, atol=1e-12)


def test_a_point_in_two_strips_may_have_been_seen_from_either(float64):
    survey = lz.Survey.lines([(10, 50, 90, 50), (50, 10, 50, 90)], 3, visits=[1, 2])
    obs = lz.Observation(lz.PointPattern([(51, 52)], SQUARE), survey=survey, step=100)
    with numpyro.handlers.trace() as trace:
        lz.observe("points", obs, -5.0, log_detection=HalfNormal()(obs, {"detection_scale": 2}))
    width = 2 * integrate.quad(lambda d: np.exp(-d * d / 8), 0, 3)[0]
    exact = -5 + np.log((np.exp(-4 / 8) + 2 * np.exp(-1 / 8)) / 3) - np.exp(-5) * 240 * width
    assert trace["points"]["fn"].log_prob(obs.counts) == pytest.approx(exact)


def test_known_probabilities():
    pattern, seen = uniform_pattern(300), {"p": lz.Raster([[0.2, 0.6]] * 2, [25, 75], [25, 75])}
    options = {"survey": lz.Survey.plots(SQUARE), "field": False, "step": 100}
    for known, mean in ((Known(0.25), 0.25), (Known("p"), 0.4)):
        model = lz.models.thinned_lgcp(pattern, "~ 1", seen, detection=known, **options)
        fit = lz.fit(model, method="mle", seed=0)
        assert fit.diagnostics["count"]["points"] == pytest.approx(300 / mean)
    np.testing.assert_allclose(fit.detection()["mean"], seen["p"].values)


@pytest.mark.validate
def test_detection_in_a_users_model_with_a_covariate_of_the_transects():
    rng, xs = np.random.default_rng(1), [10, 30, 50, 70, 90]
    everything = uniform_pattern(3000)
    scales = np.where(everything.xy[:, 0] < 40, 2, 5)
    pattern = walk(everything, xs, 8, lambda d: np.exp(-((d / scales) ** 2) / 2), rng)[0]
    weather = {"weather": ["fog", "fog", "sun", "sun", "sun"]}
    survey = lz.Survey.lines([(x, 0, x, 100) for x in xs], 8, covariates=weather)

    def model(obs):
        level = numpyro.sample("level", dist.Normal(0, 3))
        lz.observe("birds", obs, level, log_detection=HalfNormal("~ weather")(obs))

    fit = lz.fit(model, lz.Observation(pattern, survey=survey, step=100), method="laplace", seed=0)
    table = fit.summary()
    assert (abs(table["mean"] - np.log([0.3, 2, 2.5])) < 3 * table["sd"]).all()
    fog, sun, both = (
        fit.detection_curve([4], given)["mean"].item()
        for given in ({"weather": "fog"}, {"weather": "sun"}, None)
    )
    assert [fog, sun] == pytest.approx(np.exp([-2, -0.32]), abs=0.05)
    assert both == pytest.approx(0.4 * fog + 0.6 * sun)


@pytest.mark.parametrize(
    ("detection", "survey", "message"),
    [
        (lambda: HalfNormal(), lz.Survey.plots(shapely.box(0, 0, 100, 100)), "lines or points"),
        (lambda: HalfNormal("~ wind"), SURVEY, "not 'wind'"),
        (lambda: HalfNormal, SURVEY, "such as"),
        (lambda: Known(1.2), SURVEY, "at most 1"),
        (lambda: Known("east"), SURVEY, "from 0 to 1"),
        (lambda: Spline(df=1), SURVEY, "at least 2"),
    ],
)
def test_bad_detections(detection, survey, message):
    with pytest.raises(lz.InputError, match=message):
        lz.models.thinned_lgcp(
            PATTERN,
            "~ 1",
            {"east": lambda x, y: x},
            survey=survey,
            detection=detection(),
            field=False,
            step=100,
        )
