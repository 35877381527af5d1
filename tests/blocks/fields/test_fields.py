import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import stats

from lgcpzoo.blocks.fields import spectral as transforms
from lgcpzoo.blocks.fields.lattice import LatticeField
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.fields.periodic import PeriodicField
from tests.helpers import dense_precision, matern_correlation

pytestmark = pytest.mark.usefixtures("float64")


@jax.jit
def covariance_with(field, matern, cell):
    """The covariance of one cell with all, from the linear map itself."""
    values, transpose = jax.vjp(lambda w: field.colour(matern, w)[0], np.zeros(field.white_size))
    return field.colour(matern, transpose(0 * values + (np.arange(len(values)) == cell))[0])[0]


def distances_from(cell, shape, side):
    row, column = np.divmod(np.arange(np.prod(shape)), shape[1])
    return side * np.hypot(row - row[cell], column - column[cell])


@pytest.mark.parametrize(
    ("nu", "error"), [(0.3, 2e-3), (0.5, 1e-3), (1, 2e-4), (1.5, 1e-4), (4.2, 1e-4), (np.inf, 1e-8)]
)
def test_periodic_field_has_the_matern_covariance(nu, error):
    field = PeriodicField.build((81, 100), 25, 2.0, gaussian=nu == np.inf)
    exact = 1.5**2 * matern_correlation(distances_from(0, (31, 50), 2.0), 20, nu)
    found = covariance_with(field, Matern(20.0, 1.5, nu), 0)
    np.testing.assert_allclose(found, exact, atol=error * 1.5**2)


@pytest.mark.parametrize(
    "field", [LatticeField.build((6, 7), 1, 2.0, 1), PeriodicField.build((6, 7), 1, 2.0)]
)
def test_colouring_has_the_first_and_second_derivatives_of_its_differences(field):
    white = np.random.default_rng(0).normal(size=field.white_size)
    colour = jax.jit(lambda *matern: field.colour(Matern(*matern), white, 0.3))
    check_grads(colour, (5.0, 1.3, 1.0), order=2, modes=["rev"], eps=1e-5)


def test_padding_is_what_stops_the_wrap_around():
    bare = covariance_with(PeriodicField.build((31, 50), 0, 2.0), Matern(20.0, 1.0, 1.0), 0)
    assert bare[49] > 0.9


@pytest.mark.parametrize("nu", [1, 2])
def test_lattice_field_approaches_the_matern_covariance(nu):
    errors = []
    for cells in (10, 20, 40):  # across one range
        field = LatticeField.build((6 * cells,) * 2, 2 * cells, 1 / cells, nu)
        exact = matern_correlation(distances_from(0, (2 * cells,) * 2, 1 / cells), 1, nu)
        errors.append(np.abs(covariance_with(field, Matern(1.0, 1.0, nu), 0) - exact).max())
    assert errors[0] < 0.04
    # The error is of order h^2 log h.
    assert errors[2] < errors[1] / 2.5 < errors[0] / 2.5**2


@pytest.mark.parametrize("nu", [1, 2])
def test_spectrum_and_precision_are_one_distribution(nu):
    field, matern = LatticeField.build((7, 10), 2, 3.0, nu), Matern(11.0, 0.7, nu)
    exact = dense_precision((7, 10), 3.0, 11.0, 0.7, nu)
    terms = zip(np.asarray(field.precision_weights(matern)), field.precision_terms(), strict=True)
    np.testing.assert_allclose(sum(w * term for w, term in terms).toarray(), exact, atol=1e-12)
    assert field.log_det(matern) == pytest.approx(np.linalg.slogdet(exact)[1])
    root = jax.jit(jax.jacobian(lambda w: field.colour(matern, w)[0]))(np.zeros(70))
    inner = np.ix_(field.value_rows(), field.value_rows())
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(exact)[inner], atol=1e-12)


def test_centring_leaves_the_fields_density_as_it_was():
    field, white = LatticeField.build((5, 6), 0, 2.0, 1), np.random.default_rng(0).normal(size=30)
    colour = jax.jit(lambda matern, w: field.colour(matern, w, 0.3))
    for matern in (Matern(5.0, 0.5, 1.0), Matern(14.0, 2.0, 1.0)):
        values, density = colour(matern, white)
        jacobian = np.linalg.slogdet(jax.jacobian(colour, 1)(matern, white)[0])[1]
        covariance = np.linalg.inv(dense_precision((5, 6), 2.0, *matern[:2]))
        exact = stats.multivariate_normal(cov=covariance).logpdf(values) + 15 * np.log(2 * np.pi)
        assert density - jacobian == pytest.approx(exact)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("length", [15, 16])
def test_long_axes_use_an_fft_with_the_same_result(length, periodic, monkeypatch):
    coefficients = np.random.default_rng(0).normal(size=(length, length))
    by_matrix = transforms.Transform.build(length, 3, periodic=periodic)
    monkeypatch.setattr(transforms, "LONGEST_MATRIX", 0)
    by_fft = transforms.Transform.build(length, 3, periodic=periodic)
    for axis in (0, 1):
        np.testing.assert_allclose(
            by_fft(coefficients, axis), by_matrix(coefficients, axis), atol=1e-13
        )


@pytest.mark.parametrize(
    "field",
    [
        LatticeField.build((8, 9), 1, 1.0, 2),
        PeriodicField.build((8, 9), 1, 1.0),
        PeriodicField.build((8, 9), 1, 1.0, gaussian=True),
    ],
)
def test_gradients_in_the_parameters_match_differences(field):
    white, at = np.random.default_rng(0).normal(size=72), np.array([9.0, 1.2, 0.8])

    @jax.jit
    def score(parameters):
        values, density = field.colour(Matern(*parameters), white, 0.5)
        return density + (values**3).sum()

    differences = [(score(at + step) - score(at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(score)(at), differences, rtol=1e-5, atol=1e-7)
