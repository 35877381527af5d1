"""Laplace against exact sampling, on the kinds of model that users write."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import lgcpzoo as lz
from lgcpzoo.engines.laplace.hessian import CompiledPlan
from tests.helpers import SQUARE, assert_agree, small_pattern, uniform_pattern

GRID = lz.Grid(SQUARE, 10, 50)


def on_cells(pattern):
    return lz.Observation(pattern, GRID, integration="cells")


def level(name):
    return numpyro.sample(name, dist.Normal(-4, 2))


def sigma(name):
    return numpyro.sample(name, dist.LogNormal(-0.5, 0.4))


def shared_field(first, second):
    u, again = lz.matern_field("u", [first, second], range=35, sigma=sigma("sigma"))
    own = lz.matern_field("own", second, range=20, sigma=0.3)
    lz.observe("first", first, level("a") + u)
    loading = numpyro.sample("loading", dist.Normal(0, 1))
    lz.observe("second", second, level("b") + loading * again + own)


def replicates(plots):
    spread = sigma("sigma")
    for number, obs in enumerate(plots):
        u = lz.matern_field(f"u{number}", obs, range=35, sigma=spread)
        lz.observe(f"plot{number}", obs, level(f"level{number}") + u)


def bounded(obs):
    u = lz.matern_field("u", obs, range=35, sigma=sigma("sigma"))
    lz.observe("points", obs, level("ceiling") + jax.nn.log_sigmoid(u - 1))


CASES = {
    "second": (shared_field, on_cells(small_pattern()), on_cells(small_pattern(level=-4.5))),
    "plot1": (replicates, [on_cells(uniform_pattern(n, seed=n)) for n in (20, 0, 15)]),
}


@pytest.mark.validate
@pytest.mark.parametrize("site", CASES)
def test_laplace_agrees_with_mcmc(site):
    laplace = lz.fit(*CASES[site], method="laplace", seed=0, draws=4000)
    exact = lz.fit(*CASES[site], method="mcmc", seed=0, target_accept=0.9)
    assert_agree(laplace, exact, shift=0.25, ratio=0.2, site=site)
    with pytest.raises(lz.InputError, match="site must be one of"):
        laplace.count()


@pytest.mark.validate
def test_laplace_warns_of_a_predictor_that_bends_the_field_and_auto_samples_it():
    obs = on_cells(small_pattern())
    with pytest.warns(lz.ApproximationWarning, match="not linear in a field"):
        laplace = lz.fit(bounded, obs, method="laplace", seed=0)
    exact = lz.fit(bounded, obs, seed=0)
    assert exact.method == "mcmc"
    assert_agree(laplace, exact, shift=1, ratio=0.3)


def test_a_shared_field_needs_one_domain():
    other = lz.Observation(uniform_pattern(3), lz.Grid(SQUARE, 20))
    with pytest.raises(lz.InputError, match="share one Grid or Mesh"):
        lz.fit(shared_field, on_cells(uniform_pattern(3)), other, seed=0)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::lgcpzoo.ResolutionWarning")  # all engines share the mesh
@pytest.mark.parametrize(("method", "nu"), [("mcmc", 1), ("nuts", 1), ("mcmc", 2)])
def test_engines_agree_on_a_mesh(method, nu):
    mesh, priors = lz.Mesh(SQUARE, 14, 50), {"range": dist.LogNormal(3.5, 0.3)}
    model = lz.models.lgcp(small_pattern(), "~ x", domain=mesh, nu=nu, priors=priors)
    laplace = lz.fit(model, seed=0, draws=4000)
    assert_agree(
        laplace,
        lz.fit(model, method=method, seed=0, chains=2, warmup=300, draws=1000 * nu**2),
        shift=0.2,
        ratio=0.15,
    )
    if method == "nuts":
        with pytest.warns(lz.ApproximationWarning):
            means = lz.fit(model, method="svi", seed=0).summary()["mean"]
        assert (abs(means - laplace.summary()["mean"]) < laplace.summary()["sd"])[:2].all()


@pytest.mark.validate
def test_the_papers_vertex_weights_agree_where_the_field_is_smooth():
    mesh, priors = lz.Mesh(SQUARE, 5, 80), {"range": 80, "sigma": 0.5}

    def fit(integration):
        model = lz.models.lgcp(
            small_pattern(), "~ x", domain=mesh, nu=2, priors=priors, integration=integration
        )
        return lz.fit(model, seed=0)

    vertices = fit("vertices")
    assert_agree(vertices, fit("pixels"), shift=0.2, ratio=0.1, without=priors)
    mean = float(vertices.intensity(cell=50)["mean"].mean())
    assert 1e4 * mean == pytest.approx(vertices.count().mean())


def test_both_factorisations_give_the_same_fit(small_model, small_fit, monkeypatch):
    monkeypatch.setattr("lgcpzoo.linalg.cholesky.WIDEST_BAND", 0)
    monkeypatch.setattr("lgcpzoo.engines.laplace.hessian.plan_for_device", CompiledPlan)
    dissected = lz.fit(small_model, seed=0, draws=2000)
    for name, mode in small_fit.diagnostics["mode"].items():
        np.testing.assert_allclose(dissected.diagnostics["mode"][name], mode, rtol=1e-6)
    assert_agree(dissected, small_fit, shift=0.1, ratio=0.1)
