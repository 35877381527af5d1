import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import integrate, optimize, stats

import lgcpzoo as lz
from lgcpzoo.engines.laplace.level import draw_log_total
from lgcpzoo.engines.laplace.marginal import Marginal
from lgcpzoo.engines.laplace.optimum import find_peak
from lgcpzoo.engines.tracing.trace import trace_model
from tests.helpers import (
    SQUARE,
    bei_on_cells,
    dense_precision,
    long_case,
    reference,
    uniform_pattern,
)

TMB = reference("laplace_bei")


def flat(name, *shape):
    return numpyro.sample(name, dist.ImproperUniform(constraints.real, (), shape))


def tmb_marginal(bei, cell):
    """TMB's model, which has no priors."""
    obs = bei_on_cells(bei, cell)

    def model():
        b = flat("b", 5)
        u = lz.matern_field("u", obs, range=jnp.exp(b[3]), sigma=jnp.exp(b[4]))
        lz.observe(
            "y", obs, b[0] + b[1] * obs.covariates["elev"] + b[2] * obs.covariates["grad"] + u
        )

    return Marginal(trace_model(model, ()), np.zeros(5, dtype=bool))


@pytest.mark.parametrize("cell", [20, long_case(10), long_case(5)])
def test_objective_gradient_and_optimum_match_tmb(bei, cell, float64):
    marginal, expected = tmb_marginal(bei, cell), TMB[f"h{cell}"]
    assert marginal.algebra.size == expected["nodes"]
    for name, point in TMB["points"].items():
        found = marginal.evaluate(np.array(point))
        errors = found.value - expected[name]["value"], found.gradient - expected[name]["gradient"]
        print(cell, name, errors)
        assert abs(errors[0]) < 1e-4
        assert np.abs(errors[1]).max() < 1e-4
    peak, optimum = (
        find_peak(marginal, np.array(TMB["points"]["a"]), np.ones(5)),
        expected["optimum"],
    )
    assert peak.converged
    assert (np.abs(peak.mode - optimum["estimate"]) < 0.01 * np.array(optimum["se"])).all()
    np.testing.assert_allclose(np.linalg.norm(peak.root, axis=1), optimum["se"], rtol=0.02)


def test_nonlinear_model_with_two_fields_matches_a_dense_calculation(float64):
    obs = lz.Observation(uniform_pattern(60), lz.Grid(SQUARE, 34, 0), integration="cells")
    east = obs.x / 100

    def model():
        b, t = numpyro.sample("b", dist.Normal(jnp.array([-5.0, 0.0]), 2)), flat("t", 2)
        u = lz.matern_field("u", obs, range=jnp.exp(t[0]), sigma=0.8)
        v = lz.matern_field("v", obs, range=70, sigma=0.5, nu=2)
        lz.observe("y", obs, b[0] + b[1] * east + u + t[1] * jnp.sin(v + east))

    def dense(t):
        first, second = (
            dense_precision((3, 3), 34, np.exp(t[0]), 0.8),
            dense_precision((3, 3), 34, 70, 0.5, 2),
        )
        prior = np.diag([0.0] * 18 + [0.25] * 2)
        prior[:9, :9], prior[9:18, 9:18] = first, second

        def expansion(x):
            angle = x[9:18] + east
            eta = x[18] - 5 + x[19] * east + x[:9] + t[1] * np.sin(angle)
            design = np.column_stack([np.eye(9), np.diag(t[1] * np.cos(angle)), east**0, east])
            mean = obs.weights * np.exp(eta)
            hessian = prior + (design.T * mean) @ design
            hessian[9:18, 9:18] -= np.diag((mean - obs.counts) * t[1] * np.sin(angle))
            energy = x @ prior @ x / 2 + np.sum(mean - obs.counts * eta)
            return energy, prior @ x + design.T @ (mean - obs.counts), hessian

        mode = optimize.root(lambda x: expansion(x)[1:], np.zeros(20), jac=True, tol=1e-13).x
        energy, _, hessian = expansion(mode)
        logs = np.linalg.slogdet(hessian)[1] - np.linalg.slogdet(prior)[1]
        return energy + logs / 2 + np.log(2 * np.pi)

    marginal = Marginal(trace_model(model, ()), np.array([True, True, False, False]))
    at = np.array([4.0, 0.7])
    found = marginal.evaluate(at)
    assert found.value == pytest.approx(dense(at), abs=1e-7)
    differences = [(dense(at + step) - dense(at - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(found.gradient, differences, atol=1e-5)


@pytest.mark.validate
def test_skewed_outer_parameters_are_integrated():
    """Without a latent vector the marginal is exact, and here it is a product of gammas."""
    obs = lz.Observation(lz.PointPattern([[10, 10], [20, 20], [70, 5]], SQUARE), step=50)

    def model():
        rates = numpyro.sample("rates", dist.Gamma(1.0, 1000.0).expand([2]))
        lz.observe("points", obs, jnp.log(jnp.where(obs.x < 50, rates[0], rates[1])))

    def distances(**options):
        fit = lz.fit(model, method="laplace", seed=0, draws=8000, **options)
        draws = fit.idata.posterior["rates"].values[0].T
        pairs = zip(draws, (3, 2), strict=True)
        return [stats.kstest(d, stats.gamma(n, scale=1 / 6000).cdf).statistic for d, n in pairs]

    assert max(distances()) < 0.02
    assert min(distances(integrate=False)) > 0.06


@pytest.mark.parametrize(
    ("shape", "precision"),
    [(3604, 0), (1, 0), (0, 0.11), (-0.5, 0.11), (1e6, 0.1), (-900, 100), (102, 0.2), (500, 30)],
)
def test_level_is_drawn_from_its_exact_conditional(shape, precision):
    draws = draw_log_total(
        np.full(4000, shape * 1.0), np.full(4000, precision * 1.0), np.random.default_rng(0)
    )
    grid = draws.mean() + draws.std() * np.linspace(-12, 7, 20001)
    log_density = shape * grid - np.exp(grid) - precision * grid**2 / 2
    cdf = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    assert stats.kstest(draws, lambda s: np.interp(s, grid, cdf / cdf[-1])).pvalue > 0.01


def test_total_has_the_gamma_posterior_that_a_vague_intercept_implies(small_model):
    totals = lz.fit(small_model, seed=0, draws=10_000).count()
    n = len(small_model.observation.pattern)
    assert stats.kstest(totals, stats.gamma(n).cdf).pvalue > 0.01


def test_mean_is_corrected_where_there_is_no_intercept_to_redraw():
    """With one cell the posterior is one-dimensional, and its mean lies well below its mode."""
    obs = lz.Observation(uniform_pattern(1), lz.Grid(SQUARE, 100, 0), integration="cells")
    sd = dense_precision((1, 1), 100, 100, 1)[0, 0] ** -0.5

    def model():
        lz.observe("points", obs, -8 + lz.matern_field("u", obs, range=100, sigma=1))

    # A fit keeps 1000 draws of its field, whose mean has a Monte Carlo error of 0.023.
    with pytest.warns(lz.ResolutionWarning):
        means = [lz.fit(model, seed=seed).field()["mean"].item() for seed in range(16)]
    grid = np.linspace(-8, 4, 4001)
    density = stats.norm(0, sd).pdf(grid) * stats.poisson(1e4 * np.exp(grid - 8)).pmf(1)
    mean = np.average(grid, weights=density)
    assert grid[density.argmax()] - mean > 0.12
    assert np.mean(means) == pytest.approx(mean, abs=0.04)


def test_models_beyond_laplace_are_sent_to_mcmc():
    obs = lz.Observation(uniform_pattern(60), lz.Grid(SQUARE, 20, 60), integration="cells")

    def model(nu, centred):
        u = lz.matern_field("u", obs, range=40, sigma=0.5, nu=nu)
        lz.observe("points", obs, numpyro.sample("a", dist.Normal(-5, 1)) + u - centred * u.mean())

    with pytest.raises(lz.InputError, match="not a Markov field.*method='mcmc'"):
        lz.fit(model, 1.5, 0, method="laplace", seed=0)
    with pytest.raises(lz.InputError, match="at other nodes.*method='mcmc'"):
        lz.fit(model, 1, 1, method="laplace", seed=0)
    assert lz.fit(model, 1.5, 0, seed=0).method == "mcmc"


def test_a_posterior_without_a_peak_is_reported():
    obs = lz.Observation(uniform_pattern(10), step=50)

    def model(repulsion):
        idle = flat("idle")
        if repulsion:
            numpyro.factor("two peaks", -((idle**2 - repulsion) ** 2))
        lz.observe("points", obs, numpyro.sample("level", dist.Normal(-7, 1)))

    with pytest.warns(lz.ConvergenceWarning, match="did not settle"):
        fit = lz.fit(model, 4, method="laplace", seed=0)
    assert not fit.converged
    with pytest.raises(lz.FitError, match="every prior is proper"):
        lz.fit(model, 0, method="laplace", seed=0)


def test_the_seed_fixes_the_draws_on_any_number_of_cores(small_model, small_fit, monkeypatch):
    monkeypatch.setattr("lgcpzoo.engines.runtime.threads.cores", lambda: 1)
    assert lz.fit(small_model, seed=0, draws=2000).summary().equals(small_fit.summary())
    assert not lz.fit(small_model, seed=1, draws=2000).summary().equals(small_fit.summary())


def test_sparing_memory_changes_no_result(small_model, monkeypatch):
    def results():
        plain = lz.fit(small_model, seed=0, integrate=False).summary()
        return plain, lz.fit(small_model, seed=0).diagnostics["integration_error"]

    usual, usual_error = results()
    for name in ("_LARGE", "_BULKY"):
        monkeypatch.setattr(f"lgcpzoo.engines.laplace.marginal.{name}", 0)
    spared, spared_error = results()
    assert (abs(spared - usual).max(axis=1) < 0.01 * usual["sd"]).all()
    assert spared_error == pytest.approx(usual_error, abs=0.005)
