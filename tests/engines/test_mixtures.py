"""Both samplers of the level-set model, against a forward model written out in NumPy."""

import blackjax
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from blackjax.adaptation.step_size import DualAveragingAdaptationState
from numpyro import handlers

import lgcpzoo as lz
from lgcpzoo.engines.common.coordinates import Coordinates
from lgcpzoo.engines.common.target import Target
from lgcpzoo.engines.mcmc import gibbs, transitions
from lgcpzoo.engines.mcmc.transitions import Density
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.models import LevelSetClass
from tests.helpers import SQUARE, dense_precision, uniform_pattern
from tests.joint import some_whitening, z_scores

EMPTY = 1e-4
# Each is normal, or log-normal, with this centre and scale.
PRIORS = {
    "beta_0": (-6.6, 0.4),
    "range_0": (4, 0.4),
    "sigma_0": (-0.7, 0.4),
    "level_range": (4.6, 0.4),
    "threshold": (0.3, 0.5),
    "nugget": (-1, 0.4),
}


def joint_distribution_scores(method, nugget_factor=1.0, rounds=15000):
    kinds = {"beta_0": dist.Normal, "threshold": dist.Normal}
    model = lz.models.level_set(
        uniform_pattern(0),
        [LevelSetClass(), LevelSetClass(intensity=EMPTY)],
        domain=lz.Grid(SQUARE, 34, 0),
        priors={name: kinds.get(name, dist.LogNormal)(*own) for name, own in PRIORS.items()},
    )
    problem, rng = trace_model(model, ()), np.random.default_rng(0)
    assert list(problem.sites) == list(PRIORS)
    program, weights = Target.of(problem).program, model.observation.weights
    centre, scales = np.array(list(PRIORS.values())).T
    if method == "mcmc":
        waves = some_whitening([9, 10, 12], 6, rng)
        coordinates = Coordinates(
            centre, 0.3 * np.eye(6) + 0.02, rng.normal(0, 0.2, (6, 18)), waves
        )
        steps, centring = np.log(0.4), np.array([1e-3, 1e-4])
        advance = transitions.advance_by_hmc
    else:
        coordinates = Coordinates(centre, np.diag(scales), np.zeros((6, 18)))
        steps, centring, advance = np.log([0.2, 0.4, 0.2]), np.zeros(2), gibbs.advance
    step = DualAveragingAdaptationState(steps, steps, np.int64(1), 0 * steps, steps)
    tuning = transitions.Controls(
        step, np.float64(2 if method == "mcmc" else 6), np.float64(0.8), np.False_
    )

    advance = jax.jit(advance, static_argnums=0)
    position, expected, rows = np.zeros(24), np.ones(9), []
    for _ in range(rounds):
        given = program.with_data(counts=[rng.poisson(expected).astype(float)])
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        position, _, record = advance(
            1,
            1,
            Density(Target(given, centring, np.float64(1)), coordinates),
            tuning,
            position,
            key,
        )
        free, own, smooth = (
            np.asarray(part)[0] for part in (record["parameters"], *record["values"])
        )
        range_, sigma, level_range, _, nugget = np.exp(free[1:])
        # The sampler carries the level-set field without its white part, which is put back here.
        precision = dense_precision((3, 3), 34, level_range, 1)
        level = smooth + np.sqrt(0.99 / np.linalg.eigvalsh(precision)[-1]) * rng.normal(size=9)
        empty = level + nugget_factor * nugget * rng.normal(size=9) > free[4]
        expected = weights * np.where(empty, EMPTY, np.exp(free[0] + own))
        white = own @ np.linalg.cholesky(dense_precision((3, 3), 34, range_, sigma))
        rows.append([*(free - centre) / scales, *white, *level @ np.linalg.cholesky(precision)])
    return z_scores(rows)


@pytest.mark.validate
@pytest.mark.parametrize(("method", "rounds"), [("mcmc", 15000), ("pcnl", 30000)])
def test_the_samplers_preserve_the_joint_distribution(method, rounds, float64):
    scores = np.abs(joint_distribution_scores(method, rounds=rounds))
    print(f"{method}: the largest of {len(scores)} z-scores is {scores.max():.2f}")
    assert scores.max() < 3.7


@pytest.mark.validate
@pytest.mark.parametrize("method", ["mcmc", "pcnl"])
def test_that_test_fails_for_a_wrong_nugget(method, float64):
    assert np.abs(joint_distribution_scores(method, 5.0, rounds=4000)).max() > 5


def acceptance(kernel, position, steps=600):
    def one(state, key):
        state, info = kernel.step(key, state)
        return state, info.acceptance_rate

    keys = jax.random.split(jax.random.key(0), steps)
    return float(jax.lax.scan(one, kernel.init(position), keys)[1][steps // 3 :].mean())


@pytest.mark.validate
def test_pcnl_keeps_its_acceptance_on_finer_grids_where_mala_loses_it(float64):
    pattern, rates = uniform_pattern(40), []
    for across in (8, 32, 128):
        obs = lz.Observation(pattern, lz.Grid(SQUARE, 100 / across, 25), integration="cells")

        def log_likelihood(white, obs=obs):
            with handlers.substitute(data={"u_white": white}):
                eta = np.log(0.004) + lz.matern_field("u", obs, range=30, sigma=0.6)
            return obs.counts @ eta - obs.weights @ jax.numpy.exp(eta)

        def log_density(white):
            return log_likelihood(white) - white @ white / 2

        white = np.random.default_rng(0).normal(size=obs.domain.size)
        kernels = lz.kernels.pcnl(log_likelihood, 0.2), blackjax.mala(log_density, 0.2)
        rates.append([acceptance(kernel, white) for kernel in kernels])
    pcnl, mala = np.transpose(rates)
    print(f"pCNL {pcnl.round(2)}, MALA {mala.round(2)}")
    assert pcnl.min() > 0.5
    assert np.ptp(pcnl) < 0.1
    assert mala[0] > 0.4
    assert mala[2] < 0.02


def test_pcnl_refuses_a_step_beyond_two():
    with pytest.raises(lz.InputError, match="at most 2"):
        lz.kernels.pcnl(lambda white: 0.0, 2.5)
