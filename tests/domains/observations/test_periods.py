import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import lgcpzoo as lz
from lgcpzoo.domains.observations.observation import arguments_of, layout_of
from lgcpzoo.saving.storage import decode, encode
from tests.helpers import SQUARE

GRID = lz.Grid(SQUARE, 25, 25)
EDGES = pd.to_datetime(["2020-01", "2020-02", "2020-03", "2020-06"])
LENGTHS = np.array([31, 29, 92])
DATES = ["2020-05-31", "2020-01-01", "2020-03-01", "2020-01-31"]
XY = np.array([(10, 10), (60, 20), (70, 80), (30, 90)])
POINTS, PERIODS = lz.PointPattern(XY, SQUARE, {"date": DATES}), np.array([2, 0, 2, 0])
DOMAIN = lz.SpaceTime(GRID, "date", EDGES)
HALVES = [shapely.box(0, 0, 50, 100), shapely.box(50, 0, 100, 100)]


def east_map(level):
    return lz.Raster([[level, level + 1]] * 2, [25, 75], [25, 75])


def at_events(obs, name):
    return obs.covariates[name][layout_of(obs).nodes.events]


@pytest.mark.parametrize(
    ("space", "integration"),
    [(GRID, "pixels"), (GRID, "cells"), (lz.Mesh(SQUARE, 30), "vertices"), (None, "pixels")],
)
def test_weights_are_area_times_length_and_events_keep_their_periods(space, integration):
    obs = lz.Observation(POINTS, lz.SpaceTime(space, "date", EDGES), integration=integration)
    period = obs.covariates["period"].astype(int)
    assert np.allclose(np.bincount(period, obs.weights), 1e4 * LENGTHS)
    assert list(np.bincount(period, obs.counts)) == [2, 0, 2]
    assert list(at_events(obs, "period")) == list(PERIODS)
    assert list(at_events(obs, "time")) == [106, 15.5, 106, 15.5]


DAILY = pd.date_range("2020-01-01", "2020-05-31")
CUBE = xr.DataArray(
    np.minimum(DAILY.month - 1, 2).to_numpy()[:, None, None] * 10 + [[0, 1]] * np.ones((2, 1)),
    {"time": DAILY, "y": [25, 75], "x": [25, 75]},
)


@pytest.mark.parametrize(
    "rain",
    [
        [east_map(0), east_map(10), east_map(20)],
        CUBE,
        CUBE.isel(time=[0, 40, 80]).drop_vars("time"),
        lambda x, y, time: 10 * min(time.month - 1, 2) + (x > 50),
    ],
    ids=["list", "daily", "unlabelled", "function"],
)
def test_a_changing_map_is_read_in_each_points_period_and_survives_a_file(rain):
    obs = lz.Observation(POINTS, DOMAIN, {"rain": rain, "east": lambda x, y: x}, step=25)
    assert list(at_events(obs, "rain")) == list(10 * PERIODS + (XY[:, 0] > 50))
    again = decode(encode(obs))
    assert all(
        np.array_equal(again.covariates[name], obs.covariates[name]) for name in obs.covariates
    )


def test_a_series_is_averaged_over_each_period_and_labels_make_a_factor():
    covariates = {"day": pd.Series(DAILY.day_of_year, DAILY), "phase": ["pre", "pre", "post"]}
    obs = lz.Observation(POINTS, DOMAIN, covariates)
    assert list(at_events(obs, "day")) == [106.5, 16, 106.5, 16]
    assert [obs.levels["phase"][code] for code in at_events(obs, "phase")] == ["post", "pre"] * 2


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"rain": [1, 2]}, "has 2 values. It needs one for each of the 3 periods"),
        ({"rain": [1, np.nan, 2]}, "missing or infinite in period 1"),
        ({"rain": CUBE[:45]}, r"no value in 1 of 3 periods \(first: 2020-03-01 to"),
        ({"time": [1, 2, 3]}, "Rename yours"),
        ({"rain": [east_map(0), east_map(np.nan), east_map(0)]}, "in the period 2020-02-01 to"),
        (
            {"rain": [east_map(0)] * 2 + [lz.Raster(np.eye(3), [15, 50, 85], [15, 50, 85])]},
            "same pixels in every period",
        ),
    ],
)
def test_bad_changing_covariates_are_refused(covariates, message):
    with pytest.raises(lz.InputError, match=message):
        lz.Observation(POINTS, DOMAIN, covariates)


def test_dated_transects_are_snapshots_of_their_own_periods():
    lines = [(0, 10, 100, 10), (0, 20, 100, 20), (0, 10, 100, 10)]
    about = {"date": ["2020-01-05", "2020-01-06", "2020-04-01"], "observer": ["b", "c", "a"]}
    survey = lz.Survey.lines(lines, 4, covariates=about)
    seen = lz.PointPattern([(5, 12), (6, 9)], SQUARE, {"date": ["2020-04-01", "2020-01-05"]})
    obs = lz.Observation(seen, DOMAIN, survey=survey)
    assert np.allclose(np.bincount(layout_of(obs).node_periods, obs.weights), [1600, 0, 800])
    assert [obs.levels["observer"][code] for code in at_events(obs, "observer")] == ["a", "b"]
    assert list(obs.distance[layout_of(obs).nodes.events]) == [2, 1]
    for date, message in (("2020-02-02", "without a survey"), ("2020-04-01", "not abreast")):
        with pytest.raises(lz.InputError, match=message):
            lz.Observation(
                lz.PointPattern([(5, 21)], SQUARE, {"date": [date]}), DOMAIN, survey=survey
            )


def test_effort_may_change_from_period_to_period():
    surveys = [lz.Survey.effort(east_map(1)), None, lz.Survey.effort(east_map(2))]
    obs = lz.Observation(POINTS, DOMAIN, survey=surveys)
    efforts = np.bincount(layout_of(obs).node_periods, obs.weights)
    assert np.allclose(efforts, 1e4 * LENGTHS * [1.5, 0, 2.5])


def test_areas_have_a_row_for_each_polygon_in_each_period():
    counts, people = [[1, 2, 3], [4, 5, 6]], np.array([[10, 20, 30], [40, 50, 60]])
    covariates = {"index": people / 10, "side": ["w", "e"]}
    areas = lz.Areas(HALVES, DOMAIN, covariates, counts=counts, population=people, step=25)
    assert list(areas.observed) == [1, 4, 2, 5, 3, 6]
    assert np.allclose(areas.population, (people * LENGTHS).T.ravel())
    assert np.allclose(
        areas.integrate(areas.covariates["index"]) / areas.population, [1, 4, 2, 5, 3, 6]
    )
    assert np.array_equal(lz.Areas(**decode(encode(arguments_of(areas)))).counts, areas.counts)
    with pytest.raises(lz.InputError, match="a column for each of the 3 periods"):
        lz.Areas(HALVES, DOMAIN, counts=[1, 2])
    with pytest.raises(lz.InputError, match="negative .* period 2020-02-01"):
        lz.Areas(HALVES, DOMAIN, counts=[[1, -1, 1]] * 2)
    with pytest.raises(lz.InputError, match="Give the edges themselves"):
        lz.Areas(HALVES, lz.SpaceTime(GRID, "date", "month"), counts=counts)


def test_locations_read_each_covariate_in_their_own_periods():
    covariates = {"rain": CUBE, "age": [1, 2, 3, 4], "warm": [7, 8, 9]}
    places = decode(encode(lz.Locations(POINTS, DOMAIN, covariates)))
    assert list(places.covariates["rain"]) == list(10 * PERIODS + (XY[:, 0] > 50))
    assert list(places.covariates["warm"]) == list(7 + PERIODS)
    assert list(places.covariates["age"]) == [1, 2, 3, 4]
    with pytest.raises(lz.InputError, match="Add 'date' to their covariates"):
        lz.Locations(XY, DOMAIN)
