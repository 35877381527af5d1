"""Mistakes and awkward data that users meet, from their input to the fit."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import lgcpzoo as lz
from tests.helpers import SQUARE, scatter_counts, uniform_pattern
from tests.zoo import PAPERS


def test_swapped_axes_show_both_extents():
    with pytest.raises(lz.InputError, match="x 0.5 to 1, y 5 to 9.*x 0 to 10, y 0 to 2"):
        lz.PointPattern([[1, 5], [0.5, 9]], lz.Window.box(0, 0, 10, 2))


def on_cells_of_ten(log_means, range_prior, pad):
    rng = np.random.default_rng(0)
    pattern = lz.PointPattern(scatter_counts(rng.poisson(np.exp(log_means)), 10, rng), SQUARE)
    grid = lz.Grid(SQUARE, 10, pad)
    return lz.models.lgcp(
        pattern, domain=grid, priors={"range": range_prior}, integration="cells", **PAPERS
    )


ROUGH = 3 + np.random.default_rng(1).normal(size=(10, 10))
SMOOTH = np.tile(np.linspace(1, 5, 10), (10, 1))


@pytest.mark.parametrize(
    ("log_means", "message"),
    [
        (ROUGH, "posterior median range of 'field', {:.4g}, is below the cell size, 10,"),
        (SMOOTH, "posterior median of the range of 'field', {:.4g}, is beyond the padding, 40,"),
    ],
    ids=["rough", "smooth"],
)
def test_data_that_pull_the_range_out_of_the_grids_reach_are_reported(log_means, message):
    with pytest.warns(lz.ResolutionWarning) as caught:
        fit = lz.fit(on_cells_of_ten(log_means, dist.LogNormal(np.log(20), 1), 40), seed=0)
    (warning,) = caught
    assert message.format(np.median(fit.idata.posterior["range"])) in str(warning.message)


def test_a_prior_beyond_the_padding_is_reported_even_if_the_posterior_is_not():
    with pytest.warns(lz.ResolutionWarning) as caught:
        fit = lz.fit(on_cells_of_ten(ROUGH, dist.LogNormal(np.log(200), 1), 40), seed=0)
    assert np.median(fit.idata.posterior["range"]) < 40
    (text,) = (str(own.message) for own in caught if "beyond the padding, 40," in str(own.message))
    stated = float(text.split("prior 10% point of the range of 'field', ")[1].split(",")[0])
    assert stated == pytest.approx(stats.lognorm(1, scale=200).ppf(0.1), rel=0.25)


def test_duplicates_count_twice_unless_a_hard_core_rules_them_out():
    twice = uniform_pattern(5)[[0, 0, 1, 2, 3, 4]]
    fit = lz.fit(lz.models.poisson(twice, step=50), method="mle", seed=0)
    assert fit.summary()["mean"].item() == pytest.approx(np.log(6 / 1e4))
    with pytest.raises(lz.InputError, match="1 of 6 points repeat an earlier.*near_weight"):
        lz.models.sequential_hardcore(twice, priors={"near_weight": 0})
    with pytest.raises(lz.InputError, match="only 0 apart.*remove repeated points"):
        lz.checks.pseudolikelihood(twice)


def test_replicates_of_20_0_and_15_points_all_fit():
    sizes = {"a": 20, "b": 0, "c": 15}
    patterns = {name: uniform_pattern(n, seed=n) for name, n in sizes.items()}
    sources = dict.fromkeys(sizes, uniform_pattern(4, seed=1))
    fixed = {"influence_range": 25, "range": 30, "sigma": 0.3}
    model = lz.models.influence(patterns, sources, edge="none", cell=20, pad=40, priors=fixed)
    fit = lz.fit(model, seed=0)
    assert fit.converged
    counts = [fit.count(site=name).mean() for name in sizes]
    assert counts == pytest.approx(list(sizes.values()), abs=1)


@pytest.mark.validate
@pytest.mark.filterwarnings(
    "ignore::lgcpzoo.ConvergenceWarning", "ignore::lgcpzoo.ResolutionWarning"
)
def test_a_type_without_points_is_fitted_as_rare():
    pattern = lz.PointPattern(uniform_pattern(40).xy, SQUARE, {"type": ["oak"] * 40})
    grid = lz.Grid(SQUARE, 50, 0)
    model = lz.models.sigmoidal(pattern, types="type", levels=["elm", "oak"], domain=grid)
    fit = lz.fit(model, seed=0, chains=1, warmup=100, draws=200)
    assert fit.count(site="elm").mean() < 5
    assert fit.count(site="oak").mean() == pytest.approx(40, abs=5)
