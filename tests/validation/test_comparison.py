"""Whether compare picks the model that made the data."""

import warnings

import arviz as az
import numpy as np
import pytest

import lgcpzoo as lz
from tests.checks.test_leave_out import by_refit
from tests.helpers import SQUARE, block_scores, slope_covariates
from tests.zoo import PAPERS, quietly

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore:.*filled from the nearest")]

EAST = slope_covariates()
GRID = lz.Grid(SQUARE, 5, 40)


def wins(simulate, true, rival):
    counts = dict.fromkeys(("thinning", "loo"), 0)
    for seed in range(20):
        pattern = simulate(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lz.ResolutionWarning)
            fits = {"true": true(pattern), "rival": rival(pattern)}
            for method in counts:
                counts[method] += lz.compare(fits, method=method, seed=seed).index[0] == "true"
    print(f"\nThe generating model won {counts} of 20.")
    return min(counts.values())


def poisson(formula):
    return lambda pattern: lz.fit(
        lz.models.poisson(pattern, formula, EAST, step=5), method="laplace", seed=0
    )


def test_a_real_covariate_against_none():
    intensity = lz.Raster(0.025 * np.exp(EAST["east"].values), EAST["east"].x, EAST["east"].y)
    assert (
        wins(
            lambda seed: lz.simulate.poisson(SQUARE, intensity, seed=seed),
            poisson("~ east"),
            poisson("~ 1"),
        )
        >= 18
    )


def test_a_field_against_none():
    def lgcp(pattern):
        return lz.fit(lz.models.lgcp(pattern, domain=GRID, integration="cells", **PAPERS), seed=0)

    assert (
        wins(
            lambda seed: lz.simulate.lgcp(SQUARE, 0.04, range=25, sigma=0.7, seed=seed),
            lgcp,
            poisson("~ 1"),
        )
        >= 18
    )


def shortfall(simulate, true, rival):
    """How often a needlessly rich model beats the true one, and how often clearly."""
    gains = []
    for seed in range(20):
        pattern = simulate(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lz.ResolutionWarning)
            table = lz.compare({"true": true(pattern), "rival": rival(pattern)}, seed=seed)
        loser = table.iloc[1]
        gains.append(abs(loser["elpd_diff"]) / loser["dse"] * (table.index[0] == "rival"))
    won, clearly = np.count_nonzero(gains), np.sum(np.array(gains) > 2)
    print(f"\nThe richer model won {won} of 20, and {clearly} by two standard errors.")
    return won, clearly


@pytest.mark.parametrize("rival", ["covariate", "field"])
def test_a_simpler_model_that_is_true_is_not_beaten(rival):
    def lgcp(pattern):
        model = lz.models.lgcp(pattern, domain=lz.Grid(SQUARE, 10, 50), step=10, **PAPERS)
        return lz.fit(model, seed=0, method="laplace")

    won, clearly = shortfall(
        lambda seed: lz.simulate.poisson(SQUARE, 0.04, seed=seed),
        poisson("~ 1"),
        lgcp if rival == "field" else poisson("~ east"),
    )
    assert won <= 10
    assert clearly <= 2


@pytest.mark.filterwarnings("ignore:The points.* (clump|cluster)")
def test_bei(bei):
    data, grid = (
        (bei.pattern, "~ elev + grad", bei.covariates),
        lz.Grid(bei.pattern.window, 20, 200),
    )
    fits = {
        "lgcp": lz.fit(lz.models.lgcp(*data, domain=grid, **PAPERS), seed=0),
        "poisson": lz.fit(lz.models.poisson(*data), seed=0),
    }
    table = lz.compare(fits, seed=0)
    print(f"\n{table.to_string()}")
    assert table.index[0] == "lgcp"
    assert abs(table["elpd_diff"].iloc[1]) > 2 * table["dse"].iloc[1]


@pytest.mark.filterwarnings("ignore::lgcpzoo.ResolutionWarning")  # the mesh is coarse on purpose
def test_halving_the_quadratures_step_hardly_moves_a_score(bei):
    """On a mesh, where the quadrature is not exact as it is for rasters on a grid."""
    mesh = lz.Mesh(bei.pattern.window, 40)
    coarse, fine = (
        lz.cross_validate(
            lz.fit(lz.models.lgcp(bei.pattern, domain=mesh, step=step, **PAPERS), seed=0), seed=0
        )
        for step in (8, 4)
    )
    change = block_scores(fine).sum() - block_scores(coarse).sum()
    print(f"\nThe score moved by {change:.2f}; its standard error is {coarse.se:.0f}.")
    # A difference of this size between two models' scores would sway no choice.
    assert abs(change) < 2


def default_fit(name, **options):
    data = getattr(lz.datasets, name)()
    formula = {"bei": "~ elev + grad", "gorillas": "~ elevation"}.get(name, "~ 1")
    return quietly(lz.models.lgcp(data.pattern, formula, data.covariates), **options)


@pytest.mark.parametrize("method", ["laplace", "mcmc"])
@pytest.mark.parametrize("name", ["longleaf", "bei", "gorillas"])
def test_importance_sampling_is_reliable(name, method):
    options = {"chains": 2, "warmup": 200, "draws": 250} if method == "mcmc" else {}
    loo = az.loo(default_fit(name, method=method, **options).idata, pointwise=True)
    shapes = loo.pareto_k.values
    print(f"\n{block_scores(loo).sum():.1f}; k is at most {shapes.max():.2f} in {len(shapes)}.")
    assert np.mean(shapes > 0.7) < 0.05


@pytest.mark.parametrize("name", ["longleaf", "bei", "gorillas"])
def test_groups_score_as_in_refits(name):
    fit = default_fit(name)
    scores = block_scores(az.loo(fit.idata, pointwise=True))
    # Half of the groups are chosen among those with points, which are the harder ones.
    rng, counts = np.random.default_rng(0), fit.idata.observed_data["points"].values
    groups = [*rng.choice(len(counts), 15, False), *rng.choice(np.flatnonzero(counts), 15, False)]
    errors = np.array([scores[group] - by_refit(fit, group, 600) for group in groups])
    print(
        f"\nThe errors are {errors.mean():.3f} on average, and {np.abs(errors).mean():.3f} in size."
    )
    assert np.abs(errors).mean() < 0.15


def equal_pair(seed):
    """Each model has one of two like covariates, so both leave an error that extends far."""
    rng = np.random.default_rng(seed)
    fields = {
        name: lz.simulate.gaussian_field(SQUARE, range=25, sigma=1, cell=4, seed=rng)
        for name in "ab"
    }
    rasters = {name: lz.Raster(own.values, own.x, own.y) for name, own in fields.items()}
    rates = 0.04 * np.exp(0.4 * (rasters["a"].values + rasters["b"].values))
    pattern = lz.simulate.poisson(
        SQUARE, lz.Raster(rates, rasters["a"].x, rasters["a"].y), seed=rng
    )
    models = {name: lz.models.poisson(pattern, f"~ {name}", rasters, step=4) for name in "ab"}
    return {name: quietly(model, method="laplace", draws=400) for name, model in models.items()}


def test_equally_good_models_rarely_differ_by_two_standard_errors():
    clear = dict.fromkeys(("thinning", "loo"), 0)
    for seed in range(100):
        fits = equal_pair(seed)
        for method in clear:
            loser = lz.compare(fits, method=method, seed=seed).iloc[1]
            clear[method] += int(abs(loser["elpd_diff"]) > 2 * loser["dse"])
    print(clear)
    assert max(clear.values()) <= 8
