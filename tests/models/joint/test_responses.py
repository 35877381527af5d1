import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lgcpzoo as lz
from lgcpzoo.models.joint.responses import Binary, MarkLaw
from tests.helpers import SQUARE, small_pattern
from tests.zoo import PAPERS, quietly

LOGITS = np.append(np.linspace(-40, 40, 801), [-800, 800])


def test_binary_log_density_and_its_curvature_are_the_logistic_ones():
    with jax.enable_x64(True):
        for value, sign in ((1.0, 1), (0.0, -1)):
            logs = Binary(LOGITS).log_prob(value)
            np.testing.assert_allclose(logs, special.log_expit(sign * LOGITS), atol=1e-14)
        curvature = jax.vmap(jax.hessian(lambda logit: Binary(logit).log_prob(1.0)))(LOGITS)
    # At a logit of 0 too, where a kink in the formula would give none.
    wanted = -special.expit(LOGITS) * special.expit(-LOGITS)
    np.testing.assert_allclose(curvature, wanted, atol=1e-15)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_have_their_distribution(family):
    marks = MarkLaw.of(family, "eggs", pd.Series([0, 3, 12]))
    law = marks.law(np.log(4.0), **dict.fromkeys(marks.priors, 2.0))
    right = stats.poisson(4) if family == "poisson" else stats.nbinom(2, 2 / 6)
    np.testing.assert_allclose(law.log_prob(marks.values), right.logpmf([0, 3, 12]), rtol=1e-5)
    with pytest.raises(lz.InputError, match=r"The mark 'eggs'.*row 1"):
        MarkLaw.of(family, "eggs", pd.Series([0, 2.5]))


@pytest.mark.validate
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_mark_that_is_a_count_is_fitted_simulated_and_saved(family, tmp_path):
    points, rng = small_pattern(), np.random.default_rng(0)
    means = np.exp(0.5 + points.xy[:, 0] / 100)
    eggs = rng.poisson(means if family == "poisson" else means * rng.gamma(3, 1 / 3, len(means)))
    pattern = lz.PointPattern(points.xy, SQUARE, {"eggs": eggs})
    options = {"mark_formula": "~ x", "domain": lz.Grid(SQUARE, 6.25, 40), **PAPERS}
    fit = quietly(
        lz.models.marked_lgcp(pattern, "eggs", family=family, **options), method="laplace"
    )
    table, truth = fit.summary(), {"mark_beta[x]": 0.01, "loading": 0, "mark_shape": 3}
    for name in truth.keys() & set(table.index):
        assert abs(table.loc[name, "mean"] - truth[name]) < 3 * table.loc[name, "sd"]
    assert stats.kstest(lz.checks.row_residuals(fit, seed=0)["quantile"], "uniform").pvalue > 0.01
    fit.save(tmp_path / "fit.nc")
    assert np.array_equal(
        *(one.simulate_rows(seed=0) for one in (fit, lz.load(tmp_path / "fit.nc")))
    )
