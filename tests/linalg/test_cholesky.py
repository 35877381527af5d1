import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import KDTree

from lgcpzoo.blocks.fields.lattice import LatticeField
from lgcpzoo.engines.laplace.hessian import CompiledPlan, plan_for_device
from lgcpzoo.linalg import Sparsity, analyse
from lgcpzoo.linalg.lapack import LapackPlan
from tests.helpers import dense_precision


@pytest.fixture(autouse=True, params=["banded", "dissection"])
def each_factorisation(request, float64, monkeypatch):
    monkeypatch.setattr(
        "lgcpzoo.linalg.cholesky.WIDEST_BAND", 10**6 if request.param == "banded" else -1
    )


def lattice(shape, nu):
    xy = np.column_stack(np.divmod(np.arange(np.prod(shape)), shape[1])[::-1])
    return dense_precision(shape, 1, 6, 1, nu), xy.astype(float)


def scattered(n):
    rng = np.random.default_rng(0)
    xy = rng.uniform(size=(n, 2))
    matrix = np.zeros((n, n))
    matrix[tuple(KDTree(xy).query_pairs(0.09, output_type="ndarray").T)] = -1
    matrix *= rng.uniform(size=(n, n))
    matrix += matrix.T
    return matrix + np.diag(0.1 - matrix.sum(axis=1)), xy


CASES = {
    "wide": lambda: lattice((15, 27), 1),
    "tall": lambda: lattice((23, 7), 2),
    "one cell": lambda: lattice((1, 1), 1),
    "scattered": lambda: scattered(301),
    "replicates": lambda: (
        np.kron(np.eye(3), lattice((9, 8), 1)[0]),
        np.tile(lattice((9, 8), 1)[1], (3, 1)),
    ),
}


def prepare(matrix, xy):
    stored = sparse.csr_array(matrix)
    sparsity = Sparsity.of(stored)
    return sparsity, analyse(sparsity, xy), sparsity.values_of(stored)


def on_sparsity(matrix, sparsity):
    return matrix[sparsity.rows, sparsity.columns]


@pytest.mark.parametrize("case", CASES)
def test_everything_matches_dense_algebra(case):
    matrix, xy = CASES[case]()
    sparsity, plan, values = prepare(matrix, xy)
    vector, inverse = np.random.default_rng(0).normal(size=len(xy)), np.linalg.inv(matrix)

    @jax.jit
    def everything(plan, values, eye):
        factor = plan.factor(values)
        solutions = factor.solve(vector), factor.solve(eye)
        return factor.log_det(), *solutions, factor.sample(eye), factor.selected_inverse()

    logged, solved, inverted, root, selected = everything(plan, values, np.eye(len(xy)))
    assert logged == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-11)
    np.testing.assert_allclose(solved, inverse @ vector, atol=1e-9)
    np.testing.assert_allclose(inverted, inverse, atol=1e-10)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-10)
    np.testing.assert_allclose(selected, on_sparsity(inverse, sparsity), atol=1e-10)
    np.testing.assert_allclose(sparsity.multiply(values, vector), matrix @ vector, atol=1e-10)


@pytest.fixture(params=["lapack", "compiled"])
def route(request, monkeypatch):
    """The two plans that the Laplace engine may use. LAPACK's is made to use its threads."""
    monkeypatch.setattr("lgcpzoo.linalg.lapack._MIN_PARALLEL", 0)
    monkeypatch.setattr("lgcpzoo.linalg.lapack._MIN_PARALLEL_SOLVE", 0)
    return plan_for_device if request.param == "lapack" else CompiledPlan


def assert_matches_dense_algebra(route, matrix, xy):
    sparsity = Sparsity.of(matrix)
    plan, values = route(sparsity, xy), sparsity.values_of(matrix)
    factor, inverse, white = plan.factor(values), np.linalg.inv(matrix), np.eye(len(xy), dtype="f")
    root = factor.sample(white)
    assert factor.log_det() == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-11)
    np.testing.assert_allclose(factor.solve(xy), inverse @ xy, atol=1e-8)
    np.testing.assert_allclose(factor.solve(white.astype(float)), inverse, atol=1e-10)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-10)
    np.testing.assert_allclose(factor.rough_sample(white), root, atol=1e-5 * np.abs(root).max())
    np.testing.assert_allclose(
        factor.selected_inverse(), on_sparsity(inverse, sparsity), atol=1e-10
    )
    assert np.isnan(plan.factor(-values).log_det())


@pytest.mark.parametrize("case", CASES)
def test_the_routes_from_python_match_dense_algebra(route, case):
    assert_matches_dense_algebra(route, *CASES[case]())


def in_space_and_time(side, periods):
    """A lattice's precision times that of an AR(1), and the cells' x, y and time."""
    terms = LatticeField.build((side, side), 0, 1, 1).precision_terms()
    in_time = sparse.diags_array([-0.8, 1.64, -0.8], offsets=(-1, 0, 1), shape=(periods, periods))
    matrix = sparse.kron(in_time, 0.25 * terms[0] + terms[1] + terms[2], format="csr")
    return matrix, np.indices((periods, side, side)).reshape(3, -1)[::-1].T.astype(float)


def with_hubs():
    matrix, xy = lattice((12, 14), 1)
    links = np.full((len(xy), 2), -1e-3)
    return np.block([[matrix, links], [links.T, 9 * np.eye(2)]]), np.vstack([xy, xy[:2]])


@pytest.mark.parametrize(
    "case",
    [
        lambda: (in_space_and_time(7, 9)[0].toarray(), in_space_and_time(7, 9)[1]),
        with_hubs,
        lambda: (scattered(301)[0], np.zeros((301, 2))),
        lambda: (scattered(301)[0], np.random.default_rng(1).uniform(size=(301, 2))),
        lambda: (np.diag(np.arange(1.0, 200)), np.zeros((199, 2))),
    ],
    ids=["three dimensions", "dense rows", "one location", "wrong locations", "diagonal"],
)
def test_lapack_serves_any_sparsity(case):
    assert_matches_dense_algebra(plan_for_device, *case())


def test_a_long_series_is_cut_along_time_too():
    matrix, locations = in_space_and_time(12, 60)
    sizes = [
        LapackPlan(Sparsity.of(matrix), coordinates).tree.panel_starts[-1]
        for coordinates in (locations, locations[:, :2])
    ]
    assert sizes[0] < sizes[1] / 2


def test_a_minimum_cut_follows_a_bent_border_that_no_flat_one_can():
    matrix, locations = in_space_and_time(16, 5)
    locations[:, :2] += 2 * np.sin(locations[:, 1::-1])
    apart = locations + np.outer(locations[:, 2], [1e-9, 0, 0])  # one row to a place: no search
    plans = [LapackPlan(Sparsity.of(matrix), places) for places in (locations, apart)]
    searched, flat = (np.diff(plan.tree.pivot_starts)[-1] for plan in plans)
    assert searched <= 2 * 16 * 5 < flat  # two lines of cells, in each period, cut the lattice
    assert_matches_dense_algebra(plan_for_device, matrix.toarray(), locations)


def test_threads_do_not_change_the_factor():
    matrix, locations = in_space_and_time(30, 3)
    sparsity = Sparsity.of(matrix)
    plans = LapackPlan(sparsity, locations), plan_for_device(sparsity, locations)
    assert plans[1].mapper is not map
    alone, threaded = (plan.factor(sparsity.values_of(matrix)) for plan in plans)
    assert alone.log_det() == threaded.log_det()
    np.testing.assert_array_equal(alone.selected_inverse(), threaded.selected_inverse())


@pytest.mark.validate
def test_selected_inverse_is_stable_over_many_panels():
    terms = LatticeField.build((60, 200), 0, 1, 1).precision_terms()
    matrix = 0.01 * terms[0] + 0.2 * terms[1] + terms[2]
    xy = np.column_stack(np.divmod(np.arange(12000), 200)) * 1.0
    sparsity, plan, values = prepare(matrix, xy)
    selected = jax.jit(lambda plan: plan.factor(values).selected_inverse())(plan)
    for own in (selected, LapackPlan(sparsity, xy).factor(values).selected_inverse()):
        assert np.vdot(own, values) == pytest.approx(12000, rel=1e-10)


def test_derivatives_match_dense_algebra():
    matrix, xy = scattered(120)
    sparsity, plan, values = prepare(matrix, xy)
    change = np.sin(np.add.outer(xy[:, 0], xy[:, 0]) * 9) * (matrix != 0)
    step, right, inverse = on_sparsity(change, sparsity), xy[:, 0], np.linalg.inv(matrix)
    slope = np.vdot(plan.factor(values).selected_inverse(), step)
    assert slope == pytest.approx(np.trace(inverse @ change))
    slope = jax.jit(jax.grad(lambda t: right @ plan.factor(values + t * step).solve(right)))(0.0)
    assert slope == pytest.approx(-right @ inverse @ change @ inverse @ right)


def test_an_indefinite_matrix_gives_nan():
    matrix, xy = scattered(120)
    _, plan, values = prepare(matrix - 0.5 * np.eye(120), xy)
    assert np.isnan(jax.jit(lambda own: plan.factor(own).log_det())(values))


def test_lowers_for_cuda_with_no_dense_matrix():
    """Exporting also refuses any host callback."""
    _, plan, values = prepare(*scattered(120))

    def use(plan, values):
        factor = plan.factor(values)
        return factor.selected_inverse(), factor.solve(values[:120]), factor.sample(values[:120])

    text = jax.export.export(jax.jit(lambda v: use(plan, v)), platforms=["cuda"])(
        values
    ).mlir_module()
    assert "stablehlo.dot_general" in text
    assert "120x120" not in text
