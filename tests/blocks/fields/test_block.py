"""A latent block from outside the package: the one that docs/architecture.md teaches."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import lgcpzoo as lz
from tests.helpers import assert_agree
from tests.test_docs import blocks
from tests.zoo import quietly

BLOCK, MODEL = blocks("docs/architecture.md", "python")[1:3]
WINDOW = lz.Window.box(0, 0, 40, 40)
RUN = {"method": "mcmc", "chains": 2, "warmup": 200, "draws": 1000, "target_accept": 0.99}


@pytest.fixture(scope="module")
def taught():
    names = {"__name__": __name__.partition(".")[0]}
    exec(BLOCK + MODEL, names)
    return names


def observation(domain=None):
    """The effect of elevation is a wave, and the elevation rises by one bin for each pixel."""
    centres = np.arange(1, 40, 2)
    elev = lz.Raster(np.tile(120.0 + centres, (20, 1)), centres, centres)
    pattern = lz.simulate.poisson(
        WINDOW, lz.Raster(0.5 * np.exp(np.sin(elev.values / 4)), centres, centres), seed=0
    )
    return lz.Observation(pattern, domain, {"elev": elev}, step=2)


def test_the_block_is_short():
    assert len(BLOCK.splitlines()) < 40


def test_its_precision_and_its_colouring_are_those_of_an_ar1(taught):
    block, (rho, sigma) = taught["AR1"]("elev", (1.0, 2.0, 3.0, 4.0)), (0.6, 1.3)
    covariance = sigma**2 * rho ** np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    with jax.enable_x64(True):
        root = np.array(
            jax.jacobian(lambda white: block.colour((rho, sigma), white)[0])(np.zeros(5))
        )
        weights, log_det = (
            np.array(block.precision_weights((rho, sigma))),
            float(block.log_det((rho, sigma))),
        )
    precision = sum(w * term for w, term in zip(weights, block.precision_terms(), strict=True))
    np.testing.assert_allclose(root @ root.T, covariance)
    np.testing.assert_allclose(precision @ covariance, np.eye(5), atol=1e-12)
    assert log_det == pytest.approx(-np.linalg.slogdet(covariance)[1])


@pytest.mark.validate
def test_laplace_and_mcmc_agree_on_it(taught, tmp_path):
    model, obs = taught["along_a_gradient"], observation()
    laplace = lz.fit(model, obs, method="laplace", draws=4000, seed=0)
    # Where rho nears 1 the posterior is a funnel, whose tail needs short steps and many draws.
    careful = RUN | {"warmup": 400, "draws": 4000, "target_accept": 0.999}
    exact = lz.fit(model, obs, **careful, seed=0)
    assert_agree(laplace, exact, shift=0.2, ratio=0.15)
    ours, theirs = laplace.field("effect"), exact.field("effect")
    assert (abs(ours["mean"] - theirs["mean"]) < 0.25 * theirs["sd"]).all()
    assert np.corrcoef(ours["mean"], np.sin(np.arange(121, 160, 2) / 4))[0, 1] > 0.9
    with pytest.warns(lz.DataWarning, match="function of your own"):
        laplace.save(tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc", model).predict((5, 5)).equals(laplace.predict((5, 5)))


@pytest.mark.validate
def test_it_can_stand_beside_a_bilinear_field(taught):
    """The one reads single values and the other weighted sums, and the Hessian couples them."""

    def model(obs):
        sigma = numpyro.sample("sigma", dist.LogNormal(-0.5, 0.3))
        block = taught["AR1"]("elev", tuple(np.linspace(122, 158, 19)))
        [effect] = taught["latent"]("effect", block, (0.8, sigma), obs)
        lz.observe("points", obs, effect + lz.matern_field("u", obs, range=20, sigma=0.3) - 0.7)

    def fit(**options):
        obs = observation(lz.Grid(WINDOW, 8, 24))
        return quietly(lambda: model(obs), **options)

    laplace, exact = fit(method="laplace", draws=4000), fit(**RUN)
    assert_agree(laplace, exact, shift=0.2, ratio=0.15)
    for name in ("effect", "u"):
        ours, theirs = laplace.field(name), exact.field(name)
        assert (abs(ours["mean"] - theirs["mean"]) < 0.25 * theirs["sd"]).all()
