import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import integrate, stats

import lgcpzoo as lz
from lgcpzoo.domains.observations.observation import layout_of
from tests.helpers import SQUARE

EMPTY = lz.PointPattern([], SQUARE)
COARSE = lz.Grid(SQUARE, 25)
CROSS = [(10, 50, 90, 50), (50, 10, 50, 90)]


def observed(survey, xy=(), marks=None, covariates=None, **options):
    pattern = lz.PointPattern(xy, SQUARE, marks)
    return lz.Observation(pattern, COARSE, covariates, survey=survey, **options)


@pytest.mark.parametrize("half_width", [1e-3, 0.4, 9])
def test_a_strip_has_the_area_2wl_and_the_exact_effective_width(half_width):
    obs = observed(lz.Survey.lines([(15, 20, 75, 65)], half_width), step=25)
    assert obs.weights.sum() == pytest.approx(2 * half_width * 75)
    for scale in half_width * np.array([0.1, 0.5, 3]):
        exact = 75 * scale * np.sqrt(2 * np.pi) * (2 * stats.norm.cdf(half_width / scale) - 1)
        assert obs.weights @ np.exp(-((obs.distance / scale) ** 2) / 2) == pytest.approx(
            exact, rel=1e-3
        )


@pytest.mark.parametrize(
    ("line", "half_width", "error"),
    [((3, 8, 97, 71), 0.05, 1e-4), ((3, 8, 97, 71), 14, 2e-3), ((31.3, -20, 31.3, 80), 40, 1e-10)],
)
def test_strips_integrate_a_rough_raster_and_stop_at_the_window(line, half_width, error):
    centres = np.arange(5, 100, 10)
    rough = lz.Raster(np.random.default_rng(0).exponential(size=(10, 10)), centres, centres)
    obs = observed(lz.Survey.lines([line], half_width), covariates={"z": rough})
    strip = shapely.LineString(np.reshape(line, (2, 2))).buffer(half_width, cap_style="flat")
    x, y = np.meshgrid(centres, centres)
    exact = np.sum(rough.values * shapely.area(shapely.box(x - 5, y - 5, x + 5, y + 5) & strip))
    assert obs.weights @ obs.covariates["z"] == pytest.approx(exact, rel=error)


def test_point_transects_with_two_truncations():
    survey = lz.Survey.points([(40, 55)], (2, 15))
    obs = observed(survey, [(43, 59)])
    assert [obs.weights.sum(), survey.total_effort, survey.area] == pytest.approx([221 * np.pi] * 3)
    assert obs.distance[obs.counts > 0].tolist() == [5]
    exact = integrate.quad(lambda r: 2 * np.pi * r * np.exp(-r * r / 32), 2, 15)[0]
    assert obs.weights @ np.exp(-(obs.distance**2) / 32) == pytest.approx(exact, rel=1e-4)
    assert observed(lz.Survey.points([(0, 0)], 10)).weights.sum() == pytest.approx(25 * np.pi)
    for xy in [(41, 55), (56, 55)]:
        with pytest.raises(lz.InputError, match="distance of 2 to 15"):
            observed(survey, [xy])
    for distance in (1.9, 15.1, np.nan, -3):
        with pytest.raises(lz.InputError, match="outside the limits 2 to 15"):
            observed(survey, [(40, 55)], {"r": [distance]}, distance="r")


@pytest.mark.parametrize(
    ("survey", "effort", "area"),
    [
        (lz.Survey.lines([CROSS[0]] * 2, 3), 960, 480),
        (lz.Survey.lines(CROSS[:1], 3, visits=2), 960, 480),
        (lz.Survey.lines(CROSS, 3), 960, 960 - 36),
        (lz.Survey.lines(CROSS[:1], (1, 3)), 320, 320),
        (lz.Survey.plots([shapely.box(0, 0, 20, 20), shapely.box(10, 10, 31, 31)]), 841, 741),
        (lz.Survey.effort(lz.Raster([[2, 1], [np.nan, 0]], [10, 30], [10, 30])), 1200, 800),
    ],
)
def test_effort_adds_up_and_is_reported_apart_from_area(survey, effort, area):
    obs = observed(survey)
    assert [obs.weights.sum(), survey.total_effort, survey.area] == pytest.approx(
        [effort, effort, area]
    )
    assert f"effort {effort} on an area of {area}" in repr(survey)
    assert layout_of(obs).weights_in(SQUARE.geometry, once=True).sum() == pytest.approx(
        area, rel=0.01
    )
    assert survey.plot().has_data()


def test_effort_in_a_region_narrower_than_a_piece():
    obs = observed(lz.Survey.lines(CROSS, 0.1), step=25)
    assert layout_of(obs).weights_in(shapely.box(20, 49, 23, 51)).sum() == pytest.approx(0.6)
    assert layout_of(obs).weights_in(shapely.box(20, 51, 23, 53)).sum() == 0


def test_lines_in_any_form():
    bent = shapely.LineString([(10, 10), (50, 10), (50, 40)])
    table = pd.DataFrame({"y0": 10, "x0": [10, 50], "x1": 50, "y1": [10, 40]})
    for lines in (bent, [bent], table, [[(10, 10), (50, 10)], [(50, 10), (50, 40)]]):
        assert lz.Survey.lines(lines, 2).total_effort == pytest.approx(280)
    outside_the_bend = observed(lz.Survey.lines(bent, 2), [(50.6, 9.2)])
    assert outside_the_bend.distance[outside_the_bend.counts > 0] == pytest.approx([1])


def test_a_named_transect_decides_the_distance():
    survey = lz.Survey.lines(CROSS, 3, ids=["east", "north"], covariates={"who": ["b", "a"]})
    obs = observed(survey, [(51, 52), (52, 51)], {"line": ["east", "east"]}, transect="line")
    assert obs.distance[obs.counts > 0].tolist() == [2, 1]
    assert (obs.levels["who"], obs.covariates["who"][obs.counts > 0].tolist()) == (
        ("a", "b"),
        [1, 1],
    )


@pytest.mark.parametrize(
    ("xy", "marks", "options", "message"),
    [
        ((20, 54), None, {}, "not abreast of any transect"),
        ((91, 50), None, {}, "not abreast"),
        ((20, 51), {"t": [1]}, {"transect": "t"}, "their own transect"),
        ((20, 51), {"t": [2]}, {"transect": "t"}, "survey lacks.*ids="),
        ((20, 90), {"d": [1]}, {"distance": "d"}, "farther than 4.5"),
        ((20, 51), {"d": [1]}, {"distance": "dist"}, "one of 'd'"),
        ((20, 51), None, {"integration": "cells"}, "needs integration='pixels'"),
    ],
)
def test_points_that_do_not_fit_the_survey(xy, marks, options, message):
    with pytest.raises(lz.InputError, match=message):
        observed(lz.Survey.lines(CROSS, 3), [xy], marks, **options)


def test_an_ignored_distance_mark_is_pointed_out():
    with pytest.warns(lz.DataWarning, match="distance='distance'"):
        observed(lz.Survey.lines(CROSS, 3), [(20, 50)], {"distance": [2]})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lz.Survey.lines(CROSS, 0), "half_width"),
        (lambda: lz.Survey.lines(CROSS, (3, 1)), "least distance first"),
        (lambda: lz.Survey.lines([(1, 1, 1, 1)], 3), "no length"),
        (lambda: lz.Survey.lines([], 3), "at least one"),
        (lambda: lz.Survey.lines(CROSS, 3, ids=[1]), "each of the 2 lines"),
        (lambda: lz.Survey.lines(CROSS, 3, visits=0), "visits"),
        (lambda: lz.Survey.points([(1, 2, 3)], 3), "rows of x, y"),
        (lambda: lz.Survey.effort(lz.Raster(-np.eye(2), [0, 1], [0, 1])), "none negative"),
        (lambda: observed(lz.Survey.points([(900, 900)], 3)), "searches none of the window"),
        (lambda: observed(lz.Survey.plots(shapely.box(0, 0, 9, 9)), [(9.1, 5)]), "did not search"),
    ],
)
def test_bad_surveys(build, message):
    with pytest.raises(lz.InputError, match=message):
        build()


def test_points_outside_any_bend_are_seen_but_not_beyond_a_repeated_lines_end():
    ring = shapely.LineString([(20, 20), (80, 20), (80, 80), (20, 80), (20, 20)])
    rows = lz.Survey.lines([(20, 20, 80, 20), (20, 20, 20, 80)], 5, ids=["a", "a"])
    for survey in (lz.Survey.lines(ring, 5), rows):
        assert observed(survey, [(17, 16)]).distance.max() == 5
    with pytest.raises(lz.InputError, match="not abreast"):
        observed(lz.Survey.lines([CROSS[0]] * 2, 3, ids=["a", "a"]), [(91, 50)])


def test_a_point_on_the_edge_of_a_searched_pixel_was_searched():
    for values in ([1, 0], [0, 1]):
        assert (
            observed(
                lz.Survey.effort(lz.Raster([values] * 2, [25, 75], [25, 75])), [(50, 9)]
            ).counts.sum()
            == 1
        )
