"""What must hold for any polygon, in any units.

A shape is drawn near the unit square, where the expected answer is found. The package gets it
scaled and moved far away.
"""

from typing import NamedTuple

import numpy as np
import pytest
import shapely
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import lgcpzoo as lz
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.integration.quadrature import Quadrature

pytestmark = pytest.mark.filterwarnings("ignore::lgcpzoo.DuplicatePointsWarning")
quick = settings(max_examples=40, derandomize=True, database=None, deadline=None)


class Units(NamedTuple):
    scale: float = 1.0
    origin: tuple = (0.0, 0.0)

    def of(self, xy):
        return self.scale * (np.asarray(xy, dtype=float) + self.origin)

    def back(self, xy):
        return xy / self.scale - self.origin

    def window(self, shape):
        moved = shapely.transform(shape, self.of)
        assume(moved.is_valid)
        return lz.Window(moved)

    def raster(self, values):
        """Pixels that fill the unit square."""
        x, y = ((np.arange(n) + 0.5) / n for n in values.shape[::-1])
        return lz.Raster(
            values, *(self.scale * (a + b) for a, b in zip((x, y), self.origin, strict=True))
        )


# With a scale of 10, this is a plot of 10 m in UTM.
UTM = (58321.07, 676123.43)
SLIVER = shapely.Polygon([(0, 0), (0.055, 0.0016), (0.0545, 0.0011)])
units = st.builds(
    Units,
    st.sampled_from([1.0, 1e-6, 0.3048, 10, 1e7]),
    st.sampled_from([(0.0, 0.0), (-0.5, -0.3), (-4321.1, 77.7), UTM]),
)
# Twelfths put vertices and edges on the borders of cells and pixels.
coordinates = st.integers(0, 12).map(lambda k: k / 12) | st.integers(0, 9973).map(
    lambda k: k / 9973
)
places = st.tuples(coordinates, coordinates)
lines = st.lists(places, min_size=2, max_size=2, unique=True)
sides = st.sampled_from([1 / 12, 0.25, 0.137, 0.5, 3])
generators = st.integers(0, 999).map(np.random.default_rng)


@st.composite
def simple_shapes(draw):
    kind = draw(st.sampled_from(["box", "hull", "star", "sliver"]))
    a, b = draw(lines)
    if kind == "box":
        return shapely.multipoints([a, b]).envelope
    if kind == "sliver":
        third = np.add(b, draw(st.sampled_from([1e-2, 1e-3])) * (np.array([0.51, 0.47]) - b))
        return shapely.multipoints([a, b, third]).convex_hull
    if kind == "hull":
        return shapely.multipoints(
            [a, b, *draw(st.lists(places, min_size=1, max_size=5))]
        ).convex_hull
    radii = draw(generators).uniform(0.05, 0.5, draw(st.integers(4, 24)))
    turn = radii * np.exp(2j * np.pi * np.arange(len(radii)) / len(radii))
    return shapely.Polygon(np.column_stack([turn.real, turn.imag]) + 0.5)


solid_shapes = simple_shapes().filter(lambda shape: shape.area > 1e-5)


@st.composite
def shapes(draw):
    """Polygons with bays, holes, islands and slivers, in either winding."""
    shape = shapely.union_all(draw(st.lists(solid_shapes, min_size=1, max_size=3)))
    for hole in draw(st.lists(solid_shapes, max_size=2)):
        shape = shape.difference(shapely.transform(hole, lambda xy: 0.25 + xy / 2))
    assume(shape.area > 1e-5)
    return shape.reverse() if draw(st.booleans()) else shape


def rings(shape):
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(shape))]


def on_boundary(shape):
    """The vertices, and a place on each edge."""
    return np.vstack([part for r in rings(shape) for part in (r[1:], r[1:] / 3 + 2 * r[:-1] / 3)])


def by_ray_casting(shape, xy):
    (x0, y0), (x1, y1) = (np.vstack([r[cut] for r in rings(shape)]).T for cut in np.s_[:-1, 1:])
    x, y = xy.T[..., None]
    left = ((x - x0) * (y1 - y0) - (y - y0) * (x1 - x0)) * (y1 - y0) < 0
    return np.sum(left & ((y0 > y) != (y1 > y)), axis=1) % 2 == 1


def events(shape, rng):
    """Places on the boundary, on the corners of cells, and anywhere."""
    xy = np.vstack([rng.uniform(size=(40, 2)), rng.integers(0, 13, (40, 2)) / 12])
    return np.vstack([on_boundary(shape), xy[shapely.intersects_xy(shape, *xy.T)]])


def pixel_integral(values, shape):
    rows, columns = np.indices(values.shape)
    ny, nx = values.shape
    pixels = shapely.box(columns / nx, rows / ny, (columns + 1) / nx, (rows + 1) / ny)
    return np.sum(values * shapely.area(shapely.intersection(pixels, shape)))


@quick
@given(shapes(), units, generators)
@example(SLIVER, Units(1, UTM), np.random.default_rng(0))
def test_a_window_contains_its_boundary_and_what_a_ray_finds_inside(shape, units, rng):
    window, xy = units.window(shape), rng.uniform(-0.1, 1.1, (300, 2))
    xy = xy[shapely.distance(shape.boundary, shapely.points(xy)) > 1e-7]
    np.testing.assert_array_equal(window.contains(units.of(xy)), by_ray_casting(shape, xy))
    assert window.contains(units.of(on_boundary(shape))).all()


@quick
@given(shapes(), units, sides)
def test_each_piece_is_the_polygon_within_its_tile(shape, units, side):
    window = units.window(shape)
    pieces = Quadrature.over(window, Tiling.squares(window.bounds, side * units.scale))
    corners = units.back(pieces.tiling.boxes(np.arange(pieces.tiling.size)).reshape(-1, 2, 2))
    exact = shapely.area(shapely.intersection(shapely.box(*corners.reshape(-1, 4).T), shape))
    found = np.bincount(pieces.tiles, pieces.areas, len(exact)) / units.scale**2
    np.testing.assert_allclose(found, exact, atol=1e-9)
    assert pieces.areas.min() > 0
    assert window.contains(pieces.xy).all()
    xy, own = units.back(pieces.xy), corners[pieces.tiles]
    assert ((own[:, 0] - 1e-9 < xy) & (xy < own[:, 1] + 1e-9)).all()


@quick
@given(shapes(), solid_shapes, units, sides)
def test_a_region_and_scattered_points_stay_in_their_pieces(shape, region, units, side):
    window = units.window(shape)
    pieces = Quadrature.over(window, Tiling.squares(window.bounds, side * units.scale))
    shared = pieces.areas_in(units.window(region).geometry) / units.scale**2
    assert shared.sum() == pytest.approx(shape.intersection(region).area, abs=1e-8)
    assert (shared < pieces.areas / units.scale**2 + 1e-8).all()
    xy = pieces.scatter(np.ones(len(pieces), dtype=int), np.random.default_rng(0))
    assert shapely.dwithin(shape, shapely.points(units.back(xy)), 1e-9).all()
    boxes = shapely.box(*pieces.tiling.boxes(pieces.tiles).T)
    assert shapely.dwithin(boxes, shapely.points(xy), 1e-9 * units.scale).all()


@quick
@given(shapes(), units, sides, st.sampled_from([0, 0.05, 0.3, 2]), generators)
def test_a_mesh_covers_its_padded_window_and_reproduces_planes(shape, units, edge, pad, rng):
    mesh = lz.Mesh(units.window(shape), edge * units.scale, pad * units.scale)
    vertices = units.back(mesh.vertices)
    triangles = shapely.polygons(vertices[mesh.triangles])
    outline = shapely.union_all(triangles)
    assert outline.covers(shape.buffer(pad) if pad else shape)
    assert mesh.mass().sum() / units.scale**2 == pytest.approx(outline.area)
    xy, slope = events(shape, rng), rng.normal(size=2)
    projection = mesh.projection(units.of(xy))
    np.testing.assert_allclose(projection @ (vertices @ slope + 1), xy @ slope + 1, atol=1e-8)
    assert projection.data.min() > -1e-7


@quick
@given(units, st.integers(2, 9), st.integers(2, 9), st.booleans(), st.booleans(), generators)
def test_a_raster_is_the_same_however_it_is_flipped(units, ny, nx, flip_y, flip_x, rng):
    values, (rows, columns) = rng.normal(size=(ny, nx)), np.indices((ny, nx))
    plain, down, back = units.raster(values), 1 - 2 * flip_y, 1 - 2 * flip_x
    raster = lz.Raster(values[::down, ::back], plain.x[::back], plain.y[::down])
    corners = np.stack([columns, rows], axis=-1).reshape(-1, 2)
    within = units.of((corners + rng.uniform(0.01, 0.99, corners.shape)) / (nx, ny))
    np.testing.assert_array_equal(raster(*within.T), values.ravel())
    # Ties fall the same way in any units.
    ties = corners / (nx, ny)
    np.testing.assert_array_equal(raster(*units.of(ties).T), Units().raster(values)(*ties.T))
    assert np.isnan(raster(*units.of([(-0.01, 0.5), (0.5, 1.01)]).T)).all()


@quick
@given(shapes(), units, sides, st.sampled_from(["none", "pixels", "cells", "mesh"]), generators)
def test_weights_integrate_any_raster_exactly(shape, units, side, rule, rng):
    window, values = units.window(shape), rng.exponential(size=rng.integers(2, 13, 2))
    kind = {"none": lambda *_: None, "mesh": lz.Mesh}.get(rule, lz.Grid)
    obs = lz.Observation(
        lz.PointPattern([], window),
        kind(window, side * units.scale, 0),
        {"z": units.raster(values)},
        integration="cells" if rule == "cells" else "pixels",
        step=0.3 * units.scale,
    )
    weights = obs.weights / units.scale**2
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(shape.area, abs=1e-8)
    assert weights @ obs.covariates["z"] == pytest.approx(pixel_integral(values, shape), abs=1e-8)


@quick
@given(shapes(), units, sides, st.sampled_from(["pixels", "cells", "vertices"]), generators)
def test_each_event_counts_once_and_where_it_is(shape, units, side, rule, rng):
    window, xy = units.window(shape), events(shape, rng)
    domain = (lz.Mesh if rule == "vertices" else lz.Grid)(window, side * units.scale, 0)
    pattern = lz.PointPattern(units.of(xy), window)
    obs = lz.Observation(pattern, domain, integration=rule, step=0.3 * units.scale)
    assert obs.weights.min() >= 0
    assert obs.weights.sum() / units.scale**2 == pytest.approx(shape.area, abs=1e-8)
    assert obs.counts.sum() == len(xy)
    # No event moves by more than a cell, so neither does any order statistic.
    counted = units.back(np.repeat(np.column_stack([obs.x, obs.y]), obs.counts.astype(int), axis=0))
    reach = side * (rule == "cells") + 1e-8
    np.testing.assert_allclose(np.sort(counted, axis=0), np.sort(xy, axis=0), atol=reach)


def effort(survey, window, side):
    obs = lz.Observation(
        lz.PointPattern([], window), lz.Grid(window, side), survey=survey, step=side
    )
    assert obs.weights.min() >= 0
    return obs.weights.sum()


@quick
@given(
    shapes(),
    st.lists(st.tuples(solid_shapes, st.integers(1, 3)), min_size=1, max_size=3),
    units,
    sides,
)
def test_the_effort_of_plots_is_their_area_in_the_window_for_each_visit(shape, plots, units, side):
    exact = sum(visits * plot.intersection(shape).area for plot, visits in plots)
    assume(exact > 1e-6)
    survey = lz.Survey.plots([units.window(p) for p, _ in plots], visits=[v for _, v in plots])
    found = effort(survey, units.window(shape), side * units.scale)
    assert found / units.scale**2 == pytest.approx(exact, abs=1e-8)


@quick
@given(shapes(), units, sides, generators)
def test_an_effort_raster_is_integrated_exactly(shape, units, side, rng):
    values = rng.choice([0, 0.5, 1, 3, np.nan], size=rng.integers(2, 13, 2))
    exact = pixel_integral(np.nan_to_num(values), shape)
    assume(exact > 1e-6)
    found = effort(lz.Survey.effort(units.raster(values)), units.window(shape), side * units.scale)
    assert found / units.scale**2 == pytest.approx(exact, abs=1e-7)


widths = st.sampled_from([1e-3, 0.02, 1 / 12, 0.3])


@quick
@given(shapes(), st.lists(lines, min_size=1, max_size=3), widths, st.booleans(), units)
def test_the_effort_of_transects_is_their_area_in_the_window(shape, lines, width, circles, units):
    ends = np.array(lines)
    if circles:
        survey = lz.Survey.points(units.of(ends[:, 0]), width * units.scale)
        searched = shapely.buffer(shapely.points(ends[:, 0]), width, quad_segs=256)
    else:
        survey = lz.Survey.lines(units.of(ends), width * units.scale)
        searched = shapely.buffer(shapely.linestrings(ends), width, cap_style="flat")
    exact, whole = (
        shapely.area(shapely.intersection(searched, shape)).sum(),
        shapely.area(searched).sum(),
    )
    assume(exact > 0.05 * whole)
    found = effort(survey, units.window(shape), 0.137 * units.scale) / units.scale**2
    # Across a strip the rule is Gauss-Legendre, which is not exact where the window cuts it.
    assert found == pytest.approx(
        exact, abs=1e-5 * whole + 0.03 * whole * (exact < 0.99999 * whole)
    )
