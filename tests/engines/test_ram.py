import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import softmax

import lgcpzoo as lz
from lgcpzoo.engines.ram import RAMState, step
from lgcpzoo.models.base.model import parts_of
from lgcpzoo.models.sequential.hardcore import _table
from tests import calibration_cases
from tests.helpers import SQUARE, assert_agree, small_pattern, uniform_pattern
from tests.joint import z_scores
from tests.zoo import quietly


def test_the_proposal_learns_the_targets_shape_and_rate():
    covariance, rng = np.array([[100, 0.9], [0.9, 0.01]]), np.random.default_rng(0)
    precision, state, rates = (
        np.linalg.inv(covariance),
        RAMState(np.zeros(2), 0.0, None, np.eye(2)),
        [],
    )
    for number in range(1, 20_000):
        state, rate = step(
            rng, state, lambda x, _: (-x @ precision @ x / 2, None), min(1, 2 * number ** (-2 / 3))
        )
        rates.append(rate)
    assert np.mean(rates[10_000:]) == pytest.approx(0.234, abs=0.015)
    ratios = state.root @ state.root.T / covariance
    assert np.ptp(ratios) < 0.2 * ratios.mean()


@pytest.mark.validate
def test_a_step_preserves_the_joint_distribution():
    rng, position, rows = np.random.default_rng(0), np.zeros(2), []
    for _ in range(30_000):
        counts = rng.poisson(np.exp(position))

        def target(x, _, counts=counts):
            return np.sum(counts * x - np.exp(x) - x**2 / 2), None

        position = step(
            rng,
            RAMState(position, *target(position, None), np.array([[1, 0], [0.5, 1]])),
            target,
            0,
        )[0].position
        rows.append(position)
    assert np.abs(z_scores(rows)).max() < 3.5


@pytest.mark.validate
def test_without_a_field_the_posterior_is_exact():
    obs = lz.Observation(uniform_pattern(4), step=50)

    def model():
        lz.observe("points", obs, jnp.log(numpyro.sample("rate", dist.Gamma(2.0, 5000.0))))

    draws = (
        lz.fit(model, method="ram", thin=10, seed=0).idata.posterior["rate"].values[:, ::2].ravel()
    )
    assert stats.kstest(draws, stats.gamma(6, scale=1 / 15000).cdf).pvalue > 0.01


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::lgcpzoo.ResolutionWarning")  # both engines share the grid
def test_with_a_field_it_agrees_with_laplace():
    model = lz.models.lgcp(
        small_pattern(),
        domain=lz.Grid(SQUARE, 12.5, 50),
        integration="cells",
        priors={"range": dist.LogNormal(3.3, 0.3)},
    )
    with pytest.warns(lz.ConvergenceWarning):
        walked = lz.fit(model, method="ram", seed=0, chains=1, draws=400, warmup=30, thin=6)
    assert_agree(walked, lz.fit(model, seed=0), shift=0.3, ratio=0.25)


def test_a_periodic_field_is_refused():
    with pytest.raises(lz.InputError, match="method='ram' cannot fit.*Markov"):
        lz.fit(lz.models.lgcp(small_pattern(), nu=0.5), method="ram", seed=0)


def test_the_walk_crosses_between_the_peaks_of_a_likelihood_with_jumps(float64):
    rng = np.random.default_rng(np.random.SeedSequence(0).spawn(2)[1]).spawn(3)[0]
    model, truth = calibration_cases.sequential_hardcore(rng)
    radii, weights = 6 + (np.arange(600) + 0.5) / 100, (np.arange(40) + 0.5) / 100
    exact = softmax(_table(parts_of(model)["approaches"], radii, weights)).sum(axis=1)
    below = exact[radii < truth["radius"]].sum()
    assert 0.1 < below < 0.9
    fit = quietly(model, chains=2, warmup=50, draws=400)
    assert np.mean(fit.idata.posterior["radius"].values < truth["radius"]) == pytest.approx(
        below, abs=0.15
    )
