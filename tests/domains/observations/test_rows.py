"""Locations and Areas, against closed forms and dense calculations."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from scipy import stats

import lgcpzoo as lz
from lgcpzoo.engines.laplace.marginal import Marginal
from lgcpzoo.engines.tracing.roles import find_roles
from lgcpzoo.engines.tracing.trace import trace_model
from tests import zoo
from tests.helpers import SQUARE, block_scores, dense_precision

GRID = lz.Grid(SQUARE, 25, 25, interpolation="constant")
INNER = np.arange(36).reshape(6, 6)[1:-1, 1:-1].ravel()
RNG = np.random.default_rng(0)
XY, Y = RNG.uniform(0, 100, (30, 2)), RNG.normal(1, 1, 30)
TRIANGLES = [
    shapely.Polygon([(0, 0), (100, 0), (0, 100)]),
    shapely.Polygon([(100, 0), (100, 100), (0, 100)]),
]
POLYGONS = [
    shape & half
    for shape in TRIANGLES
    for half in (shapely.box(0, 0, 40, 100), shapely.box(40, 0, 100, 100))
]


def kriging(places, y):
    level = numpyro.sample("level", dist.Normal(0, 2))
    u = lz.matern_field("u", places, range=60, sigma=0.8)
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(level + u, 0.7), obs=y)


@pytest.fixture(scope="module")
def kriged():
    fit = zoo.quietly(lambda: kriging(lz.Locations(XY, GRID), Y), draws=4000)
    field = np.linalg.inv(dense_precision((6, 6), 25, 60, 0.8))[np.ix_(INNER, INNER)]
    reads = np.eye(16)[(XY // 25 @ (1, 4)).astype(int)]
    return fit, field @ reads.T, reads @ field @ reads.T + 4 + 0.49 * np.eye(30)


def test_normal_values_at_locations_are_kriged(kriged):
    fit, cross, covariance = kriged
    assert fit.method == "laplace"
    field = fit.field()
    errors = field["mean"].values.ravel() - cross @ np.linalg.solve(covariance, Y)
    assert np.abs(errors / field["sd"].values.ravel()).max() < 0.15
    with pytest.raises(lz.InputError, match="no intensity of points"):
        fit.intensity()


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_rows_are_scored_by_their_exact_leave_one_out_density(kriged):
    fit, _, covariance = kriged
    precision = np.linalg.inv(covariance)
    exact = stats.norm.logpdf(precision @ Y / np.diag(precision), 0, np.diag(precision) ** -0.5)
    assert fit.idata.log_likelihood["y"].shape == (1, 4000, 30)
    np.testing.assert_allclose(block_scores(az.loo(fit.idata, pointwise=True)), exact, atol=0.25)
    refitted = block_scores(lz.cross_validate(fit, seed=0, folds=30, draws=1000))
    np.testing.assert_allclose(refitted, exact[np.argsort(XY[:, 1])], atol=0.25)


def test_new_rows_follow_the_posterior_predictive_distribution(kriged):
    fit, _, covariance = kriged
    signal = covariance - 0.49 * np.eye(30)
    gain = signal @ np.linalg.inv(covariance)
    sd = np.sqrt(np.diag(signal - gain @ signal) + 0.49)
    table = lz.checks.row_residuals(fit, seed=0, simulations=1000)
    np.testing.assert_allclose(table["quantile"], stats.norm.cdf(Y, gain @ Y, sd), atol=0.06)


def test_bad_locations_and_responses_are_refused():
    with pytest.raises(lz.InputError, match="1 of 2 points lie outside the grid"):
        lz.Locations([(5, 5), (105, 5)], GRID)
    with pytest.raises(lz.InputError, match="'age' needs 30 values"):
        lz.Locations(XY, GRID, {"age": [1, 2]})
    places = lz.Locations(XY, GRID)
    with pytest.raises(lz.InputError, match=r"'y' is missing in 1 of 30 rows \(first: row 3\)"):
        zoo.quietly(lambda: kriging(places, np.where(np.arange(30) == 3, np.nan, Y)))
    with pytest.raises(lz.InputError, match="no point pattern"):
        zoo.quietly(lambda: lz.observe("y", places, 0.0))


def test_areas_integrate_a_population_exactly(float64):
    people = lz.Raster([[1, 0], [3, np.nan]], [25, 75], [25, 75])
    by_pixel = [
        [shape.intersection(shapely.box(0, y, 50, y + 50)).area for y in (0, 50)]
        for shape in POLYGONS
    ]
    areas = lz.Areas(POLYGONS, population=people, step=30)
    np.testing.assert_allclose(areas.population, np.dot(by_pixel, [1, 3]) / 2500)
    areas = lz.Areas(POLYGONS, lz.Grid(SQUARE, 30), population=[1, 2, 3, 4], step=30)
    expected = [1, 2, 3, 4] * shapely.get_coordinates(shapely.centroid(POLYGONS))[:, 0]
    np.testing.assert_allclose(areas.integrate(areas.x), expected)


def test_laplace_on_polygons_is_the_dense_calculation(float64):
    counts, people = np.array([9, 0, 4, 25]), np.array([10, 20, 15, 30])
    areas = lz.Areas(POLYGONS, GRID, counts=counts, population=people, step=25)

    def model():
        level = numpyro.sample("level", dist.Normal())
        range_, sigma = jnp.exp(numpyro.sample("logs", dist.Normal(jnp.array([4.0, 0]), 1)))
        lz.observe("cases", areas, level + lz.matern_field("u", areas, range=range_, sigma=sigma))

    cells = [
        shapely.box(x, y, x + 25, y + 25) for y in range(0, 100, 25) for x in range(0, 100, 25)
    ]
    weights = np.array(
        [shapely.area(shapely.intersection(shape, cells)) / shape.area for shape in POLYGONS]
    )

    def energy(latent, precision):
        means = people * (weights @ jnp.exp(latent[36] + latent[INNER]))
        prior = latent[:36] @ precision @ latent[:36] + latent[36] ** 2
        return prior / 2 + jnp.sum(means - counts * jnp.log(means))

    slope, curvature = jax.jit(jax.grad(energy)), jax.jit(jax.hessian(energy))

    def dense(hyper):
        precision, latent = dense_precision((6, 6), 25, *np.exp(hyper)), np.zeros(37)
        for _ in range(20):
            latent -= np.linalg.solve(
                hessian := curvature(latent, precision), slope(latent, precision)
            )
        logs = np.linalg.slogdet(hessian)[1] - np.linalg.slogdet(precision)[1]
        return float(energy(latent, precision) + (logs + np.sum((hyper - (4, 0)) ** 2)) / 2)

    problem = trace_model(model, ())
    marginal = Marginal(problem, find_roles(problem).linear)
    here, there = np.array([3.8, -0.2]), np.array([4.3, 0.1])
    marginal.require_local(here)
    first, second = marginal.evaluate(here), marginal.evaluate(there)
    assert first.value - second.value == pytest.approx(dense(here) - dense(there), abs=1e-6)
    slopes = [(dense(here + step) - dense(here - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(first.gradient, slopes, atol=1e-5)


BOW = shapely.Polygon([(0, 0), (10, 10), (10, 0), (0, 10)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"polygons": [*POLYGONS[:3], TRIANGLES[1]]}, "Polygons 2 and 3 overlap"),
        ({"polygons": [*POLYGONS[:3], BOW]}, "Polygon 3 is not a valid polygon"),
        ({"counts": [1, -2, 3, 4]}, r"is negative in 1 of 4 rows \(first: row 1\)"),
        ({"counts": [1, 2.5, 3, 4]}, "is fractional"),
        ({"counts": [1, "few", 3, 4]}, "neither a number nor a range"),
        ({"counts": [1, 2]}, "needs 4 values"),
        ({"population": [5, 5, 0, 5]}, "above zero where there is no population"),
        ({"density": lambda x, y: x}, "needs a `population`"),
    ],
)
def test_bad_polygons_and_counts_are_refused(change, message):
    with pytest.raises(lz.InputError, match=message):
        lz.Areas(**{"polygons": POLYGONS, "counts": [1, 2, 3, 4], "step": 25} | change)
