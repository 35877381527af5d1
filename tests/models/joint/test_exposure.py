"""What the joint models make of offsets, scenarios, sites and shared marks."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import optimize

import lgcpzoo as lz
from lgcpzoo.models.base.model import parts_of, recipe_of
from tests.helpers import SQUARE, uniform_pattern

CUTS = np.array([0, 2, 10, 30, 60, 100])
COLUMNS = {"cases": [90, 35, 0, 50, 21], "people": [5000, 3000, 0, 4000, 2500]}
TABLE = gpd.GeoDataFrame(
    COLUMNS | {"z": [1.0, 0.0, 0.5, 0.2, -1.0]},
    list("edcba"),
    geometry=shapely.box(CUTS[:-1], 0, CUTS[1:], 100),
)
PLAIN = {"field": False, "nugget": False, "step": 10}


def aggregated(formula, *covariates, counts="cases", **options):
    return lz.models.aggregated_lgcp(TABLE, counts, formula, *covariates, **PLAIN | options)


def exposures(model):
    return np.bincount(
        model.observation.node_rows,
        model.observation.weights * np.exp(parts_of(model)["beta"].offset),
    )


def test_an_offset_for_each_polygon_gives_the_poisson_regression():
    fit = lz.fit(aggregated("~ z + offset(log(people))"), method="mle", seed=0)
    design, people = np.c_[np.ones(5), TABLE["z"]], TABLE["people"].to_numpy()
    beta = optimize.fsolve(
        lambda b: (TABLE["cases"] - people * np.exp(design @ b)) @ design, [-4, 0]
    )
    np.testing.assert_allclose(fit.summary()["mean"], beta, atol=1e-4)
    risks = np.exp(design @ beta)
    mapped = fit.relative_risk(cell=10)["median"].sel(x=[45, 85], y=5)
    np.testing.assert_allclose(mapped, risks[3:] / np.average(risks, weights=people), rtol=0.03)
    halved = fit.count(covariates={"people": TABLE["people"].sort_index() / 2})
    np.testing.assert_allclose(halved, fit.count(SQUARE) / 2, rtol=1e-5)
    with pytest.raises(lz.InputError, match="not 'population'"):
        fit.count(covariates={"population": 10})


def test_an_offset_is_spread_over_its_period_and_saved_fits_keep_their_areas():
    expected = np.outer(TABLE["people"], [1, 2])
    options = {"domain": lz.SpaceTime(None, "t", [0, 1, 4]), "counts": expected // 100}
    each = aggregated("~ offset(log(e))", {"e": expected}, **options)
    np.testing.assert_allclose(exposures(each), expected.T.ravel())
    steady = aggregated("~ offset(log(people))", **options)
    np.testing.assert_allclose(exposures(steady), np.outer([0.5, 1.5], TABLE["people"]).ravel())
    former = recipe_of(aggregated("~ offset(log(people))")).changed(per_area=True).build()
    np.testing.assert_allclose(exposures(former), TABLE["people"] * TABLE.area)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ offset(log(people))", {"population": "people"}, "`population` gives another"),
        ("~ offset(log(people * m))", {}, "the map 'm' gives another"),
        ("~ offset(people)", {}, r"Write offset\(log\(people\)\)"),
    ],
)
def test_exposure_is_counted_once_and_as_a_logarithm(formula, options, message):
    with pytest.raises(lz.InputError, match=message):
        aggregated(formula, {"m": lambda x, y: 1 + x}, **options)


def test_a_scenario_gives_each_polygon_its_population():
    fit = lz.fit(aggregated("~ 1", population="people"), method="mle", seed=0)
    rates = fit.count(SQUARE) / 14500
    np.testing.assert_allclose(fit.count(covariates={"population": 100}), 500 * rates, rtol=1e-5)
    people = {"a": 1, "b": 2, "c": 3, "d": 4, "e": 5}
    first = fit.count(TABLE.geometry["e"], covariates={"population": people})
    np.testing.assert_allclose(first, 5 * rates, rtol=1e-5)


def surveyed(depth, **options):
    x, y = uniform_pattern(80, seed=1).xy.T
    surveys = {"x": x, "y": y, "n": np.arange(80) % 3, "depth": depth(x)}
    options |= {"response": "n", "field": False, "step": 10}
    maps = {"depth": lambda x, y: x}
    return lz.models.integrated(uniform_pattern(50), surveys, "~ depth", maps, **options)


def test_only_a_total_needs_the_area_of_a_site():
    noise = np.random.default_rng(0).normal(0, 20, 80)
    fit = lz.fit(surveyed(lambda x: x + noise), method="mle", seed=0)
    assert "A total needs `site_area`" in str(fit)
    assert "Expected number" not in str(fit)
    assert np.median(fit.count(thinned=True)) == pytest.approx(50, rel=0.03)
    for total in (fit.count, lambda: fit.abundance(), lambda: fit.counts([SQUARE])):
        with pytest.raises(lz.InputError, match="site_area"):
            total()


@pytest.mark.parametrize(
    ("depth", "message"),
    [
        (np.negative, "correlation is -"),
        (lambda x: 3.28 * x, "times as"),
        (lambda x: x + 273, "means"),
    ],
)
def test_a_column_of_the_surveys_may_not_contradict_its_map(depth, message):
    with pytest.raises(lz.InputError, match=f"'depth' .* {message}"):
        surveyed(depth, site_area=1)


def compared(of_cases, of_controls):
    groups = (
        lz.PointPattern(uniform_pattern(len(column), seed=seed).xy, SQUARE, {"f": column})
        for seed, column in enumerate([of_cases, of_controls])
    )
    return lz.models.case_control(*groups, "~ f", field=False)


def test_cases_and_controls_keep_the_declared_levels():
    levels = ["never", "former", "current"]
    declared, fewer = pd.Categorical(levels, levels), pd.Categorical(levels[1:], levels[1:])
    for pair in [(declared, fewer), (fewer, declared), (levels, declared)]:
        model = compared(*pair)
        assert model.observation.levels["f"] == tuple(levels)
        assert list(model.observation.covariates["f"]) == [
            levels.index(v) for v in [*pair[0], *pair[1]]
        ]
    former = recipe_of(compared(declared, fewer)).changed(plain_marks=True).build()
    assert former.observation.levels["f"] == tuple(sorted(levels))
    assert list(compared([40, 50], ["45", "60"]).observation.covariates["f"]) == [40, 50, 45, 60]
    with pytest.warns(lz.DataWarning, match="is 0 for 10 cases and for no controls"):
        compared([0, 1] * 10, [1] * 20)


@pytest.mark.parametrize(
    ("of_cases", "of_controls", "message"),
    [
        (["F", "M"], ["female", "male"], "no level among both"),
        (["yes", "no"], ["Yes ", "no"], "'yes' only among the cases, and 'Yes ' only among"),
        ([40, 50], ["45", "unknown"], "text for the controls, such as 'unknown' in row 1"),
    ],
)
def test_cases_and_controls_must_be_coded_alike(of_cases, of_controls, message):
    with pytest.raises(lz.InputError, match=message):
        compared(of_cases, of_controls)


def test_a_binary_mark_says_which_label_counts_as_one():
    state = pd.Categorical(["ill", "well"] * 10, ["well", "ill"])
    pattern = lz.PointPattern(uniform_pattern(20).xy, SQUARE, {"state": state})
    model = lz.models.marked_lgcp(pattern, "state", family="binary", domain=lz.Grid(SQUARE, 25))
    assert "the odds of 'ill' against 'well'" in str(model)
