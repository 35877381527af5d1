import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import lgcpzoo as lz
from tests.helpers import assert_agree, reference, slope_covariates, uniform_pattern

EXACT = reference("poisson")


@pytest.mark.parametrize(("data", "terms"), [(d, t) for d in ("bei", "clmfires") for t in EXACT[d]])
@pytest.mark.filterwarnings("ignore:The points cluster")
def test_maximum_likelihood_matches_the_exact_reference(data, terms, bei, lightning):
    pattern, covariates = (bei.pattern, bei.covariates) if data == "bei" else lightning
    formula = " + ".join(f"I({t[:-2]}**2)" if t.endswith("^2") else t for t in terms.split("+"))
    fit = lz.fit(lz.models.poisson(pattern, f"~ {formula}", covariates), method="mle", seed=0)
    table, exact = fit.summary(), EXACT[data][terms]
    print(
        data,
        terms,
        abs(table["mean"] / exact["coef"] - 1).max(),
        abs(table["sd"] / exact["se"] - 1).max(),
    )
    np.testing.assert_allclose(table["mean"], exact["coef"], rtol=1e-4)
    np.testing.assert_allclose(table["sd"], exact["se"], rtol=1e-4)
    assert fit.diagnostics["log_likelihood"] == pytest.approx(exact["loglik"], abs=1e-3)


@pytest.mark.filterwarnings("ignore:The points cluster")
def test_a_level_without_events(lightning):
    model = lz.models.poisson(lightning[0], "~ landuse", lightning[1])
    with pytest.warns(
        lz.ConvergenceWarning, match=r"no maximum in beta\[landuse\[T.artifgreen\]\]\."
    ):
        estimates = lz.fit(model, method="mle", seed=0).summary()
    assert np.isinf(estimates["sd"]).tolist() == [False] * 9 + [True]
    with pytest.warns(lz.ApproximationWarning, match="too skewed"):
        posterior = lz.fit(model, method="laplace", seed=0).summary()
    assert -4 < posterior.loc["beta[landuse[T.artifgreen]]", "mean"] < 0
    assert posterior["sd"].max() < 3


@pytest.mark.parametrize("method", ["auto", "laplace"])
@pytest.mark.parametrize("n", [0, 1])
def test_empty_and_tiny_patterns_have_the_exact_posterior(n, method):
    fit = lz.fit(lz.models.poisson(uniform_pattern(n), step=50), method=method, seed=0)
    log_total = np.linspace(-20, 5, 5001)
    density = stats.norm(np.log(max(n, 0.5)), 3).pdf(log_total) * stats.poisson(
        np.exp(log_total)
    ).pmf(n)
    cdf = np.cumsum(density) / density.sum()
    assert (
        stats.kstest(np.log(fit.count()), lambda s: np.interp(s, log_total, cdf)).statistic < 0.045
    )


def test_an_empty_pattern_has_no_maximum_likelihood():
    with pytest.warns(lz.ConvergenceWarning, match="no maximum"):
        assert not lz.fit(
            lz.models.poisson(uniform_pattern(0), step=50), method="mle", seed=0
        ).converged


@pytest.mark.validate
def test_engines_agree_without_a_field():
    model = lz.models.poisson(uniform_pattern(300), "~ east", slope_covariates(), step=100)
    exact = lz.fit(model, seed=0)
    for method in ("laplace", "svi", "mle"):
        assert_agree(lz.fit(model, method=method, seed=0), exact, shift=0.2, ratio=0.12)


@pytest.mark.parametrize(
    "priors",
    [
        {"beta[east]": dist.Normal(2, 0.01)},
        {"beta[east]": 2},
        {"beta[east]": dist.Uniform(1.99, 2.01), "beta[Intercept]": dist.Normal(0, 10)},
        {"beta": dist.Normal(np.array([0.0, 2]), np.array([10, 0.01]))},
    ],
)
@pytest.mark.filterwarnings("ignore:The points cluster")
def test_priors_are_in_the_users_units(priors):
    model = lz.models.poisson(
        uniform_pattern(300), "~ east", slope_covariates(), priors=priors, step=100
    )
    means = lz.fit(model, method="laplace", seed=0).summary()["mean"]
    assert means.tolist() == pytest.approx([np.log(0.03 / (np.expm1(2) / 2)), 2], abs=0.015)


@pytest.mark.filterwarnings("ignore:The points cluster")
def test_an_offset_may_be_huge_or_zero():
    people = lz.Raster([[0, 1e9], [2e9, 1e9]], [25, 75], [25, 75])
    everywhere = uniform_pattern(200)
    pattern = everywhere[people(*everywhere.xy.T) > 0]
    model = lz.models.poisson(pattern, "~ offset(log(people))", {"people": people}, step=50)
    for method in ("mle", "laplace", "mcmc"):
        fit = lz.fit(model, method=method, seed=0)
        assert fit.summary()["mean"].item() == pytest.approx(np.log(len(pattern) / 1e13), abs=0.015)
    assert fit.intensity()["mean"].values[0, 0] == 0


def test_laplace_warns_where_a_vague_prior_meets_no_points():
    soil = lz.Raster([[0, 1], [0, 0]], [25, 75], [25, 75], ["wet", "dry"])
    everywhere = uniform_pattern(200)
    pattern, priors = everywhere[soil(*everywhere.xy.T) == 0], {"beta": dist.Normal(0, 100)}
    model = lz.models.poisson(pattern, "~ soil", {"soil": soil}, priors=priors, step=50)
    with pytest.warns(lz.ApproximationWarning, match="too skewed.*method='mcmc'"):
        fit = lz.fit(model, method="laplace", seed=0)
    assert -150 < fit.summary()["mean"].iloc[1] < -20
