"""The nugget: its likelihood, its simulations, and its use in every model with a field."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import special, stats

import lgcpzoo as lz
from lgcpzoo.results.results import posterior_of
from tests import zoo
from tests.helpers import SQUARE, assert_agree, block_scores, scatter_counts, uniform_pattern

CELL, NUGGET, RATE = 5, 40, 0.08
CENTRES = np.arange(2.5, 100, CELL)
EAST = {"east": lz.Raster(np.tile(CENTRES / 100, (20, 1)), CENTRES, CENTRES)}


def clumped(seed=0):
    """Negative binomial counts in squares, and the pattern."""
    rng, shape = np.random.default_rng(seed), CELL**2 / NUGGET
    counts = rng.poisson(RATE * CELL**2 * rng.gamma(shape, 1 / shape, (20, 20)))
    return counts.ravel(), lz.PointPattern(scatter_counts(counts, CELL, rng), SQUARE)


def exact_log_likelihood(counts, rates, nugget):
    """Of the points: that of the counts, and of uniform places in each square."""
    shape, means = CELL**2 / nugget, rates * CELL**2
    logs = stats.nbinom.logpmf(counts, shape, shape / (shape + means))
    return np.sum(logs + special.gammaln(counts + 1) - counts * np.log(CELL**2), axis=-1)


def own(obs):
    level = numpyro.sample("level", dist.Normal(-2, 2))
    lz.observe("points", obs, level, nugget=numpyro.sample("nugget", dist.LogNormal(3, 1)))


@pytest.fixture(scope="module")
def fit():
    obs = lz.Observation(clumped()[1], None, EAST, step=CELL)
    return lz.fit(own, obs, method="laplace", seed=0, draws=2000)


@pytest.mark.parametrize("integration", ["pixels", "cells"])
@pytest.mark.parametrize("nugget", [1e-3, NUGGET])
def test_the_likelihood_is_negative_binomial(integration, nugget, float64):
    counts, pattern = clumped()
    grid = lz.Grid(SQUARE, CELL, 0, interpolation="constant")
    obs = lz.Observation(pattern, grid, EAST, integration=integration, step=CELL)

    def model():
        lz.observe("points", obs, obs.covariates["east"] - 3, nugget=nugget)

    exact = exact_log_likelihood(counts, np.exp(EAST["east"].values.ravel() - 3), nugget)
    assert log_density(model, (), {}, {})[0] == pytest.approx(exact, abs=1e-6)


def test_a_vanishing_nugget_leaves_a_surveys_poisson_likelihood(float64):
    pattern = uniform_pattern(300)
    seen = pattern[np.abs(pattern.xy[:, 0] - 50) < 8]
    obs = lz.Observation(seen, survey=lz.Survey.lines([(50, 0, 50, 100)], 8, visits=2), step=20)

    def model(nugget):
        lz.observe("points", obs, -3, log_detection=-obs.distance / 4, nugget=nugget)

    with_it, without, zero = (float(log_density(model, (n,), {}, {})[0]) for n in (1e-9, None, 0))
    assert with_it == pytest.approx(without, abs=1e-6)
    assert zero == without


@pytest.mark.validate
def test_laplace_and_mcmc_give_the_posterior_by_quadrature(fit):
    level, nugget = np.linspace(-3.1, -2, 111)[:, None], np.geomspace(15, 110, 120)
    logs = exact_log_likelihood(clumped()[0], np.exp(level)[..., None], nugget[:, None])
    weights = special.softmax(
        logs + stats.norm.logpdf(level, -2, 2) + stats.norm.logpdf(np.log(nugget), 3, 1)
    )
    sampled = lz.fit(own, *posterior_of(fit).args, method="mcmc", seed=0, chains=2)
    for name, values in (("level", level), ("nugget", nugget)):
        mean = np.sum(weights * values)
        sd = np.sqrt(np.sum(weights * (values - mean) ** 2))
        for table in (fit.summary(), sampled.summary()):
            assert table.loc[name, "mean"] == pytest.approx(mean, abs=0.12 * sd)
            assert table.loc[name, "sd"] == pytest.approx(sd, rel=0.08)


def test_the_blocks_log_likelihoods_add_up(fit):
    level, nugget = (fit.idata.posterior[name].values[0, :3, None] for name in ("level", "nugget"))
    np.testing.assert_allclose(
        posterior_of(fit).record.log_likelihood["points"][:3].sum(axis=1),
        exact_log_likelihood(clumped()[0], np.exp(level), nugget),
    )


def dispersion(patterns):
    """The nugget that the counts in squares of four pieces show."""
    edges = np.arange(0, 101, 2 * CELL)
    counts = np.array([np.histogram2d(*one.xy.T, [edges, edges])[0].ravel() for one in patterns])
    return (
        np.mean((counts.var(axis=1, ddof=1) / counts.mean(axis=1) - 1) / counts.mean(axis=1)) * 100
    )


@pytest.mark.validate
def test_simulations_have_the_clumps(fit):
    mean = fit.summary().loc["nugget", "mean"]
    assert dispersion(fit.simulate(60, seed=0)) == pytest.approx(mean, rel=0.1)
    patterns = [
        lz.simulate.lgcp(SQUARE, RATE, range=10, sigma=0, nugget=NUGGET, cell=CELL, seed=seed)
        for seed in range(60)
    ]
    assert dispersion(patterns) == pytest.approx(NUGGET, rel=0.1)
    assert np.mean([len(one) for one in patterns]) == pytest.approx(RATE * 1e4, rel=0.03)
    values = {"level": np.log(RATE), "nugget": NUGGET}
    site = handlers.trace(handlers.substitute(own, values)).get_trace(*posterior_of(fit).args)[
        "points"
    ]
    counts = np.asarray(site["fn"].sample(jax.random.key(0), (100,)))[:, :400]
    assert counts.var() == pytest.approx(2 + 4 * NUGGET / CELL**2, rel=0.05)


def test_held_out_blocks_have_the_negative_binomial_density():
    fixed = {"beta": dist.Normal(np.log(RATE), 1e-4), "nugget": NUGGET}
    survey = lz.Survey.plots([SQUARE.geometry])
    model = lz.models.thinned_lgcp(
        clumped()[1], survey=survey, field=False, nugget=True, priors=fixed, step=100
    )
    fitted = lz.fit(model, method="laplace", seed=0, draws=20)
    score = block_scores(lz.cross_validate(fitted, seed=0, method="blocks", folds=2)).sum()
    counts = np.histogram2d(*clumped()[1].xy.T, 64, [[0, 100]] * 2)[0]  # in the pieces
    shape = (area := (100 / 64) ** 2) / NUGGET
    logs = stats.nbinom.logpmf(counts, shape, shape / (shape + RATE * area))
    exact = np.sum(logs + special.gammaln(counts + 1) - counts * np.log(area))
    assert score == pytest.approx(exact, abs=0.05)


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore:The points cluster")
def test_thinning_rewards_a_nugget_where_there_are_clumps(fit):
    plain = lz.fit(lz.models.poisson(clumped()[1], step=CELL), method="laplace", seed=0)
    table = lz.compare({"nugget": fit, "plain": plain}, seed=0, draws=50)
    assert table.index[0] == "nugget"
    assert abs(table["elpd_diff"].iloc[1]) > 3 * table["dse"].iloc[1]


def test_unseen_points_come_in_clumps():
    half = lz.Window.box(0, 0, 50, 100)
    pattern = uniform_pattern(40)
    fixed = {"beta": dist.Normal(np.log(RATE), 1e-4), "nugget": NUGGET}
    model = lz.models.thinned_lgcp(
        pattern[half.contains(pattern.xy)],
        survey=lz.Survey.plots([half.geometry]),
        field=False,
        nugget=True,
        priors=fixed,
        step=100,
    )
    unseen = lz.fit(model, method="laplace", seed=0).abundance()["realised"] - len(
        model.observation.pattern
    )
    assert unseen.mean() == pytest.approx(400, rel=0.015)
    assert unseen.var() == pytest.approx(400 + 400**2 * NUGGET / 5000, rel=0.15)


@pytest.mark.validate
def test_a_fit_warns_of_clumps_and_the_named_option_mends_it(fit, tmp_path):
    pattern, options = (
        clumped()[1],
        {"domain": lz.Grid(SQUARE, 10, 30), "step": CELL, "priors": {"range": 25}},
    )
    with pytest.warns(lz.ResolutionWarning, match="clump.*nugget=True"):
        plain = lz.fit(lz.models.lgcp(pattern, "~ east", EAST, **options), seed=0, draws=200)
    assert plain.diagnostics["dispersion"]["points"] > 2
    mended = lz.fit(lz.models.lgcp(pattern, "~ east", EAST, nugget=True, **options), seed=0)
    table = mended.summary()
    true_model = fit.summary().loc["nugget"]  # the same points, without a field
    assert abs(table.loc["nugget", "mean"] - true_model["mean"]) < 0.5 * true_model["sd"]
    assert table.loc["sigma", "mean"] < 0.5 * plain.summary().loc["sigma", "mean"]
    mended.save(tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc").intensity().equals(mended.intensity())


@pytest.mark.validate
def test_laplace_and_mcmc_agree_with_a_field_and_a_nugget():
    pattern = lz.simulate.lgcp(SQUARE, 0.1, range=30, sigma=1, nugget=10, seed=0)
    model = lz.models.lgcp(
        pattern, "~ east", EAST, domain=lz.Grid(SQUARE, CELL, 50), nugget=True, step=CELL
    )
    fits = (lz.fit(model, method=method, seed=0) for method in ("laplace", "mcmc"))
    assert_agree(*fits, shift=0.3, ratio=0.2)


_CLASSES = [lz.models.LevelSetClass(field=False), lz.models.LevelSetClass(intensity=0)]
_ONE = {"domain": zoo.GRID, "nugget": True}
OTHERS = {
    "influence": (
        lambda: lz.models.influence(
            [zoo.points(), zoo.points(30, 1)],
            [zoo.points(5, 2), zoo.points(4, 3)],
            cell=10,
            integration="pixels",
            nugget=True,
        ),
        {"method": "laplace", "integrate": False, "draws": 20},
        ["nugget"],
    ),
    "level_set": (
        lambda: lz.models.level_set(zoo.points(), _CLASSES, **_ONE),
        zoo.SHORT,
        ["clump_nugget"],
    ),
    "multitype_lgcp": (
        lambda: lz.models.multitype_lgcp(zoo.points(), types="kind", step=10, **_ONE),
        zoo.SHORT,
        ["nugget[oak]", "nugget[=ash]"],
    ),
    "sigmoidal": (
        lambda: lz.models.sigmoidal(zoo.points(), step=10, **_ONE),
        zoo.SHORT,
        ["nugget"],
    ),
}


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::lgcpzoo.ConvergenceWarning")
@pytest.mark.parametrize("name", OTHERS)
def test_the_other_models_take_a_nugget(name, tmp_path):
    build, options, rows = OTHERS[name]
    fitted = zoo.quietly(build(), **options)
    assert (fitted.summary().loc[rows, "lower"] > 0).all()
    fitted.save(tmp_path / "fit.nc")
    loaded, site = lz.load(tmp_path / "fit.nc"), "1" if name == "influence" else None
    np.testing.assert_array_equal(*(f.simulate(seed=0, site=site)[0].xy for f in (fitted, loaded)))
    assert np.isfinite(block_scores(lz.cross_validate(loaded, seed=0, folds=2))).all()


@pytest.mark.parametrize("domain", [lz.Grid(SQUARE, 13, 26), lz.Mesh(SQUARE, 17)])
def test_under_a_nugget_the_cells_cut_no_pixel(domain):
    def areas(nugget):
        options = {"domain": domain, "nugget": nugget, "step": CELL}
        obs = lz.models.lgcp(clumped()[1], "~ east", EAST, **options).observation
        return obs.weights[obs.weights > 0]

    np.testing.assert_allclose(areas(True), np.full(400, CELL**2))
    assert areas(False).min() < CELL**2 / 2


def test_a_nugget_that_cannot_be_is_refused():
    pattern, mesh = uniform_pattern(20), lz.Mesh(SQUARE, 30)
    with pytest.raises(lz.InputError, match=r"True, False or .*priors=\{'nugget': 3\}"):
        lz.models.lgcp(pattern, nugget=3)
    with pytest.raises(lz.InputError, match="A name in priors"):
        lz.models.lgcp(pattern, nugget=False, priors={"nugget": 3})
    with pytest.raises(lz.InputError, match="integration='pixels'"):
        lz.models.lgcp(pattern, domain=mesh, integration="vertices", nugget=True)
    with pytest.raises(lz.InputError, match="nugget must be zero or a positive"):
        lz.observe("points", lz.Observation(pattern), 0, nugget=-1)
    with pytest.raises(lz.InputError, match="cannot fit a nugget"):
        lz.fit(lz.models.sigmoidal(pattern, nugget=True), method="augmented", seed=0)
