"""The building blocks under NumPyro's own engines, in JAX's default float32."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide

import lgcpzoo as lz
from tests.helpers import SQUARE, uniform_pattern
from tests.zoo import PAPERS

OBS = lz.Observation(uniform_pattern(100), lz.Grid(SQUARE, 10, 30), step=10)


def mine(obs):
    level = numpyro.sample("level", dist.Normal(-5, 1))
    sigma = numpyro.sample("sigma", lz.priors.PCSigma(1, 0.05))
    lz.observe("trees", obs, level + lz.matern_field("u", obs, range=30, sigma=sigma, nu=0.5))


@pytest.mark.validate
def test_numpyros_nuts_agrees_with_our_fit(small_model, small_fit):
    mcmc = MCMC(NUTS(small_model), num_warmup=300, num_samples=500, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws, ours = mcmc.get_samples(), small_fit.summary()
    means = [*draws["beta"].mean(axis=0), draws["range"].mean(), draws["sigma"].mean()]
    assert (abs(np.array(means) - ours["mean"]) < 0.4 * ours["sd"]).all()


@pytest.mark.validate
def test_numpyros_svi_finds_the_level():
    guide = autoguide.AutoNormal(mine, init_loc_fn=numpyro.infer.init_to_median)
    svi = SVI(mine, guide, numpyro.optim.Adam(0.03), Trace_ELBO())
    result = svi.run(jax.random.key(0), 1500, OBS, progress_bar=False)
    assert guide.median(result.params)["level"] == pytest.approx(np.log(0.01), abs=0.25)


def test_predictive_draws_fields_and_counts():
    fixed = numpyro.handlers.substitute(mine, {"level": -4.0, "sigma": 0.5})
    draws = Predictive(numpyro.handlers.uncondition(fixed), num_samples=400)(jax.random.key(0), OBS)
    assert draws["u"].std() == pytest.approx(0.5, rel=0.05)
    assert draws["trees"].sum(axis=1).mean() == pytest.approx(1e4 * np.exp(-4 + 0.125), rel=0.04)


def test_a_model_once_traced_in_float32_still_fits_in_float64():
    used, unused = (
        lz.models.lgcp(uniform_pattern(100), domain=OBS.domain, **PAPERS) for _ in range(2)
    )
    # JAX remembers its float32 copy of an array for as long as a trace that used it lives.
    traced = jax.make_jaxpr(
        lambda key: numpyro.infer.util.log_density(numpyro.handlers.seed(used, key), (), {}, {})[0]
    )(jax.random.key(0))
    assert traced.out_avals[0].dtype == np.float32
    first, second = (lz.fit(model, seed=0, draws=100).summary() for model in (used, unused))
    np.testing.assert_allclose(first["mean"], second["mean"], rtol=1e-10)
