import numpy as np
import pytest
import shapely
from numpyro.infer.util import log_density
from scipy.interpolate import RegularGridInterpolator

import lgcpzoo as lz
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.domains.observations.observation import layout_of
from tests.helpers import SQUARE, uniform_pattern

CENTRES = np.arange(5, 100, 10.0)
GRID = lz.Grid(SQUARE, 10, 0)
VALUES = np.random.default_rng(0).normal(size=(10, 10))
PIXELS = 1.85 + 3.7 * np.arange(28)


def surface(xy, values=VALUES):
    return RegularGridInterpolator((CENTRES, CENTRES), values)(np.clip(xy, 5, 95)[:, ::-1])


def at_nodes(obs, values=VALUES):
    indices, weights = layout_of(obs).projection()
    return np.sum(weights * values.ravel()[indices], axis=0)


def test_points_read_the_bilinear_surface():
    xy = np.vstack([uniform_pattern(200).xy, [(0, 0), (100, 100), (5, 95), (50, 100)]])
    obs = lz.Observation(lz.PointPattern(xy, SQUARE), GRID)
    np.testing.assert_allclose(at_nodes(obs)[layout_of(obs).nodes.events], surface(xy), atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [{"step": 50}, {"covariates": {"z": lz.Raster(np.eye(28), PIXELS, PIXELS)}, "step": 50}],
)
def test_the_quadrature_has_the_surfaces_second_moment(options):
    """Midpoints lose a tenth of it, from which a fit would gain by a rougher field."""
    obs = lz.Observation(uniform_pattern(0), GRID, **options)
    fine = Tiling.even(SQUARE.bounds, 1000, 1000).centres()
    exact = surface(fine)
    assert obs.weights @ at_nodes(obs) / 1e4 == pytest.approx(exact.mean(), abs=1e-4)
    assert obs.weights @ at_nodes(obs) ** 2 / 1e4 == pytest.approx(np.mean(exact**2), rel=2e-3)
    assert obs.weights @ np.exp(at_nodes(obs)) / 1e4 == pytest.approx(
        np.exp(exact).mean(), rel=3e-3
    )
    midpoints = surface(np.column_stack([obs.x, obs.y]))
    assert obs.weights @ midpoints**2 / 1e4 < 0.97 * np.mean(exact**2)


def test_so_has_that_along_a_transect():
    survey = lz.Survey.lines([(x, 0, x, 100) for x in CENTRES], 0.01)
    obs = lz.Observation(uniform_pattern(0), GRID, survey=survey, step=50)
    fine = np.stack(np.meshgrid(CENTRES, np.arange(0.01, 100, 0.02)), axis=-1).reshape(-1, 2)
    found = np.average(at_nodes(obs) ** 2, weights=obs.weights)
    assert found == pytest.approx(np.mean(surface(fine) ** 2), rel=2e-3)


def test_a_grid_of_one_cell_is_constant():
    obs = lz.Observation(uniform_pattern(5), lz.Grid(SQUARE, 100, 0), step=100)
    np.testing.assert_allclose(at_nodes(obs, np.array([3.0])), 3)


def test_cells_are_the_same_lattice_under_either_interpolation():
    linear, constant = (
        lz.Observation(
            uniform_pattern(30), lz.Grid(SQUARE, 10, interpolation=how), integration="cells"
        )
        for how in ("linear", "constant")
    )
    assert layout_of(linear).projection() == layout_of(constant).projection() == (None, None)
    np.testing.assert_array_equal(linear.counts, constant.counts)
    with pytest.raises(lz.InputError, match="interpolation must be one of 'linear', 'constant'"):
        lz.Grid(SQUARE, interpolation="cubic")


def test_the_ground_between_separate_plots_costs_nothing():
    plots = shapely.MultiPolygon([shapely.box(x, x, x + 9.5, x + 9.5) for x in (0, 5000, 9990)])
    tiling = Tiling.squares(plots.bounds, 1).without_gaps(plots)
    assert tiling.size < 40**2
    tiles, areas, _ = tiling.cut(plots)
    assert (len(tiles), areas.sum()) == (300, pytest.approx(plots.area))


def test_a_split_mesh_has_the_same_surface_on_half_the_edge():
    mesh = lz.Mesh(SQUARE, 20, 20)
    finer, xy = mesh.halved(), uniform_pattern(100).xy
    lz.Mesh.from_triangles(SQUARE, finer.vertices, finer.triangles)  # which checks them
    values = np.random.default_rng(0).normal(size=mesh.size)
    carried = mesh.projection(finer.vertices) @ values
    np.testing.assert_allclose(finer.projection(xy) @ carried, mesh.projection(xy) @ values)
    assert (len(finer.triangles), finer.max_edge) == (4 * len(mesh.triangles), 10)


@pytest.mark.parametrize("domain", [GRID, lz.Mesh(SQUARE, 10, 0)])
def test_a_spike_at_a_point_cannot_raise_the_likelihood_without_bound(domain, float64):
    peak = (45, 45) if domain is GRID else (50, 30 * np.sqrt(3))
    obs = lz.Observation(lz.PointPattern([peak], SQUARE), domain, step=50)
    indices, weights = layout_of(obs).projection()
    top = indices[np.argmax(weights[:, obs.counts > 0]), obs.counts > 0]
    hat = np.sum(weights * (indices == top), axis=0)

    def log_likelihood(height):
        eta = height * (hat - hat[obs.weights > 0].max() - 1e-3) - 10
        return float(log_density(lambda: lz.observe("points", obs, eta), (), {}, {})[0])

    assert max(map(log_likelihood, np.geomspace(1, 1e4, 40))) < 9
