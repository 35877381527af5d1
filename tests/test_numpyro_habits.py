"""Predictive, NumPyro's own draws, keyword arguments, reparametrisation and hierarchical priors."""

import pickle
import warnings
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, init_to_median
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density

import lgcpzoo as lz
from lgcpzoo.results.results import posterior_of
from tests.helpers import SQUARE
from tests.zoo import PAPERS, TIMED, ZOO, fitted, quietly

GRID = lz.Grid(SQUARE, 25, 25)
PATTERN = lz.PointPattern(100 * np.random.default_rng(0).beta(1, 4, (200, 2)), SQUARE)
EAST = {"east": lz.Raster([[0.2, 0.7]] * 2, [25, 75], [25, 75])}
OBS = lz.Observation(PATTERN, GRID, EAST, step=25)
CORNER = lz.Window.box(0, 0, 25, 25)
KEY = jax.random.key(0)

pytestmark = pytest.mark.filterwarnings(
    "ignore::lgcpzoo.ResolutionWarning", "ignore::lgcpzoo.ConvergenceWarning"
)


def trees(obs, *, covariate="east", slope=0.0):
    level = numpyro.sample("level", dist.Normal(-5, 1))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.3))
    u = lz.matern_field("u", obs, range=40, sigma=sigma)
    lz.observe("trees", obs, level + slope * obs.covariates[covariate] + u)


@pytest.fixture(scope="module")
def fit():
    return quietly(trees, obs=OBS, slope=-2.0, method="laplace", integrate=False, draws=300)


@pytest.mark.parametrize("x64", [False, True])
def test_predictive_simulates_from_the_fitted_field(fit, x64):
    samples = fit.samples()
    with jax.enable_x64(x64):
        counts = np.asarray(Predictive(trees, samples)(KEY, OBS, slope=-2.0)["trees"])
    patterns = lz.to_patterns(OBS, counts, seed=0)
    assert list(map(len, patterns)) == counts.sum(axis=1).tolist()
    found = np.array([CORNER.contains(pattern.xy).sum() for pattern in patterns])
    expected = fit.count(CORNER)
    scores = (found - expected) / np.sqrt(expected)
    assert abs(scores.mean()) < 0.2
    assert scores.std() == pytest.approx(1, abs=0.15)


def test_arrays_that_a_fit_read_in_float64_serve_predictive_in_float32():
    def model(obs):
        slope = numpyro.sample("slope", dist.Normal(0, 1))
        lz.observe("trees", obs, slope * obs.x + numpyro.sample("level", dist.Normal(-5, 1)))

    fit = lz.fit(model, OBS, method="mle", draws=200, seed=0)
    counts = Predictive(model, fit.samples())(KEY, OBS)["trees"]
    assert counts.sum(axis=1).mean() == pytest.approx(fit.count().mean(), rel=0.02)


def test_numpyros_log_likelihood_of_the_samples_is_that_of_the_data(fit):
    theirs = numpyro.infer.log_likelihood(trees, fit.samples(), OBS, slope=-2.0)["trees"]
    ours = posterior_of(fit).record.log_likelihood["trees"].sum(axis=1)
    np.testing.assert_allclose(theirs, ours, atol=0.05)


def test_samples_for_another_domain_are_refused(fit):
    finer = lz.Observation(PATTERN, GRID.halved(), EAST)
    with pytest.raises(lz.InputError, match="16 values of the field 'u'"):
        Predictive(trees, fit.samples())(KEY, finer)


@pytest.mark.validate
@pytest.mark.parametrize(
    "name",
    [
        name
        for name in ZOO | TIMED
        if name not in ("matern3", "softcore", "sequential_hardcore", "disturbed_ssi")
    ],
)
def test_the_zoo_runs_on_its_samples_and_takes_them_back(name):
    fit = fitted(name)
    samples, record = fit.samples(), posterior_of(fit).record
    drawn = Predictive(fit.model, samples)(KEY)
    assert {key for key in drawn if key.endswith("_white")} == set()
    for site, obs in record.problem.observed.items():
        assert np.ptp(drawn[site], axis=0).any()
        if not isinstance(obs, lz.Areas):
            [pattern] = lz.to_patterns(obs, drawn[site][:1], seed=0)
            parts = pattern.values() if isinstance(pattern, dict) else [pattern]
            assert sum(map(len, parts)) == drawn[site][0].sum()
    for site in record.problem.rows:
        assert np.ptp(drawn[site], axis=0).any()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)
        again = posterior_of(lz.from_numpyro(fit.model, samples)).record
    np.testing.assert_allclose(again.parameters, record.parameters, atol=1e-8)
    for ours, theirs in zip(again.fields, record.fields, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_counts_are_spread_over_the_ground_of_their_nodes():
    grid = lz.Grid(SQUARE, 50, 50)
    obs = lz.Observation(PATTERN, grid, integration="cells", step=10)
    pattern = lz.to_patterns(obs, 4000 * ((obs.x > 50) & (obs.y < 50)), seed=0)
    bins = np.histogram2d(*pattern.xy.T, bins=4, range=[[50, 100], [0, 50]])[0]
    assert bins.sum() == 4000
    assert abs(bins - 250).max() < 4 * np.sqrt(250)
    with pytest.raises(lz.InputError, match=r"should end in \(4,\)"):
        lz.to_patterns(obs, np.ones(5), seed=0)


def test_from_numpyro_takes_chains_and_noise(tmp_path, float64):
    rng = np.random.default_rng(0)
    samples = {"level": rng.normal(-4, 0.1, (2, 40)), "sigma": rng.uniform(0.5, 1, (2, 40))}
    samples["u_white"] = rng.normal(size=(2, 40, 36))
    fit = lz.from_numpyro(trees, samples, OBS, slope=-2.0)
    last = {name: values[1, -1] for name, values in samples.items()}
    site = log_density(trees, (OBS,), {"slope": -2.0}, last)[1]["trees"]
    assert fit.count()[-1] == pytest.approx(OBS.weights @ np.exp(site["fn"].log_intensity))
    assert posterior_of(fit).draws.shape == (2, 40)
    with pytest.warns(lz.DataWarning, match="function of your own"):
        fit.save(tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc", trees).intensity().equals(fit.intensity())
    for wrong, message in (
        ({"u_white": None}, "lacks 'u_white'"),
        ({"u_white": np.zeros((2, 40, 35))}, "the site has"),
        ({"level": np.zeros(80)}, "different numbers of draws"),
        ({"sigma": -samples["sigma"]}, "not within its prior's support"),
    ):
        given = {name: own for name, own in (samples | wrong).items() if own is not None}
        with pytest.raises(lz.InputError, match=message):
            lz.from_numpyro(trees, given, OBS)


@pytest.mark.validate
def test_numpyros_nuts_and_svi_give_our_totals(fit):
    kernel = NUTS(trees, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=600, progress_bar=False)
    mcmc.run(KEY, OBS, slope=-2.0)
    guide = autoguide.AutoMultivariateNormal(trees, init_loc_fn=init_to_median)
    svi = SVI(trees, guide, numpyro.optim.Adam(0.003), Trace_ELBO(4))
    params = svi.run(KEY, 4000, OBS, slope=-2.0, progress_bar=False).params
    variational = guide.sample_posterior(KEY, params, sample_shape=(500,))
    for samples in (mcmc, mcmc.get_samples(), variational):
        theirs = lz.from_numpyro(trees, samples, OBS, slope=-2.0)
        assert theirs.count(CORNER).mean() == pytest.approx(fit.count(CORNER).mean(), rel=0.06)


def test_keywords_reach_predictions_pickles_and_files(fit, tmp_path):
    def rate(fit, east):
        return fit.predict([[50, 50]], {"east": east})["mean"].item()

    base = rate(fit, 0.2)
    assert rate(fit, 0.7) == pytest.approx(base * np.exp(-1))
    with pytest.warns(lz.DataWarning, match="function of your own"):
        fit.save(path := tmp_path / "fit.nc")
    for again in (pickle.loads(pickle.dumps(fit)), lz.load(path, trees, OBS, slope=-2.0)):
        assert rate(again, 0.2) == pytest.approx(base)
    with pytest.raises(lz.InputError, match="other results"):
        lz.load(path, trees, OBS, slope=1.0)


def test_a_name_of_both_the_model_and_the_engine_is_refused():
    def model(obs, draws=1, steps=1):
        lz.observe("trees", obs, numpyro.sample("level", dist.Normal()) + np.log(draws * steps))

    with pytest.raises(lz.InputError, match=r"both an argument.*partial\(model, draws="):
        lz.fit(model, OBS, draws=20, seed=0)
    with pytest.raises(lz.InputError, match="cannot take stepz"):
        lz.fit(model, OBS, stepz=20, seed=0)
    fit = lz.fit(partial(model, draws=2), OBS, steps=3, draws=20, method="mle", seed=0)
    assert len(fit.count()) == 20
    assert fit.summary().loc["level", "mean"] == pytest.approx(np.log(200 / 6e4), abs=1e-3)


def halves(obs):
    mean = numpyro.sample("mean", dist.Normal(-5, 1))
    with numpyro.plate("half", 2):
        level = numpyro.sample("level", dist.Normal(mean, 0.3))
    lz.observe("trees", obs, level[(obs.x > 50).astype(int)])


@pytest.mark.validate
def test_the_default_reparametrisation_leaves_the_posterior_alone():
    moved = handlers.reparam(halves, {"level": LocScaleReparam()})
    centred, other = (quietly(model, OBS, method="laplace") for model in (halves, moved))
    expected = centred.summary()
    found = other.summary().loc[expected.index]
    assert (abs(found["mean"] - expected["mean"]) < 0.15 * expected["sd"]).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.1)
    assert posterior_of(other).draws.axes("level") == {"half": [0, 1]}
    # These are the same draws, as SVI gives them once it has learnt the centredness 1.
    learnt = {"mean": centred.samples()["mean"], "level_decentered": centred.samples()["level"]}
    with pytest.raises(lz.InputError, match=r"default centredness.*handlers.substitute"):
        lz.from_numpyro(moved, learnt, OBS)
    right = handlers.substitute(moved, {"level_centered": 1.0})
    for model, samples, fit in ((right, learnt, centred), (moved, other.samples(), other)):
        np.testing.assert_allclose(lz.from_numpyro(model, samples, OBS).count(), fit.count())


def test_the_default_reparametrisation_keeps_the_estimates():
    moved = handlers.reparam(halves, {"level": LocScaleReparam()})
    fixed = handlers.condition(moved, {"mean": -5.0})
    found = lz.fit(fixed, OBS, method="mle", draws=20, seed=0).summary()["mean"]
    counts = np.bincount(PATTERN.xy[:, 0] > 50)
    np.testing.assert_allclose(found[["level[0]", "level[1]"]], np.log(counts / 5000), atol=1e-3)


def spread():
    return numpyro.sample("spread", dist.HalfNormal(2))


def slope_prior():
    return dist.Normal(0, spread())


def sigma_prior():
    return lz.priors.PCSigma(spread(), 0.05)


def hierarchical(**priors):
    given = {"beta[x]": slope_prior, "beta[y]": slope_prior, "sigma": sigma_prior} | priors
    return lz.models.lgcp(PATTERN, "~ x + y", domain=GRID, step=25, priors=given, **PAPERS)


def test_several_priors_share_one_hyperprior(float64):
    values = {"_beta": np.zeros(1), "_beta[x]": 0.01, "_beta[y]": -0.02, "sigma": 0.4}
    values |= {"range": 30.0, "field_white": np.zeros(36), "spread": 0.7}
    normal = dist.Normal(0, 0.7)
    fixed = {"beta[x]": normal, "beta[y]": normal, "sigma": lz.priors.PCSigma(0.7, 0.05)}
    found, given = (
        jax.jit(lambda values, model=model: log_density(model, (), {}, values)[0])(values)
        for model in (hierarchical(), hierarchical(**fixed))
    )
    assert found - given == pytest.approx(dist.HalfNormal(2).log_prob(0.7))
    priors = hierarchical().priors
    assert (priors["spread"], priors["beta[x]"]) == ("HalfNormal(scale=2)", "Normal, given spread")


@pytest.mark.validate
def test_a_hyperprior_is_fitted_reported_and_saved(tmp_path):
    fit = quietly(hierarchical(), method="laplace")
    exact = quietly(hierarchical(), method="mcmc", chains=2, draws=1500).summary()
    assert (abs(fit.summary()["mean"] - exact["mean"]) < 0.3 * exact["sd"]).all()
    assert "spread" in exact.index
    with pytest.warns(lz.DataWarning, match="slope_prior"):
        fit.save(tmp_path / "fit.nc")
    for again in (lz.load(tmp_path / "fit.nc", hierarchical()), pickle.loads(pickle.dumps(fit))):
        assert again.intensity().equals(fit.intensity())


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: dist.Exponential(numpyro.sample("spread", dist.HalfNormal(1))), "both from"),
        (lambda: dist.Exponential(numpyro.sample("range", dist.HalfNormal(1))), "model's own"),
        (lambda: dist.Normal(spread()), "one positive number"),
        (spread, "must return a NumPyro distribution"),
        (lambda scale: dist.HalfNormal(scale), "needs arguments"),
    ],
)
def test_a_hierarchical_prior_that_cannot_serve_is_refused(prior, message):
    with pytest.raises(lz.InputError, match=message):
        hierarchical(sigma=prior)
