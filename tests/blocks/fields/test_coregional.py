import jax
import numpy as np
import pytest
from numpyro.infer import Predictive
from scipy import stats

import lgcpzoo as lz
from lgcpzoo.blocks.fields.coregional import CoregionalField
from lgcpzoo.blocks.fields.lattice import LatticeField
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.fields.periodic import PeriodicField
from lgcpzoo.blocks.priors.distributions import NearOrthogonal
from lgcpzoo.models.multitype.coregional import LATENT
from tests.helpers import SQUARE

LOADINGS, RANGES = (
    np.array([[1, 0.3, 0], [-0.8, 0.5, 0.2], [0.1, 0.4, -1.5]]),
    np.array([2.0, 3, 7]),
)


@pytest.mark.parametrize("centring", [0, 2.0])
@pytest.mark.parametrize(
    "latent",
    [LatticeField.build((5, 6), 1, 1.0, 1), PeriodicField.build((5, 6), 1, 1.0)],
    ids=["lattice", "periodic"],
)
def test_the_covariance_is_that_of_the_mixed_latent_fields(latent, centring, float64):
    def covariance(field, matern, centring):
        white = np.zeros(field.white_size)

        def coloured(white):
            return field.colour(matern, white, centring)

        @jax.jit
        def derivatives(white):
            linear = jax.jacfwd(lambda white: coloured(white)[0])(white)
            return linear, -jax.hessian(lambda white: coloured(white)[1])(white), coloured(white)[1]

        linear, precision, density = map(np.asarray, derivatives(white))
        # The density must be normalised in the same way for all parameters.
        assert density == pytest.approx(np.linalg.slogdet(precision)[1] / 2)
        return linear @ np.linalg.solve(precision, linear.T)

    expected = sum(
        np.kron(np.outer(column, column), covariance(latent, Matern(range_, 1, 1), 0))
        for column, range_ in zip(LOADINGS.T, RANGES, strict=True)
    )
    rotation, root = np.linalg.qr(LOADINGS.T)
    np.testing.assert_allclose(
        covariance(CoregionalField(latent, 3), Matern(RANGES, (root.T, rotation.T), 1), centring),
        expected,
        atol=1e-7,
    )


@pytest.mark.validate
def test_the_loadings_are_independent_normals(float64):
    pattern = lz.PointPattern(np.zeros((0, 2)), SQUARE, {"kind": []})
    model = lz.models.multitype_lgcp(
        pattern, types="kind", levels="abc", factors="all", domain=lz.Grid(SQUARE, 50, 0)
    )
    loadings = np.reshape(
        Predictive(model, num_samples=4000)(jax.random.key(0))[LATENT][:, 1:], (-1, 9)
    )
    assert (
        stats.kstest(np.asarray(loadings), stats.norm(0, 1.5 / np.sqrt(3)).cdf).pvalue.min() > 0.001
    )
    assert np.abs(np.corrcoef(np.hstack([loadings, loadings**2]).T) - np.eye(18)).max() < 0.09


@pytest.mark.validate
def test_the_rotations_density_is_that_of_its_draws(float64):
    prior, normal = NearOrthogonal(2), stats.norm(0, 0.7)
    trials = normal.rvs((400_000, 2, 2), random_state=0)
    weights = np.exp(prior.log_prob(trials) - normal.logpdf(trials).sum(axis=(1, 2)))
    assert float(weights.mean()) == pytest.approx(1, abs=0.02)
    draws = prior.sample(jax.random.key(0), (20_000,))
    for statistic in (lambda x: np.abs(np.linalg.det(x)), lambda x: x[:, 0, 1] ** 4):
        assert np.average(statistic(trials), weights=weights) == pytest.approx(
            float(statistic(draws).mean()), rel=0.03
        )
