import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import lgcpzoo as lz
from lgcpzoo.checks import covariate_test, minimum_contrast, pseudolikelihood
from lgcpzoo.checks._classical import fit_k
from tests.helpers import REFERENCE, reference

UNIT = lz.Window.box(0, 0, 1, 1)


@pytest.mark.parametrize(
    ("name", "correction"), [("default", "isotropic"), ("translate_rmax100", "translate")]
)
def test_minimum_contrast_matches_kppm(bei, name, correction):
    exact = reference("kppm_bei")[name]
    r, k, expected = np.array(exact["r"]), np.array(exact["K"]), [exact["sigma2"], exact["scale"]]
    on_their_k = fit_k(r[r <= exact["rmax"]], k[r <= exact["rmax"]])
    assert on_their_k == pytest.approx(expected, rel=5e-4)
    # From the points, the trend differs a little: spatstat's quadrature is not exact.
    found = minimum_contrast(
        bei.pattern, "~ elev + grad", bei.covariates, r_max=exact["rmax"], correction=correction
    )
    ours = [found.parameters["sigma"] ** 2, found.parameters["range"] / 2]
    print(on_their_k, ours, expected)
    assert ours == pytest.approx(expected, rel=5e-3)
    np.testing.assert_allclose(
        found.coefficients["estimate"], list(exact["trend_coef"].values()), rtol=2e-3
    )


@pytest.mark.parametrize("name", ["cells", "spruces"])
def test_pseudolikelihood_matches_the_exact_reference(name):
    pattern, exact = getattr(lz.datasets, name)().pattern, reference("hardcore")[name]
    for key in ("border", "none"):
        found = (
            pseudolikelihood(pattern, radius=exact["hc"], border=key == "border")
            .coefficients["estimate"]
            .item()
        )
        print(found / exact[key]["exact"]["log_beta"] - 1)
        assert found == pytest.approx(exact[key]["exact"]["log_beta"], rel=1e-6)
    default = pseudolikelihood(pattern)
    assert default.parameters["radius"] == pytest.approx(exact["default"]["hc"])
    # spatstat's default quadrature misses the free area by about a tenth on these data.
    assert default.coefficients["estimate"].item() == pytest.approx(
        exact["default"]["log_beta"], abs=0.15
    )


SIMULATORS = {
    "lgcp": lambda rate, seed: lz.simulate.lgcp(UNIT, rate, range=0.08, sigma=1, nu=0.5, seed=seed),
    "hardcore": lambda rate, seed: lz.simulate.hardcore(UNIT, rate, 0.035, seed=seed),
    "poisson": lambda rate, seed: lz.simulate.poisson(UNIT, rate, seed=seed),
}


@pytest.mark.validate
@pytest.mark.parametrize(
    ("model", "fit"), [("lgcp", minimum_contrast), ("hardcore", pseudolikelihood)]
)
def test_standard_errors_match_the_spread_of_the_estimates(model, fit):
    slopes = pd.DataFrame(
        [fit(SIMULATORS[model](400, seed), "~ x").coefficients.loc["x"] for seed in range(200)]
    )
    print(model, slopes["se"].mean(), slopes["estimate"].std())
    assert slopes["se"].mean() == pytest.approx(slopes["estimate"].std(), rel=0.15)


def test_wald_matches_the_exact_reference(bei):
    found = covariate_test(
        bei.pattern, "~ grad + I(grad**2)", bei.covariates, reduced="~ grad", simulations=19, seed=0
    )
    exact = reference("poisson")["bei"]["grad + grad^2"]
    assert found.wald["z"].item() == pytest.approx(exact["coef"][2] / exact["se"][2], rel=1e-6)
    assert len(found.plot().axes) == 4


def test_the_articles_last_wald_value_differs_from_ours_by_its_quadrature_alone():
    nodes = pd.read_csv(REFERENCE / "quadrature_default_clmfires.csv.gz")
    height = nodes["elevation"].to_numpy() / 1000
    design, weights = (
        np.column_stack([height**0, nodes["forest"], height, height**2]),
        nodes["w"].to_numpy(),
    )

    def score(beta):
        expected = weights * np.exp(design @ beta)
        return design.T @ (expected - nodes["is_data"].to_numpy()), (design.T * expected) @ design

    beta = optimize.root(score, [-9, 0, 6, -2], jac=True).x
    assert beta[3] / np.sqrt(np.linalg.inv(score(beta)[1])[3, 3]) == pytest.approx(-5.624, abs=5e-4)


@pytest.mark.parametrize("model", SIMULATORS)
def test_a_real_covariate_is_found_and_an_idle_one_is_not(model):
    pattern = SIMULATORS[model](lambda x, y: 100 * np.exp(3 * x), 1)
    options = {"model": model, "simulations": 39, "seed": 0}
    real, idle = (
        covariate_test(pattern, "~ x + y", reduced=f"~ {kept}", **options) for kept in "yx"
    )
    assert max(real.wald_p_value, real.s.p_value) <= 0.05
    # The reduced LGCP takes the trend for clustering, which leaves F(u) little power.
    assert real.f.p_value <= 0.05 or model == "lgcp"
    assert min(idle.wald_p_value, idle.f.p_value, idle.s.p_value) > 0.05


def test_s_marks_only_where_the_trend_holds():
    """The article's example A: the intensity falls with x, but only on the left."""
    pattern = lz.simulate.poisson(
        UNIT, lambda x, y: 3000 * np.exp(2 * np.maximum(0.5 - x, 0)), seed=0
    )
    outside = covariate_test(pattern, "~ x", simulations=199, seed=0).s.outside
    assert outside.sel(x=slice(0.1, 0.4)).mean() > 0.7
    assert outside.sel(x=slice(0.7, 1)).mean() < 0.2


def test_bad_arguments():
    pattern = SIMULATORS["poisson"](50, 0)
    with pytest.raises(lz.InputError, match="those of the reduced formula"):
        covariate_test(pattern, "~ x", reduced="~ y", seed=0)
    with pytest.raises(lz.InputError, match="hard core rules out"):
        pseudolikelihood(pattern, radius=0.2)
    with pytest.raises(lz.InputError, match="too few"):
        minimum_contrast(pattern[:2], "~ x")
