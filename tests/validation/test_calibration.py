"""Simulation-based calibration of every zoo model under its default engine.

An exact engine must keep the ranks of all its model's k quantities in bands that hold together
with probability 0.99: each is simultaneous over the ranks at 1 - 0.01 / k. The printed table has
the narrower bands, of 0.99 for each quantity alone. Laplace and ABC must cover as often as
exact intervals would, with that same probability.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lgcpzoo as lz
from lgcpzoo.checks._calibration import UniformEcdf
from lgcpzoo.models.base.model import parts_of
from lgcpzoo.models.sequential import hardcore
from tests import calibration_cases as cases
from tests.zoo import quietly

pytestmark = pytest.mark.validate

SEED, REPLICATES = 0, 100
TOTAL = {"total": lz.Fit.count}
COUNTS = TOTAL | {"corner": cases.corner_count}
# The chains go on until they converge.
SHORT = {"chains": 2, "warmup": 150}

# Each case's engine, and its options.
EXACT = {
    "poisson": ("mcmc", {"derived": TOTAL, **SHORT}),
    "lgcp": ("mcmc", {"method": "mcmc", "derived": COUNTS, **SHORT}),
    "bilinear_lgcp": ("mcmc", {"method": "mcmc", "derived": COUNTS, **SHORT}),
    "lgcp_with_nugget": ("mcmc", {"method": "mcmc", "derived": COUNTS, **SHORT}),
    "evolving_lgcp": ("mcmc", {"method": "mcmc", "derived": COUNTS, **SHORT}),
    "level_set": ("mcmc", {"derived": TOTAL, **SHORT}),
    "sigmoidal": ("mcmc", SHORT),
    "multitype_lgcp": ("mcmc", SHORT),
    "matern3": ("augmented", {"chains": 2, "warmup": 50, "thin": 1}),
    "softcore": ("mcmc", SHORT),
}
APPROXIMATE = {
    "lgcp": ("laplace", {"derived": COUNTS}),
    "bilinear_lgcp": ("laplace", {"derived": COUNTS}),
    "lgcp_with_nugget": ("laplace", {"derived": COUNTS}),
    "evolving_lgcp": ("laplace", {"derived": COUNTS}),
    "thinned_lgcp": ("laplace", {"derived": TOTAL}),
    "influence": ("laplace", {}),
    "marked_lgcp": ("laplace", {}),
    "case_control": ("laplace", {}),
    "integrated": ("laplace", {"derived": TOTAL}),
    "aggregated_lgcp": ("laplace", {"derived": COUNTS}),
    "disturbed_ssi": ("abc", {"simulations": 12_000}),
}


def calibrated(name, engine, options):
    case = getattr(cases, name)
    result = lz.checks.calibrate(case, replicates=REPLICATES, seed=SEED, **options)
    print(f"\n{name}\n{result}")
    assert result.failed == 0
    assert result.unconverged <= REPLICATES / 4
    assert result.fits["method"].mode()[0] == engine
    return result


@pytest.mark.parametrize("name", EXACT)
def test_exact_engines_give_uniform_ranks(name, two_processes):
    engine, options = EXACT[name]
    executor = two_processes if name == "softcore" else None  # its fits take the longest by far
    result = calibrated(name, engine, options | {"executor": executor})
    assert result.table(1 - 0.01 / len(result.ranks.columns))["in_band"].all()


@pytest.mark.parametrize("name", APPROXIMATE)
def test_approximate_engines_cover_within_binomial_error(name):
    coverage = calibrated(name, *APPROXIMATE[name]).table()["coverage_90"]
    low, high = stats.binom(REPLICATES, 0.9).interval(1 - 0.01 / len(coverage))
    assert (REPLICATES * coverage).round().between(low, high).all()


def hard_core_posterior(model):
    """The cumulative posterior of each parameter, by the midpoint rule over its uniform prior."""
    edges = {"radius": np.linspace(6, 12, 1201), "near_weight": np.linspace(0, 0.4, 81)}
    middles = [(ends[1:] + ends[:-1]) / 2 for ends in edges.values()]
    weights = special.softmax(hardcore._table(parts_of(model)["approaches"], *middles))
    sums = weights.sum(axis=1), weights.sum(axis=0)
    return {
        name: partial(np.interp, xp=ends, fp=np.append(0, np.cumsum(masses)))
        for (name, ends), masses in zip(edges.items(), sums, strict=True)
    }


def hard_core_cases(count):
    """The data sets that `calibrate` makes from the seed."""
    for seed in np.random.SeedSequence(SEED).spawn(count):
        yield cases.sequential_hardcore(np.random.default_rng(seed).spawn(3)[0])


@pytest.mark.filterwarnings("ignore::lgcpzoo.DataWarning")
def test_the_hard_cores_likelihood_is_calibrated(float64):
    """Quadrature is cheap enough for so many data sets that no seed can decide."""
    ranks = pd.DataFrame(
        {name: cdf(truth[name]) for name, cdf in hard_core_posterior(model).items()}
        for model, truth in hard_core_cases(1500)
    )
    p_values = ranks.apply(UniformEcdf(len(ranks)).p_value, raw=True)
    gaps = (ranks - 0.5).abs()
    print(f"\n{p_values}\n{(gaps < 0.25).mean()}\n{(gaps < 0.45).mean()}")
    assert p_values.min() > 0.01 / 2
    assert UniformEcdf(len(ranks)).p_value(ranks["radius"].to_numpy() ** 1.2) < 0.01 / 2


@pytest.mark.filterwarnings("ignore::lgcpzoo.DataWarning")
def test_the_hard_cores_sampler_draws_from_that_posterior(float64):
    shares, converged = [], []
    for model, _ in hard_core_cases(12):
        fit = quietly(model, chains=2)
        cdfs = hard_core_posterior(model)
        ranks = [cdf(fit.idata.posterior[name].values) for name, cdf in cdfs.items()]
        shares.append([[np.mean(rank < share) for share in (0.05, 0.5, 0.95)] for rank in ranks])
        converged.append(fit.converged)
    errors = np.array(shares) - (0.05, 0.5, 0.95)
    print(f"\n{sum(converged)} converged; the largest error is {np.abs(errors).max():.3f}")
    assert np.mean(converged) >= 0.75
    assert np.abs(errors).max() < 0.08
    assert np.abs(errors.mean(axis=0)).max() < 0.02
