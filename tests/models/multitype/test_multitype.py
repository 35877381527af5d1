import math
import warnings

import numpy as np
import pytest
from numpyro import handlers
from scipy import special, stats
from scipy.spatial.distance import cdist

import lgcpzoo as lz
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.models import SigmoidalProcess
from lgcpzoo.models.multitype.coregional import LATENT
from lgcpzoo.results.results import posterior_of
from tests.helpers import SQUARE, matern_correlation, uniform_pattern

LOADINGS = np.array([[1.4, 0.3], [-1.4, 0.3]])
PROCESS = SigmoidalProcess(
    bound=0.09, means=[-0.5, 0], loadings=LOADINGS, ranges=[35, 20], names=["oak", "ash"]
)
GRID = lz.Grid(SQUARE, 100 / 12, 50, interpolation="constant")


def short_fit(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)
        return lz.fit(model, **{"seed": 0, "chains": 2, "warmup": 150, "draws": 250, **options})


@pytest.fixture(scope="module")
def model():
    return lz.models.sigmoidal(PROCESS.simulate(SQUARE, seed=0), types="type", domain=GRID)


@pytest.fixture(scope="module")
def fit(model):
    """Too short to judge any estimate by."""
    return short_fit(model, warmup=20, draws=50)


@pytest.fixture(scope="module")
def longer(model):
    return short_fit(model)


def test_the_likelihood_is_equation_12(float64):
    pattern = lz.PointPattern(uniform_pattern(7).xy, SQUARE, {"kind": list("abbabab")})
    grid = lz.Grid(SQUARE, 50, interpolation="constant")
    model = lz.models.sigmoidal(pattern, "~ I(x > 50)", types="kind", domain=grid)
    trace = handlers.trace(handlers.seed(model, 0)).get_trace()
    beta, bound = np.asarray(trace["beta"]["value"]), float(trace["bound"]["value"])
    odds = np.exp(beta @ [[1, 1, 1, 1], [0, 1, 0, 1]] + np.reshape(trace["field"]["value"], (2, 4)))
    cells = (pattern.xy // 50 @ [1, 2]).astype(int)
    for name, rates in zip("ab", bound * odds / (1 + odds.sum(axis=0)), strict=True):
        expected = np.log(rates[cells[pattern.marks["kind"] == name]]).sum() - 2500 * rates.sum()
        assert float(trace[name]["fn"].log_prob(trace[name]["value"])) == pytest.approx(
            expected, rel=1e-10
        )


def test_each_types_field_is_bilinear(float64):
    pattern = lz.PointPattern(uniform_pattern(7).xy, SQUARE, {"kind": list("abbabab")})
    model = lz.models.multitype_lgcp(pattern, types="kind", domain=lz.Grid(SQUARE, 50), step=50)
    trace = handlers.trace(handlers.seed(model, 0)).get_trace()
    x, y = np.clip((pattern.xy.T - 25) / 50, 0, 1)
    corners = np.array([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y])
    expected = trace["beta"]["value"] + np.reshape(trace["field"]["value"], (2, 4)) @ corners
    found = [
        trace[name]["fn"].log_intensity[layout_of(model.observation).nodes.events] for name in "ab"
    ]
    np.testing.assert_allclose(found, expected)


def test_the_pair_correlation_matches_quadrature_for_one_type():
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    weights, r = weights / weights.sum(), np.array([0, 5, 20, 300])
    here = special.expit(-1 + 2 * nodes)
    expected = [
        (weights * here)
        @ special.expit(-1 + 2 * np.add.outer(rho * nodes, np.sqrt(1 - rho**2) * nodes))
        @ weights
        / (weights @ here) ** 2
        for rho in np.exp(-2 * r / 30)
    ]
    process = SigmoidalProcess(bound=1, means=[-1], loadings=[[2]], ranges=[30])
    np.testing.assert_allclose(process.pair_correlation(r)[0, 0], expected, rtol=1e-3)


@pytest.mark.validate
def test_exact_simulation_has_the_intensities_and_the_pair_correlations():
    window, r, rng = lz.Window.box(0, 0, 30, 30), np.array([3.0, 12]), np.random.default_rng(0)
    fields = np.array([-0.5, 0]) + rng.normal(size=(10**6, 2)) @ LOADINGS.T
    rates = 0.09 * np.mean(np.exp(fields) / (1 + np.exp(fields).sum(axis=1, keepdims=True)), axis=0)
    rows = []
    for _ in range(1500):
        pattern = PROCESS.simulate(window, seed=rng)
        oak, ash = (pattern.xy[pattern.marks["type"] == name] for name in PROCESS.names)
        steps = np.abs(oak[:, None] - ash).reshape(-1, 2)
        rings = np.abs(np.hypot(*steps.T) - r[:, None]) < 0.5
        cross = rings @ (1 / np.prod(30 - steps, axis=1)) / (2 * np.pi * r * rates.prod())
        rows.append([len(oak) / 900, len(ash) / 900, *cross])
    expected = [*rates, *PROCESS.pair_correlation(r).sel(type_a="oak", type_b="ash").values]
    assert (np.abs(np.mean(rows, axis=0) - expected) < 3.5 * stats.sem(rows)).all()
    assert expected[2] < 0.6


def test_the_joint_density_is_equation_10():
    window = lz.Window.box(0, 0, 10, 10)
    pattern = PROCESS.simulate(window, seed=1, keep_thinned=True)
    values, gaps = (
        pattern.marks[["field_oak", "field_ash"]].to_numpy().T,
        cdist(pattern.xy, pattern.xy),
    )
    covariance = sum(
        np.kron(np.outer(a, a), np.exp(-2 * gaps / r))
        for a, r in zip(LOADINGS.T, [35, 20], strict=True)
    )
    expected = (
        stats.multivariate_normal(np.repeat([-0.5, 0], len(pattern)), covariance).logpdf(
            values.ravel()
        )
        - 9
    )
    for name, odds in zip(["oak", "ash", "thinned"], [*np.exp(values), 1], strict=True):
        own = (0.09 * odds / (1 + np.exp(values).sum(axis=0)))[pattern.marks["type"] == name]
        expected += np.log(own).sum() - math.log(math.factorial(len(own)))
    assert PROCESS.log_density(pattern) == pytest.approx(expected, abs=1e-4)
    with pytest.raises(lz.InputError, match="field_oak"):
        PROCESS.log_density(PROCESS.simulate(window, seed=1))
    with pytest.raises(lz.InputError, match="limit is 12000"):
        PROCESS.simulate(lz.Window.box(0, 0, 1000, 1000), seed=0)


def test_the_summary_has_what_is_identified(fit):
    assert set(fit.idata.posterior) == {
        "bound",
        "beta",
        "range",
        "sigma",
        "covariance",
        "correlation",
        "intensity",
    }
    table = fit.summary()
    assert table.loc["range[0]", "mean"] < table.loc["range[1]", "mean"]
    assert "beta[oak, Intercept]" in fit.priors


@pytest.mark.validate
def test_the_correlation_and_the_intensity_are_recovered(longer):
    table = longer.summary()
    correlation = table.loc["correlation[oak, ash]"]
    assert correlation["lower"] < -1.87 / 2.05 < correlation["mean"] < -0.4
    counts = longer.model.observation.pattern.marks["type"].value_counts()
    assert 1e4 * table.loc["intensity[ash]", "mean"] == pytest.approx(counts["ash"], rel=0.03)
    field, intensity = longer.field()["mean"][1], longer.intensity()["mean"][1]
    assert np.corrcoef(field.values.ravel(), intensity.values.ravel())[0, 1] > 0.9


@pytest.mark.validate
def test_the_pair_correlation_of_a_fit_covers_the_truth(longer):
    r = [2, 10, 30]
    bands, truth = longer.pair_correlation_summary(r, interval=0.99), PROCESS.pair_correlation(r)
    assert ((bands["lower"] < truth) & (truth < bands["upper"])).all()
    assert float(bands["upper"].sel(type_a="oak", type_b="ash", r=2)) < 1
    assert float(bands["r_hat"].max()) < 1.1


def test_a_fit_has_a_pair_correlation_for_each_draw_and_pair_of_types(fit):
    r = [2, 10, 30]
    draws = fit.pair_correlation(r, draws=80)
    assert draws.dims == ("draw", "type_a", "type_b", "r")
    assert len(draws) == 80
    assert len(fit.plot_pair_correlation(r).get_legend().get_texts()) == 3
    with pytest.raises(lz.InputError, match="none negative"):
        fit.pair_correlation(-1)


def test_results_come_for_all_types_or_for_one(fit):
    maps = fit.intensity()["mean"]
    assert maps.dims == fit.field()["mean"].dims == ("type", "y", "x")
    np.testing.assert_array_equal(maps.sel(type="ash"), fit.intensity(site="ash")["mean"])
    one = fit.field(site="ash")["mean"]
    assert one.dims == ("y", "x")
    np.testing.assert_array_equal(one, fit.field()["mean"].sel(type="ash"))
    assert float(maps.sum()) * (100 / 12) ** 2 == pytest.approx(fit.count().mean(), rel=1e-4)
    np.testing.assert_allclose(fit.predict([4, 96])["mean"][:, 0], maps[:, -1, 0], rtol=1e-6)
    assert [ax.get_title() for ax in fit.plot().axes if ax.images] == ["oak", "ash"]


@pytest.mark.validate
@pytest.mark.parametrize("field", ["fitted", "fresh"])
def test_simulated_types_avoid_each_other(longer, field):
    def cross(pattern):
        oak, ash = (pattern[pattern.marks["type"] == name] for name in PROCESS.names)
        return lz.stats.k_function(oak, [5], other=ash) / (25 * np.pi)

    assert np.mean([cross(one) for one in longer.simulate(20, seed=0, field=field)]) < 0.85
    assert (
        lz.checks.posterior_predictive(longer, cross, field=field, simulations=39, seed=0).p_value
        > 0.05
    )


@pytest.mark.validate
def test_the_lgcp_is_a_rival_with_a_type_that_has_no_points(longer):
    pattern = longer.model.observation.pattern
    rival = short_fit(
        lz.models.multitype_lgcp(
            pattern, types="type", levels=["ash", "elm", "oak"], factors="all", domain=GRID
        ),
        warmup=60,
        draws=60,
    )
    assert rival.count(site="elm").mean() < 2
    assert rival.summary().loc["correlation[ash, oak]", "upper"] < 0
    (ranges, *loadings), pairs = (
        posterior_of(rival).draws.unreported[LATENT][0],
        rival.pair_correlation(7),
    )
    assert float(pairs[0, 0, 2, 0]) == pytest.approx(
        np.exp(loadings[0] * loadings[2] @ matern_correlation(7, ranges, 1))
    )


def test_on_a_mesh_the_fields_are_the_loadings_times_the_latent_ones(float64):
    pattern = lz.PointPattern(uniform_pattern(4).xy, SQUARE, {"kind": list("abba")})
    model = lz.models.multitype_lgcp(
        pattern, types="kind", domain=lz.Mesh(SQUARE, 50), priors={"beta": 0}
    )
    trace, obs = handlers.trace(handlers.seed(model, 0)).get_trace(), model.observation
    latent = np.array(
        [
            obs.domain.projection(layout_of(obs).nodes.xy) @ trace[f"latent_{j}"]["value"]
            for j in range(2)
        ]
    )
    np.testing.assert_allclose(
        trace["b"]["fn"].log_intensity, trace[LATENT]["value"][2] @ latent, atol=1e-10
    )


@pytest.mark.validate
def test_one_type_has_plain_variables():
    one = short_fit(lz.models.sigmoidal(uniform_pattern(60), domain=GRID), warmup=20, draws=60)
    assert set(one.summary().index) == {"beta[Intercept]", "range", "sigma", "bound", "intensity"}
    assert one.intensity()["mean"].dims == ("y", "x")
    assert one.pair_correlation(5).shape == (120, 1, 1, 1)


def test_an_lgcp_has_its_pair_correlation(small_fit):
    first = small_fit.idata.posterior.isel(chain=0, draw=0)
    expected = np.exp(float(first["sigma"]) ** 2 * matern_correlation(9, float(first["range"]), 1))
    assert small_fit.pair_correlation(9)[0].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"types": "species"}, "types must be one of"),
        ({"types": "gappy"}, "have no gappy"),
        ({"types": "size"}, "1 to 12"),
        ({"types": "kind", "levels": ["a"]}, "'b' is not among"),
        ({"types": "kind", "levels": ["a", "b", "beta"]}, "Rename that type"),
        ({"types": "kind", "priors": {"beta": [1, 2]}}, "prior of 'beta' has shape"),
        ({"levels": ["a"]}, "needs `types`"),
        ({"priors": {"loadings": 1.0}}, r"Normal\(0, sd\)"),
        ({"types": "kind", "priors": {"range": [1, 2, 3]}}, "or at 2"),
        ({"domain": lz.Mesh(SQUARE, 50)}, "nu=1 or nu=2"),
    ],
)
def test_bad_input(options, message):
    marks = {"kind": ["a", "b"] * 10, "gappy": ["a", None] * 10, "size": range(20)}
    with pytest.raises(lz.InputError, match=message):
        lz.models.sigmoidal(lz.PointPattern(uniform_pattern(20).xy, SQUARE, marks), **options)
