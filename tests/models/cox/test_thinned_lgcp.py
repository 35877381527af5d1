import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from scipy import stats

import lgcpzoo as lz
from tests.helpers import SQUARE, small_pattern, uniform_pattern
from tests.surveys import dolphins, half_normal, walk, weeds

XS = np.arange(5, 100, 10)


@pytest.mark.validate
def test_weeds_give_the_conventional_estimates():
    one = lz.fit(weeds("~ 1", field=False), method="mle", seed=0)
    found = [one.summary().loc["detection_scale", "mean"], one.diagnostics["count"]["points"]]
    print(found)
    assert found == pytest.approx([40.527, 755.8], rel=5e-3)
    assert np.median(one.count()) == pytest.approx(755.8, rel=5e-3)
    a, b, c, d = lz.fit(weeds("~ sheep", field=False), method="mle", seed=0).summary()["mean"]
    found = np.exp([c, a, c + d, a + b]) * [1, 720_000, 1, 720_000]
    print(found)
    assert found == pytest.approx([34.121, 615.2, 79.898, 158.5], rel=5e-3)


@pytest.mark.validate
def test_dolphins_give_the_conventional_estimates():
    fit = lz.fit(dolphins(field=False), method="mle", seed=0)
    found = [fit.summary().loc["detection_scale", "mean"], fit.diagnostics["count"]["points"]]
    print(found)
    assert found == pytest.approx([5.3226, 241.4], rel=5e-3)


def test_with_certain_detection_the_expected_count_is_2wl_times_the_intensity():
    pattern, survey = walk(uniform_pattern(2000), XS, 0.3, np.ones_like, np.random.default_rng(0))
    fit = lz.fit(
        lz.models.thinned_lgcp(pattern, survey=survey, field=False), method="laplace", seed=0
    )
    intensity = np.exp(fit.idata.posterior["beta"].values.ravel())
    np.testing.assert_allclose(fit.count(thinned=True), 2 * 0.3 * 1000 * intensity)
    np.testing.assert_allclose(fit.count(), 1e4 * intensity)
    assert intensity.mean() == pytest.approx(len(pattern) / 600, rel=0.01)
    strip = shapely.box(4.7, 0, 5.3, 100)
    assert set(fit.abundance(strip)["realised"]) == {(pattern.xy[:, 0] < 10).sum()}


@pytest.fixture(scope="module")
def surveyed():
    truth = small_pattern(level=-2.2)
    pattern, survey = walk(truth, XS, 2, half_normal(1.2), np.random.default_rng(0))
    options = {"detection": lz.detection.HalfNormal(), "domain": lz.Mesh(SQUARE, 7, 80), "step": 5}
    return truth, pattern, lz.fit(lz.models.thinned_lgcp(pattern, survey=survey, **options), seed=0)


def test_recovers_abundance_and_scale(surveyed):
    truth, pattern, fit = surveyed
    scale, abundance = fit.summary().loc["detection_scale"], fit.abundance()
    assert scale["lower"] < 1.2 < scale["upper"]
    assert abs(abundance["realised"].mean() - len(truth)) < 2 * abundance["realised"].std()
    np.testing.assert_allclose(abundance["expected"], fit.count(), rtol=1e-5)
    assert fit.count(thinned=True).mean() == pytest.approx(len(pattern), rel=0.01)
    unseen = fit.count() - fit.count(thinned=True)
    scores = (abundance["realised"] - len(pattern) - unseen) / np.sqrt(unseen)
    assert stats.kstest(scores, "norm").pvalue > 0.01


def test_maps_agree_with_the_totals_and_the_curve(surveyed):
    fit = surveyed[2]
    for thinned in (False, True):
        mean = float(fit.intensity(thinned=thinned, cell=10)["mean"].mean())
        assert 1e4 * mean == pytest.approx(fit.count(thinned=thinned).mean())
    curve = fit.detection_curve()["mean"]
    np.testing.assert_allclose(
        fit.detection(cell=50)["mean"], 0.2 * curve.integrate("distance"), rtol=1e-3
    )
    assert float(fit.detection()["mean"].sel(x=10, y=40, method="nearest")) == 0
    at = fit.predict([50.4, 30.4])["median"].item()
    assert np.log(at) == pytest.approx(
        fit.summary()["mean"].iloc[0] + float(fit.field()["median"].interp(x=50.4, y=30.4)),
        abs=0.15,
    )


def test_simulates_detections_or_everything(surveyed):
    _, pattern, fit = surveyed
    seen = fit.simulate(40, seed=0)
    assert np.mean([len(p) for p in seen]) == pytest.approx(len(pattern), rel=0.03)
    first = seen[0]
    np.testing.assert_allclose(
        np.abs(first.xy[:, 0] - XS[first.marks["transect"]]), first.marks["distance"]
    )
    distances = np.concatenate([p.marks["distance"] for p in seen])
    assert distances.mean() == pytest.approx(np.abs(pattern.xy[:, 0] % 10 - 5).mean(), rel=0.03)
    everything = fit.simulate(400, seed=0, thinned=False)
    assert np.mean([len(p) for p in everything]) == pytest.approx(fit.count().mean(), rel=0.03)


@pytest.mark.validate
@pytest.mark.parametrize(
    "survey",
    [
        lz.Survey.points([(30, 30), (40, 30), (98, 70)], (2, 15)),
        lz.Survey.plots(
            [shapely.Point(20, 20).buffer(15), shapely.box(10, 10, 60, 33)], visits=[1, 3]
        ),
        lz.Survey.effort(lz.Raster([[2, 0.5], [0, 1]], [25, 75], [25, 75])),
    ],
)
def test_refitting_a_simulation_returns_its_intensity(survey):
    def fit(pattern, **options):
        model = lz.models.thinned_lgcp(pattern, survey=survey, field=False, step=20, **options)
        return lz.fit(model, method="laplace", seed=0)

    known = fit(lz.PointPattern([], SQUARE), priors={"beta": dist.Normal(0, 1e-5)})
    pattern = known.simulate(seed=0)[0]
    west = lz.Window.box(0, 0, 33, 100)
    expected = known.count(west, thinned=True).mean()
    assert abs(west.contains(pattern.xy).sum() - expected) < 3 * np.sqrt(expected)
    assert abs(fit(pattern).abundance()["realised"].mean() / 1e4 - 1) < 3 / np.sqrt(len(pattern))


def test_repeat_visits_do_not_multiply_the_realised_number():
    survey = lz.Survey.plots(SQUARE, visits=3)
    model = lz.models.thinned_lgcp(uniform_pattern(900), survey=survey, field=False, step=100)
    assert lz.fit(model, method="laplace", seed=0).abundance().mean().tolist() == pytest.approx(
        [300, 300], rel=0.01
    )


def test_an_intensity_that_follows_the_distance_is_confounded():
    pattern, survey = walk(
        uniform_pattern(600), [50], 40, half_normal(20), np.random.default_rng(0)
    )
    road, detection = {"road": lambda x, y: np.abs(x - 50)}, lz.detection.HalfNormal()
    model = lz.models.thinned_lgcp(
        pattern, "~ road", road, survey=survey, detection=detection, field=False, step=5
    )
    with pytest.warns(lz.ConfoundingWarning, match="vary with distance"):
        lz.fit(model, method="laplace", seed=0)


def test_a_free_probability_without_distances_is_confounded():
    def model(obs):
        level, p = numpyro.sample("level", dist.Normal(-4, 3)), numpyro.sample("p", dist.Beta(2, 2))
        lz.observe("points", obs, level, log_detection=jnp.log(p))

    with pytest.warns(lz.ConfoundingWarning, match="follows its prior"):
        lz.fit(model, lz.Observation(uniform_pattern(200), step=100), method="laplace", seed=0)


def test_a_term_that_the_survey_never_met_is_pointed_out():
    pattern, survey = walk(uniform_pattern(200), [20], 5, np.ones_like, np.random.default_rng(0))
    with pytest.warns(lz.DataWarning, match="not where the survey searched"):
        lz.models.thinned_lgcp(pattern, "~ I(1 * (x > 50))", survey=survey)


@pytest.mark.validate
def test_point_counts_recorded_at_their_station_with_two_observers():
    with pytest.warns(lz.DuplicatePointsWarning):
        pattern = lz.PointPattern(
            [(50, 50)] * 400, SQUARE, {"r": np.linspace(4, 40**2, 400) ** 0.5}
        )
    survey = lz.Survey.points([(50, 50)] * 2, (2, 40), visits=2, covariates={"who": ["a", "b"]})
    options = {"survey": survey, "distance": "r", "field": False, "step": 100}
    priors = {"detection_beta": [10, -20]}  # the one sees everything, the other nothing
    blind = lz.models.thinned_lgcp(
        pattern, detection=lz.detection.HalfNormal("~ who"), priors=priors, **options
    )
    for model, seeing in ((lz.models.thinned_lgcp(pattern, **options), 4), (blind, 2)):
        means = lz.fit(model, method="laplace", seed=0).abundance().mean()
        assert means.tolist() == pytest.approx([400 / seeing * 1e4 / (np.pi * 1596)] * 2, rel=0.02)
