"""The excursion function, against the example of the R package excursions."""

import numpy as np

from lgcpzoo.results.excursions import excursion_function
from tests.helpers import reference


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
