from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from scipy import special, stats

import lgcpzoo as lz
from lgcpzoo.display.densities import beside_priors
from lgcpzoo.results.effects import effect_names
from tests import zoo
from tests.helpers import (
    SQUARE,
    dense_precision,
    matern_correlation,
    slope_covariates,
    small_pattern,
)
from tests.zoo import PAPERS

SAVED = Path(__file__).parents[1] / "saved" / "format_1"
CENTRES = np.arange(5, 300, 10)
# Both reach over three times the window's width.
STRIPES = lz.Raster(np.tile(np.arange(30) % 5 / 4, (30, 1)), CENTRES, CENTRES)
SOIL = lz.Raster(np.tile(np.arange(30)[:, None] // 5 % 2, 30), CENTRES, CENTRES, ["wet", "dry"])
COVARIATES = {"z": STRIPES, "soil": SOIL}
WEST, EAST = shapely.box(0, 0, 50, 100), shapely.box(50, 0, 100, 100)


@pytest.fixture(scope="module")
def poisson():
    pattern = lz.simulate.poisson(
        SQUARE, lambda x, y: np.exp(-3.5 + STRIPES(x, y) - SOIL(x, y) / 2), seed=0
    )
    return lz.fit(
        lz.models.poisson(pattern, "~ z + soil", COVARIATES, step=10), method="laplace", seed=0
    )


def coefficients(fit):
    return fit.idata.posterior["beta"].values[0].T


def test_a_scenarios_total_and_its_change_have_their_closed_forms(poisson):
    level, slope, dry = coefficients(poisson)
    by_z = np.exp(np.outer(slope, np.arange(5) / 4)).mean(axis=1)
    fitted = 1e4 * np.exp(level) * by_z * (1 + np.exp(dry)) / 2
    drained = 1e4 * np.exp(level + dry) * by_z
    assert np.allclose(poisson.count(covariates={}), fitted)
    assert np.allclose(poisson.count(covariates={"soil": "dry"}), drained)
    # These pixels are not the fitted ones, and their levels come in another order.
    patch = lz.Raster([[0, 1], [0, 1]], [-17, 83], [0, 200], ["dry", "wet"])
    west = np.exp(np.outer(slope, np.arange(5) / 4)) @ np.array([10, 10, 10, 3, 0]) / 100
    mixed = 1e4 * np.exp(level) * (west * np.exp(dry) + by_z - west)
    assert np.allclose(poisson.count(covariates={"soil": patch}), mixed)

    row = poisson.counts({"all": SQUARE}, covariates={"soil": patch}, interval=0.8).loc["all"]
    assert np.allclose(
        row[["change", "change_lower", "change_upper"]],
        [np.mean(mixed - fitted), *np.quantile(mixed - fitted, [0.1, 0.9])],
    )
    maps = poisson.difference({"soil": "dry"}, exceed=0, cell=50)
    assert 2500 * maps["mean"].sum() == pytest.approx(np.mean(drained - fitted))
    assert (maps["sd"][1] == 0).all()
    assert (maps["upper"][0] < 0).all()


def test_a_poisson_model_predicts_on_new_ground_and_says_where_it_extrapolates(poisson):
    far = lz.Window.box(200, 100, 300, 200)
    assert np.allclose(poisson.count(window=far), poisson.count())
    assert np.allclose(
        poisson.intensity(window=far, cell=10)["median"], poisson.intensity(cell=10)["median"]
    )
    with pytest.warns(lz.DataWarning, match="1 of 2 points lie outside the window"):
        medians = poisson.predict([(15, 15), (215, 115)])["median"]
    assert medians[0] == pytest.approx(float(medians[1]))
    steeper = lz.Raster(2 * STRIPES.values, CENTRES, CENTRES)
    with pytest.warns(lz.DataWarning, match="'z' was fitted from 0 to 1, .* 40% of the area"):
        poisson.count(covariates={"z": steeper})
    assert (
        poisson.predict([(15, 15)], {"z": steeper})["median"]
        == poisson.predict([(25, 15)])["median"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": {"rain": 1}}, "one of 'z', 'soil'"),
        ({"covariates": {"soil": "sand"}}, "one of 'wet', 'dry'"),
        ({"covariates": {"soil": STRIPES}}, "fitted as a factor, and is now numbers"),
        (
            {"covariates": {"soil": lz.Raster(SOIL.values, CENTRES, CENTRES, ["wet", "bog"])}},
            "'bog'",
        ),
        ({"covariates": {"z": 0}, "thinned": True}, "cannot be thinned"),
        ({"window": lz.Window.box(400, 0, 500, 100)}, "does not overlap"),
    ],
)
def test_a_bad_scenario_is_refused(poisson, options, message):
    with pytest.raises(lz.InputError, match=message):
        poisson.count(**options)


def test_a_field_stays_in_a_scenario_and_returns_to_its_prior_on_new_ground():
    priors = {"range": 20, "sigma": 0.8}
    model = lz.models.lgcp(
        small_pattern(), domain=lz.Grid(SQUARE, 5, 30), priors=priors, integration="cells", **PAPERS
    )
    fit = lz.fit(model, method="laplace", seed=0)
    assert np.allclose(fit.count(WEST, covariates={}), fit.count(WEST))
    level, both = coefficients(fit)[0], lz.Window.box(50, 0, 200, 100)
    logs = np.log(fit.intensity_draws(1000, window=both)) - level[:, None, None]
    assert np.allclose(
        np.exp(logs[:, :, :10] + level[:, None, None]), fit.intensity_draws(1000)[:, :, 10:]
    )
    edge, near, far = (logs.sel(x=x).values for x in (97.5, 102.5, 172.5))
    assert np.sum(edge * near) / np.sum(edge**2) == pytest.approx(
        matern_correlation(5, 20, 1), abs=0.02
    )
    assert abs(far.mean()) < 0.04
    # At four cells to the range, the lattice's sd is 5% above sigma.
    assert far.std() == pytest.approx(0.84, abs=0.03)
    assert np.corrcoef(far[:, 1:].ravel(), far[:, :-1].ravel())[0, 1] == pytest.approx(
        matern_correlation(5, 20, 1), abs=0.08
    )
    with pytest.warns(lz.DataWarning, match="returns to its prior"):
        ends = fit.predict([(900, 50)])[["lower", "upper"]].to_dataarray()
    assert np.log(ends[1] / ends[0]) == pytest.approx(
        2 * 1.96 * np.hypot(0.8, level.std()), rel=0.08
    )


@pytest.mark.parametrize(
    "name",
    [
        "thinned_lgcp",
        "level_set",
        "sigmoidal",
        "influence",
        "aggregated_lgcp",
        "evolving",
        "visited",
    ],
)
def test_a_scenario_that_changes_nothing_gives_the_fit(name):
    fit, corner = lz.load(SAVED.with_name("format_2") / f"{name}.nc"), shapely.box(0, 0, 20, 20)
    site = "a" if name == "influence" else None
    same = fit.count(corner, covariates={}, site=site)
    assert np.allclose(
        same, fit.count(corner, site=site), rtol=0.03 if "survey" in str(fit).lower() else 1e-9
    )
    beyond = {"window": lz.Window.box(0, 0, 60, 40), "site": site}
    if name in ("thinned_lgcp", "visited"):
        assert (fit.count(**beyond) > fit.count(corner, **beyond)).all()
    elif name != "evolving":
        with pytest.raises(lz.InputError, match="cannot predict outside the window"):
            fit.count(**beyond)


def test_districts_get_a_table(small_fit):
    geopandas = pytest.importorskip("geopandas")
    shapes = [WEST, shapely.box(50, 0, 150, 100), shapely.box(200, 0, 300, 100)]
    with pytest.warns(lz.DataWarning, match="2 of 3 regions reach outside .*'east'"):
        table = small_fit.counts(
            geopandas.GeoDataFrame(geometry=shapes, index=["west", "east", "far"])
        )
    x = small_fit.model.observation.pattern.xy[:, 0]
    assert list(table["area"]) == [5000, 5000, 0]
    assert list(table["observed"]) == [np.sum(x < 50), np.sum(x > 50), 0]
    assert np.allclose(
        table["median"], [np.median(small_fit.count(half)) for half in (WEST, EAST)] + [0]
    )
    maps = small_fit.intensity_draws(5, cell=50)
    assert np.allclose(2500 * maps[:, :, 0].sum("y"), small_fit.count(WEST)[maps["draw"]])


def test_effects_and_rate_ratios_are_the_coefficients(poisson):
    _, slope, dry = coefficients(poisson)
    assert effect_names(poisson) == ["z", "soil"]
    assert np.allclose(
        poisson.effect("z", [0, 1])["upper"], np.quantile([-slope / 2, slope / 2], 0.975, axis=1)
    )
    assert np.allclose(poisson.effect("soil")["mean"].sel(soil=["wet", "dry"]), [0, dry.mean()])
    ratios = poisson.rate_ratios({"z": 0.5}, interval=0.9)
    assert list(ratios.index) == ["z", "soil[T.dry]"]
    assert np.allclose(ratios.loc["z"], [0.5, *np.exp(np.quantile(slope, [0.5, 0.05, 0.95]) / 2)])
    with pytest.raises(lz.InputError, match="no coefficient, besides an intercept"):
        lz.load(SAVED / "sigmoidal.nc").rate_ratios()


def test_a_functions_effect_is_found_by_running_it(poisson):
    def bent(obs):
        bend = numpyro.sample("bend", dist.Normal())
        lz.observe("points", obs, -3.5 + bend * obs.covariates["z"] ** 2)

    obs = lz.Observation(poisson.model.observation.pattern, None, {"z": STRIPES}, step=10)
    fit = lz.fit(bent, obs, method="mle", draws=100, seed=0)
    expected = fit.summary().loc["bend", "mean"] * (np.array([0, 0.25, 1]) - 0.375)
    assert np.allclose(fit.effect("z", [0, 0.5, 1])["mean"], expected)


def test_the_prior_group_has_the_priors_that_are_printed(small_fit):
    prior = small_fit.idata.prior
    assert prior["beta"].dims == ("chain", "draw", "term")
    assert stats.kstest(prior["sigma"].values[0], "expon", (0, 2 / -np.log(0.05))).pvalue > 0.01
    slope = beside_priors(small_fit)["beta[east]"][0]
    assert slope.std() == pytest.approx(3 / slope_covariates()["east"].values.std(), rel=0.05)
    assert set(lz.load(SAVED / "disturbed_ssi.nc").idata.prior) == {"radius", "sigma", "activation"}


def test_a_prior_is_printed_and_saved_as_it_was_typed(tmp_path):
    zoo.save(zoo.fitted("lgcp"), tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc").model.priors["range"] == "PCRange: P(below 8) = 0.1"


def test_the_marginal_likelihood_is_the_integral_over_the_priors():
    """Two cells with independent effects, whose integrals are of one dimension given their sd."""
    counts, edges = np.array([40, 90]), lz.Raster([[0, 1]] * 2, [25, 75], [25, 75])
    xy = np.random.default_rng(0).uniform(0, 50, (130, 2)) + np.repeat(
        [[0, 0], [50, 0]], counts, axis=0
    )

    def model(obs):
        sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.3))
        lz.observe("points", obs, -4.5 + lz.random_effect("half", obs, sigma=sigma))

    fit = lz.fit(
        model,
        lz.Observation(lz.PointPattern(xy, SQUARE), None, {"half": edges}, step=50),
        method="laplace",
        seed=0,
    )
    u, logs = np.linspace(-3, 3, 2001), np.linspace(-2, 2, 401)
    likelihoods = counts[:, None] * (u - 4.5) - 5000 * np.exp(u - 4.5)
    given = special.logsumexp(
        likelihoods[:, None] + stats.norm.logpdf(u, 0, np.exp(logs)[:, None]), axis=2
    ) + np.log(0.003)
    exact = special.logsumexp(given.sum(axis=0) + stats.norm.logpdf(logs, 0, 0.3)) + np.log(0.01)
    assert fit.log_marginal_likelihood == pytest.approx(exact, abs=0.05)


def test_with_a_field_it_is_the_mean_likelihood_of_the_priors_draws():
    pattern, grid = zoo.points(25), lz.Grid(zoo.WINDOW, 10, 20)
    priors = {"beta": dist.Normal(-4, 0.3), "range": 25, "sigma": dist.LogNormal(-1, 0.3)}
    fit = zoo.coarsely(
        lz.models.lgcp(pattern, domain=grid, priors=priors, integration="cells", **PAPERS),
        method="laplace",
    )
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(np.linalg.inv(dense_precision(grid.shape, 10, 25, 1)))
    fields = (
        (rng.normal(size=(100_000, 64)) @ root.T)
        .reshape(-1, 8, 8)[:, 2:6, 2:6]
        .reshape(-1, 16)[:, :15]
    )
    eta = rng.normal(-4, 0.3, (100_000, 1)) + rng.lognormal(-1, 0.3, (100_000, 1)) * fields
    counts = np.histogram2d(*pattern.xy.T[::-1], 4, [(0, 40)] * 2)[0].ravel()[:15]
    exact = special.logsumexp(eta @ counts - 100 * np.exp(eta).sum(axis=1)) - np.log(100_000)
    assert fit.log_marginal_likelihood == pytest.approx(exact, abs=0.05)
