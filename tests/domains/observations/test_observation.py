import pickle

import numpy as np
import pytest

import lgcpzoo as lz
from tests.helpers import SQUARE, uniform_pattern

CENTRES = np.arange(0.5, 100)
PATTERN = uniform_pattern(20)


def test_edge_pixels_count_by_their_area_inside(bei):
    obs = lz.Observation(bei.pattern, lz.Grid(bei.pattern.window, 37), bei.covariates)
    elev = bei.covariates["elev"]
    exact = np.trapezoid(np.trapezoid(elev.values, elev.x), elev.y)
    assert obs.weights @ obs.covariates["elev"] == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("name", ["lansing", "longleaf"])
@pytest.mark.parametrize("integration", ["pixels", "cells"])
def test_points_on_the_boundary_count_once(name, integration):
    pattern = getattr(lz.datasets, name)().pattern
    obs = lz.Observation(pattern, lz.Grid(pattern.window), integration=integration)
    assert obs.counts.sum() == len(pattern)
    assert obs.weights.sum() == pytest.approx(pattern.window.area)


def test_cells_hold_counts_means_and_commonest_levels():
    soil = lz.Raster(np.tile(CENTRES > 20, (100, 1)), CENTRES, CENTRES, ["sand", "clay"])
    covariates = {"square": lambda x, y: x**2, "soil": soil}
    obs = lz.Observation(PATTERN, lz.Grid(SQUARE, 50), covariates, integration="cells")
    counts = np.histogram2d(*PATTERN.xy.T[::-1], bins=[[0, 50, 100]] * 2)[0]
    assert obs.counts.tolist() == counts.ravel().tolist()
    np.testing.assert_allclose(obs.covariates["square"], [2500 / 3, 17500 / 3] * 2, rtol=1e-4)
    assert obs.covariates["soil"].tolist() == [1, 1, 1, 1]


def test_a_missing_rim_is_filled_from_the_nearest_pixel():
    gorillas = lz.datasets.gorillas()
    with pytest.warns(lz.DataWarning, match=r"'elevation' is missing on 0\.46%"):
        obs = lz.Observation(
            gorillas.pattern, None, {"elevation": gorillas.covariates["elevation"]}
        )
    assert np.isfinite(obs.covariates["elevation"]).all()

    short = lz.Raster(np.tile(CENTRES[:-1], (100, 1)), CENTRES[:-1], CENTRES)
    with pytest.warns(lz.DataWarning, match="on 1% of"):
        obs = lz.Observation(PATTERN, None, {"a": short})
    assert set(obs.covariates["a"][obs.x > 99]) == {98.5}


def test_a_large_gap_is_an_error():
    values = np.ones((100, 100))
    values[40:50, 40:60] = np.nan
    with pytest.raises(lz.InputError, match="'soil' is missing on 2% of the window"):
        lz.Observation(PATTERN, None, {"soil": lz.Raster(values, CENTRES, CENTRES)})


@pytest.mark.parametrize(
    ("covariate", "message"),
    [
        (np.ones(20), "needed over the whole window"),
        (lz.Raster(np.eye(2), [500, 600], [0, 100]), "x 450 to 650.*x 0 to 100"),
        (lambda x, y: np.ones(3), "one number for each location"),
        (lambda x, y: np.where(x < 5, np.nan, x), "not finite"),
    ],
)
def test_unusable_covariates(covariate, message):
    with pytest.raises(lz.InputError, match=message):
        lz.Observation(PATTERN, None, {"a": covariate})


def test_two_reference_systems_are_both_named():
    pattern = uniform_pattern(3, lz.Window.box(0, 0, 1, 1, "EPSG:32632"))
    raster = lz.Raster(np.eye(2), [0, 1], [0, 1], crs="EPSG:32633")
    with pytest.raises(lz.InputError, match="EPSG:32633.*EPSG:32632"):
        lz.Observation(pattern, None, {"a": raster})


def test_a_domain_must_cover_the_window():
    with pytest.raises(lz.InputError, match="does not cover"):
        lz.Observation(PATTERN, lz.Grid(lz.Window.box(0, 0, 0.1, 0.1)))


def test_an_unknown_covariate_lists_the_known():
    with pytest.raises(lz.InputError, match="'b'; there are: a"):
        lz.Observation(PATTERN, None, {"a": lambda x, y: x}, step=10).covariates["b"]


def test_like_patterns_have_as_many_nodes_and_so_share_compiled_code():
    grid = lz.Grid(SQUARE)
    first, second = (lz.Observation(uniform_pattern(n), grid) for n in (100, 130))
    assert len(first) == len(second)
    assert (first.counts.sum(), first.weights.sum()) == pytest.approx((100, 1e4))


def test_a_factor_is_compared_with_its_levels_by_name():
    soil = lz.Raster(np.tile(CENTRES > 20, (100, 1)), CENTRES, CENTRES, ["sand", "clay"])
    obs = pickle.loads(pickle.dumps(lz.Observation(PATTERN, lz.Grid(SQUARE, 50), {"soil": soil})))
    codes = obs.covariates["soil"]
    for is_sand in (codes == "sand", codes != "clay", codes == 0, np.isin(codes, ["sand"])):
        assert obs.weights @ is_sand == pytest.approx(2000)
    with pytest.raises(lz.InputError, match="one of 'sand', 'clay', not 'peat'"):
        np.equal(codes, "peat")


@pytest.mark.parametrize(
    ("covariate", "message"),
    [
        ("elev.tif", r"lz.read_raster\('elev.tif'\)"),
        (lambda x, y: np.where(x < 50, "sand", "clay"), "must return numbers.*`levels`"),
    ],
)
def test_a_file_name_and_a_function_of_labels_get_their_remedies(covariate, message):
    with pytest.raises(lz.InputError, match=message):
        lz.Observation(PATTERN, lz.Grid(SQUARE, 50), {"z": covariate})
