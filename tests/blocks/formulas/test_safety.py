import formulaic
import numpy as np
import pytest

import lgcpzoo as lz
from lgcpzoo.blocks.formulas.design import Design
from lgcpzoo.blocks.formulas.expressions import FUNCTIONS, distrusting
from lgcpzoo.domains.observations.observation import with_more_nodes
from tests import zoo


@pytest.fixture(scope="module")
def obs():
    rng, centres = np.random.default_rng(0), np.arange(2.5, 40, 5)
    rasters = {
        name: lz.Raster(rng.uniform(1, 2, (8, 8)), centres, centres)
        for name in ("a", "b", "temp[C]", "%clay")
    }
    use = lz.Raster(rng.integers(3, size=(8, 8)), centres, centres, ["wet", "#2", "St John's"])
    return lz.Observation(zoo.points(), None, rasters | {"land use": use}, step=0.7)


@pytest.fixture
def no_eval(monkeypatch):
    monkeypatch.setattr(
        "formulaic.utils.stateful_transforms.eval", lambda *_: pytest.fail("eval"), raising=False
    )


@pytest.mark.parametrize(
    "formula",
    [
        "~ a * b + I(a**2) + {a > 1.5} + np.maximum(a - 1.2, 0) + log(`%clay` + 0.01)",
        '~ C(`land use`, contr.treatment("St John\'s")) + C((a > 1.5) + 2 * (b > 1.5), Sum)',
        "~ C(`land use`, levels=['#2', 'wet', \"St John's\"]):a + sin(2 * np.pi * x / 10**2)",
        "~ I(((x - 5)**2 + y**2)**0.5) + I(`land use` == 'wet') + I(x**-1) + I(a**(1/300))",
        "~ np.power(a, 2) + np.tan(np.deg2rad(x)) + np.sign(b - 1.5) + np.cbrt(`temp[C]`)",
        "~ np.arcsinh(np.radians(y)) + np.clip(a, 1.2, np.inf) + I((b > 1.5).astype(float))",
        "~ (a + b + x)**2 + C(np.where(y > 9, 'north', 'south'))",
    ],
)
def test_ordinary_formulas_may_come_from_a_file(formula, obs):
    table = Design("~ 1", obs)._table(obs)
    expected = formulaic.model_matrix(formula, table, context=FUNCTIONS, na_action="ignore")
    with distrusting():
        design = Design(formula, obs)
    assert design.terms == list(expected.columns)
    np.testing.assert_array_equal(design.matrix, expected.to_numpy(float))


def test_what_a_term_learns_is_not_moved_by_a_prediction(obs, no_eval):
    formula = (
        "~ I(a - a.mean()) + I(b / np.mean(b)) + scale(`temp[C]`) + bs(x, df=4) + poly(y, 2)"
        " + cr(`%clay`, df=3, constraints='center') + offset(log(b))"
    )
    with distrusting():
        design = Design(formula, obs)
    assert design.shares @ design.matrix[:, 1:4] == pytest.approx([0, 1, 0], abs=0.01)
    extended = with_more_nodes(obs, np.arange(500), {"a": 9, "b": 9, "temp[C]": 9})
    np.testing.assert_array_equal(design.at(extended)[0][: len(obs)], design.matrix)


@pytest.mark.parametrize(
    "formula",
    [
        "~ I(a.T)",
        "~ I((lambda: a)())",
        "~ I(*a)",
        "~ C(x, exit)",
        "~ np.log(a, b)",
        "~ scale(a, _state=b)",
        "scale(print(1)) ~ a",
        "scale(print(1)) `~` a",
        "~ I(#` + print #` `\n(1) + `\n`x_formulaic____print__\n + I #_formulaic___1____x`)",
        "~ I(9**9**9**9)",
        "~ I(x + 9**(99*99*99*99*99))",
        "~ I('a' * 9999999999)",
        "~ I(I([0]) * 9999999999)",
        "~ I(np.power(np.where(x, 9, None), 9999999999))",
        "~ poly(x, 100000000)",
        "~ bs(x, knots=x)",
        "~ I(poly(x, 1) * x)",
        "~ C(x * y + x)",
        "~ poly(x, 20):poly(y, 20):poly(a, 20)",
        "~ (x + y)**99",
    ],
)
def test_other_formulas_may_not(formula, obs, no_eval):
    with distrusting(), pytest.raises(lz.InputError, match=r"harmless|saved formula|one side"):
        Design(formula, obs)


def test_any_python_serves_in_a_formula_of_your_own(obs):
    np.testing.assert_array_equal(Design("~ I(a.T)", obs).matrix[:, 1], obs.covariates["a"])


@pytest.mark.parametrize("formula", ["~ I(``)", "~ a +"])
def test_a_formula_that_cannot_be_read_gets_a_plain_message(formula, obs):
    with pytest.raises(lz.InputError) as caught:
        Design(formula, obs)
    assert "\x1b" not in str(caught.value)
