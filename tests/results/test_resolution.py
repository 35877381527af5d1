"""Warnings of cells that are too coarse, and the refit that measures what they cost."""

import re

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import lgcpzoo as lz
from tests.helpers import SQUARE, long_case, small_pattern, uniform_pattern
from tests.validation.fine_lattice import simulate
from tests.zoo import PAPERS

QUICK = {"seed": 0, "integrate": False, "draws": 200}


@pytest.fixture(scope="module")
def pattern():
    return simulate(SQUARE, 1500, 12, 1.2, [], 0.25, np.random.default_rng(0))


def test_a_coarse_lattice_warns_and_a_refit_shows_the_error(pattern):
    model = lz.models.lgcp(pattern, domain=lz.Grid(SQUARE, 5, 30), integration="cells", **PAPERS)
    with pytest.warns(lz.ResolutionWarning, match="cell size, 5, is too coarse.*a linear Grid"):
        fit = lz.fit(model, **QUICK)
    with pytest.warns(lz.ResolutionWarning, match="cell size, 2.5,"):
        table = lz.checks.refine(fit, seed=0)
    assert list(table.index) == [*fit.summary().index, "expected count"]
    mean, sd, finer, _, shift = table.loc["range"]
    assert (mean, sd) == tuple(fit.summary().loc["range", ["mean", "sd"]])
    assert shift == pytest.approx((finer - mean) / sd)
    assert abs(finer - 12) < abs(mean - 12)
    assert shift < -0.7
    assert abs(table.loc["expected count", "shift"]) < 0.3


@pytest.mark.validate
def test_the_cell_that_the_warning_names_is_fine_enough(pattern):
    with pytest.warns(lz.ResolutionWarning, match="too coarse") as given:
        lz.fit(lz.models.lgcp(pattern, domain=lz.Grid(SQUARE, 6.25, 30), **PAPERS), **QUICK)
    cell = float(re.search(r"cell size (\S+) or less", str(given[-1].message))[1])
    table = lz.fit(
        lz.models.lgcp(pattern, domain=lz.Grid(SQUARE, cell, 20), **PAPERS), **QUICK
    ).summary()
    assert (table.loc[["range", "sigma"], "lower"] < [12, 1.2]).all()
    assert (table.loc[["range", "sigma"], "upper"] > [12, 1.2]).all()


def test_a_function_of_your_own_is_refined_on_a_mesh():
    def own(obs):
        level = numpyro.sample("level", dist.Normal(-3, 2))
        lz.observe("points", obs, level + lz.matern_field("u", obs, range=40, sigma=0.5))

    obs = lz.Observation(small_pattern(), lz.Mesh(SQUARE, 15, 50))
    table = lz.checks.refine(lz.fit(own, obs, seed=0), seed=1)
    assert 0 < table["shift"].abs().max() < 0.3
    with pytest.raises(lz.InputError, match="as an argument"):
        lz.checks.refine(lz.fit(lambda: own(obs), seed=0), seed=0)
    with pytest.raises(lz.InputError, match="no field"):
        lz.checks.refine(
            lz.fit(lz.models.poisson(uniform_pattern(9)), method="mle", seed=0), seed=0
        )


@pytest.mark.parametrize("factor", [long_case(False), True])
def test_cells_that_blur_a_covariate_warn_and_pixels_mend_it(factor):
    centres = np.arange(100) + 0.5
    peak = np.exp(-((centres - 43) ** 2 + (centres[:, None] - 57) ** 2) / (150 if factor else 18))
    values, slope = ((peak > 0.5) * 1.0, 3) if factor else (peak, 7)
    z = lz.Raster(values, centres, centres, ["low", "high"] if factor else None)
    rate = lz.Raster(np.exp(slope * values - (3 if factor else 5)), centres, centres)
    data = lz.simulate.poisson(SQUARE, rate, seed=1), "~ z", {"z": z}
    options = {"domain": lz.Grid(SQUARE, 12.5, 25), "priors": {"range": 25, "sigma": 0.1}}
    with pytest.warns(lz.ResolutionWarning) as given:
        lz.fit(lz.models.lgcp(*data, integration="cells", **options, **PAPERS), **QUICK)
    assert re.search("'z' is finer than the cell size.*'pixels'", str(given[-1].message))
    mean, sd = lz.fit(lz.models.lgcp(*data, **options, **PAPERS), **QUICK).summary().iloc[1, :2]
    assert abs(mean - slope) < 3 * sd
