"""Shared factors beside a field of each type's own, against dense algebra."""

import jax
import numpy as np
import pytest

import lgcpzoo as lz
from lgcpzoo.blocks.fields.factors import FactorField, Factors
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.latent import build_field
from tests.studies import UNIT

pytestmark = pytest.mark.usefixtures("float64")
GIVEN = Factors(
    np.array([[0.8], [-0.5], [0.1]]), np.array([0.4, 0.7, 1.0]), np.array([0.3, 0.5, 0.4, 0.9])
)


def precision_of(block, given):
    pairs = zip(np.asarray(block.precision_weights(given)), block.precision_terms(), strict=True)
    return sum(weight * term for weight, term in pairs).toarray()


@pytest.fixture
def blocks():
    single = build_field(lz.Grid(UNIT, 0.25, 0.5), 1)
    return single, FactorField(single, 3, 1)


def expected_covariance(single):
    """That of the sum of independent fields, each from a plain field's own precision."""
    rows = np.ix_(single.value_rows(), single.value_rows())
    units = [np.linalg.inv(precision_of(single, Matern(own, 1.0, 1)))[rows] for own in GIVEN.ranges]
    mixing = np.column_stack([np.diag(GIVEN.sigmas), GIVEN.loadings])
    return sum(np.kron(np.outer(own, own), unit) for own, unit in zip(mixing.T, units, strict=True))


def test_the_sparse_precision_is_that_of_the_mixture(blocks):
    single, block = blocks
    precision, rows = precision_of(block, GIVEN), block.value_rows()
    found = np.linalg.inv(precision)[np.ix_(rows, rows)]
    np.testing.assert_allclose(found, expected_covariance(single), atol=1e-9)
    assert float(block.log_det(GIVEN)) == pytest.approx(np.linalg.slogdet(precision)[1])


@pytest.mark.parametrize("centring", [0.0, 30.0])
def test_the_samplers_coordinates_have_the_same_law(blocks, centring):
    single, block = blocks
    white = np.zeros(block.white_size)
    colouring = jax.jacobian(lambda own: block.colour(GIVEN, own, centring)[0])(white)
    precision = -jax.hessian(lambda own: block.colour(GIVEN, own, centring)[1])(white)
    found = colouring @ np.linalg.solve(precision, colouring.T)
    np.testing.assert_allclose(found, expected_covariance(single), atol=1e-9)
