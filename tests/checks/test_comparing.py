import warnings

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import lgcpzoo as lz
from lgcpzoo.checks._comparison.fine_integrals import FineIntegrals, FineRule
from lgcpzoo.checks._comparison.scores import SiteScore, variance_of_total, weights_of
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.engines import ENGINES
from lgcpzoo.results.results import posterior_of
from tests import zoo
from tests.helpers import SQUARE, block_scores, slope_covariates, small_pattern, uniform_pattern
from tests.surveys import half_normal, walk
from tests.zoo import PAPERS, coarsely


def poisson(pattern, *arguments, method="laplace", **options):
    return coarsely(lz.models.poisson(pattern, *arguments, **options), method=method)


@pytest.fixture(scope="module")
def plain(small_model):
    return poisson(small_model.observation.pattern, "~ east", slope_covariates())


@pytest.mark.parametrize("method", ["thinning", "blocks"])
def test_score_matches_the_conjugate_closed_form(method):
    """One point and two folds: the point is predicted from half of the area, found empty."""

    def model(obs):
        lz.observe("points", obs, jnp.log(numpyro.sample("rate", dist.Gamma(20.0, 1e4))))

    fit = lz.fit(model, lz.Observation(uniform_pattern(1), step=50), method="laplace", seed=0)
    without, with_it = 20 / 1.5e4, 21 / 1.5e4
    exact = np.log(without) - 5e3 * (without + with_it)
    if method == "blocks":  # each block has a negative binomial density
        exact = np.log(20 / (1.5e4 + 1e4 / 64)) - 32 * 41 * np.log1p(1e4 / 64 / 1.5e4)
    scores = block_scores(lz.cross_validate(fit, seed=0, method=method, folds=2))
    assert len(scores) == 64
    assert scores.sum() == pytest.approx(exact, abs=0.03)


def test_arviz_takes_the_scores(small_fit, plain):
    fits = {"poisson": plain, "lgcp": small_fit}
    table, scores = (
        lz.compare(fits, seed=0),
        {n: lz.cross_validate(f, seed=0) for n, f in fits.items()},
    )
    assert list(table.index) == list(az.compare(scores).index) == ["lgcp", "poisson"]
    differences = block_scores(scores["lgcp"]) - block_scores(scores["poisson"])
    assert abs(table["elpd_diff"].iloc[1]) == pytest.approx(differences.sum())
    assert 1 <= table["dse"].iloc[1] / (8 * differences.std()) < 3
    assert differences.sum() > 2 * table["dse"].iloc[1]
    assert f"{scores['lgcp'].se:.2f}" in str(scores["lgcp"])
    assert table["weight"].iloc[0] > 0.8
    az.plot_compare(table)
    assert {"lgcp", "poisson"} <= {t.get_text() for t in plt.gcf().axes[0].get_yticklabels()}


@pytest.mark.validate
def test_a_field_predicts_less_well_on_unvisited_ground(small_fit):
    thinned, blocked = (
        block_scores(lz.cross_validate(small_fit, seed=0, method=m)).sum()
        for m in ("thinning", "blocks")
    )
    assert thinned > blocked + 10


@pytest.mark.validate
def test_scores_do_not_depend_on_the_engine_the_quadrature_or_the_order_of_rows(plain):
    pattern = plain.model.observation.pattern
    expected = block_scores(lz.cross_validate(plain, seed=0))
    for method, step in (("mle", 0.7), ("mcmc", 50), ("svi", 50)):
        fit = poisson(pattern[::-1], "~ east", slope_covariates(), method=method, step=step)
        np.testing.assert_allclose(
            block_scores(lz.cross_validate(fit, seed=0)), expected, atol=0.15
        )


@pytest.mark.validate
def test_a_grid_and_a_mesh_score_alike():
    """Both fields are continuous. One that is constant on each cell is another model."""
    gaps = []
    for seed in range(1, 7):
        data = small_pattern(seed), "~ east", slope_covariates()
        grid, mesh = (
            block_scores(
                lz.cross_validate(zoo.quietly(lz.models.lgcp(*data, domain=domain)), seed=0)
            )
            for domain in (lz.Grid(SQUARE, 4, 40), lz.Mesh(SQUARE, 4))
        )
        gaps.append(grid - mesh)
    error = np.std(gaps) * np.sqrt(np.size(gaps)) / len(gaps)
    assert abs(np.sum(gaps) / len(gaps)) < min(2 * error, 2)


@pytest.mark.validate
def test_a_warm_start_saves_work(small_fit, monkeypatch):
    work = []

    class Counted(ENGINES["laplace"]):
        def run(self, problem, context):
            record, report = super().run(problem, context)
            work.append(report.diagnostics["factorisations"])
            return record, report

    monkeypatch.setitem(ENGINES, "laplace", Counted)
    lz.cross_validate(small_fit, seed=0)
    monkeypatch.setattr(posterior_of(small_fit).report, "warm", None)
    lz.cross_validate(small_fit, seed=0)
    assert sum(work[:5]) < sum(work[5:])


@pytest.mark.validate
def test_detection_functions_are_compared_but_not_other_searches():
    pattern, survey = walk(
        uniform_pattern(3000), [20, 60], 6, half_normal(2), np.random.default_rng(0)
    )

    def fit(survey, detection=None):
        model = lz.models.thinned_lgcp(
            pattern, survey=survey, detection=detection, field=False, step=50
        )
        return lz.fit(model, method="laplace", seed=0)

    certain = fit(survey)
    table = lz.compare(
        {"certain": certain, "falling": fit(survey, lz.detection.HalfNormal())}, seed=0
    )
    assert table.index[0] == "falling"
    wider = lz.Survey.lines([(x, 0, x, 100) for x in (20, 60)], 7)
    for other in (poisson(pattern), fit(wider)):
        with pytest.raises(lz.InputError, match="different searches"):
            lz.compare({"a": certain, "b": other}, seed=0)


def test_different_data_are_refused(plain):
    pattern = plain.model.observation.pattern
    with pytest.raises(lz.InputError, match="'a' and 'b' cannot be compared.*different points"):
        lz.compare({"a": plain, "b": poisson(pattern[1:])}, seed=0)
    with pytest.raises(lz.InputError, match="windows differ"):
        lz.compare(
            {"a": plain, "b": poisson(lz.PointPattern(pattern.xy, lz.Window.box(0, 0, 100, 101)))},
            seed=0,
        )
    with pytest.raises(lz.InputError, match="at least two"):
        lz.compare({"a": plain}, seed=0)


def test_refits_that_fail_are_reported():
    with pytest.warns(lz.ConvergenceWarning, match="1 of 5 refits"):
        assert lz.cross_validate(poisson(uniform_pattern(1), method="mle", step=50), seed=0).warning


@pytest.mark.validate
def test_the_same_search_scores_the_same_however_it_is_described():
    lines = [(20, 0, 20, 100), (20, 0, 20, 100), (60, 0, 60, 100), (0, 50, 100, 50)]
    pattern = walk(uniform_pattern(1500), [20, 60], 6, half_normal(3), np.random.default_rng(0))[0]

    def fit(lines, **options):
        survey, detection = lz.Survey.lines(lines, 6, **options), lz.detection.HalfNormal()
        model = lz.models.thinned_lgcp(
            pattern, survey=survey, detection=detection, field=False, step=50
        )
        return lz.fit(model, method="mle", seed=0)

    fits = {
        "twice": fit(lines, covariates={"idle": list("ABAA")}),
        "visits": fit(lines[1:], visits=[2, 1, 1]),
    }
    assert lz.compare(fits, seed=0)["elpd_diff"].abs().max() < 1e-4
    with pytest.raises(lz.InputError, match="different searches"):
        lz.compare({**fits, "other": fit(lines[1:], visits=[1, 2, 1])}, seed=0)


def test_a_fit_gains_nothing_from_its_own_bad_quadrature():
    """Two fits with the same fixed intensity, of which one has no vertex on a busy road."""
    centres = np.arange(100) + 0.5
    mesh, road = lz.Mesh(SQUARE, 25), np.abs(centres[:, None] - 32 + 0 * centres) < 3
    data = uniform_pattern(30), "~ offset(2 * road)", {"road": lz.Raster(road, centres, centres)}
    fixed = {"beta": -5.0, "range": 40, "sigma": 1e-4}
    exact = -150 + 2 * data[2]["road"](*data[0].xy.T).sum() - np.exp(-5) * (9400 + 600 * np.exp(2))
    for rule in ("pixels", "vertices"):
        model = lz.models.lgcp(*data, domain=mesh, integration=rule, priors=fixed, **PAPERS)
        fit = lz.fit(model, seed=0, draws=20)
        assert (fit.count().mean() < 68) == (rule == "vertices")
        score = block_scores(lz.cross_validate(fit, seed=0, folds=2)).sum()
        assert score == pytest.approx(exact, abs=0.05)


def test_the_fine_quadrature_integrates_a_rough_field():
    pattern = lz.simulate.lgcp(SQUARE, 0.02, range=30, sigma=2, seed=0)
    priors = {"range": 30, "sigma": 3}
    model = lz.models.lgcp(pattern, domain=lz.Grid(SQUARE, 25, 50), priors=priors, step=50)
    fit = zoo.quietly(model, method="laplace", draws=20)
    surface = posterior_of(fit).surface(None)
    fine = FineIntegrals(surface, FineRule.serving([surface.obs]), model, ())
    own = posterior_of(fit).record.blocks["points"].areas @ surface.mean("thinned")
    posterior_of(fit).record.means.clear()  # so that both sides average the same 20 draws
    exact = fit.predict(Tiling.even(SQUARE.bounds, 200, 200).centres())["mean"].sum() / 4
    assert fine.factors(posterior_of(fit).record) @ own == pytest.approx(float(exact), rel=5e-4)
    assert own.sum() != pytest.approx(float(exact), rel=2e-3)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::lgcpzoo.ConvergenceWarning")
@pytest.mark.parametrize("integration", ["cells", "pixels"])
def test_a_class_without_points_has_a_finite_score(integration):
    pattern = uniform_pattern(400)
    pattern = pattern[(pattern.xy[:, 0] < 50) | (np.arange(400) == np.argmax(pattern.xy[:, 0]))]
    classes = [lz.models.LevelSetClass(field=False), lz.models.LevelSetClass(intensity=0)]
    options = {"domain": lz.Grid(SQUARE, 12.5, 50), "integration": integration, "step": 12.5}
    fit = zoo.quietly(
        lz.models.level_set(pattern, classes, **options), chains=2, warmup=100, draws=50
    )
    assert (fit.intensity()["mean"] > 0).all()
    table = lz.compare({"classes": fit, "constant": poisson(pattern)}, seed=0)
    assert np.isfinite(table.iloc[:, 1]).all()
    assert table.index[0] == "classes"


@pytest.mark.parametrize("reach", [1e-3, 12.5])
def test_equal_models_rarely_differ_by_two_standard_errors(reach):
    """The differences in neighbouring blocks have a correlation of 0 or 0.37."""
    xy = Tiling.blocks(SQUARE).centres()
    correlations = np.exp(-cdist(xy, xy) / reach)
    sets = np.random.default_rng(0).multivariate_normal(np.zeros(64), correlations, 400)
    variances = [variance_of_total([SiteScore(own, own, xy, SQUARE)]) for own in sets]
    assert 0.02 < np.mean(sets.sum(axis=1) ** 2 > 4 * np.array(variances)) < 0.08


def test_weights_reflect_the_standard_error():
    weights = weights_of(np.array([0.4, 0]), 0.49 * (1 - np.eye(2)))
    assert weights[0] == pytest.approx(stats.norm(0.4, 0.7).expect(special.expit), abs=0.005)


def test_ordinary_sites_are_scored_unless_others_are_named():
    pattern = uniform_pattern(40)
    sizes = pattern.xy[:, 0] / 10 + 0.1 * np.random.default_rng(0).normal(size=40)

    def model(obs, slope):
        lz.observe("points", obs, numpyro.sample("level", dist.Normal(-5, 2)))
        if slope is not None:
            mean = numpyro.sample("mean", dist.Normal(0, 10)) + slope * pattern.xy[:, 0]
            numpyro.sample("size", dist.Normal(mean, 1), obs=sizes)

    obs = lz.Observation(pattern, step=50)
    flat, trend, none = (lz.fit(model, obs, k, method="mle", seed=0) for k in (0.0, 0.1, None))
    gap = (np.var(sizes) - 0.01) * 20
    for method in ("thinning", "loo"):
        with warnings.catch_warnings(action="ignore", category=lz.ApproximationWarning):
            table = lz.compare({"flat": flat, "trend": trend}, seed=0, method=method)
        assert abs(table.loc["flat", "elpd_diff"]) == pytest.approx(gap, rel=0.15)
    with pytest.raises(lz.InputError, match="points, size and the other points.*`sites`"):
        lz.compare({"trend": trend, "none": none}, seed=0)
    table = lz.compare({"trend": trend, "none": none}, seed=0, sites="points")
    assert table["elpd_diff"].abs().max() < 0.1
    assert none.aic == pytest.approx(2 - 2 * (40 * np.log(0.004) - 40))
    assert lz.compare({"a": flat, "b": trend}, method="aic")["aic_diff"].max() == pytest.approx(
        2 * gap, rel=0.01
    )


def test_regular_models_are_compared_with_poisson():
    pattern = lz.simulate.ssi(SQUARE, 12, seed=0)[:30]
    core = lz.models.sequential_hardcore(pattern, across=30)
    fits = {"core": zoo.quietly(core, chains=1, draws=400), "poisson": poisson(pattern, step=50)}
    with warnings.catch_warnings(action="ignore", category=lz.ApproximationWarning):
        table = lz.compare(fits)
    assert table.filter(regex="^elpd(_loo)?$").iloc[1, 0] == pytest.approx(-30 * np.log(1e4))
    assert table["weight"].loc["core"] > 0.95
    table = lz.compare(fits, method="summaries", seed=0)
    assert table.loc["poisson", "crps_diff"] > 2 * table.loc["poisson", "dse"] > 0
    best = {
        "core": zoo.quietly(core, method="mle"),
        "poisson": poisson(pattern, method="mle", step=50),
    }
    table = lz.compare(best)
    assert table.loc["poisson", "aic"] == pytest.approx(60 * np.log(1e4))
    assert table.loc["core", "aic"] == 4 - 2 * best["core"].diagnostics["log_likelihood"]
