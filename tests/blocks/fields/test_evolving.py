import jax
import numpy as np
import pytest

import lgcpzoo as lz
from lgcpzoo.blocks.fields.evolving import Evolution, EvolvingField
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.latent import build_field
from tests.helpers import SQUARE, dense_mesh_precision, dense_precision

pytestmark = pytest.mark.usefixtures("float64")

GRID, MESH = lz.Grid(SQUARE, 34, 30), lz.Mesh(SQUARE, 60, 30)
MATERN = Matern(70.0, 0.8, 1)
# The middles lie at 0, 1, 2, 3 and 5.
UNEVEN, MIDDLES = [-0.5, 0.5, 1.5, 2.5, 3.5, 6.5], np.array([0, 1, 2, 3, 5])
CASES = {
    "ar1": (range(6), -0.6, (-0.6) ** np.abs(np.subtract.outer(range(5), range(5)))),
    "ar1 uneven": (UNEVEN, 0.7, 0.7 ** np.abs(np.subtract.outer(MIDDLES, MIDDLES))),
    "random_walk": (UNEVEN, 0.4, 1 + 0.25 * np.minimum.outer(MIDDLES, MIDDLES)),
    "independent": (UNEVEN, None, np.eye(5)),
}


def built(case, space):
    """The block, its hyperparameters, and its dense precision from the covariance in time."""
    edges, change, in_time = CASES[case]
    periods = lz.SpaceTime(space, "t", edges).periods
    block = EvolvingField.build(build_field(space, 1), periods, case.split()[0])
    if space is GRID:
        in_space = dense_precision(GRID.shape, GRID.cell, *MATERN)
    else:
        in_space = dense_mesh_precision(MESH, *MATERN)
    return block, Evolution(MATERN, change), np.kron(np.linalg.inv(in_time), in_space)


@pytest.mark.parametrize("space", [GRID, MESH], ids=["grid", "mesh"])
@pytest.mark.parametrize("case", CASES)
def test_the_precision_inverts_the_separable_covariance(case, space):
    block, hyper, dense = built(case, space)
    pairs = zip(block.precision_weights(hyper).tolist(), block.precision_terms(), strict=True)
    assert np.allclose(sum(weight * term for weight, term in pairs).toarray(), dense, atol=1e-9)
    assert block.log_det(hyper) == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-9)


@pytest.mark.parametrize("centring", [0.0, 0.003])
@pytest.mark.parametrize("space", [GRID, MESH], ids=["grid", "mesh"])
@pytest.mark.parametrize("case", ["ar1", "random_walk"])
def test_colouring_gives_that_law_however_it_is_centred(case, space, centring):
    block, hyper, dense = built(case, space)
    rows, block = block.value_rows(), block.for_sampling() if centring else block
    zero = np.zeros(block.white_size)
    linear = jax.jit(jax.jacfwd(lambda white: block.colour(hyper, white, centring)[0]))(zero)
    density = jax.jit(lambda white: block.colour(hyper, white, centring)[1])
    precision = -jax.jit(jax.hessian(density))(zero)
    expected = np.linalg.inv(dense)[np.ix_(rows, rows)]
    assert np.allclose(linear @ np.linalg.solve(precision, linear.T), expected, atol=1e-9)
    assert density(zero) == pytest.approx(np.linalg.slogdet(precision)[1] / 2, abs=1e-8)


def test_centring_whitens_the_prior_together_with_even_data():
    hyper = Evolution(MATERN, 0.7)
    block = EvolvingField.build(
        build_field(lz.Grid(SQUARE, 25, 0), 1), lz.SpaceTime(None, "t", UNEVEN).periods, "ar1"
    )
    seen = 0.01 * 25**2 * np.repeat(np.diff(UNEVEN), 16)

    def energy(white):
        values, density = block.colour(hyper, white, 0.01)
        return seen @ values**2 / 2 - density

    assert np.allclose(jax.jit(jax.hessian(energy))(np.zeros(80)), np.eye(80), atol=1e-9)
