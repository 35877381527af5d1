"""Maps where the data say little, and checks of such fits."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import lgcpzoo as lz
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.grids.grid import interpolation
from lgcpzoo.results.summaries import summarise
from tests.helpers import SQUARE, dense_precision, uniform_pattern
from tests.zoo import PAPERS

GRID = lz.Grid(SQUARE, 10, 40)


@pytest.fixture(scope="module")
def model():
    """A strong field, which the survey sees only in one corner."""
    corner = lz.Window.box(0, 0, 20, 20)
    pattern = lz.PointPattern(uniform_pattern(60, corner).xy, SQUARE)
    priors = {"range": 30, "sigma": 2, "beta": -2}
    return lz.models.thinned_lgcp(
        pattern,
        survey=lz.Survey.plots([corner.geometry]),
        domain=GRID,
        priors=priors,
        step=10,
        **PAPERS,
    )


@pytest.fixture(scope="module")
def fits(model):
    return [lz.fit(model, seed=seed) for seed in (0, 1)]


def test_the_mean_and_the_sd_do_not_hang_on_the_seed(fits):
    first, second = (fit.intensity() for fit in fits)
    assert np.abs(np.log(first["mean"] / second["mean"])).max() < 0.05
    assert np.abs(np.log(first["sd"] / second["sd"])).max() < 0.6
    assert first["mean"].sum() * 100 == pytest.approx(fits[0].count().mean(), rel=0.1)


def test_far_from_the_data_they_are_the_priors(fits):
    xy = Tiling.even((70, 70, 90, 90), 12, 12).centres()
    indices, weights = interpolation(GRID.cells(), xy)
    inner = np.arange(18**2).reshape(18, 18)[4:-4, 4:-4].ravel()[indices]
    covariance = np.linalg.inv(dense_precision(GRID.shape, 10, 30, 2))
    variances = np.einsum("an,bn,abn->n", weights, weights, covariance[inner[:, None], inner])
    found = fits[0].intensity()["mean"].sel(x=slice(70, 90), y=slice(70, 90)).mean()
    assert found == pytest.approx(np.exp(-2 + variances / 2).mean(), rel=0.05)


def test_the_log_intensity_is_mapped_and_plotted(fits):
    logs, plain = fits[0].intensity(log=True, exceed=0), fits[0].intensity(exceed=1)
    np.testing.assert_allclose(np.exp(logs["median"]), plain["median"], rtol=1e-3)
    np.testing.assert_array_equal(logs["exceedance"], plain["exceedance"])
    assert logs["sd"][0, 0] < 0.5 < 1.5 < logs["sd"][-1, -1]
    figure = fits[0].plot()
    np.testing.assert_allclose(figure.axes[1].images[0].get_array(), logs["sd"])
    plt.close(figure)


def test_maps_and_predictions_are_of_one_surface():
    pattern = lz.simulate.lgcp(SQUARE, 0.1, range=40, sigma=1, seed=0)
    fit = lz.fit(
        lz.models.lgcp(pattern, domain=GRID, priors={"range": 40, "sigma": 1}, step=10), seed=0
    )
    line = fit.predict([(x, 45) for x in (35, 39.999, 40.001, 45)])["median"].values
    assert line[1] == pytest.approx(line[2], rel=1e-3)
    assert line[1] == pytest.approx(np.sqrt(line[0] * line[3]), rel=0.02)
    within = fit.predict(Tiling.even((0, 40, 100, 50), 100, 10).centres())["mean"].values
    cells = within.reshape(10, 10, 10).mean(axis=(0, 2))
    np.testing.assert_allclose(fit.intensity()["mean"].sel(y=45), cells, rtol=0.04)


def test_a_check_thins_huge_patterns_and_says_what_they_mean(capsys):
    pattern = uniform_pattern(150)
    priors = {"range": 40, "sigma": 3.5, "beta": -3}
    fit = lz.fit(
        lz.models.lgcp(pattern, domain=GRID, priors=priors, step=10, **PAPERS),
        method="laplace",
        draws=50,
        seed=0,
    )
    check = {"field": "fresh", "simulations": 39, "seed": 0}
    with pytest.warns(lz.ApproximationWarning, match="do not use the model to simulate.*thinned"):
        envelope = lz.checks.posterior_predictive(fit, progress=True, **check)
    assert envelope.p_value <= 0.05
    assert "check:" in capsys.readouterr().err
    sizes = []

    def statistic(simulated):
        sizes.append(len(simulated))
        return lz.stats.g_function(simulated, [0.5, 1, 2])

    with pytest.warns(lz.ApproximationWarning, match="above 500 points"):
        lz.checks.posterior_predictive(fit, statistic, max_points=500, **check)
    assert 500 < max(sizes) < 600


def test_a_large_map_is_made_in_parts(fits, monkeypatch):
    whole = fits[0].intensity(exceed=[0.1, 1])
    monkeypatch.setattr("lgcpzoo.results.maps._MAX_BYTES", 120_000)
    monkeypatch.setattr("lgcpzoo.results.maps._AT_ONCE", 7000)
    xr.testing.assert_allclose(fits[0].intensity(exceed=[0.1, 1]), whole, rtol=1e-5)


@pytest.mark.parametrize("count", [2, 11, 1000])
def test_a_summarys_quantiles_are_numpys(count):
    draws = np.random.default_rng(0).lognormal(size=(count, 5))
    draws[0, 1], draws[:, 2] = np.nan, 3
    located = summarise(draws, 0.9, None)
    quantiles = [located[name] for name in ("lower", "median", "upper")]
    np.testing.assert_allclose(quantiles, np.quantile(draws, [0.05, 0.5, 0.95], axis=0), rtol=1e-12)


def test_changing_a_map_does_not_change_the_next(small_fit):
    first = small_fit.intensity()
    first["mean"].values[:] = 0
    xr.testing.assert_identical(
        small_fit.intensity(), small_fit.intensity(exceed=[1]).drop_dims("threshold")
    )
