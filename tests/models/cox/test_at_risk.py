"""Cases in a population: the risk, its tables, its figures and its report."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely

import lgcpzoo as lz
from tests.districts import cases_by_year, cases_in, districts, poisson_regression, scattered
from tests.helpers import SQUARE

TABLE = districts()
CASES, COUNTS = cases_in(TABLE)
YEARS = [2020, 2021, 2022]
PEOPLE = pd.DataFrame(np.outer(TABLE["people"], [1, 1.5, 0.5]), TABLE.index, YEARS)


@pytest.fixture(scope="module")
def fit():
    model = lz.models.poisson(CASES, "~ poor", TABLE, population=(TABLE, "people"), step=20)
    return lz.fit(model, method="laplace", draws=400, seed=0)


@pytest.fixture(scope="module")
def yearly():
    cases, counts = cases_by_year(TABLE, PEOPLE, YEARS)
    domain = lz.SpaceTime(None, "year", range(2020, 2024))
    model = lz.models.poisson(cases, population=(TABLE, PEOPLE), domain=domain, step=25)
    return lz.fit(model, method="laplace", draws=400, seed=0), counts


def risks_of(fit):
    """Draws of each district's risk, from the coefficients alone."""
    beta = fit.idata.posterior["beta"].values[0]
    return np.exp(beta[:, :1] + beta[:, 1:] * TABLE["poor"].to_numpy())


def test_the_coefficients_are_those_of_a_poisson_regression_of_the_districts(fit):
    summary = fit.summary()
    exact = poisson_regression(COUNTS, [TABLE["poor"]], TABLE["people"])
    assert (abs(summary["mean"] - exact) < 0.2 * summary["sd"]).all()


def test_the_table_of_risks_follows_from_the_coefficients(fit):
    table, people = fit.relative_risk(regions=TABLE[::-1]).loc[TABLE.index], TABLE["people"]
    risks = risks_of(fit)
    ratios = risks / np.average(risks, axis=1, weights=people)[:, None]
    np.testing.assert_allclose(table["mean"], ratios.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(table["exceedance"], (ratios > 1).mean(axis=0))
    np.testing.assert_allclose(table["expected"], len(CASES) * people / people.sum())
    assert list(TABLE.join(table)["observed"]) == list(COUNTS)


def test_a_regions_risk_is_the_average_over_its_people(fit):
    west = shapely.box(0, 0, 37, 100)
    people = TABLE["people"] * TABLE.intersection(west).area / TABLE.area
    risks = risks_of(fit)
    ratios = risks @ people / people.sum() / np.average(risks, axis=1, weights=TABLE["people"])
    table = fit.relative_risk({"west": west, "all": SQUARE}, exceed=[1, 1.5])
    np.testing.assert_allclose(table["mean"], [ratios.mean(), 1], rtol=1e-6)
    assert table.loc["west", "exceedance_1"] == (ratios > 1).mean()
    counts = fit.counts([west], exceed=100)
    assert counts.loc[0, "mean"] == pytest.approx((risks @ people).mean(), rel=1e-6)
    assert counts.loc[0, "observed"] == (CASES.xy[:, 0] < 37).sum()


def test_the_excursion_set_of_the_risk_holds_the_poorest_districts(fit):
    risks = risks_of(fit)
    above = risks > 1.1 * np.average(risks, axis=1, weights=TABLE["people"])[:, None]
    inside = fit.excursion(1.1, 0.9, regions=TABLE)["inside"].to_numpy()
    assert inside.any()
    assert TABLE["poor"][inside].min() > TABLE["poor"][~inside].max()
    assert above[:, inside].all(axis=1).mean() > 0.87
    maps = fit.excursion(1.1, 0.9, cell=5)
    marginal = fit.relative_risk(exceed=1.1, cell=5)["exceedance"]
    np.testing.assert_allclose(maps["exceedance"], marginal)
    assert maps["inside"].dtype == bool
    assert fit.excursion(1.1, of="intensity", cell=5)["inside"].sum() == 0


def test_scenarios_change_the_people_or_the_polygons(fit):
    doubled = fit.count(covariates={"population": (TABLE, 2 * TABLE["people"])})
    np.testing.assert_allclose(doubled, 2 * fit.count(SQUARE), rtol=1e-6)
    lifted = fit.counts(TABLE, covariates={"poor": (TABLE, TABLE["poor"].clip(upper=0.3))})
    assert np.array_equal(lifted["change"] < -1e-6, TABLE["poor"] > 0.3)
    with pytest.raises(lz.InputError, match="Give a map"):
        fit.count(covariates={"population": 10})
    with pytest.raises(lz.InputError, match="population that are known only there"):
        fit.count(window=lz.Window.box(0, 0, 150, 100))


def test_tables_by_district_and_year_have_each_years_people(yearly):
    fit, counts = yearly
    rate = np.exp(fit.idata.posterior["beta"].values).mean()
    table = fit.counts(TABLE, by_period=True)
    assert table.index.names == ["name", "time"]
    np.testing.assert_allclose(table["mean"].unstack().loc[TABLE.index], rate * PEOPLE, rtol=1e-6)
    assert np.array_equal(table["observed"].unstack().loc[TABLE.index], counts)
    risks = TABLE.join(fit.relative_risk(TABLE, by_period=True))
    expected = counts.sum() * PEOPLE / PEOPLE.to_numpy().sum()
    np.testing.assert_allclose(risks["expected"].unstack().loc[TABLE.index], expected)


def test_a_constant_risk_exceeds_its_average_nowhere(yearly):
    fit = yearly[0]
    assert not fit.relative_risk(TABLE)["exceedance"].any()
    assert not fit.excursion(1, cell=25)["exceedance"].any()


def test_controls_stand_for_the_people_of_a_district():
    counts = TABLE["people"] // 200
    controls = lz.PointPattern(scattered(TABLE, counts, np.random.default_rng(1)), SQUARE)
    model = lz.models.case_control(CASES, controls, "~ poor", TABLE, field=False)
    fit = lz.fit(model, method="laplace", draws=100, seed=0)
    table, risks = fit.relative_risk(TABLE), risks_of(fit)
    ratios = risks / np.average(risks, axis=1, weights=counts)[:, None]
    np.testing.assert_allclose(table["mean"], ratios.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(table["expected"], len(CASES) * counts / counts.sum())
    assert list(table["observed"]) == list(COUNTS)


def test_a_forecast_keeps_the_last_population_unless_it_is_given_one(yearly):
    fit = yearly[0]
    last = fit.count(by_period=True)[:, -1]
    np.testing.assert_allclose(fit.forecast_count(1)[:, 0], last, rtol=1e-6)
    more = fit.forecast_count(1, covariates={"population": (TABLE, "people")})
    np.testing.assert_allclose(more[:, 0], 2 * last, rtol=1e-6)


def test_a_saved_fit_keeps_its_polygons(fit, yearly, tmp_path):
    for number, one in enumerate((fit, yearly[0])):
        one.save(tmp_path / f"{number}.nc")
        loaded = lz.load(tmp_path / f"{number}.nc")
        pd.testing.assert_frame_equal(loaded.relative_risk(TABLE), one.relative_risk(TABLE))


def test_a_choropleth_gives_each_polygon_the_value_of_its_label(fit, yearly):
    table = fit.relative_risk(TABLE)
    [filled] = lz.plot_map(table.sort_values("mean"), TABLE).axes[0].collections
    np.testing.assert_allclose(filled.get_array(), table["median"])
    inner = shapely.get_coordinates(TABLE.representative_point())
    assert all(map(lambda path, xy: path.contains_point(xy), filled.get_paths(), inner))
    observed = yearly[0].counts(TABLE, by_period=True)["observed"]
    axes = lz.plot_map(observed, TABLE).axes
    assert np.array_equal(axes[1].collections[0].get_array(), yearly[1][:, 1])
    assert "2021" in axes[1].get_title()
    with pytest.raises(lz.InputError, match="the row 'D0'"):
        lz.plot_map(table, TABLE[1:])
    plt.close("all")


def test_the_plot_and_the_report_show_the_risk_first(fit, tmp_path):
    assert fit.plot().axes[0].get_title() == "Relative risk"
    plt.close("all")
    fit.report(tmp_path / "report.html", checks=False)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("Maps of the relative risk") < page.index("Maps of the intensity")
    assert f"{TABLE['people'].sum():,}" in page
