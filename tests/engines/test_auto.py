"""The default engine must give the right posterior of models that mislead Laplace's method."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.reparam import LocScaleReparam
from scipy import special

import lgcpzoo as lz
from lgcpzoo.engines.laplace.marginal import Marginal
from lgcpzoo.engines.mcmc.engine import HMC
from lgcpzoo.engines.tracing.trace import trace_model
from tests import zoo
from tests.helpers import SQUARE, dense_precision

GRID, CENTRES = lz.Grid(SQUARE, 12.5, 25, interpolation="constant"), np.arange(6.25, 100, 12.5)
GROUPS = np.arange(64).reshape(8, 8) % 5


def on_cells(log_intensity, **covariates):
    rate = lz.Raster(np.exp(log_intensity), CENTRES, CENTRES)
    layers = {name: lz.Raster(values, CENTRES, CENTRES) for name, values in covariates.items()}
    return lz.Observation(
        lz.simulate.poisson(SQUARE, rate, seed=0), GRID, layers, integration="cells"
    )


def field(obs, sigma=0.3):
    return lz.matern_field("u", obs, range=25.0, sigma=sigma)


class Sampled(Exception):
    """The default engine has gone on to sampling."""


@pytest.fixture
def no_sampling(monkeypatch):
    def run(*_):
        raise Sampled

    monkeypatch.setattr(HMC, "run", run)


def levelling(obs):
    eta = numpyro.sample("level", dist.Normal(-6, 2)) + field(obs, 1.0)
    lz.observe("points", obs, jnp.where(eta > -2, jnp.tanh(eta + 2) - 2, eta))


def capped(obs):
    eta = numpyro.sample("level", dist.Normal(-2, 2)) + field(obs, 1.0)
    lz.observe("points", obs, jnp.minimum(eta, -2.0))


def kinked(obs):
    slope = numpyro.sample("slope", dist.Laplace(0, 0.02))
    eta = numpyro.sample("level", dist.Normal(-2, 2)) + slope * obs.covariates["noise"]
    lz.observe("points", obs, eta + field(obs))


def empty_level(obs):
    effect = numpyro.sample("effect", dist.Normal(0, 10))
    eta = numpyro.sample("level", dist.Normal(-2, 2)) + effect * obs.covariates["barren"]
    lz.observe("points", obs, eta + field(obs))


@pytest.mark.usefixtures("no_sampling")
@pytest.mark.parametrize("model", [levelling, capped, kinked, empty_level])
def test_it_samples_what_is_not_latent_gaussian_at_its_posterior(model):
    noise, barren = np.random.default_rng(0).normal(size=(8, 8)), np.eye(8)
    obs = on_cells(
        np.sin(CENTRES / 15) - 2.2 - 30 * barren * (model is empty_level),
        noise=noise,
        barren=barren,
    )
    with pytest.raises(Sampled):
        lz.fit(model, obs, seed=0)


def grouped(obs):
    mean, spread = (
        numpyro.sample("mean", dist.Normal(0, 3)),
        numpyro.sample("sd", dist.HalfNormal()),
    )
    effects = numpyro.sample("effects", dist.Normal(mean, spread).expand([5]))
    lz.observe("points", obs, effects[obs.covariates["group"].astype(int)] + field(obs, 0.01))


@pytest.mark.usefixtures("no_sampling")
def test_non_centred_effects_are_right_or_are_sampled():
    effects = np.array([-1.5, -0.5, 0.2, 0.9, 1.6])[GROUPS]
    other = numpyro.handlers.reparam(grouped, {"effects": LocScaleReparam(0)})
    obs = on_cells(effects / 2 - 3, group=GROUPS)
    ours, theirs = (lz.fit(model, obs, seed=0, draws=3000).summary() for model in (other, grouped))
    assert ((ours["mean"] - theirs["mean"]) / theirs["sd"]).abs().max() < 0.15
    assert np.abs(np.log(ours["sd"] / theirs["sd"])).max() < 0.15
    with pytest.raises(Sampled):
        lz.fit(other, on_cells(effects + 2.5, group=GROUPS), seed=0)


def test_it_weighs_the_modes_of_a_users_parameter():
    def bump(obs):
        centre = numpyro.sample("centre", dist.Normal(42, 25))
        eta = jnp.exp(-(((obs.x - centre) / 9) ** 2)) + field(obs, 0.2)
        lz.observe("points", obs, numpyro.sample("level", dist.Normal(-3, 2)) + eta)

    half = lz.simulate.poisson(
        SQUARE, lambda x, y: 0.04 * np.exp(np.exp(-(((x - 20) / 9) ** 2))), seed=0
    ).xy
    half = half[half[:, 0] < 50]
    mirrored = lz.PointPattern(np.vstack([half, half * (-1, 1) + (100, 0)]), SQUARE)
    fit = lz.fit(bump, lz.Observation(mirrored, GRID, integration="cells"), seed=0)
    assert (fit.method, fit.diagnostics["modes"]) == ("laplace", 2)
    # The likelihood is the same at both bumps, so the prior alone weighs them.
    centres = fit.idata.posterior["centre"].values
    west = np.median(centres[centres < 50])
    share = special.expit(((100 - west - 42) ** 2 - (west - 42) ** 2) / (2 * 25**2))
    assert np.mean(centres < 50) == pytest.approx(share, abs=0.03)


def test_the_correction_is_the_next_term_of_the_expansion(float64):
    def sparse(obs):
        sigma = numpyro.sample("sigma", dist.LogNormal(0.3, 1))
        lz.observe("points", obs, field(obs, sigma) - 5.5)

    obs = on_cells(np.sin(CENTRES / 9) + np.zeros((8, 1)) - 5)
    marginal = Marginal(trace_model(sparse, (obs,)), np.array([False]))
    found = marginal.evaluate(np.array([0.3]), probes=400)
    rows, precision = marginal.value_rows[0], dense_precision(GRID.shape, 12.5, 25, np.exp(0.3))
    means = obs.weights * np.exp(found.mode[rows] - 5.5)
    precision[rows, rows] += means
    covariance = np.linalg.inv(precision)[np.ix_(rows, rows)]
    pulls = means * np.diag(covariance)
    terms = (
        pulls @ covariance @ pulls / 8,
        -pulls @ np.diag(covariance) / 8,
        means @ covariance**3 @ means / 12,
    )
    assert found.correction == pytest.approx(sum(terms), abs=0.04 * np.abs(terms).max())
    assert abs(sum(terms)) > 0.15 * np.abs(terms).max()


def test_the_coefficients_spread_is_corrected_too(float64):
    def few(obs):
        sd = numpyro.sample("sd", dist.LogNormal(0, 0.1))
        lz.observe("points", obs, sd * 0 + numpyro.sample("level", dist.Normal(0, 1e3)))

    # The log of a gamma variable with the shape n has the variance trigamma(n), and not 1 / n.
    obs = lz.Observation(zoo.points(4), step=50)
    marginal = Marginal(trace_model(few, (obs,)), np.array([False, True]))
    marginal.probes = 400
    [[widening]] = marginal.widening(marginal.evaluate(np.zeros(1)))
    assert widening**2 / 4 == pytest.approx(special.polygamma(1, 4), rel=0.02)


def test_two_sigmas_on_a_ridge_have_the_exact_posterior():
    """Only the sum of two variances is identified, so their logs lie along a bent ridge."""
    values = np.random.default_rng(0).normal(0, 1.5, 40)
    places = lz.Locations(np.full((40, 2), 50.0), GRID)

    def model(places):
        scales = [numpyro.sample(name, dist.Exponential(1.0)) for name in "ab"]
        [numpyro.sample(name, dist.LogNormal(0, 0.6)) for name in "cd"]
        numpyro.sample("level", dist.Normal(0, 1))
        numpyro.sample("z", dist.Normal(0, jnp.hypot(*scales)).expand([40]), obs=values)

    fit = lz.fit(model, places, method="laplace", seed=0, draws=2000)
    a, b = np.mgrid[0.005:4:0.01, 0.005:4:0.01]
    variances = a**2 + b**2
    logs = -a - b - 20 * np.log(variances) - np.sum(values**2) / variances / 2
    exact = np.cumsum(special.softmax(logs).sum(axis=1))
    for name in "ab":
        found = np.mean(fit.idata.posterior[name].values.ravel()[:, None] < a[:, 0] + 0.005, axis=0)
        assert np.abs(found - exact).max() < 0.06


def test_a_corrected_rule_for_a_derivative_takes_effect():
    obs, fits = lz.Observation(zoo.points(), step=10), []

    def model(obs):
        level = numpyro.sample("level", dist.Normal(0, 3))
        lz.observe("points", obs, double(level))

    for factor in (-1.0, 2.0):
        double = jax.custom_jvp(lambda value: 2 * value)
        double.defjvp(lambda at, by, factor=factor: (2 * at[0], factor * by[0]))
        with jax.enable_x64(True):
            fits.append(trace_model(model, (obs,)).program.run.code)
    assert fits[0] != fits[1]
    fit = lz.fit(model, obs, method="mle", seed=0)
    assert fit.summary().loc["level", "mean"] == pytest.approx(np.log(60 / 1500) / 2)
