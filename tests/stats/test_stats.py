import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist

import lgcpzoo as lz
from lgcpzoo.stats import f_function, g_function, k_function, kernel_intensity, pair_correlation
from tests.helpers import SQUARE, uniform_pattern

HOLED = lz.Window(
    shapely.Polygon([(0, 0), (90, 10), (50, 45), (100, 100), (5, 80)])
    .difference(shapely.box(20, 30, 35, 60))
    .union(shapely.box(85, 40, 100, 60))
)
ROUND = lz.Window(shapely.Point(0, 0).buffer(50).difference(shapely.Point(10, 0).buffer(15)))


def brute_force_k(pattern, r, correction):
    window, total = pattern.window.geometry, 0
    for i, j in np.argwhere(
        (gaps := cdist(pattern.xy, pattern.xy) + 1e9 * np.eye(len(pattern))) <= r
    ):
        if correction == "translate":
            shifted = shapely.affinity.translate(window, *(pattern.xy[i] - pattern.xy[j]))
            total += window.area / window.intersection(shifted).area
        else:
            circle = shapely.Point(pattern.xy[i]).buffer(gaps[i, j], quad_segs=500).exterior
            total += circle.length / circle.intersection(window).length
    return total * window.area / (len(pattern) * (len(pattern) - 1))


@pytest.mark.parametrize(
    ("window", "correction", "error"),
    [
        (HOLED, "isotropic", 1e-5),
        (HOLED, "translate", 1e-10),
        (ROUND, "isotropic", 1e-5),
        (ROUND, "translate", 1e-4),
    ],
)
def test_corrections_with_holes_islands_and_points_on_the_boundary(window, correction, error):
    on_boundary = shapely.get_coordinates(window.geometry)[[1, 2]]
    xy = np.vstack([uniform_pattern(25, window).xy, on_boundary, on_boundary.mean(axis=0)])
    pattern = lz.PointPattern(xy, window)
    assert k_function(pattern, 30, correction).item() == pytest.approx(
        brute_force_k(pattern, 30, correction), rel=error
    )


def test_poisson_values_for_pooled_inhomogeneous_replicates():
    def intensity(x, y):
        return 0.02 + 0.001 * x

    patterns = [
        lz.simulate.poisson(w, intensity, seed=s) for s, w in enumerate([SQUARE, HOLED] * 20)
    ]
    others = [lz.simulate.poisson(p.window, 0.05, seed=100 + s) for s, p in enumerate(patterns)]
    r, void = np.array([2.0, 4, 6]), 1 - np.exp(-0.021 * np.pi * np.array([4, 16, 36]))
    for correction in ("border", "translate", "isotropic"):
        np.testing.assert_allclose(
            k_function(patterns, r, correction, intensity=intensity), np.pi * r**2, rtol=0.05
        )
    cross = {"other": others, "intensity": intensity, "other_intensity": 0.05}
    np.testing.assert_allclose(pair_correlation(patterns, r, **cross), 1, rtol=0.05)
    np.testing.assert_allclose(g_function(patterns, r, intensity=intensity), void, atol=0.02)
    np.testing.assert_allclose(
        f_function(patterns, r, intensity=intensity, step=3), void, atol=0.02
    )
    np.testing.assert_allclose(
        g_function(patterns, r, other=others), 1 - np.exp(-0.05 * np.pi * r**2), atol=0.02
    )
    assert (k_function(patterns, r) > 1.08 * np.pi * r**2).all()


def test_a_constant_intensity_gives_the_homogeneous_g():
    pattern = uniform_pattern(200)
    np.testing.assert_allclose(
        g_function(pattern, intensity=3), g_function(pattern, correction="border"), atol=1e-12
    )


def test_replicates_count_by_their_pairs():
    big, small, empty = uniform_pattern(60), uniform_pattern(20, seed=1), uniform_pattern(0)
    expected = (60 * 59 * k_function(big) + 20 * 19 * k_function(small)) / (60 * 59 + 20 * 19)
    np.testing.assert_allclose(k_function([big, empty, small]), expected)


@pytest.mark.parametrize("function", [k_function, pair_correlation, g_function, f_function])
def test_subsets_share_one_distance_grid(function):
    pattern = uniform_pattern(500)
    grids = [function(part)["r"] for part in (pattern, pattern[:30], pattern[:1], pattern[:0])]
    assert all(grid.equals(grids[0]) for grid in grids)


def test_too_few_points_give_nan():
    assert k_function(uniform_pattern(1)).isnull().all()
    assert g_function(uniform_pattern(0)).isnull().all()
    assert (f_function(uniform_pattern(0)) == 0).all()


def test_a_fits_map_serves_as_the_intensity(small_fit):
    pattern, maps = small_fit.model.observation.pattern, small_fit.intensity()
    at_points = small_fit.predict(pattern.xy)["mean"].values
    np.testing.assert_allclose(
        k_function(pattern, intensity=maps), k_function(pattern, intensity=at_points)
    )


def test_kernel_intensity_is_unbiased_at_the_edge_of_any_window():
    smooth = kernel_intensity(uniform_pattern(100_000, HOLED), 8, cell=2)
    assert np.isnan(smooth.sel(x=27, y=45))
    assert float(abs(smooth * HOLED.area / 100_000 - 1).max()) < 0.06


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"r": [2, 1]}, "ascending"),
        ({"correction": "km"}, "correction must be"),
        ({"intensity": np.ones(3)}, "3 values for 20"),
        ({"intensity": 0}, "positive"),
        ({"other": uniform_pattern(3, ROUND)}, "share a window"),
        ({"other": uniform_pattern(3), "intensity": 1}, "both"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(lz.InputError, match=message):
        k_function(uniform_pattern(20), **options)
