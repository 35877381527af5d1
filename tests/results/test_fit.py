import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from scipy import stats

import lgcpzoo as lz
from tests.helpers import SQUARE, uniform_pattern

RING = lz.Window(shapely.Point(50, 50).buffer(50).difference(shapely.box(30, 30, 60, 60)))
SOIL = lz.Raster([[0, 1], [0, 1]], [25, 75], [25, 75], ["wet", "dry"])


@pytest.fixture(scope="module")
def plain():
    """A Poisson fit on a window with a hole, whose intensity we can write down."""
    model = lz.models.poisson(uniform_pattern(400, RING), "~ soil + scale(y)", {"soil": SOIL})
    return lz.fit(model, seed=0, chains=2)


def test_arviz_takes_the_draws(small_fit, plain):
    for fit in (small_fit, plain):
        ours, theirs = fit.summary(), az.summary(fit.idata, round_to="none")
        assert list(theirs.index) == list(ours.index)
        np.testing.assert_allclose(theirs[["mean", "sd"]], ours[["mean", "sd"]])
        az.plot_trace(fit.idata)
        assert len(plt.gcf().axes) >= len(fit.idata.posterior.data_vars)
        plt.close("all")
    for column in ("ess_bulk", "r_hat", "mcse_mean"):
        np.testing.assert_allclose(theirs[column], ours[column])


def test_loo_counts_the_parameters(plain):
    loo = az.loo(plain.idata)
    assert (loo.p if hasattr(loo, "p") else loo.p_loo) == pytest.approx(3, abs=1)


@pytest.mark.filterwarnings("ignore:The points cluster")
def test_blocks_add_up_to_the_likelihood_and_ignore_the_quadrature():
    pattern = uniform_pattern(150, RING)
    coarse, fine = (
        lz.fit(lz.models.poisson(pattern, step=step), method="laplace", seed=0).idata
        for step in (37, 3)
    )
    level = coarse.posterior["beta"].values[..., 0]
    blocks = coarse.log_likelihood["points"]
    np.testing.assert_allclose(blocks.sum("block"), 150 * level - RING.area * np.exp(level))
    np.testing.assert_allclose(blocks, fine.log_likelihood["points"], atol=1e-6)
    assert int(coarse.observed_data["points"].sum()) == 150


def test_map_integrates_to_the_count(small_fit):
    maps = small_fit.intensity()
    assert dict(maps.sizes) == {"y": 20, "x": 20}
    assert 25 * float(maps["mean"].sum()) == pytest.approx(small_fit.count(SQUARE).mean())
    corner = small_fit.count(shapely.box(5, 90, 10, 95)) / 25
    cell = maps.sel(x=7.5, y=92.5)
    expected = [corner.mean(), corner.std(ddof=1), *np.quantile(corner, [0.025, 0.5, 0.975])]
    np.testing.assert_allclose(cell.to_dataarray(), expected)
    coarse = small_fit.intensity(cell=50)["mean"]
    np.testing.assert_allclose(coarse, maps["mean"].coarsen(x=10, y=10).mean())


def test_map_follows_the_points(small_fit):
    xy = small_fit.model.observation.pattern.xy
    counts = np.histogram2d(xy[:, 1], xy[:, 0], np.arange(0, 101, 5))[0]
    assert np.corrcoef(counts.ravel(), small_fit.intensity()["mean"].values.ravel())[0, 1] > 0.75
    assert stats.spearmanr(counts.ravel(), small_fit.field()["mean"].values.ravel())[0] > 0.6


def test_exceedance_is_the_share_of_draws_above(small_fit):
    corner = small_fit.count(shapely.box(5, 90, 10, 95)) / 25
    levels = np.quantile(corner, [0.2, 0.9])
    above = small_fit.intensity(exceed=levels)["exceedance"].sel(x=7.5, y=92.5)
    np.testing.assert_allclose(above, [0.8, 0.1])
    assert small_fit.intensity(exceed=0.05)["exceedance"].dims == ("y", "x")


def test_map_is_missing_outside_the_window(plain):
    mean = plain.intensity(cell=10)["mean"]
    assert np.isnan(mean.sel(x=45, y=45))
    assert np.isfinite(mean.sel(x=25, y=45))


def test_counts_of_regions_add_up(plain):
    left = RING.geometry.intersection(shapely.Polygon([(0, 0), (100, 0), (0, 100)]))
    parts = plain.count(left) + plain.count(lz.Window(RING.geometry.difference(left)))
    np.testing.assert_allclose(parts, plain.count()[::2])
    with pytest.warns(lz.DataWarning, match="of the region is outside"):
        np.testing.assert_allclose(plain.count(SQUARE), parts)
    with pytest.raises(lz.InputError, match="does not overlap"):
        plain.count(shapely.box(40, 40, 50, 50))


def test_prediction_does_not_depend_on_what_else_is_asked(plain, small_fit):
    for fit in (plain, small_fit):
        alone, among = fit.predict([12.5, 62.5]), fit.predict([[80, 30], [12.5, 62.5], [70, 70]])
        np.testing.assert_allclose(alone["mean"], among["mean"][1], rtol=1e-12)
    assert alone["mean"].item() == pytest.approx(fit.intensity()["mean"].sel(x=12.5, y=62.5).item())


def test_prediction_at_one_level(plain):
    beta = plain.idata.posterior["beta"].values.reshape(-1, 3)[::2]
    wet, dry = (plain.predict([20, 50], {"soil": level})["median"].item() for level in SOIL.levels)
    assert wet == plain.predict([20, 50])["median"].item()
    assert dry / wet == pytest.approx(np.exp(np.median(beta[:, 1])), rel=0.01)
    with pytest.raises(lz.InputError, match="'wet', 'dry', not 'bog'"):
        plain.predict([20, 50], {"soil": "bog"})
    with pytest.warns(lz.DataWarning, match="1 of 2 points lie outside"):
        plain.predict([[20, 50], [45, 45]])


def test_prediction_for_a_users_model():
    obs = lz.Observation(uniform_pattern(100), step=10)

    def model(obs, centred):
        slope = numpyro.sample("slope", dist.Normal(0, 0.01))
        lz.observe("points", obs, -4.6 + slope * (obs.x - (obs.x.mean() if centred else 50)))

    fit = lz.fit(model, obs, False, method="laplace", seed=0)
    exact = np.exp(-4.6 + 27 * fit.idata.posterior["slope"]).mean()
    assert fit.predict([77, 3])["mean"].item() == pytest.approx(float(exact))
    with pytest.raises(lz.InputError, match="adding nodes changes"):
        lz.fit(model, obs, True, method="laplace", seed=0).predict([77, 3])
    with pytest.raises(lz.InputError, match="not among its arguments"):
        lz.fit(lambda: model(obs, False), method="laplace", seed=0).predict([77, 3])


@pytest.mark.validate
def test_simulated_patterns_follow_the_posterior(small_fit, plain):
    patterns, region = small_fit.simulate(2000, seed=0), lz.Window.box(3, 11, 42, 58)
    counts = np.array([region.contains(p.xy).sum() for p in patterns])
    expected = small_fit.count(region)
    variance = expected.mean() + expected.var()
    assert counts.mean() == pytest.approx(expected.mean(), abs=3 * np.sqrt(variance / 2000))
    assert counts.var() == pytest.approx(variance, rel=0.15)
    first, again = (plain.simulate(1, seed=4)[0] for _ in range(2))
    assert first.window == RING
    np.testing.assert_array_equal(first.xy, again.xy)


def test_fields_are_thinned_to_bound_the_memory(small_model, small_fit, monkeypatch):
    monkeypatch.setattr("lgcpzoo.engines.draws.record._FIELD_VALUES", 400 * 100)
    thinned = lz.fit(small_model, seed=0, draws=2000)
    assert thinned.intensity().attrs["draws"] == 100
    np.testing.assert_allclose(thinned.count(SQUARE), small_fit.count()[::20], rtol=1e-6)


def test_print_shows_priors_and_total(small_fit):
    text = repr(small_fit)
    assert "range ~ PCRange: P(below 5) = 0.05" in text
    assert f"{small_fit.count().mean():.1f} (95% interval" in text


def test_plot_shows_the_map_the_right_way_up(small_fit):
    image = small_fit.plot().axes[0].images[0]
    np.testing.assert_array_equal(image.get_array(), small_fit.intensity()["mean"])
    assert (image.origin, list(image.get_extent())) == ("lower", [0, 100, 0, 100])
