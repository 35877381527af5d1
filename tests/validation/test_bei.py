"""The engines against each other on bei, with 10 m cells."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from numpyro.infer import MCMC, NUTS, init_to_median

import lgcpzoo as lz
from tests.helpers import assert_agree
from tests.zoo import PAPERS

pytestmark = pytest.mark.validate


def assert_engines_agree(model, *args):
    laplace, exact = (
        lz.fit(model, *args, seed=0, draws=4000),
        lz.fit(model, *args, method="mcmc", seed=0),
    )
    table = exact.summary()
    print(f"\nR-hat {table['r_hat'].max():.4f}, ESS {table['ess_bulk'].min():.0f}")
    assert table["r_hat"].max() < 1.01
    assert table[["ess_bulk", "ess_tail"]].min(axis=None) > 400
    report = assert_agree(laplace, exact, shift=0.5, ratio=0.2)
    assert (report["shift"].drop(["range", "sigma"]).abs() < 0.3).all()
    return laplace, exact


@pytest.mark.filterwarnings("ignore::lgcpzoo.ResolutionWarning")  # both engines share the lattice
def test_lgcp(bei):
    grid = lz.Grid(bei.pattern.window, cell=10, interpolation="constant")
    fits = assert_engines_agree(
        lz.models.lgcp(bei.pattern, "~ elev + grad", bei.covariates, domain=grid, **PAPERS)
    )
    for name, box in {"dense": (250, 320, 350, 500), "empty": (250, 200, 450, 300)}.items():
        laplace, exact = (fit.count(shapely.box(*box)) for fit in fits)
        shift, ratio = (laplace.mean() - exact.mean()) / exact.std(), laplace.std() / exact.std()
        print(f"{name} region: exact {exact.mean():.1f}, shift {shift:.2f}, ratio {ratio:.2f}")
        assert abs(shift) < 0.3


def test_a_users_nonlinear_model(bei):
    def mine(obs):
        level = numpyro.sample("level", dist.Normal(-5, 3))
        best = numpyro.sample("best", dist.Normal(140, 10))
        range_ = numpyro.sample("range", lz.priors.PCRange(50, 0.05))
        sigma = numpyro.sample("sigma", lz.priors.PCSigma(2, 0.05))
        u = lz.matern_field("u", obs, range=range_, sigma=sigma, nu=1)
        lz.observe("trees", obs, level - ((obs.covariates["elev"] - best) / 20) ** 2 + u)

    grid = lz.Grid(bei.pattern.window, cell=10)
    assert_engines_agree(mine, lz.Observation(bei.pattern, grid, bei.covariates))


def test_numpyros_own_nuts(bei, float64):
    grid = lz.Grid(bei.pattern.window, cell=10)
    model = lz.models.lgcp(bei.pattern, "~ elev + grad", bei.covariates, domain=grid, **PAPERS)
    kernel = NUTS(model, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=250, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws, ours = mcmc.get_samples(), lz.fit(model, seed=0).summary()
    means = np.array([*draws["beta"].mean(axis=0), draws["range"].mean(), draws["sigma"].mean()])
    shifts = (means - ours["mean"]) / ours["sd"]
    print(f"\n{shifts}")
    assert (shifts.abs() < 0.6).all()
