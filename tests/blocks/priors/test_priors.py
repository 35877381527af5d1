import jax
import numpy as np
import pytest
from scipy import stats

import lgcpzoo as lz

pytestmark = pytest.mark.usefixtures("float64")


def test_range_prior_is_the_inverse_gamma_with_the_stated_tail():
    prior, exact = lz.priors.PCRange(50, 0.05), stats.invgamma(1, scale=50 * np.log(20))
    at = np.array([10.0, 50, 900])
    assert exact.cdf(50) == pytest.approx(0.05)
    np.testing.assert_allclose(prior.log_prob(at), exact.logpdf(at))
    np.testing.assert_allclose(prior.cdf(at), exact.cdf(at))
    np.testing.assert_allclose(prior.icdf(exact.cdf(at)), at)
    assert stats.kstest(prior.sample(jax.random.key(0), (2000,)), exact.cdf).pvalue > 0.01


def test_sigma_prior_has_the_stated_tail():
    assert 1 - lz.priors.PCSigma(2, 0.05).cdf(2.0) == pytest.approx(0.05)


@pytest.mark.parametrize("prior", [lz.priors.PCRange, lz.priors.PCSigma])
@pytest.mark.parametrize("arguments", [(0, 0.5), (1, 0), (1, 1), (1, 5)])
def test_impossible_statements_are_refused(prior, arguments):
    with pytest.raises(lz.InputError):
        prior(*arguments)
