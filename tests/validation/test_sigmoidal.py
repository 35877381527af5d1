"""The sigmoidal model at full length: both engines, and Lansing Woods."""

import warnings

import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from tests.augmented import Refuted, joint_distribution_scores
from tests.zoo import PAPERS

pytestmark = pytest.mark.validate


@pytest.mark.parametrize(
    ("types", "moves", "slope"), [(1, 0, True), (1, 8, False), (2, 0, False), (2, 8, False)]
)
def test_augmented_preserves_the_joint_distribution(types, moves, slope, float64):
    assert (
        joint_distribution_scores(
            types, moves=moves, slope=slope, rounds=6000 if slope else 15000
        ).max()
        < 3.7
    )


def test_that_test_fails_the_refuted_sampler_for_two_types(float64):
    assert joint_distribution_scores(2, kind=Refuted, rounds=15000).max() > 5


@pytest.fixture(scope="module")
def two_species():
    trees = lz.datasets.lansing().pattern
    return trees[trees.marks["species"].isin(["maple", "hickory"])]


def identified(fit):
    pairs = fit.pair_correlation_summary([0.02, 0.1], draws=4000).to_dataframe()
    pairs.index = [f"pair_correlation{list(key)}" for key in pairs.index]
    return pd.concat([fit.summary(), pairs]).dropna(subset="r_hat")


def test_the_engines_agree_on_a_quarter(two_species):
    trees, window = two_species[(two_species.xy <= 0.5).all(axis=1)], lz.Window.box(0, 0, 0.5, 0.5)
    pattern = lz.PointPattern(trees.xy, window, trees.marks)
    # The exact sampler's grid only carries its maps. The default's must be fine, or sigma is low.
    fine, coarse = (
        lz.models.sigmoidal(pattern, types="species", domain=grid, integration="cells", **PAPERS)
        for grid in (lz.Grid(window, 0.5 / 64, 0.25), lz.Grid(window, 0.5 / 16, 0.375))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)  # the errors are allowed for below
        default = identified(lz.fit(fine, seed=0, chains=2, draws=700, warmup=300))
        exact = identified(
            lz.fit(coarse, method="augmented", seed=0, chains=2, draws=400, warmup=40)
        )
    table = default[["mean", "sd", "ess_bulk"]].join(
        exact[["mean", "sd", "ess_bulk", "r_hat"]].add_prefix("exact ")
    )
    table["errors"] = (default["mean"] - exact["mean"]) / np.hypot(
        default["mcse_mean"], exact["mcse_mean"]
    )
    table["sds"] = (default["mean"] - exact["mean"]) / exact["sd"]
    print(table.round(3).to_string())
    assert table["errors"].abs().max() < 3.3
    assert table["exact ess_bulk"].min() > 25


def test_maples_and_hickories_avoid_each_other(two_species):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.ConvergenceWarning)  # R-hat is checked below
        fit = lz.fit(lz.models.sigmoidal(two_species, types="species", **PAPERS), seed=0)
    bands = fit.pair_correlation_summary([0.05, 0.4], draws=2000)
    cross = bands.sel(type_a="hickory", type_b="maple")
    assert cross["upper"][0] < 1
    assert abs(cross["mean"][1] - 1) < 0.15
    assert max(fit.summary()["r_hat"].max(), bands["r_hat"].max()) < 1.02


def test_all_six_species():
    trees = lz.datasets.lansing().pattern
    grid = lz.Grid(trees.window, 0.05, 0.5)
    with warnings.catch_warnings():
        # R-hat is checked below. A range of 0.9 on a torus of side 2 adds 4% to the variance.
        warnings.simplefilter("ignore", lz.LgcpzooWarning)
        fit = lz.fit(
            lz.models.sigmoidal(trees, types="species", domain=grid, integration="cells", **PAPERS),
            chains=2,
            warmup=300,
            draws=700,
            seed=0,
        )
    table, bands = fit.summary(), fit.pair_correlation_summary(0.05).sel(r=0.05)
    print(
        fit.diagnostics,
        table[["ess_bulk", "r_hat"]].describe(),
        bands["mean"].to_pandas().round(2),
        sep="\n",
    )
    assert table["r_hat"].max() < 1.05
    assert bands["upper"].sel(type_a="hickory", type_b="maple") < 1
    for species, count in trees.marks["species"].value_counts().items():
        assert table.loc[f"intensity[{species}]", "mean"] == pytest.approx(count, rel=0.03)
