import numpy as np
import pytest
from scipy.stats import norm

import lgcpzoo as lz
from lgcpzoo.models import LevelSetProcess
from tests.helpers import SQUARE, matern_correlation

PROCESS = LevelSetProcess(
    means=[-4, lambda x, y: -3 + x / 100, -5.5],
    sigmas=[0.6, 0.4, 0],
    ranges=[15, 30, 1],
    thresholds=[-0.4, 0.6],
    level_range=40,
    level_mean=lambda x, y: (y - 50) / 60 + x / 100,
    nugget=0.5,
)


def within(draws, value, errors=3.5):
    gap = np.abs(draws.mean(axis=0) - value) / draws.std(axis=0) * np.sqrt(len(draws))
    print(f"in errors {gap.round(1)}; relative {(draws.mean(axis=0) / value - 1).round(4)}")
    return (gap < errors).all()


def test_the_moments_match_dense_simulation():
    rng, draws = np.random.default_rng(0), 400_000
    xy = np.array([(20, 30), (22, 30), (25, 38), (45, 60), (90, 90)], dtype=float)
    (x, y), gaps = xy.T, np.linalg.norm(xy[:, None] - xy, axis=-1)

    def field(range_):
        return rng.multivariate_normal(np.zeros(5), matern_correlation(gaps, range_, 1), draws)

    level = field(40) + (y - 50) / 60 + x / 100 + 0.5 * rng.normal(size=(draws, 5))
    logs = np.select(
        [level <= -0.4, level <= 0.6], [-4 + 0.6 * field(15), -3 + x / 100 + 0.4 * field(30)], -5.5
    )
    rates = np.exp(logs)
    assert within(rates, PROCESS.intensity(xy))
    assert within(rates[:, :1] * rates[:, 1:], PROCESS.second_moment(xy[0], xy[1:]))


@pytest.mark.validate
def test_simulated_patterns_have_the_intensity_the_pairs_and_the_voids():
    process = LevelSetProcess(
        means=[-2.5, -5],
        sigmas=[0.5, 0],
        ranges=[12, 1],
        thresholds=[0.3],
        level_range=25,
        nugget=0.2,
    )
    window, r = lz.Window.box(0, 0, 50, 50), np.array([3.0, 6, 12])
    rng, rate = np.random.default_rng(1), process.intensity()[0]
    patterns = [process.simulate(window, seed=rng, cell=1)[0] for _ in range(700)]
    assert within(np.array([[len(one) / 2500] for one in patterns]), rate)
    options = {"half_width": 0.7, "divisor": "d"}
    pairs = [
        lz.stats.pair_correlation(one, r, "translate", intensity=np.full(len(one), rate), **options)
        for one in patterns
    ]
    assert within(np.nan_to_num(pairs), process.pair_correlation(r).values)
    nearest = np.array([np.hypot(*(one.xy - 25).T).min(initial=99) for one in patterns])
    assert within(
        nearest[:, None] < r / 2, process.empty_space(r / 2, seed=2, draws=6000, cell=0.75).values
    )


def test_one_class_has_the_closed_forms_of_the_lgcp_and_the_poisson_process():
    r = np.array([1.0, 5, 20])
    options = {"means": [-4], "ranges": [20], "thresholds": [], "level_range": 1}
    lgcp = LevelSetProcess(sigmas=[0.8], **options)
    np.testing.assert_allclose(lgcp.intensity(), np.exp(-4 + 0.32))
    np.testing.assert_allclose(
        lgcp.pair_correlation(r), np.exp(0.64 * matern_correlation(r, 20, 1))
    )
    voids = LevelSetProcess(sigmas=[0], **options).empty_space(r, seed=0, draws=2)
    np.testing.assert_allclose(voids, 1 - np.exp(-np.exp(-4) * np.pi * r**2), rtol=1e-3)


def test_the_simulated_map_has_each_class_in_its_share():
    process = LevelSetProcess(
        means=[-3, -np.inf], sigmas=[0, 0], ranges=[1, 1], thresholds=[0.5], level_range=3, nugget=1
    )
    pattern, maps = process.simulate(SQUARE, seed=0)
    assert float((maps["label"] == 0).mean()) == pytest.approx(norm.cdf(0.5 / np.sqrt(2)), abs=0.03)
    assert not lz.Raster.from_xarray(maps["label"])(*pattern.xy.T).any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"thresholds": [1, 0]}, "ascend"),
        ({"sigmas": [1]}, "each class"),
        ({"nugget": -1}, "nugget"),
    ],
)
def test_bad_parameters(change, message):
    with pytest.raises(lz.InputError, match=message):
        LevelSetProcess(**{**vars(PROCESS), **change})
