import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import lgcpzoo as lz
from lgcpzoo.blocks.fields.matern import Matern
from lgcpzoo.blocks.fields.spde import MeshField
from tests.helpers import SQUARE, dense_mesh_precision, matern_correlation

pytestmark = pytest.mark.usefixtures("float64")


def field_on(mesh, nu):
    return MeshField.build(mesh.vertices, mesh.mass(), mesh.stiffness(), nu)


def precision(field, matern):
    terms = zip(np.asarray(field.precision_weights(matern)), field.precision_terms(), strict=True)
    return sum(weight * term for weight, term in terms)


@pytest.mark.validate
@pytest.mark.parametrize("nu", [1, 2])
def test_covariance_approaches_the_matern_even_at_the_windows_corner(nu):
    errors = []
    for edge in (5, 1.25):
        mesh = lz.Mesh(SQUARE, edge, pad=100)
        distance = np.hypot(*mesh.vertices.T)
        found = spsolve(precision(field_on(mesh, nu), Matern(50.0, 1.0, nu)), 1.0 * (distance == 0))
        errors.append(
            np.abs(found - matern_correlation(distance, 50, nu))[
                SQUARE.contains(mesh.vertices)
            ].max()
        )
    print(nu, errors)
    assert errors[0] < 0.05
    assert errors[1] < errors[0] / 2.5


@pytest.mark.parametrize(
    "form", [MeshField.for_sampling, lambda field: field], ids=["modes", "factor"]
)
@pytest.mark.parametrize("nu", [1, 2])
def test_precision_and_colouring_are_one_distribution(nu, form):
    mesh = lz.Mesh(SQUARE, 40, pad=0)
    field, white = field_on(mesh, nu), np.random.default_rng(0).normal(size=mesh.size)
    tabled = form(field)

    @jax.jit
    def coloured(matern, centring):
        jacobian = jax.jacfwd(lambda w: tabled.colour(matern, w, centring)[0])(white)
        return *tabled.colour(matern, white, centring), jacobian

    gaps = []
    for matern in (Matern(60.0, 0.5, 1.0), Matern(300.0, 2.0, 1.0)):
        exact = dense_mesh_precision(mesh, *matern[:2], nu)
        np.testing.assert_allclose(precision(field, matern).toarray(), exact, atol=1e-9)
        assert jax.jit(MeshField.log_det)(field, matern) == pytest.approx(
            np.linalg.slogdet(exact)[1]
        )
        root = coloured(matern, 0.0)[2]
        np.testing.assert_allclose(root @ root.T, np.linalg.inv(exact), atol=1e-9)
        values, density, jacobian = coloured(matern, 0.01)
        wanted = stats.multivariate_normal(cov=np.linalg.inv(exact)).logpdf(values)
        gaps.append(density - np.linalg.slogdet(jacobian)[1] - wanted)
    assert gaps == pytest.approx([mesh.size / 2 * np.log(2 * np.pi)] * 2, abs=1e-7)

    @jax.jit
    def score(parameters):
        values, density = tabled.colour(Matern(*parameters, nu), white, 0.01)
        return density + (values**3).sum()

    at = np.array([70.0, 1.2])
    steps = np.diag(1e-5 * at)
    differences = [(score(at + step) - score(at - step)) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(jax.grad(score)(at), differences, rtol=1e-5)


def test_the_tabled_log_determinant_and_its_slope_hold_at_any_range():
    mesh = lz.Mesh(SQUARE, 10, pad=50)
    field, root = field_on(mesh, 1), np.sqrt(mesh.mass())
    eigenvalues = np.linalg.eigvalsh(mesh.stiffness().toarray() / np.outer(root, root))
    eigenvalues[0] = 0
    tabled = jax.jit(jax.value_and_grad(lambda log: field.log_det(Matern(jnp.exp(log), 1.0, 1))))
    for range_ in np.geomspace(0.5, 5000, 9):
        shift = 8 / range_**2
        terms = 2 * np.log(shift + eigenvalues) + np.log(mesh.mass() / (4 * np.pi * shift))
        slope = np.sum(2 - 4 * shift / (shift + eigenvalues))
        assert tabled(np.log(range_)) == pytest.approx((terms.sum(), slope), abs=1e-4)


def test_islands_that_are_far_apart_have_the_sum_of_their_log_determinants():
    mesh = lz.Mesh(SQUARE, 20, pad=0)
    vertices = np.vstack([mesh.vertices, mesh.vertices + 1e8])
    stiffness = sparse.block_diag([mesh.stiffness()] * 2, "csr")
    both = MeshField.build(vertices, np.tile(mesh.mass(), 2), stiffness, 1)
    for range_ in (30.0, 3e3, 3e8):
        matern = Matern(range_, 1.0, 1)
        alone = float(field_on(mesh, 1).log_det(matern))
        assert float(both.log_det(matern)) == pytest.approx(2 * alone, abs=1e-3)
