import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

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
    def p_values(seed, kept):
        pattern = SIMULATORS[model](lambda x, y: 100 * np.exp(2.5 * x), seed)
        found = covariate_test(
            pattern, "~ x + y", reduced=f"~ {kept}", model=model, simulations=19, seed=0
        )
        return found.wald_p_value, found.s.p_value, found.f.p_value

    # The reduced LGCP takes the trend for clustering, which leaves F(u) little power.
    assert max(p_values(0, "y")[: 2 if model == "lgcp" else 3]) <= 0.05
    assert np.median([p_values(seed, "x") for seed in range(3)], axis=0).min() > 0.05


@pytest.mark.validate
def test_the_level_under_a_hard_core():
    tests = [
        covariate_test(
            SIMULATORS["hardcore"](250, seed),
            "~ x",
            model="hardcore",
            simulations=19,
            seed=seed + 1000,
        )
        for seed in range(1000)
    ]
    rejections = np.sum(
        [np.array([t.wald_p_value, t.f.p_value, t.s.p_value]) <= 0.05 for t in tests], axis=0
    )
    print(f"Rejections in 1000 by Wald, F and S: {rejections}")
    low, high = stats.binom(1000, 0.05).interval(1 - 0.01 / 3)
    assert low <= rejections.min() <= rejections.max() <= high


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


def test_a_level_without_points_has_no_wald_test():
    soil, everywhere = (
        lz.Raster([[0, 1]] * 2, [0.25, 0.75], [0.25, 0.75], ["wet", "dry"]),
        SIMULATORS["poisson"](200, 0),
    )
    with pytest.warns(lz.ConvergenceWarning, match="no maximum"):
        found = covariate_test(
            everywhere[everywhere.xy[:, 0] > 0.5], "~ soil", {"soil": soil}, simulations=19, seed=0
        )
    assert np.isnan(found.wald_p_value)
    assert found.f.p_value == 0.05


def test_a_narrow_peak_that_simulations_miss():
    centres = np.arange(0.005, 1, 0.01)
    peak = lz.Raster(
        np.exp(-((centres - 0.3) ** 2 + (centres[:, None] - 0.6) ** 2) / 4.5e-4), centres, centres
    )
    pattern = SIMULATORS["poisson"](lz.Raster(200 * np.exp(6 * peak.values), centres, centres), 0)
    wald = covariate_test(pattern, "~ peak", {"peak": peak}, simulations=39, seed=0).wald.iloc[0]
    assert abs(wald["estimate"] - 6) < 3 * wald["se"] < 1.5
