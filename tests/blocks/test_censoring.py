"""Counts that are suppressed or missing."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import optimize, stats

import lgcpzoo as lz
from lgcpzoo.blocks.likelihoods.censoring import Censoring
from lgcpzoo.blocks.likelihoods.likelihood import Predictor
from lgcpzoo.blocks.likelihoods.poisson import PolygonCounts
from lgcpzoo.domains.observations.areas import bounds_of

SQUARES = [shapely.box(i, j, i + 1, j + 1) for j in range(8) for i in range(8)]
YEARLY = lz.SpaceTime(None, "year", [2020, 2021, 2022])


def bounds(counts):
    return bounds_of(lz.Areas(SQUARES[: len(counts)], counts=counts, step=1)).T.tolist()


def test_ranges_are_read_as_agencies_write_them():
    cells = ["7", "<5", "< 5", "\u22645", "1-4", "1 to 9", "5\u20139", ">10", "10+", "1,200", 3]
    expected = [[7, 7], [0, 4], [0, 4], [0, 5], [1, 4], [1, 9], [5, 9], [11, np.inf], [10, np.inf]]
    assert bounds(cells) == [*expected, [1200, 1200], [3, 3]]
    assert bounds([None, np.nan, "", "NA", "missing", 2]) == [[0, np.inf]] * 5 + [[2, 2]]
    assert bounds(pd.array([4, None], "Int64")) == [[4, 4], [0, np.inf]]


def test_a_table_that_shows_its_zeros_hides_none():
    assert bounds([0, "<5", 8])[1] == [1, 4]
    assert bounds([0, "<5", 3])[1] == [0, 4]
    areas = lz.Areas(SQUARES[:2], YEARLY, counts=np.array([["<5", 0], [9, 6]], object), step=1)
    assert bounds_of(areas).T.tolist() == [[1, 4], [9, 9], [0, 0], [6, 6]]


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (["9", "*"], r"have '\*', which is neither"),
        (["9", "7-3"], "have '7-3', which is neither"),
        (["<5", "2.5"], "fractional"),
        (["<5", "1-99999"], "range of over"),
        ([1] * 9 + [2, np.nan], r"9 ones but no zero.*fillna\(0\).*fillna\('missing'\)"),
    ],
)
def test_cells_with_no_single_reading_are_refused(counts, message):
    with pytest.raises(lz.InputError, match=message):
        bounds(counts)


def test_a_blank_count_is_missing_but_an_absent_row_is_refused():
    index = pd.MultiIndex.from_product([[0, 1], [2020, 2021]], names=["region", "year"])
    long = pd.Series([8, np.nan, 6, 7], index)
    areas = lz.Areas(SQUARES[:2], YEARLY, counts=long, step=1)
    np.testing.assert_array_equal(areas.observed, [8, 6, np.nan, 7])
    with pytest.raises(lz.InputError, match="missing in 1 cells"):
        lz.Areas(SQUARES[:2], YEARLY, counts=long.dropna(), step=1)


def test_the_probability_of_a_range_is_that_of_its_counts():
    low, high = np.array([[0, 1, 5, 10, 300, 0], [4, 4, 9, np.inf, np.inf, np.inf]])
    means = np.outer([1e-3, 0.5, 9.9, 10, 40, 299, 320], np.ones(6))
    counts = np.arange(2000)[:, None, None]
    logs = np.where(
        (low <= counts) & (counts <= high), stats.poisson.logpmf(counts, means), -np.inf
    )
    found = Censoring.of(np.array([low, high])).replaced(0 * means, means)
    np.testing.assert_allclose(found, np.logaddexp.reduce(logs), rtol=1e-9, atol=1e-11)


def test_the_hessian_is_diagonal_but_for_the_pooled_function(float64):
    areas = lz.Areas(SQUARES[:5], counts=["<5", 7, None, ">2", "2-6"], step=0.5)
    likelihood = PolygonCounts.of(areas)

    @jax.jit
    def remainder(logs):
        hessian = jax.hessian(lambda at: -likelihood.log_terms(Predictor(at)).sum())(logs)
        slopes = jax.jacfwd(lambda at: likelihood.pooled(Predictor(at)))(logs)
        return hessian - slopes.T @ slopes

    found = remainder(jnp.asarray(np.random.default_rng(0).normal(1, 1, len(areas))))
    np.testing.assert_allclose(found, np.diag(np.diag(found)), atol=1e-10)


def test_a_fit_maximises_the_censored_likelihood_and_survives_saving(tmp_path):
    counts = np.random.default_rng(1).poisson(5, 64)
    cells = np.where(counts < 5, "<5", counts.astype(str)).astype(object)
    cells[:6], seen = None, counts[6:]

    def loss(rate):
        logs = np.where(seen < 5, stats.poisson.logcdf(4, rate), stats.poisson.logpmf(seen, rate))
        return -logs.sum()

    best = optimize.minimize_scalar(loss, bounds=(1, 10), options={"xatol": 1e-8})
    model = lz.models.aggregated_lgcp(SQUARES, cells, field=False, step=1)
    fit = lz.fit(model, method="mle", seed=0)
    assert np.exp(fit.summary()["mean"].item()) == pytest.approx(best.x, rel=1e-5)
    assert f"{(seen < 5).sum()} known only as 0-4 and 6 missing" in str(fit)
    assert f"at least {seen[seen >= 5].sum()} observed" in str(fit)
    table = fit.counts(SQUARES)
    np.testing.assert_array_equal(table["observed"], pd.to_numeric(cells, errors="coerce"))
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(lz.load(tmp_path / "fit.nc").counts(SQUARES), table)
