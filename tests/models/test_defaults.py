"""What the defaults allow for, on data that a single field did not make."""

import numpy as np
import pytest
import shapely

import lgcpzoo as lz
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.models.base.model import recipe_of
from lgcpzoo.results.new_ground import _kriging, anchors
from tests import zoo
from tests.helpers import SQUARE, matern_correlation, small_pattern, uniform_pattern


def options_of(model):
    return tuple(recipe_of(model).arguments[name] for name in ("nugget", "scales"))


def test_what_auto_comes_to():
    even = uniform_pattern(300)
    with pytest.warns(lz.DuplicatePointsWarning):
        repeated = lz.PointPattern(np.repeat(even.xy[:100], 4, axis=0), SQUARE)
    assert options_of(model := lz.models.lgcp(even)) == (True, 2)
    assert "with a broad field and a nugget" in model.title
    assert options_of(lz.models.lgcp(even[:5])) == (False, 1)
    assert options_of(lz.models.influence(even, even[:9], priors="kuronen")) == (False, 1)
    assert options_of(lz.models.sigmoidal(even)) == (False, 1)
    assert options_of(lz.models.sigmoidal(repeated))[0]
    with pytest.raises(lz.InputError, match="scales must be 1, 2 or 'auto'"):
        lz.models.lgcp(even, scales=3)


def test_a_mesh_without_lengths_is_left_to_the_model():
    chosen = lz.models.lgcp(small_pattern(), domain=lz.Mesh(SQUARE)).observation.domain
    assert isinstance(chosen, lz.Mesh)
    assert not chosen.has_default_sizes
    own = lz.Mesh(SQUARE, 20)
    assert lz.models.lgcp(small_pattern(), domain=own).observation.domain is own


def test_bei_has_the_errors_of_a_cluster_model(bei):
    fit = lz.fit(lz.models.lgcp(bei.pattern, "~ elev + grad", bei.covariates), seed=0)
    # spatstat's kppm gives 0.025, and mgcv 0.028. One field gives 0.013.
    assert 0.02 < fit.summary().loc["beta[elev]", "sd"] < 0.03
    draw = fit.idata.posterior.isel(chain=0, draw=0)
    ranges, sigmas = (np.array([draw[name], draw[f"{name}_broad"]]) for name in ("range", "sigma"))
    expected = sum(sigmas**2 * [matern_correlation(30, range_, 1) for range_ in ranges])
    assert np.log(fit.pair_correlation(30)[0].item()) == pytest.approx(expected)
    with pytest.warns(lz.DataWarning, match="returns to its prior"):
        far = fit.predict([(50_000, 0)], {"elev": 144, "grad": 0.08})
    variance = np.mean(fit.idata.posterior["sigma"] ** 2 + fit.idata.posterior["sigma_broad"] ** 2)
    width = np.log(far["upper"] / far["lower"]).item() / (2 * 1.96)
    assert 1 < width / np.sqrt(variance) < 1.3


def test_a_poisson_fit_says_how_narrow_its_intervals_are():
    rng = np.random.default_rng(0)
    parents = rng.uniform(0.1, 99.9, (400, 2))
    ninefold = np.repeat(parents, 9, axis=0) + rng.uniform(-0.1, 0.1, (3600, 2))

    def fit(xy):
        return lz.fit(lz.models.poisson(lz.PointPattern(xy, SQUARE), "~ x"), method="mle", seed=0)

    # From 25 blocks, the ratio has a standard error of 14%.
    assert not fit(parents).warnings
    with pytest.warns(lz.ResolutionWarning, match="too narrow: by about .* times for x"):
        assert fit(ninefold).diagnostics["too_narrow_by"]["x"] == pytest.approx(3, rel=0.3)


def test_overdispersed_polygons_have_the_quasi_poisson_error():
    rng = np.random.default_rng(0)
    corners = np.mgrid[:7, :7].reshape(2, -1)
    counts, noise = rng.poisson(200 * rng.gamma(5, 0.2, 49)), {"noise": rng.normal(size=49)}
    squares = shapely.box(*corners, *(corners + 1))
    model = lz.models.aggregated_lgcp(squares, counts, "~ noise", noise, field=False, step=1)
    expected = counts.std() / counts.mean() / noise["noise"].std() / 7
    found = lz.fit(model, seed=0).summary().loc["beta[noise]", "sd"]
    assert found == pytest.approx(expected, rel=0.25)
    ratio = counts.std(ddof=1) / counts.mean() ** 0.5
    with pytest.warns(lz.ResolutionWarning, match=f"too narrow: by about {ratio:.0f}"):
        plain = lz.fit(model, method="mle", seed=0).summary().loc["beta[noise]", "sd"]
    assert plain == pytest.approx(counts.sum() ** -0.5 / noise["noise"].std(), rel=0.02)


def test_controls_without_times_count_once():
    controls = lz.PointPattern(zoo.points().xy, zoo.WINDOW)
    domain = lz.SpaceTime(zoo.GRID, "seen", "week")
    people = lz.models.case_control(zoo.points(20, 1), controls, domain=domain).observation
    np.testing.assert_array_equal(people.pattern.xy[20:], controls.xy)
    dealt = np.bincount(people.covariates["period"][20:80].astype(int))
    assert (len(dealt), np.ptp(dealt)) == (4, 0)


def test_the_anchors_tell_nearly_all_that_the_window_does():
    obs = lz.Observation(uniform_pattern(0), lz.Grid(SQUARE, 2.5), step=2.5)
    scales, new = [Matern(15, 0.8, 1), Matern(80, 1.2, 1)], np.array([(110.0, 50), (130, 120)])
    left = _kriging(scales, new, anchors(obs, new))[1]
    known = lz.Grid(SQUARE, 2.5).cells().centres()

    def covariance(first, second):
        gaps = np.linalg.norm(first[:, None] - second, axis=2)
        return sum(own.sigma**2 * matern_correlation(gaps, own.range, 1) for own in scales)

    across = covariance(new, known)
    exact = 2.08 - np.sum(across.T * np.linalg.solve(covariance(known, known), across.T), axis=0)
    nearest_alone = 2.08 - across.max(axis=1) ** 2 / 2.08
    found = [0.64, 1.44] @ left**2
    assert (exact <= found + 1e-3).all()
    assert (found - exact < (nearest_alone - exact) / 2).all()
    np.testing.assert_allclose(np.sqrt(found), np.sqrt(exact), rtol=0.03)


def test_december_is_a_step_from_january():
    months = np.arange(1, 13)
    counts = np.round(300 * np.exp(np.sin(2 * np.pi * (months - 0.5) / 12))).astype(int)
    points = lz.PointPattern(
        uniform_pattern(counts.sum()).xy, SQUARE, {"t": np.repeat(months, counts)}
    )
    options = {"domain": lz.SpaceTime(None, "t", 1), "step": 100}
    model = lz.models.poisson(points, "~ s(month, cyclic=True)", {"month": list(months)}, **options)
    fitted = lz.fit(model, method="laplace", seed=0).series()["mean"]
    np.testing.assert_allclose(fitted, counts, rtol=0.07)


@pytest.mark.parametrize("step", ["np.percentile(z, 75)", "z.quantile(0.75)", "np.unique(z)[15]"])
def test_an_effect_keeps_the_statistic_that_was_fitted(step):
    centres = np.arange(2.5, 100, 5)
    z = lz.Raster(np.tile(np.exp(centres / 20), (2, 1)), centres, [25, 75])
    xy = np.vstack([uniform_pattern(200).xy, uniform_pattern(200, seed=1).xy * (0.2, 1) + (80, 0)])
    model = lz.models.poisson(lz.PointPattern(xy, SQUARE), f"~ I(z > {step})", {"z": z}, step=5)
    at = np.exp(centres[[0, 13, 17, 19]] / 20)
    curve = zoo.coarsely(model, method="mle").effect("z", at=at)["mean"].values
    assert (curve - curve[0] > 1).tolist() == [False, False, True, True]


def test_the_interval_of_a_positive_estimate_is_formed_on_the_log_scale():
    seen = lz.PointPattern([(50 + gap, 9 * gap) for gap in (0.5, 1, 2, 3, 5, 6, 7.5)], SQUARE)
    survey = lz.Survey.lines([(50, 0, 50, 100)], half_width=8)
    options = {"survey": survey, "detection": lz.detection.HalfNormal(), "field": False, "step": 25}
    table = zoo.quietly(lz.models.thinned_lgcp(seen, **options), method="mle").summary()
    mean, sd, *ends = table.loc["detection_scale"]
    assert sd > mean / 1.96
    assert ends == pytest.approx(mean * np.exp(np.array([-1.96, 1.96]) * sd / mean), rel=1e-3)
