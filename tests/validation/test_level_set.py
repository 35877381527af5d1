"""The level-set model at full length: its two samplers, its classes, and bei."""

import warnings

import numpy as np
import pytest

import lgcpzoo as lz
from lgcpzoo.models import LevelSetClass, LevelSetProcess
from tests.helpers import SQUARE, assert_agree, slope_covariates
from tests.zoo import PAPERS

pytestmark = pytest.mark.validate

# An independent implementation's mean and sd, under plain NUTS.
PROTOTYPE = {
    "beta_0[scale(elev)]": (-0.05, 0.13),
    "beta_0[scale(grad)]": (0.37, 0.08),
    "range_0": (62, 7),
    "sigma_0": (1.05, 0.07),
    "level_range": (280, 46),
    "threshold[0]": (0.85, 0.4),
    "nugget": (0.11, 0.07),
    "share": (0.19, 0.03),
}


def test_one_class_gives_the_posterior_of_the_lgcp(small_model):
    obs = small_model.observation
    model = lz.models.level_set(
        obs.pattern, [LevelSetClass("~ east")], slope_covariates(), domain=obs.domain, **PAPERS
    )
    ours, theirs = (
        lz.fit(own, method="mcmc", seed=seed).summary()
        for seed, own in enumerate((model, small_model))
    )
    gaps = (ours["mean"].values - theirs["mean"]) / np.hypot(
        ours["mcse_mean"].values, theirs["mcse_mean"]
    )
    print(gaps, ours["sd"].values / theirs["sd"])
    assert gaps.abs().max() < 3.5
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.1)


def test_the_two_samplers_agree():
    process = LevelSetProcess(
        means=[-3, -6.5],
        sigmas=[0.5, 0],
        ranges=[25, 1],
        thresholds=[0.3],
        level_range=40,
        nugget=0.3,
    )
    pattern = process.simulate(SQUARE, seed=0, cell=10)[0]
    classes = [LevelSetClass(), LevelSetClass(intensity=np.exp(-6.5))]
    model = lz.models.level_set(pattern, classes, domain=lz.Grid(SQUARE, 10, 50), **PAPERS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)
        default, pcnl = lz.fit(model, seed=0), lz.fit(model, method="pcnl", thin=150, seed=0)
    print(default, pcnl, sep="\n")
    assert max(fit.summary()["r_hat"].max() for fit in (default, pcnl)) < 1.02
    assert_agree(pcnl, default, shift=0.15, ratio=0.25)
    assert float(abs(pcnl.class_probability() - default.class_probability()).max()) < 0.08


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("means", "sigmas", "thresholds"),
    [([-1.5, -5], [0.5, 0], [0.3]), ([-4.5, -1.8, 0], [0, 0, 0], [-0.5, 0.5])],
    ids=["two", "three"],
)
def test_nine_cells_in_ten_are_classified_correctly(means, sigmas, thresholds, seed):
    process = LevelSetProcess(
        means=means,
        sigmas=sigmas,
        ranges=[20] * len(means),
        thresholds=thresholds,
        level_range=40,
        nugget=0.1,
    )
    pattern, maps = process.simulate(SQUARE, seed=seed, cell=5)
    model = lz.models.level_set(
        pattern,
        [LevelSetClass(field=sigma > 0) for sigma in sigmas],
        domain=lz.Grid(SQUARE, 5, 50),
        **PAPERS,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)  # the classes settle long before R-hat
        fit = lz.fit(model, seed=0, chains=2, warmup=300, draws=500)
    right = (fit.class_probability().argmax("class").values == maps["label"].values).mean()
    print(f"{right:.1%} are right")
    assert right >= 0.9


def test_lgcpm_on_bei(bei):
    cell, forest = 500 / 30, LevelSetClass("~ scale(elev) + scale(grad)")
    options = {
        "domain": lz.Grid(bei.pattern.window, cell, 350),
        "priors": "hildeman",
        "truncated": True,
    }
    lgcpm, lgcp = (
        lz.fit(
            lz.models.level_set(bei.pattern, classes, bei.covariates, **options, **PAPERS), seed=0
        )
        for classes in ([forest, LevelSetClass(intensity=0.0303 / cell**2)], [forest])
    )
    table = lgcpm.summary()
    means = {**table["mean"], "share": lgcpm.class_summary().loc["1", "share"]}
    shifts = {name: round((means[name] - mean) / sd, 2) for name, (mean, sd) in PROTOTYPE.items()}
    print(lgcpm, shifts, sep="\n")
    assert max(map(abs, shifts.values())) < 0.5
    assert table["r_hat"].max() < 1.02
    assert table["ess_bulk"].min() > 400
    assert (table["mean"] < lgcp.summary()["mean"].reindex(table.index))[
        ["range_0", "sigma_0"]
    ].all()
