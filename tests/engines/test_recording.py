"""The short cut for log-linear models gives what running the model gives, or is not taken."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from scipy import sparse

import lgcpzoo as lz
from lgcpzoo.engines.draws.log_linear import LogLinear
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.laplace.level import levels_of
from lgcpzoo.engines.laplace.nested import LogLinearRecorder, PlainRecorder, recorder_of
from lgcpzoo.engines.tracing.roles import find_roles
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.linalg.exponential_sums import exponential_sums
from lgcpzoo.results import surfaces
from lgcpzoo.results.surfaces import Surface
from tests.zoo import PAPERS

WINDOW = lz.Window.box(0, 0, 10, 10)
PATTERN = lz.PointPattern(np.random.default_rng(0).uniform(0, [10, 8], (150, 2)), WINDOW)
GRID = lz.Grid(WINDOW, 1, 2)
OBS = lz.Observation(PATTERN, GRID)
OTHER = lz.Observation(PATTERN[:40], GRID, integration="cells")


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def own(predictor):
    def model(obs):
        level = numpyro.sample("level", dist.Normal(1, 0.2))
        sigma = numpyro.sample("sigma", dist.Exponential())
        field = lz.matern_field("field", obs, range=3.0, sigma=sigma)
        lz.observe("points", obs, predictor(level, field, sigma, obs))

    return trace_model(model, (OBS,))


def two_patterns(first, second):
    levels = numpyro.sample("levels", dist.MultivariateNormal(jnp.zeros(2), 0.1 + 0.1 * np.eye(2)))
    for name, obs, level in (("a", first, levels[0]), ("b", second, levels[1])):
        lz.observe(name, obs, level + lz.matern_field(f"{name}_field", obs, range=3.0, sigma=0.5))


def zoo(builder, *args, **options):
    return lambda: trace_model(builder(*args, **options), ())


def with_a_total(level, field, sigma, obs):
    numpyro.deterministic("peak", field.max())
    return level + field


BOXES = [shapely.box(0, 0, 4, 10), shapely.box(4, 0, 10, 10)]
SERVED = {
    "bilinear": zoo(lz.models.lgcp, PATTERN, "~ x + y", domain=GRID, **PAPERS),
    "mesh": zoo(lz.models.lgcp, PATTERN, "~ x", domain=lz.Mesh(WINDOW, 2), **PAPERS),
    "polygons": zoo(lz.models.aggregated_lgcp, BOXES, [30, 0], domain=GRID, **PAPERS),
    "scaled": lambda: own(lambda level, field, sigma, obs: level + field * obs.x / 7),
    "masked": lambda: own(lambda level, field, _, obs: level + field + jnp.log(obs.y < 9)),
    "two patterns": lambda: trace_model(two_patterns, (OBS, OTHER)),
}


@pytest.mark.parametrize("name", SERVED)
def test_short_cut_records_what_running_the_model_does(name):
    problem, rng = SERVED[name](), np.random.default_rng(0)
    levels, count = levels_of(problem, find_roles(problem).linear), problem.batch
    parameters = problem.start + 0.1 * problem.spread * rng.normal(size=(count, problem.size))
    values = [rng.normal(size=(count, field.value_size)) for field in problem.program.fields]
    quick, plain = (Record(problem, 1, count) for _ in range(2))
    recorders = recorder_of(quick, levels), PlainRecorder(plain, levels)
    assert isinstance(recorders[0], LogLinearRecorder)
    for recorder in recorders:
        recorder.add(np.arange(count), parameters, values, np.random.default_rng(1))
    assert not np.allclose(quick.parameters, parameters)
    for found, wanted in zip(quick.arrays(), plain.arrays(), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", SERVED)
def test_short_cut_maps_what_running_the_model_does(name, monkeypatch):
    monkeypatch.setattr(surfaces, "_MIN_VALUES", 0)
    problem, rng = SERVED[name](), np.random.default_rng(0)
    record = Record(problem, 1, 70)
    record.parameters[:] = problem.start + 0.1 * rng.normal(size=record.parameters.shape)
    for values in record.fields:
        values[:] = rng.normal(size=values.shape)
    for number, (site, obs) in enumerate(problem.observations.items()):
        surface = Surface(record, site)
        weights = sparse.random_array((3, len(obs)), density=0.1, format="csr", rng=rng)
        assert surfaces.by_short_cut(record, number, weights)
        draws = np.concatenate(list(surface.batches("parent")))
        sums, mean = surface.sums_and_mean("parent", weights)
        np.testing.assert_allclose(sums, draws @ weights.T, rtol=1e-9)
        np.testing.assert_allclose(mean, draws.mean(axis=0), rtol=1e-9)


def test_a_scenario_does_not_take_the_short_cut_of_the_fitted_model(small_fit, monkeypatch):
    def maps():
        changed = small_fit.intensity(covariates={"east": 0.95}, cell=25)
        return [small_fit.intensity(cell=25)["mean"], changed["mean"]]

    wanted = maps()
    monkeypatch.setattr(surfaces, "_MIN_VALUES", 0)
    np.testing.assert_allclose(maps(), wanted, rtol=1e-9)
    assert not np.allclose(*wanted, rtol=0.05)


REFUSED = {
    "a cap far away": lambda level, field, sigma, obs: jnp.minimum(level + field, 30),
    "a product": lambda level, field, sigma, obs: level + sigma * field,
    "a quotient": lambda level, field, sigma, obs: level + field / sigma,
    "a choice": lambda level, field, sigma, obs: jnp.where(field > 30, 0, level + field),
    "other nodes": lambda level, field, sigma, obs: level + field[::-1],
    "a variable of the field": with_a_total,
}


@pytest.mark.parametrize("name", REFUSED)
def test_any_other_model_is_run_for_each_draw(name):
    assert LogLinear.of(own(REFUSED[name])) is None


def test_a_nugget_is_not_log_linear():
    assert LogLinear.of(zoo(lz.models.lgcp, PATTERN, domain=GRID, nugget=True)()) is None


def test_exponential_is_exact_over_all_floats():
    values = np.append(np.linspace(-707, 708, 4001), [-np.inf, -800, 0, 800, np.inf, np.nan])
    one = sparse.csr_array(np.ones((1, 1)))
    finite = np.isfinite(values)
    with np.errstate(over="ignore"):
        found = exponential_sums(one, one, values[None, finite])[0]
        np.testing.assert_allclose(found, np.exp(values[finite]), rtol=2e-15)
    # An infinite entry, as for a mask, is in the matrix and not among the inputs.
    matrix, each = sparse.csr_array(values[~finite, None]), sparse.eye_array(3, format="csr")
    found = exponential_sums(matrix, each, np.ones((1, 1)))[:, 0]
    np.testing.assert_array_equal(found, [0, np.inf, np.nan])
