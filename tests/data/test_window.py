import numpy as np
import pytest
import shapely

import lgcpzoo as lz


def test_area_leaves_out_holes_and_adds_parts():
    ring = shapely.box(0, 0, 10, 10).difference(shapely.box(2, 2, 4, 5))
    window = lz.Window(shapely.MultiPolygon([ring, shapely.box(20, 0, 21, 1)]))
    assert window.area == 100 - 6 + 1
    assert window.contains([[3, 3], [2, 3], [20.5, 0.5], [15, 0]]).tolist() == [0, 1, 1, 0]


def test_wkt_vertices_and_box_give_one_window():
    box = lz.Window.box(0, 0, 2, 1)
    assert box == lz.Window("POLYGON ((0 0, 0 1, 2 1, 2 0, 0 0))")
    assert box == lz.Window([(0, 0), (2, 0), (2, 1), (0, 1)])
    assert box != lz.Window.box(0, 0, 2, 2)


def test_points_on_a_slanted_edge_are_inside():
    share = np.linspace(0, 1, 101)[:, None]
    corners = np.array([(0.1, 0.3), (7.7, 1.9), (3.1, 9.3)]) + 6e5
    assert lz.Window(corners).contains(corners[1] + share * (corners[2] - corners[1])).all()


def test_bow_tie_is_refused_with_the_crossing():
    with pytest.raises(lz.InputError, match=r"Self-intersection\[1 1\]"):
        lz.Window([(0, 0), (2, 2), (2, 0), (0, 2)])


@pytest.mark.parametrize("crs", ["EPSG:4326", 4326, "epsg:4269", "+proj=longlat +datum=WGS84"])
def test_degrees_are_projected(crs):
    # A degree each way from the equator, on the ellipsoid, has 12,308 square kilometres.
    assert lz.Window.box(0, 0, 1, 1, crs).area == pytest.approx(12_308e6, rel=2e-3)


@pytest.mark.parametrize("geometry", [shapely.Point(0, 0), shapely.Polygon(), "no", None, [1, 2]])
def test_other_things_are_refused(geometry):
    with pytest.raises(lz.InputError, match="The window"):
        lz.Window(geometry)


def test_box_in_the_wrong_order_is_refused():
    with pytest.raises(lz.InputError, match="x0 < x1"):
        lz.Window.box(0, 100, 0, 50)
