"""Polygons with a value or a class as a covariate, and as a population."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import lgcpzoo as lz
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.observations.cases import Cases
from lgcpzoo.domains.observations.observation import layout_of
from tests.districts import cases_by_year, cases_in, districts
from tests.helpers import SQUARE

TABLE, OTHER = districts(), districts(5, seed=1)
CASES, COUNTS = cases_in(TABLE)
YEARS = [2020, 2021, 2022]
PEOPLE = pd.DataFrame(np.outer(TABLE["people"], [1, 1.5, 0.5]), TABLE.index, YEARS)
DATED = cases_by_year(TABLE, PEOPLE, YEARS)[0]
YEARLY = lz.SpaceTime(None, "year", range(2020, 2024))
COARSE = {"step": 20}


def test_each_polygon_has_exactly_its_area_and_its_points():
    obs = lz.Observation(CASES, lz.Mesh(SQUARE, 25, 25), {"poor": TABLE, "soil": TABLE})
    for value, area, count in zip(TABLE["poor"], TABLE.area, COUNTS, strict=True):
        here = obs.covariates["poor"] == value
        assert obs.weights[here].sum() == pytest.approx(area, rel=1e-9)
        assert obs.counts[here].sum() == count
    sandy = TABLE.area[TABLE["soil"] == "sand"].sum()
    assert obs.weights[obs.covariates["soil"] == "sand"].sum() == pytest.approx(sandy, rel=1e-9)


def test_a_whole_table_gives_its_columns_and_its_index():
    obs = lz.Observation(CASES, None, TABLE, **COARSE)
    assert set(obs.covariates) == {"name", "people", "poor", "soil"}
    assert obs.counts[obs.covariates["name"] == "D10"].sum() == COUNTS[10]


def test_two_sets_of_polygons_and_a_raster_are_integrated_together():
    east = lz.Raster([[1.0, 3], [1, 3]], [15, 75], [25, 75])
    maps = {"a": (TABLE, "poor"), "b": (OTHER, "poor"), "east": east}
    obs = lz.Observation(CASES, None, maps, **COARSE)
    both = gpd.overlay(TABLE, OTHER, keep_geom_type=True)
    areas = both.area + 2 * both.intersection(shapely.box(45, 0, 100, 100)).area
    integral = obs.weights @ np.prod([obs.covariates[name] for name in maps], axis=0)
    assert integral == pytest.approx(areas @ (both["poor_1"] * both["poor_2"]), rel=1e-9)


def test_cut_pieces_share_out_their_areas_and_hold_their_points():
    pieces = layout_of(lz.Observation(CASES, None, {"poor": TABLE}, **COARSE)).pieces
    cells = Tiling.even(SQUARE.bounds, 3, 7)
    boxes = shapely.box(*cells.boxes(np.arange(cells.size)).T)
    shared = shapely.area(shapely.intersection(boxes[:, None], pieces.shapes))
    np.testing.assert_allclose(pieces.overlap(cells).toarray(), shared, atol=1e-8)
    np.testing.assert_allclose(pieces.areas_in(boxes[4]), shared[4], atol=1e-8)
    xy = pieces.scatter(np.full(len(pieces), 5), np.random.default_rng(0))
    assert np.array_equal(pieces.locate(xy), np.repeat(np.arange(len(pieces)), 5))


@pytest.mark.parametrize("kind", ["plots", "lines"])
def test_a_survey_searches_each_polygon_as_far_as_it_covers_it(kind):
    strip = shapely.box(0, 48, 100, 52)
    line = shapely.LineString([(0, 50), (100, 50)])
    survey = lz.Survey.plots([strip]) if kind == "plots" else lz.Survey.lines([line], 2)
    obs = lz.Observation(CASES[:0], None, {"poor": TABLE}, survey=survey, **COARSE)
    exact = TABLE.intersection(strip).area @ TABLE["poor"]
    tolerance = 1e-9 if kind == "plots" else 1e-3  # across a strip the rule is Gauss's
    assert obs.weights @ obs.covariates["poor"] == pytest.approx(exact, rel=tolerance)


def test_counted_polygons_and_places_read_other_polygons():
    people = (TABLE, "people")
    areas = lz.Areas(OTHER, None, {"z": (TABLE, "poor")}, population=people, **COARSE)
    shared = shapely.area(shapely.intersection(*np.ix_(OTHER.geometry, TABLE.geometry)))
    shares = shared / TABLE.area.to_numpy()
    np.testing.assert_allclose(areas.population, shares @ TABLE["people"], rtol=1e-9)
    poor = np.bincount(areas.polygon, areas.weights * areas.density * areas.covariates["z"])
    np.testing.assert_allclose(poor, shares @ (TABLE["people"] * TABLE["poor"]), rtol=1e-9)
    places = lz.Locations(TABLE.representative_point()[::-1], None, {"soil": TABLE})
    assert list(np.take(places.levels["soil"], places.covariates["soil"])) == [*TABLE["soil"][::-1]]


def test_polygons_in_degrees_are_projected_and_keep_their_people():
    shapes = TABLE.scale(100, 100, origin=(0, 0)).translate(500_000, 5_000_000)
    table = TABLE.set_geometry(shapes, crs=32632)
    cases = lz.PointPattern(100 * CASES.xy + (500_000, 5_000_000), lz.Window(table))
    obs = Cases(cases, population=(table.to_crs(4326), "people"), step=2000)
    assert obs.at_risk.sum() == pytest.approx(TABLE["people"].sum(), rel=1e-4)


def test_a_point_on_a_border_has_one_value_whatever_the_order_of_the_rows():
    halves = [shapely.box(0, 0, 50, 100), shapely.box(50, 0, 100, 100)]
    table = gpd.GeoDataFrame({"z": [1.0, 2]}, geometry=halves)
    pattern = lz.PointPattern([[50, 30], [100, 100], [0, 0]], SQUARE)
    for rows in (table, table[::-1]):
        obs = lz.Observation(pattern, None, rows, **COARSE)
        assert list(obs.covariates["z"][obs.counts > 0]) == [2, 2, 1]


def test_thin_gaps_are_filled_and_nobody_lives_in_wide_ones():
    shrunk = TABLE.set_geometry(TABLE.buffer(-0.02, join_style="mitre"))
    assert Cases(CASES, None, {"poor": shrunk}, population=(shrunk, "people")).density.min() > 0
    elsewhere = CASES[~shapely.contains_xy(TABLE.geometry["D3"], *CASES.xy.T)]
    obs = Cases(elsewhere, population=(TABLE.drop("D3"), "people"), **COARSE)
    assert obs.at_risk.sum() == pytest.approx(TABLE["people"].drop("D3").sum(), rel=1e-9)
    with pytest.raises(lz.InputError, match=f"{COUNTS[3]} of .* where the population has nobody"):
        Cases(CASES, population=(TABLE.drop("D3"), "people"), **COARSE)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (TABLE, "columns 'people', 'poor', 'soil'. Say which"),
        ((TABLE, "rich"), "must be one of"),
        ((TABLE.drop("D3"), "poor"), "has no polygon at x="),
        ((TABLE, TABLE["poor"].mask(TABLE.index == "D5")), "missing .* in the polygon 'D5'"),
        ((pd.concat([TABLE, OTHER[:1]]), "poor"), "overlap, .* has two values"),
        ((pd.concat([TABLE, TABLE]), "poor"), "same polygon in several rows"),
        ((TABLE.set_geometry(TABLE.translate(500)), "poor"), "does not overlap the window"),
        (TABLE[["geometry"]], "no column of values"),
    ],
)
def test_faulty_polygons_are_refused_with_the_cause(value, message):
    with pytest.raises(lz.InputError, match=message):
        lz.Observation(CASES, None, {"z": value}, **COARSE)


def long_table():
    years = [TABLE[["geometry"]].assign(year=year, people=PEOPLE[year]) for year in YEARS]
    return pd.concat([*years, years[0].assign(year=2019)]).sample(frac=1, random_state=0)


def redrawn():
    joined = TABLE.assign(people=PEOPLE[2021]).dissolve("soil", {"people": "sum"})
    return [(TABLE, PEOPLE[2020]), joined, (TABLE[::-1], PEOPLE[2022])]


@pytest.mark.parametrize(
    "population",
    [
        long_table,
        redrawn,
        lambda: (long_table(), "people"),
        lambda: {year: (TABLE, PEOPLE[year]) for year in YEARS[::-1]},
        lambda: (TABLE, PEOPLE.iloc[::-1, ::-1]),
        lambda: TABLE[["geometry"]].join(PEOPLE[YEARS[::-1]].add_prefix("pop_")),
        lambda: (TABLE.join(PEOPLE.set_axis(list("abc"), axis=1)), list("abc")),
        lambda: [lz.Raster(np.full((2, 2), n / 4), [25, 75], [25, 75]) for n in PEOPLE.sum()],
    ],
)
def test_a_population_may_change_with_time(population):
    obs = Cases(DATED, YEARLY, population=population(), **COARSE)
    by_year = np.bincount(layout_of(obs).node_periods, obs.at_risk)
    np.testing.assert_allclose(by_year, PEOPLE.sum(), rtol=1e-9)


def test_a_years_population_serves_each_of_its_months():
    days = pd.to_datetime(DATED.marks["year"].astype(int).astype(str) + "-03-05")
    cases = lz.PointPattern(DATED.xy, SQUARE, {"date": days})
    edges = pd.date_range("2020", "2023", freq="6MS")
    domain = lz.SpaceTime(None, "date", edges, empty="watched")
    obs = Cases(cases, domain, population=long_table(), **COARSE)
    people = np.bincount(layout_of(obs).node_periods, obs.at_risk) / domain.periods.lengths
    np.testing.assert_allclose(people, PEOPLE.sum().repeat(2), rtol=1e-9)


@pytest.mark.parametrize(
    ("population", "message"),
    [
        (1000, "must say where people live"),
        (TABLE["people"], "must say where people live"),
        (TABLE, "columns 'people', 'poor'. Say which"),
        ((TABLE, "soil"), "must be numbers, and has the text 'clay'"),
        ((TABLE, -TABLE["people"]), "is negative"),
        ((TABLE, PEOPLE), "has no periods"),
    ],
)
def test_a_faulty_population_is_refused(population, message):
    with pytest.raises(lz.InputError, match=message):
        lz.models.poisson(CASES, population=population, **COARSE)
