"""Simulation-based calibration: the truth's rank among posterior draws must be uniform."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import lgcpzoo as lz
from tests.helpers import SQUARE, dense_precision, scatter_counts

pytestmark = pytest.mark.validate

REPLICATES = 150
GRID = lz.Grid(SQUARE, cell=12.5, pad=25)
PRIORS = {
    "beta": dist.Normal(np.array([-4.5, 0]), 0.5),
    "range": dist.LogNormal(3.5, 0.4),
    "sigma": dist.LogNormal(-0.3, 0.4),
}


def ranks(seed, **options):
    rng = np.random.default_rng(seed)
    beta, (range_, sigma) = rng.normal([-4.5, 0], 0.5), rng.lognormal([3.5, -0.3], 0.4)
    root = np.linalg.cholesky(dense_precision((12, 12), 12.5, range_, sigma))
    field = np.linalg.solve(root.T, rng.normal(size=144)).reshape(12, 12)[2:-2, 2:-2]
    expected = 12.5**2 * np.exp(beta[0] + beta[1] * (np.arange(8) + 0.5) / 8 + field)
    pattern = lz.PointPattern(scatter_counts(rng.poisson(expected), 12.5, rng), SQUARE)
    model = lz.models.lgcp(pattern, "~ I(x / 100)", domain=GRID, priors=PRIORS, integration="cells")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)  # the runs are short on purpose
        fit = lz.fit(model, seed=seed, **options)
    posterior = fit.idata.posterior
    draws = np.dstack([posterior[name] for name in PRIORS]).reshape(-1, 4)
    corner = fit.count(lz.Window.box(0, 0, 25, 25))
    return [
        *(draws < [*beta, range_, sigma]).mean(axis=0),
        (fit.count() < expected.sum()).mean(),
        (corner < expected[:2, :2].sum()).mean(),
    ]


@pytest.mark.parametrize(
    "options", [{"method": "mcmc", "chains": 2, "warmup": 150, "draws": 250}, {"method": "laplace"}]
)
def test_ranks_are_uniform(options):
    table = np.array([ranks(seed, **options) for seed in range(REPLICATES)])
    p_values = stats.kstest(table, "uniform").pvalue
    print(f"\n{options['method']}: intercept, slope, range, sigma, total, corner")
    print(
        "90% coverage", (np.abs(table - 0.5) < 0.45).mean(axis=0).round(2), "p", p_values.round(3)
    )
    assert p_values.min() > 0.01 / len(p_values)
