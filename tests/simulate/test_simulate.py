import numpy as np
import pytest
import shapely
from scipy import stats
from scipy.spatial.distance import pdist

import lgcpzoo as lz
from tests.helpers import SQUARE, matern_correlation

UNIT = lz.Window.box(0, 0, 1, 1)


def test_poisson_counts_and_locations():
    triangle, rng = lz.Window(shapely.Polygon([(0, 0), (1, 0), (0, 1)])), np.random.default_rng(0)
    counts = [len(lz.simulate.poisson(triangle, 40, seed=rng)) for _ in range(2000)]
    assert [np.mean(counts), np.var(counts)] == pytest.approx([20, 20], rel=0.07)
    pattern = lz.simulate.poisson(triangle, lambda x, y: 30_000 * x, seed=0)
    assert abs(len(pattern) - 5000) < 250
    assert stats.kstest(pattern.xy[:, 0], stats.beta(2, 2).cdf).pvalue > 0.01
    assert pattern.marks.shape == (len(pattern), 0)


def test_cox_multiplies_the_intensity_by_the_exponential_of_any_field():
    field = lz.Raster(np.log([[1, 3], [1, 3]]), [25, 75], [25, 75])
    x = lz.simulate.cox(SQUARE, 0.5, field, seed=0).xy[:, 0]
    assert [(x < 50).sum(), (x > 50).sum()] == pytest.approx([2500, 7500], rel=0.05)


@pytest.mark.validate
@pytest.mark.parametrize(("nu", "range_"), [(0.5, 20), (2, 150), (np.inf, 30)])
def test_gaussian_fields_have_the_matern_covariance_and_do_not_wrap(nu, range_):
    rng = np.random.default_rng(0)
    options = {"range": range_, "sigma": 2, "nu": nu, "cell": 10, "seed": rng}
    rows = np.array([lz.simulate.gaussian_field(SQUARE, **options).values for _ in range(600)])
    covariance = np.mean(rows[..., :1] * rows, axis=(0, 1))
    np.testing.assert_allclose(
        covariance / 4, matern_correlation(10 * np.arange(10), range_, nu), atol=0.1
    )


@pytest.mark.validate
def test_lgcp_has_its_mean_intensity_and_pair_correlation():
    patterns = [
        lz.simulate.lgcp(SQUARE, 0.1, range=10, sigma=1, cell=0.5, seed=s) for s in range(60)
    ]
    assert np.mean([len(p) for p in patterns]) == pytest.approx(1000, rel=0.04)
    r = np.array([2.0, 5, 15])
    found = lz.stats.pair_correlation(patterns, r, intensity=0.1)
    np.testing.assert_allclose(found, np.exp(matern_correlation(r, 10, 1)), rtol=0.1)


@pytest.mark.validate
@pytest.mark.parametrize("gamma", [0, 0.4])
def test_strauss_matches_exact_rejection_sampling(gamma):
    def summary(xy):
        return len(xy), np.sum(pdist(xy) < 0.2), np.sum(pdist(xy) < 0.3)

    rng = np.random.default_rng(0)
    trials = np.array([summary(rng.uniform(size=(n, 2))) for n in rng.poisson(8, 15_000)])
    exact = trials[rng.uniform(size=len(trials)) < gamma ** trials[:, 1]]
    found = np.array(
        [summary(lz.simulate.strauss(UNIT, 8, gamma, 0.2, seed=rng).xy) for _ in range(3000)]
    )
    error = np.sqrt(exact.var(axis=0) / len(exact) + found.var(axis=0) / len(found))
    assert (np.abs(found.mean(axis=0) - exact.mean(axis=0)) <= 3 * error).all()


@pytest.mark.validate
def test_hard_core_is_kept_and_pseudolikelihood_recovers_beta():
    pattern = lz.simulate.hardcore(UNIT, lambda x, y: 1000 * np.exp(x), 0.015, seed=0)
    assert pdist(pattern.xy).min() >= 0.015
    table = lz.checks.pseudolikelihood(pattern, "~ x", radius=0.015).coefficients
    assert (abs(table["estimate"] - [np.log(1000), 1]) < 3 * table["se"]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lz.simulate.poisson(SQUARE, -1, seed=0), "intensity"),
        (lambda: lz.simulate.poisson(SQUARE, lambda x, y: x - 50, seed=0), "negative"),
        (
            lambda: lz.simulate.poisson(
                SQUARE, lz.Raster(-1 - np.eye(2), [25, 75], [25, 75]), seed=0
            ),
            "not logs",
        ),
        (lambda: lz.simulate.poisson(SQUARE, 1e9, seed=0), "check the units"),
        (lambda: lz.simulate.strauss(SQUARE, 1, 1.5, 1, seed=0), "from 0 to 1"),
        (lambda: lz.simulate.poisson(SQUARE, 1, seed=None), "seed"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(lz.InputError, match=message):
        call()
