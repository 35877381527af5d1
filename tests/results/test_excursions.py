"""The excursion function, against the example of the R package excursions."""

import numpy as np
import pytest

from lgcpzoo.results.excursions import excursion_function
from tests.helpers import bei_on_cells, dense_precision, reference


def function_of(draws):
    return excursion_function(lambda picks: np.array_split(draws[picks], 3), len(draws))


def test_the_function_is_that_of_the_published_example():
    precision = np.eye(11) - 0.1 * (np.eye(11, k=1) + np.eye(11, k=-1))
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(np.arange(-5, 6), np.linalg.inv(precision), 200_000)
    joint, marginal = function_of(draws)
    np.testing.assert_allclose(joint[4:9], reference("excursions")["toy"]["published"], atol=0.004)
    np.testing.assert_allclose(marginal, (draws > 0).mean(axis=0))


def test_the_draws_that_order_the_places_do_not_flatter_the_set():
    # With few draws of many like places, some never fail by chance.
    rng, sizes = np.random.default_rng(0), []
    for _ in range(30):
        sizes.append((function_of(rng.normal(2.576, 1, (400, 300)))[0] >= 0.95).sum())
    assert 0.93 < np.mean(0.995 ** np.array(sizes)) < 0.965


@pytest.mark.validate
def test_the_set_on_bei_is_that_of_the_reference(bei):
    expected, obs = reference("excursions")["bei"], bei_on_cells(bei, 20)
    trend = -6 + 0.4 * obs.covariates["elev"] + 0.5 * obs.covariates["grad"]
    inner = np.arange(35 * 60).reshape(35, 60)[5:-5, 5:-5].ravel()
    prior = np.linalg.inv(np.linalg.inv(dense_precision((35, 60), 20, 100, 1))[inner][:, inner])
    field = np.log((obs.counts + 0.5) / 400) - trend
    for _ in range(12):
        means = 400 * np.exp(trend + field)
        field += np.linalg.solve(prior + np.diag(means), obs.counts - means - prior @ field)
    root = np.linalg.cholesky(np.linalg.inv(prior + np.diag(means)))
    noise = np.random.default_rng(0).standard_normal((40_000, len(root)))
    joint, marginal = function_of(trend + field + noise @ root.T - np.log(0.01))
    assert (marginal > 0.95).sum() == pytest.approx(expected["marginal_cells"], abs=2)
    assert (joint >= 0.95).sum() == pytest.approx(expected["joint_cells"], abs=2)
