"""The groups of `idata`, and what ArviZ makes of them."""

import pickle

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import lgcpzoo as lz
from tests import zoo
from tests.helpers import block_scores, long_case, uniform_pattern

# These have no likelihood.
SIMULATED = "matern3", "disturbed_ssi"
QUICK = ("lgcp",)


def plot_ppc(idata, site):
    if az.__version__.startswith("0."):
        return az.plot_ppc(idata, var_names=site, num_pp_samples=5), az.loo_pit(idata, y=site)
    return az.plot_ppc_dist(idata, var_names=site, num_samples=5), az.loo_pit(idata, var_names=site)


@pytest.mark.filterwarnings("ignore")  # the chains are very short
@pytest.mark.parametrize(
    "name",
    [
        name if name in QUICK else long_case(name)
        for name in zoo.ZOO | zoo.TIMED
        if name not in SIMULATED
    ],
)
def test_arviz_takes_every_model(name):
    build, options = (zoo.ZOO | zoo.TIMED)[name]
    fit = zoo.quietly(build(), **options | {"draws": 60})
    idata = fit.idata
    assert len(az.summary(idata)) == len(fit.summary())
    az.plot_trace(idata)
    for site in idata.log_likelihood.data_vars:
        pointwise = block_scores(az.loo(idata, var_name=site, pointwise=True))
        assert np.isfinite(pointwise).all()
        assert pointwise.shape == idata.observed_data[site].shape
        plot_ppc(idata, site)
        assert (az.compare({"a": idata, "b": idata}, var_name=site)["elpd_diff"] == 0).all()
        if "prior_predictive" in idata:
            assert np.isfinite(idata.prior_predictive[site]).all()
    plt.close("all")


def test_predictive_groups_have_the_conjugate_laws():
    def model(obs):
        rate = numpyro.sample("rate", dist.Gamma(20.0, 1e4))
        lz.observe("points", obs, jnp.log(rate))
        numpyro.sample("z", dist.Normal(1000 * rate, 1), obs=np.array([[1.0, 2, 3]] * 2))

    fit = lz.fit(model, lz.Observation(uniform_pattern(80), step=50), method="laplace", seed=0)
    idata = pickle.loads(pickle.dumps(fit.idata))
    totals = idata.prior_predictive["points"].sum("block").values.ravel()
    assert (totals.mean(), totals.var()) == pytest.approx((20, 40), rel=0.25)
    rates = idata.posterior["rate"].values[0, :, None]
    totals = idata.posterior_predictive["points"].sum("block").values.T
    assert np.std((totals - 1e4 * rates) / np.sqrt(1e4 * rates)) == pytest.approx(1, abs=0.07)
    assert idata.posterior_predictive["z"].shape == (1, 1000, 2, 3)
    exact = stats.norm.logpdf([1, 2, 3], 1000 * rates)
    np.testing.assert_allclose(idata.log_likelihood["z"][0, :, 1], exact)


def test_fields_come_on_request(small_fit):
    field = small_fit.to_idata(fields=True).posterior["field"]
    assert field.dims == ("chain", "draw", "y", "x")
    np.testing.assert_allclose(field.mean(["chain", "draw"]), small_fit.field()["mean"], atol=1e-4)
    assert "field" not in small_fit.idata.posterior
