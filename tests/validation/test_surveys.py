"""Meshes on real data, and the coverage of intervals from simulated surveys."""

import warnings

import numpy as np
import pytest

import lgcpzoo as lz
from tests.helpers import SQUARE, assert_agree, matern_correlation, scatter_counts
from tests.surveys import dolphins, half_normal, walk, weeds

pytestmark = pytest.mark.validate


@pytest.mark.parametrize("edge", [25, 10])
def test_mesh_and_lattice_agree_on_bei(bei, edge):
    """At like resolution: a vertex stands for the same area as a cell."""
    window = bei.pattern.window
    domains = lz.Mesh(window, edge), lz.Grid(window, edge * 0.75**0.25, pad=350)
    mesh, lattice = (
        lz.fit(
            lz.models.lgcp(bei.pattern, "~ elev + grad", bei.covariates, domain=d),
            seed=0,
            draws=4000,
        ).summary()
        for d in domains
    )
    shifts = (mesh["mean"] - lattice["mean"]) / lattice["sd"]
    print(f"\n{edge}\n{mesh}\n{lattice}\n{shifts}")
    assert (shifts[["beta[elev]", "beta[grad]"]].abs() < 0.5).all()


def test_gorillas_fit_in_utm_metres():
    data = lz.datasets.gorillas()
    mesh = lz.Mesh(data.pattern.window, max_edge=100)
    with pytest.warns(lz.DataWarning, match="filled from the nearest"):
        model = lz.models.lgcp(
            data.pattern, "~ elevation + vegetation", data.covariates, domain=mesh
        )
    fit = lz.fit(model, seed=0)
    print(f"\n{fit}")
    assert fit.count().mean() == pytest.approx(647, rel=0.01)


def test_dolphins_with_a_field_by_both_engines():
    window = dolphins(field=False).observation.window
    model = dolphins(domain=lz.Mesh(window, max_edge=50, pad=700), step=40)
    laplace = lz.fit(model, seed=0, draws=4000)
    exact = lz.fit(model, method="mcmc", seed=0, target_accept=0.9)
    # The range has no finite mean or variance here, and so it is compared by its median.
    medians = [float(fit.idata.posterior["range"].median()) for fit in (laplace, exact)]
    print(medians)
    assert medians[0] == pytest.approx(medians[1], rel=0.2)
    assert_agree(laplace, exact, shift=0.3, ratio=0.25, without=["range"])


def test_weeds_fit_with_a_field():
    window = lz.Window.box(0, 0, 1200, 1200)
    with pytest.warns(lz.LgcpzooWarning) as caught:
        fit = lz.fit(weeds("~ sheep", domain=lz.Mesh(window, 30)), seed=0)
    print(f"\n{fit}")
    assert fit.converged
    assert lz.ConfoundingWarning in [warning.category for warning in caught]


def test_intervals_cover_abundance_and_the_detection_scale():
    """Populations come from a dense Matérn field on a finer lattice than the fit's mesh."""
    xy = np.stack(np.meshgrid(*[np.arange(1, 100, 2)] * 2), axis=-1).reshape(-1, 2)
    root = 0.8 * np.linalg.cholesky(
        matern_correlation(np.linalg.norm(xy[:, None] - xy, axis=-1), 35, 1)
    )
    options = {"detection": lz.detection.HalfNormal(), "domain": lz.Mesh(SQUARE, 6, 70)}
    covered = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        expected = 4 * np.exp(-2.8 + root @ rng.normal(size=len(xy))).reshape(50, 50)
        truth = lz.PointPattern(scatter_counts(rng.poisson(expected), 2, rng), SQUARE)
        pattern, survey = walk(truth, np.arange(6.25, 100, 12.5), 2.5, half_normal(1.3), rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lz.ResolutionWarning)
            fit = lz.fit(lz.models.thinned_lgcp(pattern, survey=survey, **options), seed=seed)
        draws = [*fit.abundance().T.values, fit.idata.posterior["detection_scale"].values.ravel()]
        low, high = np.quantile(draws, [0.05, 0.95], axis=1)
        true = np.array([expected.sum(), len(truth), 1.3])
        covered.append((low <= true) & (true <= high))
    counts = np.sum(covered, axis=0)
    print(f"\nexpected, realised, scale: {counts}")
    assert ((counts >= 82) & (counts <= 97)).all()
