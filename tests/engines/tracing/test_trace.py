import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import lgcpzoo as lz
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.latent import build_field, latent
from lgcpzoo.blocks.priors.distributions import OrderStatistics
from lgcpzoo.engines.tracing.roles import find_roles
from lgcpzoo.engines.tracing.trace import trace_model
from tests.helpers import SQUARE, slope_covariates, small_pattern, uniform_pattern
from tests.zoo import PAPERS

OBS = lz.Observation(uniform_pattern(50), lz.Grid(SQUARE, 25, 50), step=25)


def normal(name, scale=1.0):
    return numpyro.sample(name, dist.Normal(0, scale))


def field(name="u", sigma=1.0):
    return lz.matern_field(name, OBS, range=40, sigma=sigma)


def test_roles_are_found_by_running_the_model(float64):
    def model():
        u = field(sigma=jnp.exp(normal("log_sigma")))
        group = normal("group", jnp.exp(normal("log_scale")))
        robust = numpyro.sample("robust", dist.StudentT(3))
        bump = normal("height") * jnp.exp(-((OBS.x / 50 - normal("place")) ** 2))
        linear = normal("level") + group * OBS.y / 100 + robust * OBS.x / 100
        lz.observe("points", OBS, linear + bump + normal("loading") * u)

    problem = trace_model(model, ())
    names, roles = np.array(list(problem.sites)), find_roles(problem)
    assert set(names[roles.covariance]) == {"log_sigma"}
    assert set(names[roles.linear]) == {"group", "height", "level"}


def test_a_changed_global_is_not_missed():
    setting = {"mean": -8.0}

    def model():
        lz.observe("points", OBS, numpyro.sample("level", dist.Normal(setting["mean"], 1e-3)))

    first = lz.fit(model, method="laplace", seed=0)
    setting["mean"] = -2.0
    second = lz.fit(model, method="laplace", seed=0)
    assert second.summary().loc["level", "mean"] == pytest.approx(-2, abs=0.01)
    assert float(first.intensity()["mean"].mean()) == pytest.approx(np.exp(-8), rel=0.01)


def test_new_data_of_the_same_shape_compile_nothing(small_fit, caplog):
    window = lz.Window.box(0, 0, 200, 200)
    pattern = lz.PointPattern(2 * small_pattern(seed=5).xy, window)
    east = slope_covariates()["east"]
    covariates = {"east": lz.Raster(east.values**2, 2 * east.x, 2 * east.y)}
    grid = lz.Grid(window, cell=10, pad=80)
    model = lz.models.lgcp(
        pattern, "~ east", covariates, domain=grid, integration="cells", **PAPERS
    )
    compiled = []

    def listen(event, duration, **_):
        compiled.extend([event] * ("backend_compile" in event))

    lz.fit(small_fit.model, seed=0)
    jax.monitoring.register_event_duration_secs_listener(listen)
    fit = lz.fit(model, seed=0)
    assert not compiled
    jax.jit(lambda x: x + len(pattern))(1.0)
    assert compiled
    assert fit.count().mean() == pytest.approx(len(pattern), rel=0.01)


def test_importing_and_fitting_change_no_global_setting(small_fit):
    assert not jax.config.jax_enable_x64
    code = (
        "import jax, os; before = dict(jax.config.values), dict(os.environ); import lgcpzoo;"
        "assert all(jax.config.values[k] == v for k, v in before[0].items());"
        "assert before[1] == dict(os.environ)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def in_plate():
    with numpyro.plate("plots", 2):
        latent("u", build_field(OBS.domain, 1), Matern(30, 1, 1), OBS)


BAD_MODELS = {
    "never calls lz.observe": lambda: normal("a"),
    "nothing to fit": lambda: lz.observe("points", OBS, 0.0),
    "is discrete": lambda: numpyro.sample("a", dist.Bernoulli(0.5)),
    "would not be estimated": lambda: numpyro.param("a", 1.0),
    "two sites named 'a'": lambda: (normal("a"), normal("a")),
    r"has shape \(3,\)": lambda: lz.observe("points", OBS, jnp.zeros(3)),
    "only matern_field": in_plate,
    "needs a domain": lambda: lz.matern_field("u", lz.Observation(OBS.pattern), range=1, sigma=1),
    "nu must be": lambda: lz.matern_field("u", OBS, range=1, sigma=1, nu=0),
    "depends on another field": lambda: lz.observe(
        "points", OBS, normal("a") + field("v", jnp.exp(field()[0]))
    ),
}


@pytest.mark.parametrize("message", BAD_MODELS)
def test_models_that_cannot_be_fitted_say_why(message):
    with pytest.raises(lz.InputError, match=message):
        lz.fit(BAD_MODELS[message], seed=0)


@pytest.mark.parametrize("method", ["laplace", "mcmc", "svi", "mle"])
def test_a_density_that_is_not_finite_is_a_fit_error(method):
    def model():
        lz.observe("points", OBS, normal("a") + jnp.log(OBS.x - 50))

    with pytest.raises(lz.FitError, match="not finite"):
        lz.fit(model, method=method, seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "inla"}, "method must be one of"),
        ({"method": "laplace", "chains": 2}, "cannot take chains.*draws, integrate"),
        ({"method": "mle"}, "cannot integrate out the field"),
        ({"seed": -1}, "seed must be"),
        ({"draws": 0}, "draws must be"),
        ({"method": "mcmc", "target_accept": 1}, "below 1"),
    ],
)
def test_bad_options(small_model, options, message):
    with pytest.raises(lz.InputError, match=message):
        lz.fit(small_model, **{"seed": 0, **options})


def test_the_gaps_of_a_sorted_prior_have_a_scale(float64):
    obs = lz.Observation(uniform_pattern(3), step=50)

    def model():
        lz.observe(
            "points", obs, numpyro.sample("cuts", OrderStatistics(dist.Normal(-1.1, 0.75), 3))[0]
        )

    assert trace_model(model, ()).spread.min() > 0.1


@pytest.mark.parametrize("step", [np.exp, float, lambda b: b if b > 0 else 0])
def test_plain_python_on_a_parameter_names_jax_numpy(step):
    def model():
        lz.observe("points", OBS, step(normal("b")) + OBS.x)

    with pytest.raises(TypeError, match="Write jnp.exp in place of np.exp"):
        trace_model(model, ())


def test_a_pattern_in_place_of_its_observation_names_the_remedy():
    def model(obs):
        lz.observe("points", obs, normal("b") + obs.weights)

    with pytest.raises(AttributeError, match=r"Pass lz.Observation\(pattern"):
        trace_model(model, (OBS.pattern,))
    assert list(trace_model(model, (lz.Observation(OBS.pattern),)).sites) == ["b"]
