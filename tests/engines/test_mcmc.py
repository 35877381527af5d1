import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from blackjax.adaptation.step_size import dual_averaging_adaptation
from scipy import stats
from scipy.spatial import Delaunay

import lgcpzoo as lz
from lgcpzoo.engines.common.coordinates import Coordinates
from lgcpzoo.engines.common.target import Target
from lgcpzoo.engines.common.whitening import Whitening
from lgcpzoo.engines.mcmc import engine
from lgcpzoo.engines.mcmc.transitions import Controls, Density, advance_by_hmc, advance_by_nuts
from lgcpzoo.engines.tracing.trace import trace_model
from tests.helpers import (
    SQUARE,
    assert_agree,
    dense_mesh_precision,
    dense_precision,
    uniform_pattern,
)
from tests.joint import some_whitening, z_scores


def joint_distribution_scores(
    transition, likelihood_power=1.0, rounds=12000, on_mesh=False, guide_power=None
):
    """Geweke's test: alternately draw data and make a transition, and the prior must result.

    Returns z-scores for the first two moments of the parameters and of the whitened field.
    With `guide_power`, the trajectories follow the likelihood raised to that power.
    """
    domain, integration = lz.Grid(SQUARE, 34, 0), "cells"
    precision = functools.partial(dense_precision, (3, 3), 34)
    if on_mesh:
        vertices = [(x, y) for y in (0, 40, 100) for x in (0, 55, 100)]
        domain = lz.Mesh.from_triangles(SQUARE, vertices, Delaunay(vertices).simplices)
        integration, precision = "vertices", functools.partial(dense_mesh_precision, domain)
    obs = lz.Observation(uniform_pattern(0), domain, integration=integration)

    def model():
        level = numpyro.sample("level", dist.Normal(-7.5, 0.5))
        range_ = numpyro.sample("range", dist.LogNormal(4, 0.4))
        sigma = numpyro.sample("sigma", dist.LogNormal(-0.7, 0.4))
        lz.observe("y", obs, level + lz.matern_field("u", obs, range=range_, sigma=sigma))

    rng, program = np.random.default_rng(0), Target.of(trace_model(model, ())).program
    centre, scales = np.array([-7.5, 4, -0.7]), np.array([0.5, 0.4, 0.4])
    coordinates = Coordinates(
        centre,
        0.3 * np.eye(3) + 0.03,
        rng.normal(0, 0.3, (3, 9)),
        some_whitening([0, 1, 3], 3, rng),
    )
    transition = jax.jit(transition, static_argnums=0)
    step = jax.tree.map(np.asarray, dual_averaging_adaptation(0.8)[0](0.5))
    tuning = Controls(step._replace(step=np.int64(1)), np.float64(2), np.float64(0.8), np.False_)

    def tempered(counts, power):
        given = program.with_data(counts=[power * counts], weights=[power * obs.weights])
        return Density(Target(given, np.array([1e-3]), np.float64(1)), coordinates)

    position, eta, rows = np.zeros(12), np.full(9, -7.5), []
    for _ in range(rounds):
        counts = rng.poisson(obs.weights * np.exp(eta))
        density = tempered(counts, likelihood_power)._replace(
            guide=guide_power and tempered(counts, guide_power)
        )
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        position, _, record = transition(1, 1, density, tuning, position, key)
        parameters, field = np.asarray(record["parameters"])[0], np.asarray(record["values"][0])[0]
        eta = parameters[0] + field
        white = field @ np.linalg.cholesky(precision(*np.exp(parameters[1:])))
        rows.append([*(parameters - centre) / scales, *white])
    return z_scores(rows)


@pytest.mark.validate
@pytest.mark.parametrize("transition", [advance_by_hmc, advance_by_nuts], ids=["mcmc", "nuts"])
def test_transitions_preserve_the_joint_distribution(transition, float64):
    assert np.abs(joint_distribution_scores(transition)).max() < 3.5


@pytest.mark.validate
def test_the_joint_distribution_holds_on_a_mesh(float64):
    assert np.abs(joint_distribution_scores(advance_by_hmc, on_mesh=True)).max() < 3.5


@pytest.mark.validate
def test_a_wrong_force_leaves_the_joint_distribution_right(float64):
    assert np.abs(joint_distribution_scores(advance_by_hmc, guide_power=1.5)).max() < 3.5


@pytest.mark.validate
def test_that_test_fails_without_the_whitenings_jacobian(float64, monkeypatch):
    mapped = Whitening.noise_traced
    monkeypatch.setattr(Whitening, "noise_traced", lambda *args: (mapped(*args)[0], 0.0))
    wrong = functools.partial(advance_by_hmc)
    assert np.abs(joint_distribution_scores(wrong)).max() > 5


@pytest.mark.validate
def test_that_test_fails_a_slightly_wrong_sampler(float64):
    assert np.abs(joint_distribution_scores(advance_by_hmc, likelihood_power=1.5)).max() > 5


@pytest.fixture(scope="module")
def sampled(small_model):
    return lz.fit(small_model, method="mcmc", seed=0)


def test_laplace_and_mcmc_agree(small_fit, sampled):
    assert sampled.converged
    assert_agree(small_fit, sampled, shift=0.2, ratio=0.15)
    maps = small_fit.intensity(), sampled.intensity()
    assert float(abs((maps[0]["mean"] - maps[1]["mean"]) / maps[1]["sd"]).max()) < 0.3


@pytest.mark.validate
def test_nuts_and_mcmc_agree(small_model, sampled):
    assert_agree(
        lz.fit(small_model, method="nuts", seed=0, draws=700), sampled, shift=0.15, ratio=0.15
    )


@pytest.mark.validate
def test_svi_finds_the_effects_and_warns_about_the_field(small_model, sampled):
    with pytest.warns(lz.ApproximationWarning, match="understates"):
        fit = lz.fit(small_model, method="svi", seed=0)
    exact = sampled.summary()
    assert fit.converged
    assert (abs(fit.summary()["mean"] - exact["mean"]) < 0.5 * exact["sd"])[:2].all()
    with pytest.warns(lz.LgcpzooWarning):
        assert not lz.fit(small_model, method="svi", seed=0, steps=100).converged


def test_a_short_run_says_so_and_is_repeatable(small_model, monkeypatch, capsys):
    def run():
        with pytest.warns(lz.ConvergenceWarning) as caught:
            fit = lz.fit(small_model, seed=3, chains=2, draws=20, warmup=20, progress=True)
        assert any("effective draws" in str(w.message) for w in caught)
        return fit

    first = run()
    assert "mcmc:" in capsys.readouterr().err
    assert not first.converged
    assert "NOT CONVERGED" in repr(first)
    monkeypatch.setattr("lgcpzoo.engines.runtime.threads.cores", lambda: 1)
    assert run().summary().equals(first.summary())


def test_conjugate_posterior():
    obs = lz.Observation(uniform_pattern(4), step=50)

    def model():
        lz.observe("points", obs, jax.numpy.log(numpyro.sample("rate", dist.Gamma(2.0, 5000.0))))

    draws = lz.fit(model, seed=0).idata.posterior["rate"].values[:, ::2].ravel()
    assert stats.kstest(draws, stats.gamma(6, scale=1 / 15000).cdf).pvalue > 0.01


@pytest.mark.parametrize(("east", "guided"), [(0, True), (9e7, False)])
def test_the_force_is_in_float32_only_where_that_holds_the_coordinates(east, guided, monkeypatch):
    window = lz.Window.box(east, 0, east + 10, 10)
    obs = lz.Observation(lz.simulate.poisson(window, 5, seed=0), step=0.15)
    verdicts, judge = [], engine._is_well_guided
    monkeypatch.setattr(
        engine, "_is_well_guided", lambda *args: verdicts.append(judge(*args)) or verdicts[0]
    )

    def model():
        slope = numpyro.sample("slope", dist.Normal())
        lz.observe("points", obs, 1.6 + slope * (jax.numpy.asarray(obs.x) - east - 5))

    fit = lz.fit(model, seed=0, chains=2)
    assert verdicts == [guided]
    assert fit.summary().loc["slope", "sd"] == pytest.approx((500 * 100 / 12) ** -0.5, rel=0.1)
