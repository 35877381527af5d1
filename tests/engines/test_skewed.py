"""Laplace with many hyperparameters, on densities in closed form and against exact sampling."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import lgcpzoo as lz
from lgcpzoo.engines.base import Context, NotServedError
from lgcpzoo.engines.laplace.engine import Laplace
from lgcpzoo.engines.laplace.integration import MAX_ERROR, MAX_SPREAD
from lgcpzoo.engines.laplace.marginal import Conditional
from lgcpzoo.engines.laplace.optimum import Peak
from lgcpzoo.engines.laplace.skewed import skewed_draws
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.trace import trace_model
from tests.helpers import SQUARE, assert_agree, small_pattern


class Known:
    """A marginal posterior whose energy and gradient are a given function."""

    probes = 0

    def __init__(self, energy):
        self.energy = energy

    def evaluate(self, hyper, *_):
        return Conditional(
            hyper, *self.energy(hyper), np.zeros(0), np.zeros((len(hyper), 0)), None, 0
        )

    def map(self, function, items):
        return [function(self, item) for item in items]

    def integral(self, size):
        mode = optimize.minimize(self.energy, np.zeros(size), jac=True).x
        hessian = optimize.approx_fprime(mode, lambda at: self.energy(at)[1])
        values, vectors = np.linalg.eigh(hessian)
        peak = Peak(mode, vectors / np.sqrt(values), self.evaluate(mode), True)
        return skewed_draws(self, peak, 20_000, np.random.default_rng(0))


def test_skewed_and_correlated_hyperparameters_get_their_own_quantiles():
    """The logs of gamma variables have long tails, and the last one follows their mean."""
    shapes = np.linspace(1, 6, 29)

    def energy(hyper):
        logs, gap = hyper[:-1], hyper[-1] - 2 * hyper[:-1].mean()
        value = np.sum(np.exp(logs) - shapes * logs) + 2 * gap**2
        return value, np.append(np.exp(logs) - shapes - 8 * gap / 29, 4 * gap)

    integral, laws = Known(energy).integral(30), stats.loggamma(shapes)
    assert integral.spread < MAX_SPREAD
    assert integral.error < MAX_ERROR
    for share in (0.025, 0.5, 0.975):
        found = laws.cdf(np.quantile(integral.draws[:, :-1], share, axis=0))
        np.testing.assert_allclose(found, share, atol=0.012 if share != 0.5 else 0.025)
    last, sd = integral.draws[:, -1], np.sqrt(4 * laws.var().mean() / 29 + 0.25)
    assert last.mean() == pytest.approx(2 * laws.mean().mean(), abs=0.05 * sd)
    assert last.std() == pytest.approx(sd, rel=0.05)
    assert np.ptp(np.bincount(integral.nearest)) <= 1


def test_a_funnel_fails_the_check():
    def energy(hyper):
        log_sd, values = hyper[0], hyper[1:]
        squares = values @ values * np.exp(-2 * log_sd)
        value = 2 * log_sd**2 + len(values) * log_sd + squares / 2
        return value, np.append(4 * log_sd + len(values) - squares, values * np.exp(-2 * log_sd))

    assert Known(energy).integral(14).spread > MAX_SPREAD


def grouped(groups, each, draw_sds):
    """Counts whose overdispersion differs among groups: a model, and its places."""
    rng, rows = np.random.default_rng(1), np.arange(groups * each)
    sds = np.exp(rng.normal(-0.7, 0.4, groups))
    counts = rng.poisson(np.exp(2 + sds[rows // each] * rng.normal(size=len(rows))))

    def model(places):
        level = numpyro.sample("level", dist.Normal(0, 3))
        u = lz.gaussian_block("u", places, (draw_sds(groups)[rows // each] ** -2, (rows, rows)))
        numpyro.sample("counts", dist.Poisson(jnp.exp(level + u)), obs=counts)

    return model, lz.Locations(rng.random((len(rows), 2)))


def apart(groups):
    return numpyro.sample("sds", dist.Exponential(1.5).expand([groups]))


def in_a_hierarchy(groups):
    centre, spread = (
        numpyro.sample("centre", dist.Normal(-1, 1)),
        numpyro.sample("spread", dist.HalfNormal(0.5)),
    )
    return jnp.exp(centre + spread * numpyro.sample("scores", dist.Normal().expand([groups])))


def test_auto_does_not_try_laplace_on_very_many_hyperparameters():
    model, places = grouped(51, 2, apart)
    context = Context(np.random.default_rng(0), Progress(), has_successor=True)
    with engine_settings(), pytest.raises(NotServedError, match="51 parameters .* slow"):
        Laplace().run(trace_model(model, (places,)), context)


@pytest.mark.validate
@pytest.mark.parametrize(("groups", "each"), [(9, 8), (24, 20), (40, 8)])
def test_many_sds_agree_with_exact_sampling(groups, each):
    model, places = grouped(groups, each, apart)
    quick, exact = (
        lz.fit(model, places, draws=4000, seed=0),
        lz.fit(model, places, method="mcmc", seed=0),
    )
    assert quick.method == "laplace"
    for ours, theirs in (quick.summary(), exact.summary()), (quick.field("u"), exact.field("u")):
        assert (abs(ours["mean"] - theirs["mean"]) < 0.25 * theirs["sd"]).all()
        assert np.quantile(abs(ours["sd"] / theirs["sd"] - 1), 0.9) < 0.15


@pytest.mark.validate
def test_heavy_tailed_coefficients_beside_a_field_agree_with_exact_sampling():
    obs = lz.Observation(small_pattern(), lz.Grid(SQUARE, 6.25, 30), step=3.2)
    directions = np.random.default_rng(0).normal(0, 0.2, (2, 20))

    def model(obs):
        level, sigma = (
            numpyro.sample("level", dist.Normal(-3, 3)),
            numpyro.sample("sigma", dist.Gamma(4, 5)),
        )
        waves = np.sin(np.column_stack([obs.x, obs.y]) @ directions)
        effects = waves @ numpyro.sample("beta", dist.StudentT(4, 0, 0.15).expand([20]))
        lz.observe(
            "points", obs, level + effects + lz.matern_field("u", obs, range=25, sigma=sigma)
        )

    quick = lz.fit(model, obs, seed=0)
    assert quick.method == "laplace"
    assert_agree(quick, lz.fit(model, obs, method="mcmc", seed=0), shift=0.2, ratio=0.15)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::lgcpzoo.ConvergenceWarning")
def test_auto_goes_on_to_exact_sampling_for_a_hierarchy():
    model, places = grouped(20, 4, in_a_hierarchy)
    assert not lz.fit(model, places, method="laplace", seed=0).converged
    assert lz.fit(model, places, draws=100, seed=0).method == "mcmc"
