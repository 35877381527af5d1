"""Leave-group-out scores, against refits and reference values."""

from dataclasses import replace

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import shapely
from scipy import optimize, special, stats

import lgcpzoo as lz
from lgcpzoo.blocks.likelihoods.clumps import Clumps
from lgcpzoo.blocks.likelihoods.likelihood import Predictor
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.engines import ENGINES
from lgcpzoo.engines.base import Context
from lgcpzoo.engines.runtime.progress import Progress
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.results.pointwise.groups import Groups, Terms
from lgcpzoo.results.results import posterior_of
from tests import zoo
from tests.helpers import (
    SQUARE,
    bei_on_cells,
    block_scores,
    dense_precision,
    long_case,
    reference,
    uniform_pattern,
)
from tests.zoo import coarsely, quietly

EXPECTED = reference("group_cv_bei")["by_group"]


@pytest.fixture(scope="module")
def fixed(bei):
    obs = bei_on_cells(bei, 20)

    def model(obs):
        trend = -6 + 0.4 * obs.covariates["elev"] + 0.5 * obs.covariates["grad"]
        lz.observe("y", obs, trend + lz.matern_field("u", obs, range=100, sigma=1))

    return quietly(model, obs, method="laplace", integrate=False, draws=20)


@pytest.mark.parametrize("across", [1, 3, long_case(5)])
def test_cells_and_their_buffers_meet_the_reference(fixed, bei, across):
    scores = block_scores(lz.cross_validate(fixed, method="loo", cell=20, buffer=10 * (across - 1)))
    edges = np.arange(0, 1001, 20), np.arange(0, 501, 20)
    counts = np.histogram2d(*bei.pattern.xy.T, edges)[0].ravel()
    # The reference has the probability of a count, and its cells go by x first.
    scores = scores.reshape(25, 50).T.ravel() + counts * np.log(400) - special.gammaln(counts + 1)
    expected = EXPECTED[f"{across}x{across}"]
    print(scores.sum() - expected["sum_by_downdate"])
    assert scores.sum() == pytest.approx(expected["sum_by_downdate"], abs=0.05)
    assert scores[counts.argmax()] == pytest.approx(
        expected["fullest_cell"]["by_downdate"], abs=0.01
    )


def by_refit(fit, group, draws=1000):
    """The log predictive density of one group of points, from a fit without it."""
    posterior = posterior_of(fit)
    problem, groups = posterior.record.problem, posterior.pointwise.groups["points"]
    obs, kept = groups.obs, groups.of_point != group
    layout, has_nugget = layout_of(obs), problem.program.likelihoods[0].clumps is not None
    counts = np.bincount(layout.nodes.events[kept], minlength=len(obs)).astype(float)
    weights = (np.arange(len(groups)) != group) @ groups.areas + counts * layout.guards
    clumps = Clumps.of(obs, kept) if has_nugget else None
    program = problem.program.with_data(counts=[counts], weights=[weights], clumps=[clumps])
    context = Context(np.random.default_rng(group), Progress(), posterior.report.warm)
    with engine_settings():
        engine = ENGINES["laplace"](draws=draws)
        record = engine.run(replace(problem, program=program), context)[0]
    alone = replace(groups, xy=groups.xy[:2], period=groups.period[:2], of_point=kept.astype(int))
    areas = groups.areas[[group, group]].multiply(np.array([[1], [0]])).tocsr()
    terms = Terms(replace(alone, areas=areas), has_nugget)
    without, within = (
        np.concatenate([terms.given(run.predictors[0])[:, 0] for run in own.outcomes()])
        for own in (record, posterior.record)
    )
    # Bridge sampling, since the refit's draws alone seldom suit a group with many points.
    return optimize.brentq(
        lambda at: special.expit(without - at).mean() - special.expit(at - within).mean(), -1e4, 1e4
    )


def test_scores_agree_with_arviz_and_with_refits(small_fit):
    loo = az.loo(small_fit.idata, pointwise=True)
    scores = block_scores(lz.cross_validate(small_fit, method="loo"))
    np.testing.assert_allclose(scores, block_scores(loo))
    assert loo.pareto_k.max() < 0.7
    counts = small_fit.idata.observed_data["points"].values
    for group in (counts.argmax(), counts.argmin()):
        assert scores[group] == pytest.approx(by_refit(small_fit, int(group)), abs=0.15)


def test_a_nuggets_terms_are_conditional_negative_binomials():
    """One piece of the quadrature lies in four groups, and has points in two of them."""
    pattern = lz.PointPattern([(1, 1), (2, 2), (20, 1)], SQUARE)
    groups = Groups.of(lz.Observation(pattern, step=25))
    terms, rate, nugget = Terms(groups, True), 0.004, 900.0
    found = terms.sums @ terms.logs(Predictor(None, nugget=nugget))(
        np.full(len(terms.node), np.log(rate))
    )
    # Given the third point, in three quarters of the piece, its effect has a gamma posterior.
    shape, mean = 625 / nugget + 1, rate * 625 / 4
    chance = stats.nbinom.pmf(2, shape, 1 - mean / (625 / nugget + 4 * mean))
    assert found[0] == pytest.approx(np.log(chance * 2 / (625 / 4) ** 2))
    # If the other groups are held out too, they tell nothing.
    terms = Terms(groups, True, known=np.zeros(64, bool))
    found = terms.sums @ terms.logs(Predictor(None, nugget=nugget))(
        np.full(len(terms.node), np.log(rate))
    )
    chance = stats.nbinom.pmf(2, shape - 1, 1 - mean / (625 / nugget + mean))
    assert found[0] == pytest.approx(np.log(chance * 2 / (625 / 4) ** 2))


def test_gaussian_rows_have_their_exact_scores_and_replicates():
    grid, rng = lz.Grid(SQUARE, 12.5, 0, interpolation="constant"), np.random.default_rng(0)
    cells = rng.permutation(64)[:30]
    places = lz.Locations(np.column_stack(np.divmod(cells, 8)[::-1]) * 12.5 + 6, grid)
    covariance = np.linalg.inv(dense_precision((8, 8), 12.5, 40, 1))[np.ix_(cells, cells)]
    covariance += 4 + 0.01 * np.eye(30)
    values = rng.multivariate_normal(np.zeros(30), covariance)

    def model(places):
        mean = numpyro.sample("mean", dist.Normal(0, 2))
        field = lz.matern_field("u", places, range=40, sigma=1)
        numpyro.sample("z", dist.Normal(mean + field, 0.1), obs=values)

    fit, inverse = coarsely(model, places), np.linalg.inv(covariance)
    sds = np.diag(inverse) ** -0.5
    means = values - inverse @ values * sds**2
    exact = stats.norm.logpdf(values, means, sds)
    np.testing.assert_allclose(fit.idata.log_likelihood["z"][0, 0], exact, atol=1e-3)
    new = (fit.idata.posterior_predictive["z"].values[0] - means) / sds
    assert np.abs(new.mean(axis=0)).max() < 0.15
    assert np.abs(new.std(axis=0) - 1).max() < 0.1


def test_a_polygons_own_effect_is_integrated_out():
    counts = np.random.default_rng(0).poisson(np.exp(3 + np.random.default_rng(1).normal(size=9)))
    corners = np.mgrid[:3, :3].reshape(2, -1)
    priors = {"beta": 3.0, "nugget": 1.0}
    squares = shapely.box(*corners, *(corners + 1))
    fit = lz.fit(
        lz.models.aggregated_lgcp(squares, counts, field=False, priors=priors, step=1), seed=0
    )
    effects = np.linspace(-6, 6, 2001)[:, None]
    exact = 0.006 * np.sum(
        stats.norm.pdf(effects) * stats.poisson.pmf(counts, np.exp(3 + effects)), 0
    )
    np.testing.assert_allclose(fit.idata.log_likelihood["points"][0, 0], np.log(exact), atol=0.01)


def test_a_mark_is_left_out_with_its_point():
    """Exact marks would tell the field at a point that is held out."""
    pattern = lz.simulate.lgcp(SQUARE, 0.01, range=30, sigma=1.5, seed=0)
    grid = lz.Grid(SQUARE, 12.5, 0, interpolation="constant")
    stems = lz.Observation(pattern, grid, step=12.5)
    places = lz.Locations(pattern, grid)

    def model(stems, places, sd):
        at_stems, at_places = lz.matern_field("u", [stems, places], range=1, sigma=30)
        lz.observe("points", stems, at_stems - 4.6)
        numpyro.sample("marks", dist.Normal(at_places, sd), obs=jnp.zeros(len(pattern)))

    precise, vague = (quietly(model, stems, places, sd, draws=20) for sd in (0.01, 100))
    options = {"method": "loo", "cell": 12.5, "sites": "points"}
    scores = [block_scores(lz.cross_validate(fit, **options)).sum() for fit in (precise, vague)]
    assert scores[0] == pytest.approx(scores[1], abs=3)


def test_unsearched_ground_has_no_groups():
    obs = zoo.ZOO["thinned_lgcp"][0]().observation
    groups = Groups.of(obs)
    assert (np.abs(groups.xy[:, 1] - 10) < 8 + groups.sides[1] / 2).all()
    assert groups.areas.sum() == pytest.approx(2 * 16 * 40)
    assert groups.counts.sum() == len(obs.pattern)


def test_a_masked_member_of_a_plate_scores_nothing():
    grid = lz.Grid(SQUARE, 25, 25)
    plots = [lz.Observation(uniform_pattern(count), grid, step=25) for count in (20, 24)]

    def model(plots, shown):
        with numpyro.plate("plot", len(plots)), numpyro.handlers.mask(mask=shown):
            lz.observe("points", plots, lz.matern_field("u", plots, range=50, sigma=1) - 6)

    masked, alone = (
        quietly(model, plots[:count], np.arange(count) < 1, draws=20).idata.log_likelihood
        for count in (2, 1)
    )
    np.testing.assert_allclose(masked["0"], alone["0"], atol=1e-3)
    np.testing.assert_allclose(masked["1"], 0, atol=1e-8)
