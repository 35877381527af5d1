"""Meshes on real data, and the coverage of intervals from simulated surveys."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.special import softmax

import lgcpzoo as lz
from tests.helpers import SQUARE, assert_agree, external, matern_correlation, scatter_counts
from tests.surveys import dolphins, half_normal, walk
from tests.zoo import PAPERS

pytestmark = pytest.mark.validate


def assert_effects_agree(pattern, covariates, *domains):
    mesh, lattice = (
        lz.fit(
            lz.models.lgcp(pattern, "~ elev + grad", covariates, domain=d, **PAPERS),
            seed=0,
            draws=4000,
        ).summary()
        for d in domains
    )
    shifts = ((mesh["mean"] - lattice["mean"]) / lattice["sd"])[["beta[elev]", "beta[grad]"]]
    print(f"\n{domains}\n{shifts}")
    assert (shifts.abs() < 0.5).all()


# A cell of this side has the area that a vertex of the 25 m mesh stands for.
CELL = 25 * 0.75**0.25
# Placements of a domain, in parts of a cell.
SHIFTS = (0, 0), (0.25, 0.25), (0.5, 0.5), (0.75, 0.75), (0.5, 0), (0, 0.5)


@pytest.mark.filterwarnings("ignore::lgcpzoo.ResolutionWarning")
def test_mesh_and_grid_agree_on_bei(bei):
    window = bei.pattern.window
    domains = lz.Mesh(window, 10, 140), lz.Grid(window, CELL * 10 / 25, 140)
    assert_effects_agree(bei.pattern, bei.covariates, *domains)


def test_coarse_domains_warn_on_bei_and_agree_over_their_placements(bei):
    """At 25 m a grid differs from its own shifted copy by 1 sd, so single fits cannot agree."""
    data = bei.pattern, "~ elev + grad", bei.covariates
    boxes = [lz.Window.box(-25 * dx, -25 * dy, 1000, 500) for dx, dy in SHIFTS]

    def effects(domain):
        with pytest.warns(lz.ResolutionWarning, match="smaller cell size"):
            fit = lz.fit(lz.models.lgcp(*data, domain=domain, **PAPERS), seed=0, draws=4000)
        return fit.summary().loc[["beta[elev]", "beta[grad]"]]

    mesh = sum(effects(lz.Mesh(box, 25, 350)) for box in boxes)
    grid = sum(effects(lz.Grid(box, CELL, 350)) for box in boxes)
    shifts = (mesh["mean"] - grid["mean"]) / grid["sd"]
    print(f"\n{shifts}")
    assert (shifts.abs() < 0.5).all()


@pytest.mark.filterwarnings("ignore:The cells hold too few points")  # which is of range and sigma
def test_on_bei_shifting_the_default_grid_moves_no_coefficient(bei):
    data = bei.pattern, "~ elev + grad", bei.covariates
    default = lz.models.lgcp(*data, **PAPERS).observation.domain

    def effects(dx, dy):
        box = lz.Window.box(-dx * default.cell, -dy * default.cell, 1000, 500)
        model = lz.models.lgcp(*data, domain=lz.Grid(box, default.cell, default.pad), **PAPERS)
        return lz.fit(model, seed=0, draws=4000).summary().iloc[:3]

    tables = [effects(*shift) for shift in SHIFTS]
    spans = np.ptp([table["mean"] for table in tables], axis=0) / tables[0]["sd"]
    print(f"\n{spans}")
    assert (spans < 0.3).all()


def test_mesh_and_grid_agree_where_both_resolve_the_field(bei):
    """The points are simulated on bei's covariates, from a field with a range of 150 m."""
    window, rng = bei.pattern.window, np.random.default_rng(0)
    xy = np.stack(np.meshgrid(np.arange(5, 1000, 10), np.arange(5, 500, 10)), axis=-1).reshape(
        -1, 2
    )
    field = np.linalg.cholesky(matern_correlation(cdist(xy, xy), 150, 1)) @ rng.normal(size=len(xy))
    trial = rng.uniform((0, 0), (1000, 500), (1_000_000, 2))
    elev, grad = (bei.covariates[name](*trial.T) for name in ("elev", "grad"))
    eta = (
        0.05 * elev
        + 8 * grad
        + lz.Raster(field.reshape(50, 100), xy[:100, 0], xy[::100, 1])(*trial.T)
    )
    pattern = lz.PointPattern(trial[rng.uniform(size=len(eta)) < 3604 * softmax(eta)], window)
    assert_effects_agree(pattern, bei.covariates, lz.Mesh(window, 25), lz.Grid(window, CELL, 350))


def test_gorillas_fit_in_utm_metres():
    data = lz.datasets.gorillas()
    mesh = lz.Mesh(data.pattern.window, max_edge=100)
    with pytest.warns(lz.DataWarning, match="filled from the nearest"):
        model = lz.models.lgcp(
            data.pattern, "~ elevation + vegetation", data.covariates, domain=mesh, **PAPERS
        )
    fit = lz.fit(model, seed=0)
    print(f"\n{fit}")
    assert fit.count().mean() == pytest.approx(647, rel=0.01)


def test_dolphins_with_a_field_by_both_engines():
    window = dolphins(field=False).observation.window
    model = dolphins(domain=lz.Mesh(window, max_edge=50, pad=700), step=40)
    laplace = lz.fit(model, seed=0, draws=4000)
    exact = lz.fit(model, method="mcmc", seed=0, target_accept=0.9)
    # These two have tails too heavy for a sd to be estimated, and so are compared as logs.
    heavy = ["range", "detection_scale"]
    for name in heavy:
        first, second = (np.log(fit.idata.posterior[name].values) for fit in (laplace, exact))
        print(name, (first.mean() - second.mean()) / second.std(), first.std() / second.std())
        assert abs(first.mean() - second.mean()) < 0.3 * second.std()
        assert first.std() == pytest.approx(second.std(), rel=0.25)
    assert_agree(laplace, exact, shift=0.3, ratio=0.25, without=heavy)


@pytest.mark.filterwarnings("ignore::lgcpzoo.LgcpzooWarning")  # every fit counts, warned or not
def test_the_weeds_on_each_side_are_recovered_from_lines_that_are_placed_at_random():
    """The real lines follow the weeds, and err to one side with sheep and to the other without."""
    window = lz.Window.box(0, 0, 1200, 1200)
    sheep = lz.Raster([[0, 0], [1, 1]], [300, 900], [300, 900])
    # Turned through a right angle, the population is walked across the real lines.
    xy = pd.read_csv(external("weeds") / "all.csv")[["y", "x"]].to_numpy()
    population = lz.PointPattern(xy, window)
    sides = lz.Window.box(0, 0, 1200, 600), lz.Window.box(0, 600, 1200, 1200)
    truth, rows = [side.contains(xy).sum() for side in sides], []
    options = {"detection": lz.detection.HalfNormal(), "domain": lz.Mesh(window, 60), "step": 30}
    for seed in range(30):
        rng = np.random.default_rng(seed)
        xs = np.arange(rng.uniform(0, 150), 1200, 150)
        seen, survey = walk(population, xs, 60, half_normal(35), rng)
        model = lz.models.thinned_lgcp(
            seen, "~ sheep", {"sheep": sheep}, survey=survey, **options, **PAPERS
        )
        fit = lz.fit(model, method="laplace", seed=0, draws=400)
        rows.append([fit.abundance(side)["realised"].quantile([0.05, 0.5, 0.95]) for side in sides])
    low, middle, high = np.transpose(rows, (2, 0, 1))
    covered = np.sum((low <= truth) & (truth <= high), axis=0)
    print(f"\nTruth {truth}, mean estimates {middle.mean(axis=0)}, covered {covered} of 30")
    np.testing.assert_allclose(middle.mean(axis=0), truth, rtol=0.07)
    assert covered.min() >= 22  # 90% intervals fall short of this with a probability of 0.002


def test_intervals_cover_abundance_and_the_detection_scale():
    """Populations come from a dense Matérn field on a finer lattice than the fit's mesh."""
    xy = np.stack(np.meshgrid(*[np.arange(1, 100, 2)] * 2), axis=-1).reshape(-1, 2)
    root = 0.8 * np.linalg.cholesky(
        matern_correlation(np.linalg.norm(xy[:, None] - xy, axis=-1), 35, 1)
    )
    options = {"detection": lz.detection.HalfNormal(), "domain": lz.Mesh(SQUARE, 6, 70)}
    covered, unconverged = [], 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        expected = 4 * np.exp(-2.8 + root @ rng.normal(size=len(xy))).reshape(50, 50)
        truth = lz.PointPattern(scatter_counts(rng.poisson(expected), 2, rng), SQUARE)
        pattern, survey = walk(truth, np.arange(6.25, 100, 12.5), 2.5, half_normal(1.3), rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lz.LgcpzooWarning)  # every fit counts, warned or not
            fit = lz.fit(
                lz.models.thinned_lgcp(pattern, survey=survey, **options, **PAPERS), seed=seed
            )
        draws = [*fit.abundance().T.values, fit.idata.posterior["detection_scale"].values.ravel()]
        low, high = np.quantile(draws, [0.05, 0.95], axis=1)
        true = np.array([expected.sum(), len(truth), 1.3])
        unconverged += not fit.converged
        covered.append((low <= true) & (true <= high))
    counts = np.sum(covered, axis=0)
    print(f"\nexpected, realised, scale: {counts}; {unconverged} fits did not converge")
    assert ((counts >= 82) & (counts <= 97)).all()


@pytest.mark.parametrize("formula", ["~ beaufort", "~ beaufort + log(size)"])
def test_the_dolphins_need_no_sampler_under_covariates_of_the_sightings(formula):
    fit = lz.fit(dolphins(formula, size="size"), method="laplace", seed=0)
    size = fit.summary().loc["mean_size"]
    assert not fit.warnings
    assert size["sd"] < (size["upper"] - size["lower"]) / 3
