"""The models with data in rows, against likelihoods that are written out by hand."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpyro import handlers
from scipy import optimize, special, stats

import lgcpzoo as lz
from lgcpzoo.models.base.model import recipe_of
from tests import zoo
from tests.helpers import SQUARE, long_case, uniform_pattern
from tests.zoo import PAPERS

RNG = np.random.default_rng(0)


def assert_maximises(fit, log_likelihood, start):
    best = optimize.minimize(
        lambda at: -log_likelihood(*at),
        start,
        method="Nelder-Mead",
        tol=1e-10,
        options={"maxfev": 9999},
    )
    np.testing.assert_allclose(fit.summary()["mean"], best.x, atol=1e-4)


def test_cases_and_controls_without_a_field_are_a_logistic_regression():
    people = lz.PointPattern(uniform_pattern(400).xy, SQUARE, {"age": RNG.normal(size=400)})
    x, age = people.xy[:, 0] / 100, people.marks["age"].to_numpy()
    ill = RNG.random(400) < special.expit(2 * x + age - 2)
    model = lz.models.case_control(people[ill], people[~ill], "~ I(x / 100) + age", field=False)
    fit = lz.fit(model, method="mle", seed=0)
    assert_maximises(
        fit,
        lambda a, b, c: stats.bernoulli.logpmf(ill, special.expit(a + b * x + c * age)).sum(),
        [0, 1, 1],
    )
    slope, risk = fit.summary()["mean"].iloc[1], fit.relative_risk(exceed=1, cell=10)
    expected = np.exp(slope * risk["x"] / 100) / np.exp(slope * x[~ill]).mean()
    assert float(np.abs(risk["median"] / expected - 1).max()) < 0.02
    assert risk["exceedance"][0, 0] < 0.01 < 0.99 < risk["exceedance"][0, -1]
    assert len(fit.plot().axes) == 2


def test_counts_in_polygons_integrate_a_covariate_that_varies_within_them():
    edges, counts, people = np.array([0, 20, 70, 100]), [5, 30, 70], np.array([100, 200, 150])
    strips = shapely.box(edges[:-1], 0, edges[1:], 100)
    model = lz.models.aggregated_lgcp(
        strips, counts, "~ I(x / 100)", population=people, field=False, step=0.5, **PAPERS
    )
    fit = lz.fit(model, method="mle", seed=0)

    def means(level, slope):
        return people * np.diff(np.exp(level + slope * edges / 100)) / np.diff(slope * edges / 100)

    assert_maximises(fit, lambda *beta: stats.poisson.logpmf(counts, means(*beta)).sum(), [-2, 1])
    expected = means(*fit.summary()["mean"])
    assert np.median(fit.count(strips[1])) == pytest.approx(expected[1], rel=0.02)
    np.testing.assert_allclose(fit.simulate_rows(1000, seed=0).mean(axis=0), expected, rtol=0.1)
    at = fit.predict([(85, 50)])["median"].item()
    assert at == pytest.approx(
        np.exp(fit.summary()["mean"] @ np.array([1, 0.85])) * 150 / 3000, rel=0.02
    )
    with pytest.raises(lz.InputError, match="were only counted"):
        fit.abundance()


@pytest.mark.parametrize("family", ["binary", long_case("poisson")])
def test_surveys_tell_an_effect_from_a_bias_and_totals_leave_the_bias_out(family):
    records, sites = uniform_pattern(150), uniform_pattern(200, seed=1).xy
    seen = np.random.default_rng(2).poisson(4 * np.exp(-2 + sites[:, 0] / 100))
    seen = np.minimum(seen, 1) if family == "binary" else seen
    surveys = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "seen": seen})
    options = {"response": "seen", "bias": "~ I(x / 100)", "site_area": 4, "field": False}
    fit = lz.fit(
        lz.models.integrated(records, surveys, "~ I(x / 100)", step=1, **options),
        method="mle",
        seed=0,
    )

    def log_likelihood(level, slope, share, bias):
        means = 4 * np.exp(level + slope * sites[:, 0] / 100)
        law = stats.bernoulli(-np.expm1(-means)) if family == "binary" else stats.poisson(means)
        at_records = np.sum(level + share + (slope + bias) * records.xy[:, 0] / 100)
        return (
            law.logpmf(seen).sum()
            + at_records
            - 1e4 * np.exp(level + share) * special.exprel(slope + bias)
        )

    assert_maximises(fit, log_likelihood, [-2, 1, -2, -1])
    level, slope = fit.summary()["mean"][:2]
    assert np.median(fit.count()) == pytest.approx(
        1e4 * np.exp(level) * special.exprel(slope), rel=0.02
    )
    assert np.median(fit.count(thinned=True)) == pytest.approx(150, rel=0.02)
    assert fit.simulate_rows(200, seed=0).mean() == pytest.approx(seen.mean(), rel=0.05)


@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("normal", lambda eta, at: stats.norm(eta, at["mark_sd"]).logpdf),
        ("lognormal", lambda eta, at: stats.lognorm(at["mark_sd"], scale=np.exp(eta)).logpdf),
        (
            "gamma",
            lambda eta, at: (
                stats.gamma(at["mark_shape"], scale=np.exp(eta) / at["mark_shape"]).logpdf
            ),
        ),
        ("binary", lambda eta, at: stats.bernoulli(special.expit(eta)).logpmf),
    ],
)
def test_a_mark_reads_the_points_own_field(family, law, float64):
    points, grid = zoo.points(), lz.Grid(zoo.WINDOW, 10, 20, interpolation="constant")
    mark = "kind" if family == "binary" else "size"
    model = lz.models.marked_lgcp(
        points, mark, mark_formula="~ x", family=family, domain=grid, step=10
    )
    trace = handlers.trace(handlers.seed(model, 0)).get_trace()
    at = {name: np.asarray(site["value"]) for name, site in trace.items()}
    u = at["field"][(points.xy // 10 @ (1, 4)).astype(int)]
    eta = at["mark_beta"][0] + at["mark_beta"][1] * points.xy[:, 0] + at["loading"] * u
    values = points.marks["kind"] == "=ash" if family == "binary" else points.marks["size"]
    np.testing.assert_allclose(
        trace["marks"]["fn"].log_prob(at["marks"]), law(eta, at)(values), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p: lz.models.marked_lgcp(p, "note"), "'note' is missing in 30 of 60 rows"),
        (lambda p: lz.models.marked_lgcp(p, "kind"), "must be numbers"),
        (lambda p: lz.models.marked_lgcp(p, "size", family="binary"), "neither 0 nor 1"),
        (lambda p: lz.models.case_control(p, p[:0]), "There are no controls"),
        (lambda p: lz.models.case_control(p, uniform_pattern(5)), "need one window"),
        (lambda p: lz.models.integrated(p, p, response="size", domain=zoo.GRID), "is fractional"),
        (lambda p: lz.models.aggregated_lgcp([zoo.WINDOW], "n"), "must be a GeoDataFrame"),
    ],
)
def test_bad_data_are_refused(build, message):
    with pytest.raises(lz.InputError, match=message):
        build(zoo.points())


@pytest.mark.parametrize("options", [{}, zoo.PAPERS])
def test_laplace_warns_where_few_polygons_hide_a_covariate(options):
    model = recipe_of(zoo.ZOO["aggregated_lgcp"][0]()).changed(**options).build()
    fit = zoo.quietly(model, method="laplace", draws=200)
    assert any("far from Gaussian: a mean lies" in text for text in fit.warnings)
