import numpy as np
import pytest
import shapely
from scipy import stats

import lgcpzoo as lz
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.integration.quadrature import Quadrature

STAR = shapely.Polygon(
    [
        (5 + r * np.cos(a), 5 + r * np.sin(a))
        for r, a in zip([5, 1] * 7, np.arange(14) * 0.448, strict=True)
    ]
)
POLYGONS = {
    "hole": shapely.box(0, 0, 10, 10).difference(shapely.Point(5, 5).buffer(2.3)),
    "hole within a cell": shapely.box(0, 0, 10, 10).difference(shapely.box(4.4, 4.4, 4.6, 4.6)),
    "sliver": shapely.Polygon([(0, 0), (10, 9.99), (10, 10)]),
    "edges on cell borders": shapely.box(0, 0, 10, 10).difference(shapely.box(4, 3, 10, 10)),
    "star": STAR,
    "other winding": STAR.reverse(),
    "island": shapely.box(0, 0, 3, 3).union(shapely.box(9.1, 9.1, 9.2, 9.3)),
}


def quadrature(polygon, side=1):
    window = lz.Window(polygon)
    return Quadrature.over(window, Tiling.squares(window.bounds, side))


@pytest.mark.parametrize("name", POLYGONS)
def test_weights_are_the_areas_that_shapely_finds(name):
    polygon = POLYGONS[name]
    pieces = quadrature(polygon)
    boxes = shapely.box(*pieces.tiling.boxes(np.arange(pieces.tiling.size)).T)
    exact = shapely.area(shapely.intersection(boxes, polygon))
    np.testing.assert_allclose(
        np.bincount(pieces.tiles, pieces.areas, len(exact)), exact, atol=1e-12
    )
    assert pieces.areas.min() > 0
    assert pieces.areas.sum() == pytest.approx(polygon.area, rel=1e-12)
    assert pieces.window.contains(pieces.xy).all()


def test_a_long_real_boundary():
    window = lz.datasets.clmfires().pattern.window
    assert quadrature(window.geometry, 3.7).areas.sum() == pytest.approx(window.area, rel=1e-12)


def test_overlaps_and_regions_are_exact():
    pieces, other = quadrature(STAR), Tiling.even(STAR.bounds, 3, 4)
    overlap = pieces.overlap(other)
    np.testing.assert_allclose(overlap.sum(axis=0), pieces.areas, atol=1e-12)
    exact = shapely.area(shapely.intersection(shapely.box(*other.boxes(np.arange(12)).T), STAR))
    np.testing.assert_allclose(overlap.sum(axis=1), exact, atol=1e-12)
    disc = shapely.Point(7, 6).buffer(2)
    assert pieces.areas_in(disc).sum() == pytest.approx(disc.intersection(STAR).area)


def test_a_boundary_point_goes_to_a_piece_that_has_area():
    pieces = quadrature(POLYGONS["edges on cell borders"])
    found = pieces.locate(np.array([[4, 5.5], [6.5, 3], [10, 0.5]]))
    assert pieces.xy[found].tolist() == [[3.5, 5.5], [6.5, 2.5], [9.5, 0.5]]


def test_scattered_points_are_uniform_in_a_cut_piece():
    pieces = quadrature(shapely.Polygon([(0, 0), (1, 0), (0, 1)]))
    xy = pieces.scatter(np.array([1500]), np.random.default_rng(0))
    assert pieces.window.contains(xy).all()
    assert stats.kstest(xy[:, 0], stats.beta(1, 2).cdf).pvalue > 0.01


def test_grid_shape_survives_a_change_of_units():
    metres = lz.Grid(lz.Window.box(5e5, 6e6, 501000, 6000500), cell=10, pad=70)
    kilometres = lz.Grid(lz.Window.box(0.3, 0.1, 1.3, 0.6), cell=0.01, pad=0.07)
    assert metres.shape == kilometres.shape == (64, 114)


@pytest.mark.parametrize("cell", [0, -1, np.nan, "10", 0.01])
def test_impossible_cells_are_refused(cell):
    with pytest.raises(lz.InputError, match="cell"):
        lz.Grid(lz.Window.box(0, 0, 1000, 500), cell)
