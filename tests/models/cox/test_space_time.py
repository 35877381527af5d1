from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
import xarray as xr

import lgcpzoo as lz
from lgcpzoo.results.results import posterior_of
from tests.helpers import SQUARE, assert_agree, block_scores, long_case
from tests.moving import dated_points, expected_counts
from tests.zoo import PAPERS, coarsely, quietly

GRID = lz.Grid(SQUARE, 12.5, 37.5)
RNG = np.random.default_rng(3)
EXPECTED = expected_counts(5, -3.9, 45, 0.8, 0.8, RNG, side=64)
POINTS = dated_points(EXPECTED, RNG)
DOMAIN = lz.SpaceTime(GRID, "t", range(6))
CORNER = shapely.box(0, 0, 50, 50)
QUICK = {"method": "laplace", "integrate": False}


def model(domain=DOMAIN, **options):
    return lz.models.lgcp(POINTS, domain=domain, integration="cells", **options, **PAPERS)


@pytest.fixture(scope="module")
def fit():
    return coarsely(model(), method="laplace")


@pytest.mark.filterwarnings("ignore:The points cluster")
def test_a_poisson_rate_has_its_closed_form_in_unequal_and_empty_periods():
    dates = ["2020-01-03"] * 30 + ["2020-04-01"] * 12
    points = lz.PointPattern(POINTS.xy[:42], SQUARE, {"date": dates})
    edges = ["2020-01", "2020-02", "2020-03", "2020-06"]
    domain = lz.SpaceTime(None, "date", edges, unit="week", empty="watched")
    covariates = {"phase": ["early", "late", "late"]}
    fit = lz.fit(
        lz.models.poisson(points, "~ phase", covariates, domain=domain, step=50),
        method="mle",
        seed=0,
    )
    early, late = np.log([30 / (1e4 * 31 / 7), 12 / (1e4 * 121 / 7)])
    assert np.allclose(fit.summary()["mean"], [early, late - early], atol=1e-6)
    assert "per unit area per week" in str(fit)
    maps = fit.forecast(2, {"phase": ["early", "late"]}, log=True)
    assert list(maps["time_end"].dt.month) == [9, 12]
    assert np.allclose(maps["mean"].mean(("x", "y")), [early, late], atol=0.03)
    with pytest.raises(lz.InputError, match=r"'phase' changes with time.*covariates=\{'phase'"):
        fit.forecast(1)


@pytest.mark.validate
def test_one_period_gives_the_spatial_posterior():
    once = coarsely(model(lz.SpaceTime(GRID, "t", [0, 5], dynamics="independent")), **QUICK)
    plain = coarsely(model(GRID), **QUICK)
    table = once.summary()
    table.loc["beta[Intercept]", ["mean", "lower", "upper"]] += np.log(5)
    assert np.allclose(table, plain.summary(), rtol=1e-4)
    assert np.allclose(5 * once.intensity()["median"][0], plain.intensity()["median"], rtol=1e-4)


@pytest.mark.validate
def test_the_three_routes_agree(fit):
    exact = quietly(fit.model, method="mcmc", chains=2, draws=700, warmup=300)
    assert_agree(fit, exact, shift=0.4, ratio=0.25)
    iterative = quietly(fit.model, method="laplace", solver="iterative")
    assert_agree(iterative, fit, shift=0.5, ratio=0.35)
    gaps = (fit.series()["mean"] - exact.series()["mean"]) / exact.series()["sd"]
    assert abs(gaps).max() < 0.25


def test_maps_counts_and_residuals_are_by_period(fit):
    maps, counts = fit.intensity(exceed=0.02), fit.count(CORNER, by_period=True)
    assert maps["exceedance"].dims == ("time", "y", "x")
    assert maps.attrs["units"] == "points per unit area per unit of t"
    assert np.allclose(
        maps["mean"][:, :4, :4].sum(("x", "y")) * 12.5**2, counts.mean(axis=0), rtol=0.01
    )
    assert np.allclose(counts.sum(axis=1), fit.count(CORNER))
    truth, series = EXPECTED[:, :32, :32].sum(axis=(1, 2)), fit.series(CORNER)
    assert (abs(series["mean"] - truth) < 3 * series["sd"]).all()
    inside = POINTS[(POINTS.xy < 50).all(axis=1)]
    assert list(series["observed"]) == list(np.bincount(inside.marks["t"].astype(int)))
    residuals = lz.checks.residuals(fit, cell=50).isel(x=0, y=0)
    assert np.allclose(residuals["raw"], series["observed"] - series["mean"])
    assert np.array_equal(
        fit.abundance(CORNER, time=2.5)["realised"].unique(), [series["observed"][2]]
    )
    logs = fit.field()["mean"] + fit.summary().loc["beta[Intercept]", "mean"]
    assert np.allclose(logs, fit.intensity(log=True)["mean"], atol=1e-4)


def test_a_prediction_is_for_every_period_or_for_each_locations_own(fit):
    everywhen = fit.predict([(5, 5), (70, 30)])["median"]
    assert np.allclose(everywhen[:, 1], fit.intensity()["median"][:, 2, 5])
    dated = fit.predict(pd.DataFrame({"x": [5, 70], "y": [5, 30], "t": [4.2, 1]}))["median"]
    assert np.allclose(dated, [everywhen[4, 0], everywhen[1, 1]])


def test_a_forecast_has_the_moments_of_the_recursion(fit):
    record = posterior_of(fit).record
    rho, sigma = (record.variables[name][:, None] for name in ("rho", "sigma"))
    level, last = record.variables["beta"], record.fields[0][:, -64:]
    maps = fit.forecast(3, log=True)
    assert list(maps["time"]) == [5, 6, 7]
    for step in (1, 3):
        centres = level + rho**step * last
        sds = np.sqrt(centres.var(axis=0) + np.mean(sigma**2 * (1 - rho ** (2 * step))))
        found = maps.isel(time=step - 1)
        assert np.abs((found["mean"].values.ravel() - centres.mean(axis=0)) / sds).max() < 0.12
        # The lattice's variance is a little above sigma squared.
        assert 0.99 < np.mean(found["sd"].values.ravel() / sds) < 1.1


@pytest.mark.filterwarnings("ignore::lgcpzoo.LgcpzooWarning")
def test_forecast_draws_are_joint(fit):
    west, east = shapely.box(0, 0, 50, 100), shapely.box(50, 0, 100, 100)
    whole = fit.forecast_count(2)
    assert np.allclose(fit.forecast_count([6], west) + fit.forecast_count(1, east), whole[:, :1])
    assert np.corrcoef(whole.T)[0, 1] > 0.3
    assert np.allclose(fit.series(ahead=2)["mean"][5:], whole.mean(axis=0))
    with pytest.raises(lz.InputError, match="rising times at which they end"):
        fit.forecast([4])


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::lgcpzoo.ResolutionWarning")  # the grid is coarse on purpose
def test_a_forecasts_draws_are_correlated_with_the_last_periods():
    # The correlation is about 0.18, and one fit's draws give it with an error of 0.03.
    pairs = [
        (one.count(CORNER, by_period=True)[:, -1], one.forecast_count(1, CORNER)[:, 0])
        for one in lz.fit_each([model()] * 10, seed=0, method="laplace")
    ]
    assert np.corrcoef(np.hstack(pairs))[0, 1] > 0.15


@pytest.mark.validate
def test_simulations_have_times_and_pass_the_space_time_k_test(fit):
    patterns = fit.simulate(40, seed=0)
    counts = [np.bincount(pattern.marks["t"].astype(int)) for pattern in patterns]
    assert np.allclose(np.mean(counts, axis=0), fit.series()["mean"], rtol=0.06)
    statistic = partial(lz.stats.space_time_k, domain=DOMAIN, r=[12, 25], lags=[0.5, 1, 2])
    assert lz.checks.posterior_predictive(fit, statistic, simulations=39, seed=0).p_value > 0.05


@pytest.mark.validate
def test_forecasting_prefers_the_dynamics_that_made_the_data(fit):
    fresh = coarsely(model(lz.SpaceTime(GRID, "t", range(6), dynamics="independent")), **QUICK)
    table = lz.compare({"ar1": fit, "fresh": fresh}, method="forecast", folds=2, draws=200, seed=0)
    assert table.index[0] == "ar1"
    # The window is only two ranges wide, so the blocks tell little more than a few would.
    assert abs(table["elpd_diff"].iloc[1]) > 20
    with pytest.raises(lz.InputError, match="their periods"):
        lz.compare({"a": fit, "b": coarsely(model(GRID), **QUICK)}, seed=0)


@pytest.mark.filterwarnings("ignore:The points cluster")
def test_a_forecasts_score_is_that_of_a_fit_to_the_earlier_periods():
    priors = {"beta": dist.Normal(0, 100)}
    whole = lz.models.poisson(
        POINTS, domain=lz.SpaceTime(None, "t", range(6)), priors=priors, step=50
    )
    score = lz.cross_validate(lz.fit(whole, **QUICK, seed=0), method="forecast", folds=1, seed=0)
    before, last = np.bincount(POINTS.marks["t"] >= 4)
    assert block_scores(score).sum() == pytest.approx(
        last * np.log(before / 4e4) - before / 4, abs=0.3
    )


def test_a_function_for_space_runs_in_time_and_forecasts():
    def mine(obs):
        u = lz.matern_field(
            "field", obs, range=45, sigma=numpyro.sample("sigma", dist.HalfNormal())
        )
        lz.observe("points", obs, numpyro.sample("level", dist.Normal(-4, 1)) + u)

    def centred(obs):
        time = obs.covariates["time"]
        lz.observe("points", obs, numpyro.sample("slope", dist.Normal()) * (time - time.mean()) - 4)

    obs = lz.Observation(POINTS, DOMAIN, integration="cells")
    fit = coarsely(mine, obs, **QUICK)
    assert 0.6 < fit.summary().loc["rho", "mean"] < 0.95
    assert fit.forecast(1)["mean"].shape == (1, 8, 8)
    with pytest.raises(lz.InputError, match="cannot predict in new periods.*centre by fixed"):
        lz.fit(centred, obs, **QUICK, seed=0).forecast(1)


def test_a_random_walk_beside_a_lasting_field():
    domain = lz.SpaceTime(GRID, "t", [0, 1, 2, 5], dynamics="random_walk", lasting=True)
    fit = coarsely(model(domain, formula="~ time"), draws=200, **QUICK)
    assert {"sigma_step", "range_lasting", "sigma_lasting"} < set(fit.summary().index)
    assert fit.field("lasting")["mean"].dims == ("y", "x")
    variances = fit.idata.posterior["sigma"] ** 2 + fit.idata.posterior["sigma_lasting"] ** 2
    assert np.allclose(np.log(fit.pair_correlation([0])).values.ravel(), variances)
    spread = fit.forecast(3, log=True)["sd"].mean(("x", "y"))
    assert (spread.diff("time") > 0).all()


@pytest.mark.filterwarnings("ignore:The points cluster")
def test_files_have_a_cf_time_axis_and_a_band_for_each_period(fit, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(POINTS.marks["t"] * 30, "D")
    domain = lz.SpaceTime(None, "date", "month", zone="Europe/Madrid")
    points = lz.PointPattern(POINTS.xy, SQUARE, {"date": dates})
    maps = lz.fit(
        lz.models.poisson(points, "~ x + time", domain=domain, step=25), **QUICK, seed=0
    ).intensity(cell=50)
    lz.write_map(maps, tmp_path / "maps.nc")
    with xr.open_dataset(tmp_path / "maps.nc") as read:
        assert read["time"].attrs["bounds"] == "time_bounds"
        assert list(read["time_bounds"].values[3]) == list(
            pd.to_datetime(["2020-03-31 22:00", "2020-04-30 22:00"])
        )
        assert np.array_equal(read["mean"], maps["mean"])
    lz.write_map(maps["median"], tmp_path / "maps.tif")
    with rasterio.open(tmp_path / "maps.tif") as read:
        assert read.descriptions[1] == "median[2020-02-01]"
        assert np.array_equal(read.read()[:, ::-1], maps["median"])
    lz.write_map(fit.intensity(), tmp_path / "numbers.nc")
    with xr.open_dataset(tmp_path / "numbers.nc") as read:
        assert list(read["time_bounds"][-1]) == [4, 5]


def test_figures_show_every_period(fit, tmp_path):
    from PIL import Image

    assert [ax.get_title() for ax in fit.plot().axes[:5]] == [f"{k} to {k + 1}" for k in range(5)]
    assert len(fit.plot_series(ahead=2).get_legend().get_texts()) == 5
    fit.animate(tmp_path / "spread.gif")
    with Image.open(tmp_path / "spread.gif") as gif:
        assert gif.n_frames == 5


@pytest.mark.validate
def test_dated_transects_give_each_periods_abundance():
    rng = np.random.default_rng(0)
    lines = np.array([(0, y, 100, y) for y in (10, 30, 50, 70, 90)] * 2)
    survey = lz.Survey.lines(lines, 8, covariates={"t": np.repeat([1, 9], 5)})
    xy = rng.uniform(0, 100, (3000, 2))
    times, distances = np.repeat([1, 9], [1000, 2000]), np.abs(xy[:, 1] % 20 - 10)
    seen = (distances < 8) & (rng.random(3000) < np.exp(-(distances**2) / 32))
    points, domain = (
        lz.PointPattern(xy[seen], SQUARE, {"t": times[seen]}),
        lz.SpaceTime(None, "t", [0, 2, 4, 12]),
    )
    options = {"survey": survey, "detection": lz.detection.HalfNormal(), "field": False, "step": 25}
    fit = quietly(lz.models.thinned_lgcp(points, "~ time", domain=domain, **options), **QUICK)
    series = fit.series()
    assert (abs(series["mean"][::2] - [1000, 2000]) < 2.5 * series["sd"][::2]).all()
    assert fit.abundance(time=9)["realised"].mean() == pytest.approx(
        float(series["mean"][2]), rel=0.02
    )
    assert fit.abundance(time=3)["realised"].mean() == pytest.approx(
        float(series["mean"][1]), rel=0.02
    )
    assert fit.intensity().attrs["units"] == "points per unit area"
    new = fit.simulate(seed=0)[0]
    assert not new.marks["t"].between(2, 4).any()
    assert (
        len(
            lz.Observation(
                new, domain, survey=survey, distance="distance", transect="transect"
            ).pattern
        )
        > 1000
    )
    assert fit.forecast_count(1).mean() > series["mean"][2]
    assert np.isfinite(block_scores(lz.cross_validate(fit, folds=2, draws=50, seed=0))).all()


@pytest.mark.validate
def test_counts_in_the_cells_give_the_lattices_posterior(fit):
    x, y = 12.5 * np.indices((8, 8)).reshape(2, -1)
    counts = np.histogramdd(
        np.c_[POINTS.xy, POINTS.marks["t"]], (8, 8, 5), [(0, 100), (0, 100), (0, 5)]
    )[0]
    domain = lz.SpaceTime(lz.Grid(SQUARE, 12.5, 37.5, interpolation="constant"), "t", range(6))
    squares, priors = shapely.box(x, y, x + 12.5, y + 12.5), {"range": lz.priors.PCRange(5, 0.05)}
    areas = lz.models.aggregated_lgcp(
        squares, counts.reshape(64, 5), domain=domain, priors=priors, step=12.5
    )
    summed, lattice = coarsely(areas, **QUICK), coarsely(model(priors=priors), **QUICK)
    for name, value in lattice.diagnostics["mode"].items():
        assert summed.diagnostics["mode"][name] == pytest.approx(value, rel=3e-3)
    assert np.allclose(summed.forecast_count(1).mean(), lattice.forecast_count(1).mean(), rtol=0.05)
    assert summed.relative_risk()["mean"].mean() == pytest.approx(1, abs=1e-6)
    assert list(lz.checks.row_residuals(summed, seed=0)["period"][::64]) == list(range(5))
    scores = block_scores(lz.cross_validate(summed, method="forecast", folds=1, draws=100, seed=0))
    assert (scores < 0).sum() == 64


@pytest.mark.parametrize("are_dated", [True, long_case(False)])
def test_cases_and_controls_map_the_risk_in_each_period(are_dated):
    rng = np.random.default_rng(0)
    marks = {"t": rng.uniform(0, 5, 1500)} if are_dated else None
    controls = lz.PointPattern(rng.uniform(0, 100, (1500 if are_dated else 400, 2)), SQUARE, marks)
    fit = coarsely(
        lz.models.case_control(POINTS, controls, domain=DOMAIN, priors={"range": 45}),
        draws=200,
        **QUICK,
    )
    risk, truth = fit.relative_risk(), EXPECTED.reshape(5, 8, 8, 8, 8).sum(axis=(2, 4))
    assert np.corrcoef(np.log(risk["median"]).values.ravel(), np.log(truth).ravel())[0, 1] > 0.7
    ahead = np.log(fit.forecast(1)["median"])
    assert np.corrcoef(ahead.values.ravel(), np.log(risk["median"][-1]).values.ravel())[0, 1] > 0.95
    assert fit.plot().axes[0].get_title() == "0 to 1"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lz.models.influence(POINTS, POINTS, domain=DOMAIN), "takes no SpaceTime"),
        (lambda: model(priors={"rho": 1}), "above -1 and below 1"),
        (lambda: model(priors={"rho": dist.Normal()}), "within -1 to 1"),
        (lambda: model(lz.SpaceTime(GRID, "day", 1)), "time must be one of 't'"),
        (lambda: model(lz.SpaceTime(GRID, "t", "year")), "holds numbers"),
        (
            lambda: coarsely(model(GRID), **QUICK).forecast(1),
            "needs a fit whose domain is a SpaceTime",
        ),
    ],
)
def test_what_cannot_be_done_is_refused(build, message):
    with pytest.raises(lz.InputError, match=message):
        build()


@pytest.mark.filterwarnings("ignore:The points cluster")
def test_a_forecast_takes_one_value_or_level_for_all_places():
    centres = [25, 75]
    covariates = {
        "cover": lz.Raster([[0, 1], [0, 1]], centres, centres, ["wood", "field"]),
        "height": lz.Raster([[0.0, 0], [1, 1]], centres, centres),
        "wave": lambda x, y: np.sin(x / 9),
    }
    rate = lz.models.poisson(POINTS, "~ cover + height + wave", covariates, domain=DOMAIN)
    fit = lz.fit(rate, method="mle", draws=40, seed=0)
    level, field, height, wave = posterior_of(fit).record.variables["beta"].T
    counts = fit.forecast_count(2, None, {"cover": "field", "height": [0, 0.5], "wave": 0.3})
    expected = 1e4 * np.exp((level + field + 0.3 * wave)[:, None] + np.outer(height, [0, 0.5]))
    assert np.allclose(counts, expected, rtol=1e-3)
    with pytest.raises(lz.InputError, match="one of 'wood', 'field', not 'bog'"):
        fit.forecast(1, {"cover": "bog"})
