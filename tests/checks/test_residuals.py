import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import lgcpzoo as lz
from lgcpzoo.checks._screening import holm
from tests.helpers import SQUARE, reference, uniform_pattern
from tests.surveys import half_normal, walk


@pytest.mark.filterwarnings("ignore:The points cluster")
def test_smoothed_residuals_match_the_exact_reference(bei):
    exact = reference("residuals_bei")
    priors = {"beta": dist.Normal(np.array(list(exact["coef"].values())), 1e-9)}
    model = lz.models.poisson(bei.pattern, "~ grad", bei.covariates, priors=priors)
    found = lz.checks.smoothed_residuals(lz.fit(model, method="laplace", seed=0, draws=10), cell=50)
    assert found.attrs["bandwidth"] == pytest.approx([exact["sigma_x"], exact["sigma_y"]])
    assert (found["x"].values.tolist(), found["y"].values.tolist()) == (exact["x"], exact["y"])
    np.testing.assert_allclose(found, exact["exact"], rtol=1e-6)
    np.testing.assert_allclose(
        lz.stats.kernel_intensity(bei.pattern, cell=50), exact["exact_data_term"], rtol=1e-6
    )


def test_residuals_in_cells_and_the_panel():
    pattern = uniform_pattern(1000)
    fit = lz.fit(lz.models.poisson(pattern), method="laplace", seed=0)
    found, counts = (
        lz.checks.residuals(fit, cell=20),
        np.histogram2d(*pattern.xy.T[::-1], np.arange(0, 101, 20))[0],
    )
    expected = fit.count().mean() / 25
    np.testing.assert_allclose(found["raw"], counts - expected)
    np.testing.assert_allclose(found["pearson"], (counts - expected) / np.sqrt(expected))
    x, summed = lz.checks.plot_diagnostics(fit).axes[2].lines[0].get_data()
    assert summed[100] == pytest.approx((pattern.xy[:, 0] < x[100]).sum() - 12.5 * expected)


def test_residuals_of_a_survey_are_for_what_was_searched():
    pattern, survey = walk(
        uniform_pattern(4000), [12, 30], 2, half_normal(1), np.random.default_rng(0)
    )
    model = lz.models.thinned_lgcp(
        pattern, survey=survey, detection=lz.detection.HalfNormal(), field=False
    )
    pearson = lz.checks.residuals(lz.fit(model, method="laplace", seed=0), cell=20)["pearson"]
    assert pearson[:, 2:].isnull().all()
    assert float(abs(pearson).max()) < 3


def test_variance_inflation_matches_the_closed_form_and_drops_the_worst():
    covariates = {
        "a": lambda x, y: x,
        "b": lambda x, y: y,
        "near": lambda x, y: x + y + 10 * np.cos(np.pi * x / 5),
    }
    table = lz.checks.variance_inflation(SQUARE, covariates)
    np.testing.assert_allclose(table["vif"], 1 + np.array([1, 1, 2]) * 1e4 / 12 / 50, rtol=1e-3)
    assert table["keep"].tolist() == [True, True, False]
    np.testing.assert_allclose(table["final_vif"], [1, 1, np.nan])
    twins = lz.checks.variance_inflation(SQUARE, {"a": lambda x, y: x, "b": lambda x, y: 2 * x})
    assert (np.isinf(twins["vif"]).all(), twins["keep"].tolist()) == (True, [True, False])


def test_tail_probabilities():
    np.testing.assert_allclose(holm(np.array([0.01, 0.04, 0.03, 0.005])), [0.03, 0.06, 0.06, 0.02])
    pattern = lz.simulate.poisson(SQUARE, lambda x, y: 0.02 * np.exp(x / 50), seed=0)
    fit = lz.fit(lz.models.poisson(pattern, "~ x + y"), method="mle", seed=0, draws=4000)
    table, y = lz.checks.tail_probabilities(fit), fit.summary().loc["beta[y]"]
    assert list(table.index) == ["beta[x]", "beta[y]"]
    assert table["holm"].iloc[0] == pytest.approx(4 / 4001)
    assert table["tail"].iloc[1] == pytest.approx(
        2 * stats.norm.sf(abs(y["mean"] / y["sd"])), abs=0.03
    )


def test_maps_keep_the_windows_crs(tmp_path):
    pattern = lz.PointPattern(uniform_pattern(1000).xy, lz.Window(SQUARE.geometry, "EPSG:32632"))
    fit = lz.fit(lz.models.poisson(pattern), method="laplace", seed=0)
    for maps in (
        lz.stats.kernel_intensity(pattern),
        lz.checks.smoothed_residuals(fit),
        lz.checks.residuals(fit)["raw"],
    ):
        lz.write_map(maps, tmp_path / "map.nc", overwrite=True)
        assert lz.read_raster(tmp_path / "map.nc").crs is not None
