"""Marks, surveys and types in time, and the nugget of rows, against densities written out here."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import special, stats

import lgcpzoo as lz
from lgcpzoo.models.base.model import family_of
from lgcpzoo.models.joint.responses import SharedStatus
from lgcpzoo.models.multitype.coregional import LATENT
from tests import zoo
from tests.helpers import dense_precision, matern_correlation
from tests.models.test_options import EDGES, SQUARES, build
from tests.zoo import PAPERS

GRID = lz.Grid(zoo.WINDOW, 10, 10, interpolation="constant")
DAYS = np.array([20, 40])


def in_time(**options):
    return lz.SpaceTime(GRID, "seen", EDGES, **options)


def run(model, **values):
    return handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace()


def at(values, xy, periods):
    """A field on GRID in two periods, at some places."""
    column, row = (np.asarray(xy) // 10).astype(int).T
    return np.reshape(values, (2, 4, 4))[periods, row, column]


def integrals(field):
    """The integral of exp(field) over the window, which lacks the last cell, in each period."""
    return 100 * np.exp(np.reshape(field, (2, 16))[:, :-1]).sum(axis=1)


def log_density(site):
    return float(site["fn"].log_prob(site["value"]).sum())


def test_a_mark_reads_the_field_of_its_own_period(float64):
    points, sites = zoo.points(), run(build("marked_lgcp", domain=in_time()))
    u = at(sites["field"]["value"], points.xy, (np.arange(60) >= 20) * 1)
    means = sites["mark_beta"]["value"][0] + sites["loading"]["value"] * u
    expected = stats.norm(means, sites["mark_sd"]["value"]).logpdf(points.marks["size"]).sum()
    assert log_density(sites["marks"]) == pytest.approx(expected)


def test_records_gather_with_time_and_a_survey_is_a_snapshot(float64):
    points, sites = zoo.points(), run(build("integrated", domain=in_time(), **PAPERS))
    log_density_of_all = sites["beta"]["value"][0] + np.asarray(sites["field"]["value"])
    means = np.exp(at(log_density_of_all, zoo.points(20, 1).xy, (np.arange(20) >= 10) * 1))
    expected = stats.poisson(means).logpmf(np.arange(20) % 3).sum()
    assert log_density(sites["surveys"]) == pytest.approx(expected)
    shares, periods = np.exp(sites["bias_beta"]["value"][0]) * DAYS / 30, (np.arange(60) >= 20) * 1
    at_records = at(log_density_of_all, points.xy, periods) + np.log(shares[periods])
    expected = at_records.sum() - shares @ integrals(log_density_of_all)
    assert log_density(sites["points"]) == pytest.approx(expected)


def test_surveys_without_times_are_refused():
    sites = {"x": [5, 15], "y": [5, 5], "n": [0, 1]}
    with pytest.raises(lz.InputError, match="surveys need a column 'seen'"):
        lz.models.integrated(zoo.points(), sites, response="n", domain=in_time())


def test_points_outside_the_periods_take_their_marks_and_types_with_them():
    points, domain = (
        zoo.points(),
        lz.SpaceTime(GRID, "seen", ["2020-01-12", "2020-02"], outside="drop"),
    )
    kept = points.marks[11:31]
    with pytest.warns(lz.DataWarning, match="40 of 60 points"):
        marked = lz.models.marked_lgcp(points, "size", mark_formula="~ kind", domain=domain)
    np.testing.assert_allclose(run(marked)["marks"]["value"], kept["size"])
    with pytest.warns(lz.DataWarning, match="40 of 60 points"):
        typed = lz.models.multitype_lgcp(points, types="kind", domain=domain)
    oaks = family_of(typed).layout.sites["oak"]
    np.testing.assert_array_equal(oaks.pattern.xy, points.xy[12:31:2])


@pytest.mark.parametrize(
    ("dynamics", "change", "in_periods"),
    [
        ("ar1", {"rho": 0.6}, lambda _: [[1, 0.6], [0.6, 1]]),
        ("random_walk", {"sigma_step": 0.5}, lambda square: [[1, 1], [1, 1 + 0.25 / square]]),
    ],
)
def test_types_in_time_have_the_product_covariance(dynamics, change, in_periods, float64):
    priors = {"range": [15, 30], "range_lasting": 20, "sigma_lasting": 0.7, **change}
    domain = in_time(dynamics=dynamics, lasting=True)
    model = build("multitype_lgcp", domain=domain, priors=priors)
    first, obs = run(model), model.observation
    loadings = np.asarray(first[LATENT]["value"][1:])
    nodes = np.flatnonzero(obs.weights)[::3]

    def log_intensities(white):
        sites = run(model, field_white=white[:144], lasting_white=white[144:])
        return jax.numpy.hstack(
            [sites[name]["fn"].log_intensity[nodes] for name in ("oak", "=ash")]
        )

    root = jax.jacfwd(log_intensities)(np.zeros(216))
    cells = (obs.y[nodes] // 10 + 1).astype(int) * 6 + (obs.x[nodes] // 10 + 1).astype(int)
    periods, square = obs.covariates["period"][nodes].astype(int), np.sum(loadings**2) / 2

    def in_space(range_):
        return np.linalg.inv(dense_precision((6, 6), 10, range_, 1))[np.ix_(cells, cells)]

    over_time = np.array(in_periods(square))[np.ix_(periods, periods)]
    expected = 0.7**2 / square * np.kron(loadings @ loadings.T, in_space(20))
    for column, range_ in zip(loadings.T, priors["range"], strict=True):
        expected += np.kron(np.outer(column, column), over_time * in_space(range_))
    np.testing.assert_allclose(root @ root.T, expected, rtol=1e-7, atol=1e-9)

    draws = {name: np.asarray(site["value"])[None] for name, site in first.items()}
    between = loadings[0] * loadings[1]
    covariance = between @ matern_correlation(8, np.array([15, 30]), 1)
    covariance += 0.7**2 / square * between.sum() * matern_correlation(8, 20, 1)
    found = family_of(model).pair_correlation(draws, np.array([8.0]))
    assert found[0, 0, 1, 0] == pytest.approx(np.exp(covariance))


def test_results_in_time_add_up_over_the_types():
    fit = zoo.quietly(build("multitype_lgcp", domain=in_time()), **zoo.SHORT)
    types = "oak", "=ash"
    counts = sum(fit.count(by_period=True, site=name) for name in types)
    np.testing.assert_allclose(fit.count(by_period=True), counts)
    ahead = sum(fit.forecast_count(1, site=name) for name in types)
    np.testing.assert_allclose(fit.forecast_count(1), ahead)
    series = fit.series(ahead=1)
    np.testing.assert_allclose(series["mean"], np.hstack([counts, ahead]).mean(axis=0))
    np.testing.assert_array_equal(series["observed"], [20, 40, np.nan])
    np.testing.assert_array_equal(fit.series(site="oak")["observed"], [10, 20])
    assert fit.forecast(1).sel(type="=ash", drop=True).equals(fit.forecast(1, site="=ash"))
    for name in types:  # on this grid a cell's log intensity is its field plus the intercept
        logs, field = fit.intensity(log=True, site=name)["mean"], fit.field(site=name)["mean"]
        assert np.nanstd(logs - field) < 1e-5 < np.nanstd(field)
    assert set(fit.simulate(seed=0)[0].marks) == {"kind", "seen"}


def test_a_polygon_has_an_effect_of_its_own_in_each_period(float64):
    model = build("aggregated_lgcp", domain=in_time(), field=False, nugget=True)
    sites = run(model, nugget=0.25)
    effects = 0.5 * np.asarray(sites["polygon_effects_white"]["value"]).reshape(2, 4)
    exposures = np.outer(DAYS, [square.area for square in SQUARES])
    means = exposures * np.exp(sites["beta"]["value"][0] + effects)
    counts = np.array([[9, 0, 14, 30], [4, 2, 20, 11]])
    assert log_density(sites["points"]) == pytest.approx(np.sum(counts * np.log(means) - means))


def test_a_forecast_draws_the_polygons_effects_anew():
    priors = {"nugget": 0.49, "beta": np.log(1e-3)}
    model = build("aggregated_lgcp", domain=in_time(), field=False, nugget=True, priors=priors)
    fit = lz.fit(model, method="laplace", seed=0, draws=1000)
    logs = np.log(fit.forecast_count(2, SQUARES[0]) / (400 * 40 * 1e-3))
    np.testing.assert_allclose(logs.mean(axis=0), 0, atol=0.1)
    np.testing.assert_allclose(np.cov(logs.T), 0.49 * np.eye(2), atol=0.1)


def test_people_at_one_address_have_a_beta_binomial_number_of_cases(float64):
    homes = pd.DataFrame({"x": [5, 5, 25, 5, 25, 15], "y": [5, 5, 5, 5, 5, 25]})
    with pytest.warns(lz.DuplicatePointsWarning):
        cases, controls = (lz.PointPattern(rows, zoo.WINDOW) for rows in (homes[:3], homes[2:]))
    sites = run(lz.models.case_control(cases, controls, field=False, nugget=True), nugget=0.25)
    p, ill, people = special.expit(sites["beta"]["value"][0]), [2, 1, 0], [3, 3, 1]
    totals = stats.betabinom(people, p / 0.25, (1 - p) / 0.25).pmf(ill)
    expected = np.log(totals / special.comb(people, ill)).sum()
    assert log_density(sites["case"]) == pytest.approx(expected)


def test_shared_statuses_are_drawn_with_their_own_probabilities(float64):
    logits = jax.numpy.array([-1.0, 0.5, 2.0, -2.0, 0.0])
    law = SharedStatus(logits, 0.7, np.array([3, 0, 4, 1, 2]), np.array([0, 1, 2, 3, 0]))
    outcomes = np.array(list(itertools.product([0, 1], repeat=5)))
    chances = np.exp(np.sum(law.log_prob(outcomes), axis=1))
    assert chances.sum() == pytest.approx(1)
    drawn = np.asarray(law.sample(jax.random.key(0), (20_000,))) @ 2 ** np.arange(5)[::-1]
    assert stats.chisquare(np.bincount(drawn, minlength=32), 20_000 * chances).pvalue > 1e-3
