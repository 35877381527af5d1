import dataclasses
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from numpyro import handlers
from scipy import stats

import lgcpzoo as lz
from lgcpzoo.engines.laplace.marginal import Marginal
from lgcpzoo.engines.tracing.roles import find_roles
from lgcpzoo.engines.tracing.trace import trace_model
from models.influence.forest import forest
from tests import zoo
from tests.helpers import uniform_pattern
from tests.zoo import PAPERS

TRUTH = {"strength": -1.5, "influence_range": 2.0, "range": 6.0, "sigma": 0.5}
WINDOWS = {
    "square": lz.Window.box(0, 0, 20, 20),
    "far": lz.Window.box(500_000, 6_000_000, 500_024, 6_000_012),
    "corner": lz.Window(shapely.Polygon([(0, 0), (22, 0), (0, 18)])),
    "empty": lz.Window.box(0, 0, 8, 8),
}


@pytest.fixture(scope="module")
def plots():
    rng = np.random.default_rng(0)
    trees = {name: lz.simulate.poisson(window, 0.05, seed=rng) for name, window in WINDOWS.items()}
    points = {
        name: lz.simulate.influence(own.window, own, 1.5 * (name != "empty"), **TRUTH, seed=rng)
        for name, own in trees.items()
    }
    return points, trees


@pytest.fixture(scope="module")
def fit(plots):
    return lz.fit(lz.models.influence(*plots, edge="none", cell=1, pad=8), seed=0)


@pytest.mark.validate
def test_the_simulator_has_its_intensity(plots):
    trees = plots[1]["corner"]
    counts = [
        len(lz.simulate.influence(trees.window, trees, 1.5, **TRUTH, cell=0.25, seed=seed))
        for seed in range(150)
    ]
    assert abs(np.mean(counts) - 1.5 * trees.window.area) < 3 * stats.sem(counts)


def test_a_batch_of_plots_is_the_plots_one_by_one(plots, float64):
    model = lz.models.influence(
        *plots, cell=2, pad=4, priors={"intercept": 0.3, "sigma": 1e-12}, **PAPERS
    )
    trace = handlers.trace(handlers.seed(model, 0)).get_trace()
    range_, strength = trace["influence_range"]["value"], trace["strength"]["value"]
    fields = [
        lz.influence_field(obs, plots[1][name], range=range_, edge="poisson-fft")
        for name, obs in model.observation.plots.items()
    ]
    np.testing.assert_allclose(
        trace["points"]["fn"].log_intensity, 0.3 + strength * np.concatenate(fields), atol=1e-9
    )


@pytest.mark.validate
@pytest.mark.parametrize("intercepts", ["independent", "pooled"])
def test_the_shared_border_gives_the_dense_borders_result(plots, intercepts, float64):
    covariates = {"slope": lambda x, y: np.sin(x / 3)}
    model = lz.models.influence(
        *plots,
        formula="~ slope",
        covariates=covariates,
        edge="none",
        cell=4,
        pad=4,
        intercepts=intercepts,
    )
    problem = trace_model(model, ())
    linear = find_roles(problem).linear
    packed, dense = (
        Marginal(own, linear) for own in (problem, dataclasses.replace(problem, hints={}))
    )
    assert len(packed.algebra.border.table) == len(dense.algebra.border.table) - 3
    first, second = (own.evaluate(problem.start[~linear]) for own in (packed, dense))
    for name in ("value", "gradient", "mode", "slopes"):
        np.testing.assert_allclose(
            getattr(first, name), getattr(second, name), rtol=1e-6, atol=1e-7
        )


def test_compiled_code_does_not_grow_with_the_plots(plots, float64):
    def length(copies):
        model = lz.models.influence(*([own["square"]] * copies for own in plots), cell=2, pad=4)
        return len(trace_model(model, ()).program.run.code.jaxpr.eqns)

    assert length(2) == length(20)


def test_laplace_recovers_the_influence(fit):
    table = fit.summary().loc[list(TRUTH)]
    assert fit.method == "laplace"
    assert (abs(table["mean"] - list(TRUTH.values())) < 3 * table["sd"]).all()
    assert table.loc["strength", "upper"] < -1


def test_each_plot_has_its_own_results(fit, plots):
    for name, pattern in plots[0].items():
        assert fit.count(site=name).mean() == pytest.approx(len(pattern), rel=0.02, abs=0.9)
    assert fit.count().mean() == pytest.approx(sum(map(len, plots[0].values())), rel=0.01)
    maps = fit.intensity(site="far"), fit.field(site="far"), fit.influence_map(site="far")
    assert {own["mean"].shape for own in maps} == {(12, 24)}
    rest = np.log(maps[0]["median"]) - maps[1]["median"] - maps[2]["median"]
    assert float(abs(rest - fit.summary().loc["intercept[far]", "mean"]).max()) < 0.15
    at = {"x": 500_003.5, "y": 6_000_010.5}
    assert float(fit.predict(list(at.values()), site="far")["mean"][0]) == pytest.approx(
        float(maps[0]["mean"].sel(at))
    )
    with pytest.raises(lz.InputError, match="site='square'"):
        fit.intensity()


def test_the_influence_curve(fit):
    curve, posterior = fit.influence_curve([0, 2]), fit.idata.posterior
    expected = [
        posterior["strength"].mean(),
        (posterior["strength"] * np.exp(-4 / posterior["influence_range"] ** 2)).mean(),
    ]
    np.testing.assert_allclose(curve["mean"], expected)
    with pytest.raises(lz.InputError, match="no mark"):
        fit.influence_curve(mark=30)


def test_cross_l_envelopes_tell_a_model_without_the_sources(fit, plots):
    r = np.linspace(0.5, 4, 8)
    envelopes = lz.checks.cross_l_envelopes(fit, r, simulations=99, seed=0)
    assert list(envelopes) == ["square", "far", "corner"]
    assert min(one.p_value for one in envelopes.values()) > 0.05
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)
        without = lz.fit(lz.models.poisson(plots[0]["square"]), method="mle", seed=0)
    assert (
        lz.checks.cross_l_envelopes(without, r, sources=plots[1]["square"], simulations=99, seed=0)[
            "points"
        ].p_value
        < 0.05
    )


@pytest.mark.validate
def test_replicates_are_cross_validated(fit):
    score = lz.cross_validate(fit, seed=0, folds=2, draws=100)
    optimism = score.p_loo if hasattr(score, "p_loo") else score.p
    assert 10 < optimism < 200


@pytest.mark.validate
def test_a_marks_effect_is_recovered_in_one_plot():
    rng, window = np.random.default_rng(1), lz.Window.box(0, 0, 30, 30)
    xy, sizes = uniform_pattern(30, window).xy, rng.uniform(10, 60, 30)
    reach = 2 * (sizes / sizes.mean()) ** 0.8

    def intensity(x, y):
        return 3 * np.exp(
            -2
            * np.exp(-((x[:, None] - xy[:, 0]) ** 2 + (y[:, None] - xy[:, 1]) ** 2) / reach**2).sum(
                axis=1
            )
        )

    trees, points = (
        lz.PointPattern(xy, window, {"dbh": sizes}),
        lz.simulate.poisson(window, intensity, seed=rng),
    )
    model = lz.models.influence(
        points,
        trees,
        mark="dbh",
        mark_effect="range",
        edge="none",
        cell=1,
        pad=6,
        priors={"range": 5, "sigma": 0.1},
    )
    marked = lz.fit(model, seed=0)
    table = marked.summary()
    assert abs(table.loc["mark_range", "mean"] - 0.8) < 3 * table.loc["mark_range", "sd"] < 0.4
    small, large = (float(marked.influence_curve(3, mark=size)["mean"][0]) for size in (15, 55))
    assert large < 5 * small < 0
    assert "beta[Intercept]" in table.index


@pytest.mark.validate
def test_a_second_mode_is_found_and_reported():
    """The points avoid the trees closely and gather around them widely; one kernel does either."""
    window = lz.Window.box(0, 0, 60, 60)
    trees, rng = lz.PointPattern([(15, 15), (45, 20), (25, 45)], window), np.random.default_rng(0)

    def intensity(x, y):
        squares = (x[:, None] - trees.xy[:, 0]) ** 2 + (y[:, None] - trees.xy[:, 1]) ** 2
        return 0.4 * np.exp(
            np.sum(0.75 * np.exp(-squares / 100) - 2.2 * np.exp(-squares / 6), axis=1)
        )

    priors = {"range": 10, "sigma": 0.1, "influence_range": dist.LogNormal(1.6, 0.8)}
    model = lz.models.influence(
        lz.simulate.poisson(window, intensity, seed=rng),
        trees,
        edge="none",
        cell=1.5,
        pad=12,
        priors=priors,
    )
    with pytest.warns(lz.LgcpzooWarning) as caught:
        found = lz.fit(model, method="laplace", seed=0, draws=50)
    assert any("several modes, with influence_range near" in str(one.message) for one in caught)
    assert not found.converged


def test_the_block_serves_a_users_model(plots):
    points, trees = (own["square"] for own in plots)

    def mine(obs):
        shade = lz.influence_field(
            obs,
            trees,
            range=numpyro.sample("reach", dist.LogNormal(0.5, 0.5)),
            kernel=lambda u: jax.nn.sigmoid(4 - 4 * u),
            edge="none",
        )
        lz.observe(
            "seedlings",
            obs,
            numpyro.sample("level", dist.Normal())
            + numpyro.sample("effect", dist.Normal()) * shade,
        )

    found = lz.fit(mine, lz.Observation(points, step=0.5), method="mle", seed=0)
    assert found.summary().loc["effect", "upper"] < -0.8
    assert found.predict(trees.xy)["mean"].max() < 0.6 * len(points) / 400


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sources": []}, "one entry for each of the 2"),
        ({"patterns": [], "sources": []}, "at least one pattern"),
        ({"patterns": [None, None]}, "PointPattern"),
        ({"formula": "~ 0 + x"}, "Leave the intercept"),
        ({"priors": {"mark_range": 1}}, "A name in priors"),
        ({"priors": {"strength": [1, 2]}}, "one number"),
    ],
)
def test_bad_input(plots, options, message):
    with pytest.raises(lz.InputError, match=message):
        lz.models.influence(
            **{"patterns": [plots[0]["square"]] * 2, "sources": [plots[1]["square"]] * 2, **options}
        )


def test_laplace_warns_where_cells_are_sparse_and_auto_stays_with_it():
    seedlings, trees, _ = forest(4, seed=1, points=40)
    model = lz.models.influence(
        seedlings, trees, cell=1, pad=8, priors={"influence_range": 2.1}, **PAPERS
    )
    with pytest.warns(lz.ApproximationWarning, match="too few points.*sigma too low"):
        assert lz.fit(model, integrate=False, draws=10, seed=0).method == "laplace"


def test_other_sources_change_the_simulated_points_as_the_curve_says(fit, plots):
    window, count = WINDOWS["square"], 400
    none, one = (lz.PointPattern(np.reshape(xy, (-1, 2)), window) for xy in ([], [10, 10]))
    near = [
        sum(
            np.sum(np.hypot(*(new.xy - 10).T) < 1.5)
            for new in fit.simulate_with_sources(sources, count, seed=0, site="square")
        )
        for sources in (none, one)
    ]
    curve = fit.influence_curve(1.5 * np.sqrt(np.linspace(0, 1, 20)))["mean"]
    assert near[1] / near[0] == pytest.approx(float(np.exp(curve).mean()), rel=0.12)
    same = fit.simulate_with_sources(plots[1]["square"], seed=3, site="square")[0]
    np.testing.assert_array_equal(same.xy, fit.simulate(seed=3, site="square")[0].xy)
    with pytest.raises(lz.InputError, match="does not cover"):
        fit.simulate_with_sources(plots[1]["empty"], seed=0, site="square")


def test_the_papers_priors_go_with_raw_marks(float64):
    window = WINDOWS["square"]
    trees = lz.PointPattern([(5, 5), (12, 14)], window, {"dbh": [10, 30]})
    model = lz.models.influence(
        uniform_pattern(5, window), trees, mark="dbh", edge="none", cell=2, priors="kuronen"
    )
    values = {"strength": -0.2, "influence_range": 0.9, "mark_strength": 0.5, "mark_range": 0.3}
    given = handlers.substitute(model, values | {"sigma": 1e-12, "_beta": np.zeros(1)})
    found = handlers.trace(handlers.seed(given, 0)).get_trace()["points"]["fn"].log_intensity
    obs, marks = model.observation, np.array([10, 30])
    gaps = np.hypot(obs.x[:, None] - trees.xy[:, 0], obs.y[:, None] - trees.xy[:, 1])
    kernels = marks**0.5 * np.exp(-((gaps / (0.9 * marks**0.3)) ** 2))
    np.testing.assert_allclose(found, -0.2 * kernels.sum(axis=1), atol=1e-9)


@pytest.mark.validate
def test_raw_and_relative_marks_give_one_curve(plots):
    rng, trees = np.random.default_rng(0), plots[1]["square"]
    dbh = rng.uniform(10, 40, len(trees))
    options = {"mark": "dbh", "mark_effect": "strength", "cell": 1, "pad": 8, "priors": "kuronen"}
    sources = (lz.PointPattern(trees.xy, trees.window, {"dbh": dbh / by}) for by in (1, dbh.mean()))
    models = (lz.models.influence(plots[0]["square"], own, **options) for own in sources)
    raw, relative = (zoo.quietly(model).influence_curve([0.5, 2]) for model in models)
    assert (abs(raw["mean"] - relative["mean"]) < 0.7 * relative["sd"]).all()
