"""Which covariates a formula reads, and the checks of its offsets and levels."""

import numpy as np
import pytest

import lgcpzoo as lz
from lgcpzoo.blocks.formulas.design import Design, used_covariates
from tests.helpers import SQUARE, uniform_pattern

CENTRES = np.arange(1, 100, 2)


def noise(seed):
    return lz.Raster(np.random.default_rng(seed).random((50, 50)), CENTRES, CENTRES)


def test_covariates_are_found_by_the_syntax_whatever_their_names():
    names = ["bio.1", "rain mm", "a-b", "größe", "effort"]
    maps = {name: noise(k) for k, name in enumerate([*names, "bio", "rain", "log", "df"])}
    formula = "~ bio.1 + log(`rain mm`) + C(`a-b` > 0.5):bs(größe, df=3) + offset(log(effort))"
    assert list(used_covariates(formula, maps)) == names
    design = Design(formula, lz.Observation(uniform_pattern(20), None, maps, step=50))
    assert design.covariates == names[:4]


@pytest.mark.parametrize(
    "term", ["C(a)", "C(np.round(a, 9))", "a.astype(str)", "C(a // 0.02):C(x)"]
)
def test_too_many_levels_are_refused_before_their_columns_are_made(term):
    with pytest.raises(lz.InputError, match=r"The term .*a.* has 2.5e\+03 levels"):
        lz.models.poisson(uniform_pattern(20), f"~ {term}", {"a": noise(0)}, step=50)


@pytest.mark.parametrize("unit", [0.3, 1, 1000])
def test_an_offset_must_be_a_logarithm(unit):
    effort = lz.Raster(np.tile(unit * (1 + 0.2 * CENTRES), (50, 1)), CENTRES, CENTRES)
    pattern = lz.simulate.poisson(SQUARE, lambda x, y: 0.01 * (1 + 0.2 * x), seed=0)
    maps = {"effort": effort, "logged": lambda x, y: 9 + np.log(effort(x, y))}
    with pytest.raises(lz.InputError, match=r"Write offset\(log\(effort\)\)"):
        lz.models.poisson(pattern, "~ offset(effort)", maps, step=10)
    for formula in ("~ offset(logged)", "~ offset(log(effort))", "~ offset(I(effort))"):
        assert "offset" in lz.models.poisson(pattern, formula, maps, step=10).title
