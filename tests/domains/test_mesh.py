import numpy as np
import pytest
import shapely

import lgcpzoo as lz
from tests.helpers import SQUARE, uniform_pattern

WINDOWS = {
    "square": SQUARE,
    "ring": lz.Window(shapely.Point(0, 0).buffer(60).difference(shapely.Point(5, 0).buffer(45))),
    "islands": lz.Window(shapely.box(0, 0, 20, 20).union(shapely.box(300, 90, 301, 91))),
    "sliver": lz.Window([(6e5, 7e6), (6e5 + 200, 7e6 + 70), (6e5 + 200, 7e6 + 71)]),
}
CORNERS, HALVES = [(0, 0), (100, 0), (100, 100), (0, 100)], [(0, 1, 2), (0, 3, 2)]


@pytest.mark.parametrize("pad", [0, 12, 90])
@pytest.mark.parametrize("name", WINDOWS)
def test_triangles_cover_window_and_padding_and_are_well_shaped(name, pad):
    window = WINDOWS[name]
    mesh = lz.Mesh(window, max_edge=5, pad=pad)
    corners = mesh.vertices[mesh.triangles]
    shapes, sides = (
        shapely.polygons(corners),
        np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2),
    )
    outline = shapely.union_all(shapes)
    assert outline.covers(window.geometry.buffer(pad))
    assert shapely.area(shapes).sum() == pytest.approx(outline.area)
    assert sides[shapely.intersects(shapes, window.geometry)].max() < 5 * (1 + 1e-8)
    smallest_sine = 2 * shapely.area(shapes) * sides.min(axis=1) / sides.prod(axis=1)
    assert np.degrees(np.arcsin(smallest_sine.min())) > 19
    assert pad < 90 or sides.max() > 15


def test_units_do_not_change_the_mesh():
    metres = lz.Mesh(lz.Window.box(5e5, 6e6, 501000, 6000500), 25)
    kilometres = lz.Mesh(lz.Window.box(0, 0, 1, 0.5), 0.025)
    np.testing.assert_allclose(metres.vertices - (5e5, 6e6), 1000 * kilometres.vertices, atol=1e-6)
    assert abs(metres.stiffness() - kilometres.stiffness()).max() < 1e-8


def test_matrices_and_projection_are_exact_for_planes():
    mesh = lz.Mesh(WINDOWS["ring"], 9)
    plane, area = (
        mesh.vertices @ (3, -4) + 1,
        shapely.area(shapely.polygons(mesh.vertices[mesh.triangles])).sum(),
    )
    assert mesh.mass().sum() == pytest.approx(area)
    assert plane @ mesh.stiffness() @ plane == pytest.approx(25 * area)
    xy = np.random.default_rng(0).uniform(-80, 80, (500, 2))
    projection = mesh.projection(xy)
    np.testing.assert_allclose(projection @ plane, xy @ (3, -4) + 1)
    assert projection.data.min() > -1e-9
    with pytest.raises(lz.InputError, match="outside the mesh"):
        mesh.projection([[1e4, 0]])


def test_own_triangles_in_either_direction():
    mesh = lz.Mesh.from_triangles(SQUARE, CORNERS, HALVES)
    np.testing.assert_allclose(mesh.mass(), np.array([2, 1, 2, 1]) * 5000 / 3)
    np.testing.assert_allclose(mesh.stiffness().toarray()[0], [1, -0.5, 0, -0.5], atol=1e-15)
    assert (mesh.pad, mesh.max_edge) == pytest.approx((0, 100 * np.sqrt(2)))
    assert len(mesh.plot().lines) > 1


@pytest.mark.parametrize(
    ("vertices", "triangles", "message"),
    [
        (CORNERS, np.add(HALVES, 1), "Subtract 1"),
        (CORNERS[:3], HALVES[:1], "50% of the window"),
        (CORNERS, [*HALVES, (0, 1, 3)], "overlap"),
        ([*CORNERS, (7, 7)], HALVES, "in no triangle"),
        ([*CORNERS, (50, 50)], [*HALVES, (0, 4, 2)], "no area"),
        ([*CORNERS, (50, 50)], [(0, 1, 4), (1, 2, 4), (0, 2, 3)], "side to side"),
        ([*CORNERS, (0, 0)], [(0, 1, 2), (4, 3, 2)], "repeat"),
    ],
)
def test_bad_triangles(vertices, triangles, message):
    with pytest.raises(lz.InputError, match=message):
        lz.Mesh.from_triangles(SQUARE, vertices, triangles)


def test_vertex_weights_are_thirds_of_triangles_within_the_window():
    pattern = uniform_pattern(5)
    own = lz.Observation(
        pattern, lz.Mesh.from_triangles(SQUARE, CORNERS, HALVES), integration="vertices"
    )
    np.testing.assert_allclose(own.weights, np.array([2, 1, 2, 1, 0, 0, 0, 0, 0]) * 5000 / 3)
    obs = lz.Observation(pattern, lz.Mesh(SQUARE, 7), integration="vertices")
    assert obs.weights.max() == pytest.approx(np.sqrt(3) / 2 * 49)
    assert [obs.weights.sum(), obs.weights @ obs.x] == pytest.approx([1e4, 5e5])


def test_what_a_mesh_cannot_do():
    pattern, mesh = uniform_pattern(5), lz.Mesh(SQUARE, 20)
    with pytest.raises(lz.InputError, match="'cells' needs a Grid"):
        lz.Observation(pattern, mesh, integration="cells")
    with pytest.raises(lz.InputError, match="does not cover"):
        lz.Observation(uniform_pattern(5, lz.Window.box(0, 0, 900, 900)), mesh)
    with pytest.raises(lz.InputError, match="nu=1 or nu=2"):
        lz.fit(lz.models.lgcp(pattern, domain=mesh, nu=0.5), seed=0)
    with pytest.raises(lz.InputError, match="max_edge=0.01"):
        lz.Mesh(SQUARE, 0.01)
