"""Replicates and many types, on patterns from an independent simulator.

The simulations have the default model, on coarser cells than the default ones to save time.
"""

import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from tests.studies import UNIT, cross_correlations, replicates, types
from tests.zoo import quietly

pytestmark = pytest.mark.validate

STUDIES, SETS = 200, 40
ENDS = ["lower", "median", "upper"]
ARMS = ["a", "b"] * 6


def null_study(seed):
    """Two groups of six patterns, with about 60 points in each and no true difference."""
    patterns = replicates(len(ARMS), 60, np.random.default_rng(seed), range_=0.3)
    grid = lz.Grid(UNIT, 1 / 8, 0.375)
    fit = quietly(lz.models.lgcp(patterns, "~ arm", data={"arm": ARMS}, domain=grid))
    effect = fit.summary().loc["beta[arm[T.b]]"]
    test = lz.checks.group_test(patterns, ARMS, seed=seed)
    rejects = {"effect": effect["lower"] * effect["upper"] > 0, "test": test.p_value <= 0.05}
    return rejects | {"z": effect["mean"] / effect["sd"], "failed": not fit.converged}


def test_groups_that_do_not_differ_are_seldom_told_apart(two_processes):
    table = pd.DataFrame(two_processes.map(null_study, range(STUDIES)))
    print(f"\n{table.mean().to_dict()}, rms z {np.sqrt((table['z'] ** 2).mean()):.2f}")
    assert table[["effect", "test"]].mean().between(0.03, 0.08).all()
    assert table["failed"].mean() <= 0.05


def association_study(seed):
    """Four types of about 400 points, with from none to three factors."""
    rng, factors = np.random.default_rng(seed), seed % 4
    mixing = np.column_stack([np.diag(rng.uniform(0.3, 0.8, 4)), rng.normal(0, 0.5, (4, factors))])
    ranges = rng.uniform(0.15, 0.4, 4 + factors)
    pattern, grid = types(mixing, ranges, 400, rng), lz.Grid(UNIT, 1 / 16, 0.375)
    fit = quietly(lz.models.multitype_lgcp(pattern, types="kind", domain=grid), method="laplace")
    doubts = [text for text in fit.warnings if "mcmc" in text]
    print(*(f"Set {seed}: {text}\n" for text in doubts), end="")
    table, truth = fit.associations(0.08, interval=0.9), cross_correlations(mixing, ranges, 0.08)
    return pd.DataFrame(
        {
            "factors": factors,
            "covered": (table["lower"] <= truth) & (truth <= table["upper"]),
            "doubted": bool(doubts) or not fit.converged,
            "misfit": fit.diagnostics.get("integration_error"),
        }
    )


def test_intervals_cover_the_associations(two_processes):
    table = pd.concat(two_processes.map(association_study, range(SETS)))
    print(f"\n{table.groupby('factors').mean()}\n{table.mean()}\n{table['misfit'].max()}")
    assert 0.83 <= table["covered"].mean() <= 0.95
    assert table["doubted"].mean() <= 0.05


def log_quantiles(fit):
    """The 16%, 50% and 84% points of the log associations, from all of a fit's draws."""
    pairs = fit.pair_correlation([0.02, 0.05, 0.15], draws=16_000).values
    logs = np.log(pairs[:, *np.triu_indices(3, 1)]).reshape(len(pairs), -1)
    return pd.DataFrame(np.quantile(logs, [0.16, 0.5, 0.84], axis=0).T, columns=ENDS)


def test_three_of_lansings_species_have_the_associations_of_the_exact_sampler():
    trees = lz.datasets.lansing().pattern
    trees = trees[trees.marks["species"].isin(["hickory", "maple", "redoak"])]
    quick = lz.fit(lz.models.multitype_lgcp(trees, types="species"), seed=0, draws=4000)
    exact = quietly(quick.model, method="mcmc", draws=4000)
    found, wanted = map(log_quantiles, (quick, exact))
    # The tails are too heavy for moments, so the sd is half the width of the middle 68%.
    sds = (wanted["upper"] - wanted["lower"]) / 2
    gaps, widths = (found - wanted)["median"] / sds, (found["upper"] - found["lower"]) / 2 / sds
    print(f"\n{pd.DataFrame({'gap': gaps, 'width': widths}).round(2)}\n{exact.warnings}")
    assert quick.method == "laplace"
    assert gaps.abs().max() < 0.3
