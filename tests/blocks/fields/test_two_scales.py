import jax
import numpy as np
import pytest

import lgcpzoo as lz
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.fields.two_scales import TwoScaleField, TwoScales
from lgcpzoo.blocks.latent import build_field
from tests.helpers import SQUARE, matern_correlation

pytestmark = pytest.mark.usefixtures("float64")

SCALES = TwoScales(Matern(30.0, 0.7, 1), Matern(70.0, 1.3, 1))
SPACES = {"grid": lz.Grid(SQUARE, 20, 20), "mesh": lz.Mesh(SQUARE, 35, 30)}


def covariance(block, scales):
    """That of the values, from the precision; and the precision's log-determinant."""
    weights = np.asarray(block.precision_weights(scales))
    terms = zip(weights, block.precision_terms(), strict=True)
    precision = sum(weight * term for weight, term in terms).toarray()
    rows = block.value_rows()
    return np.linalg.inv(precision)[np.ix_(rows, rows)], np.linalg.slogdet(precision)[1]


@pytest.mark.parametrize("kind", SPACES)
def test_the_precision_and_every_centring_give_one_law(kind):
    block = TwoScaleField.build(build_field(SPACES[kind], 1), SPACES[kind])
    expected, log_det = covariance(block, SCALES)
    assert block.log_det(SCALES) == pytest.approx(log_det)
    sampled, zero = block.for_sampling(), np.zeros(block.white_size)

    @jax.jit
    def derivatives(centring):
        values = jax.jacfwd(lambda white: sampled.colour(SCALES, white, centring)[0])(zero)
        density, bend = (
            derivative(lambda white: sampled.colour(SCALES, white, centring)[1])(zero)
            for derivative in (lambda same: same, jax.hessian)
        )
        return values, density, -bend

    for centring in (0.0, 0.02):
        values, density, precision = map(np.asarray, derivatives(centring))
        np.testing.assert_allclose(
            values @ np.linalg.solve(precision, values.T), expected, atol=1e-8
        )
        assert density == pytest.approx(np.linalg.slogdet(precision)[1] / 2, abs=1e-8)


def test_the_broad_field_adds_its_matern_covariance():
    grid = lz.Grid(SQUARE, 100 / 24, 0)
    fine = build_field(grid, 1)
    both = covariance(TwoScaleField.build(fine, grid), SCALES)[0]
    added, xy = both - covariance(fine, SCALES.fine)[0], grid.cells().centres()
    middle = np.argmin(np.linalg.norm(xy - 50, axis=1))
    expected = 1.3**2 * matern_correlation(np.linalg.norm(xy - xy[middle], axis=1), 70, 1)
    np.testing.assert_allclose(added[middle], expected, atol=0.08 * 1.3**2)
