import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power

import lgcpzoo as lz
from benchmarks.landscape import landscape
from lgcpzoo.engines.common.target import Target, hessian_rows
from lgcpzoo.engines.laplace import engine
from lgcpzoo.engines.laplace.iterative.products import inverse_root, trace_slope
from lgcpzoo.engines.tracing.trace import trace_model
from tests import zoo
from tests.helpers import SQUARE, assert_agree, small_pattern
from tests.zoo import PAPERS


def test_products_agree_with_dense_algebra(float64):
    problem = trace_model(
        lz.models.lgcp(zoo.points(), domain=zoo.GRID, integration="cells", **PAPERS), ()
    )
    target, rng = Target.of(problem, centring=1.0), np.random.default_rng(0)
    state = np.append(problem.start + 0.8, 2 * rng.normal(size=64))

    def dense(state):
        return hessian_rows(target, state, np.arange(3, 67))[:, 3:]

    root, times = (
        fractional_matrix_power(dense(state), -0.5),
        inverse_root(target, state, state[3:]),
    )
    assert np.linalg.cond(root) > 2
    assert np.linalg.norm([times(unit) for unit in np.eye(64)] - root, 2) < 0.02 * np.linalg.norm(
        root, 2
    )

    # With unit vectors as the probes, their sum is the trace itself.
    slope = sum(
        trace_slope.host(target, state, *pair) for pair in zip(root @ root, np.eye(64), strict=True)
    )
    step = 1e-5 * rng.normal(size=67)
    up, down = (np.linalg.slogdet(dense(state + sign * step))[1] / 2 for sign in (1, -1))
    assert slope @ step == pytest.approx((up - down) / 2, rel=1e-5)


@pytest.mark.validate
def test_a_large_grid_goes_to_the_iterative_solver_and_agrees_with_the_direct(monkeypatch):
    model = landscape(120**2, points=20_000)
    direct = zoo.quietly(model, method="laplace", integrate=False, draws=2000)
    monkeypatch.setattr(engine, "_MAX_DIRECT", 10_000)
    fit = zoo.quietly(model, draws=600)
    assert [own.diagnostics["solver"] for own in (direct, fit)] == ["direct", "iterative"]
    assert fit.converged
    assert_agree(fit, direct, shift=0.3, ratio=0.15)
    ours, theirs = fit.intensity(), direct.intensity()
    assert float(abs((ours["mean"] - theirs["mean"]) / theirs["sd"]).mean()) < 0.1
    assert float((ours["sd"] / theirs["sd"]).mean()) == pytest.approx(1, abs=0.03)


@pytest.mark.validate
def test_it_serves_a_small_mesh():
    model = lz.models.lgcp(small_pattern(), domain=lz.Mesh(SQUARE, 12, 40), step=5, **PAPERS)
    direct = zoo.quietly(model, method="laplace", integrate=False).summary()
    found = zoo.quietly(model, method="laplace", solver="iterative").summary()
    assert ((found["mean"] - direct["mean"]) / direct["sd"]).abs().max() < 0.4


def test_it_refuses_a_large_mesh(monkeypatch):
    model = zoo.ZOO["thinned_lgcp"][0]()
    monkeypatch.setattr("lgcpzoo.blocks.fields.spde._MAX_MODES", 10)
    with pytest.raises(lz.InputError, match="on a Grid or a small Mesh"):
        zoo.quietly(model, method="laplace", solver="iterative")


def test_it_warns_of_a_wide_posterior():
    model = lz.models.lgcp(zoo.points(), domain=zoo.GRID, integration="cells", **PAPERS)
    assert "so wide" in " ".join(zoo.quietly(model, method="laplace", solver="iterative").warnings)
