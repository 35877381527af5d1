"""Fields and points within NumPyro's plate, mask and scale."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import lgcpzoo as lz
from lgcpzoo.engines.common.target import Target
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.results.results import posterior_of
from tests.helpers import SQUARE
from tests.zoo import quietly

GRID = lz.Grid(SQUARE, 25, 25)
QUICK = {"method": "laplace", "integrate": False, "draws": 200}


def plots_on(domain, counts=(20, 60, 150)):
    rng = np.random.default_rng(0)
    patterns = [lz.PointPattern(100 * rng.beta(2, 3, (n, 2)), SQUARE) for n in counts]
    return [
        lz.Observation(own, domain, {"east": lambda x, y: x / 100}, step=25) for own in patterns
    ]


PLOTS = plots_on(GRID)


def plated(plots, around=contextlib.nullcontext, spread=1.0, nugget=None):
    slope = numpyro.sample("slope", dist.Normal())
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.3))
    east = lz.stack([obs.covariates["east"] for obs in plots])
    with numpyro.plate("plot", len(plots)), around():
        level = numpyro.sample("level", dist.Normal(-5, 1))
        u = lz.matern_field("u", plots, range=40, sigma=sigma * spread)
        lz.observe("trees", plots, level[:, None] + slope * east + u, nugget=nugget)


def looped(plots, spread=1.0, nugget=None, shared=False):
    slope = numpyro.sample("slope", dist.Normal())
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.3)) * spread * jnp.ones(len(plots))
    level = numpyro.sample("level", dist.Normal(-5, 1).expand([len(plots)]))
    common = lz.matern_field("common", plots, range=60, sigma=1) if shared else [0] * len(plots)
    for k, obs in enumerate(plots):
        u = common[k] + lz.matern_field(f"u{k}", obs, range=40, sigma=sigma[k])
        lz.observe(f"trees{k}", obs, level[k] + slope * obs.covariates["east"] + u, nugget=nugget)


def state(plots):
    size = plots[0].domain.size if isinstance(plots[0].domain, lz.Mesh) else 36
    white = np.random.default_rng(1).normal(size=(len(plots), size))
    return {"slope": 0.3, "sigma": 1.0, "level": np.array([-6.0, -5, -4]), "u_white": white}


def numpyros(model, values, *args, **keywords):
    return float(jax.jit(lambda: log_density(model, args, keywords, values)[0])())


def ours(model, values, scale=1.0):
    """The engines' log density, with the constant that they leave out. The Jacobian is 1."""
    target = Target.of(trace_model(model, ()), centring=0.0)
    parameters = np.hstack([values["slope"], np.log(values["sigma"]), values["level"]])
    white = (np.sqrt(np.reshape(scale, (-1, 1))) * values["u_white"]).ravel()
    # Our noise is standard normal, and so is sqrt(scale) times NumPyro's.
    jacobian = white.size * np.log(scale).mean() / 2
    density = jax.jit(Target.log_density)(target, parameters, white)
    return float(density) + jacobian - white.size * np.log(2 * np.pi) / 2


@pytest.mark.parametrize(
    "options", [{}, {"spread": np.array([0.5, 1, 2]), "nugget": 30.0}], ids=["shared", "varying"]
)
def test_a_plate_has_the_density_of_a_loop(options, float64):
    values = state(PLOTS)
    apart = values | {f"u{k}_white": row for k, row in enumerate(values["u_white"])}
    expected = numpyros(looped, apart, PLOTS, **options)
    assert numpyros(plated, values, PLOTS, **options) == pytest.approx(expected, rel=1e-12)
    assert ours(lambda: plated(PLOTS, **options), values) == pytest.approx(expected, rel=1e-12)


def test_a_scale_acts_as_it_does_under_numpyro(float64):
    scale = np.array([0.5, 1, 3])

    def model():
        plated(PLOTS, lambda: handlers.scale(scale=scale))

    expected = numpyros(model, state(PLOTS))
    assert ours(model, state(PLOTS), scale) == pytest.approx(expected, rel=1e-12)


def test_a_masked_member_keeps_its_prior_and_adds_no_data(float64):
    def model():
        plated(PLOTS, lambda: handlers.mask(mask=jnp.arange(3) != 1))

    values = state(PLOTS)
    idle = (
        dist.Normal().log_prob(np.append(values["u_white"][1], values["level"][1] + 5)).sum().item()
    )
    assert ours(model, values) == pytest.approx(numpyros(model, values) + idle, rel=1e-12)


@pytest.mark.validate
def test_a_scaled_poisson_process_has_the_tempered_gamma_posterior():
    def model(obs):
        rate = numpyro.sample("level", dist.Normal(-5, 30))
        with handlers.scale(scale=0.2):
            lz.observe("trees", obs, rate)
        with handlers.mask(mask=False):
            lz.observe("ignored", obs, rate + 3)

    count = lz.fit(model, PLOTS[2], method="laplace", draws=4000, seed=0).count(site="trees")
    assert count.mean() == pytest.approx(150, rel=0.015)
    assert count.std() == pytest.approx(np.sqrt(150 / 0.2), rel=0.04)


@pytest.fixture(scope="module")
def fit():
    return quietly(plated, PLOTS, **QUICK)


def test_each_member_is_a_site_and_the_plate_a_dimension(fit):
    for k, obs in enumerate(PLOTS):
        assert fit.count(site=k).mean() == pytest.approx(len(obs.pattern), rel=0.15)
    assert fit.field("u", site=2)["sd"].mean() < fit.field("u", site=0)["sd"].mean()
    assert posterior_of(fit).draws.axes("level") == {"plot": [0, 1, 2]}
    with pytest.raises(lz.InputError, match="plate cannot predict outside"):
        fit.predict([[150, 50]], site=0)


def test_predictive_gives_a_pattern_for_each_member(fit):
    counts = Predictive(plated, fit.samples())(jax.random.key(0), PLOTS)["trees"]
    sizes = [list(map(len, draw)) for draw in lz.to_patterns(PLOTS, counts, seed=0)]
    expected = [fit.count(site=k).mean() for k in range(3)]
    np.testing.assert_allclose(np.mean(sizes, axis=0), expected, rtol=0.05)


@pytest.mark.validate
@pytest.mark.parametrize("domain", [GRID, lz.Mesh(SQUARE, 25, 25)], ids=["grid", "mesh"])
@pytest.mark.parametrize(
    "options", [QUICK | {"draws": 4000}, {"method": "mcmc", "chains": 2, "draws": 1500}]
)
def test_a_plate_has_the_posterior_of_a_loop(domain, options):
    plots, spread = plots_on(domain), np.array([0.5, 1, 2])

    def both(plots):
        slope = numpyro.sample("slope", dist.Normal())
        sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.3))
        u = lz.stack(lz.matern_field("common", plots, range=60, sigma=1))
        with numpyro.plate("plot", 3):
            level = numpyro.sample("level", dist.Normal(-5, 1))
            u += lz.matern_field("u", plots, range=40, sigma=sigma * spread)
            east = lz.stack([obs.covariates["east"] for obs in plots])
            lz.observe("trees", plots, level[:, None] + slope * east + u)

    first = quietly(both, plots, **options)
    second = quietly(looped, plots, spread=spread, shared=True, **options)
    summaries = first.summary(), second.summary()
    assert (abs(summaries[0]["mean"] - summaries[1]["mean"]) < 0.2 * summaries[1]["sd"]).all()
    np.testing.assert_allclose(summaries[0]["sd"], summaries[1]["sd"], rtol=0.12)
    pairs = [
        (first.field("u", site=2), second.field("u2")),
        (first.field("common"), second.field("common")),
    ]
    for ours, theirs in pairs:
        assert abs(ours["mean"] - theirs["mean"]).max() < 0.2 * theirs["sd"].max()
    places = [[20, 30], [70, 60]]
    ours, theirs = first.predict(places, site=1), second.predict(places, site="trees1")
    np.testing.assert_allclose(ours["median"], theirs["median"], rtol=0.1)


@pytest.mark.validate
def test_two_calls_in_a_plate_name_their_members_and_keep_their_detection():
    def model(obs):
        with numpyro.plate("year", 2, dim=-2):
            level = numpyro.sample("level", dist.Normal(-5, 1))
            lz.observe("all", obs, level)
            lz.observe("seen", obs, level, log_detection=np.log([[0.5], [0.25]]))

    fit = lz.fit(model, PLOTS[2], method="mle", seed=0)
    assert fit.detection(site="seen[1]")["mean"].mean() == pytest.approx(0.25)
    assert fit.count(site="all[1]").mean() == pytest.approx(300 / 1.25, rel=0.01)


def test_in_nested_plates_a_narrow_plot_has_the_field_of_the_widest_grid():
    narrow = lz.Window.box(0, 0, 50, 100)
    empty = lz.PointPattern(np.zeros((0, 2)), narrow)
    own, wide = (lz.Observation(empty, grid, step=25) for grid in (lz.Grid(narrow, 25, 25), GRID))
    white = np.random.default_rng(0).normal(size=(2, 2, 36))

    @jax.jit
    def rows_and_last():
        with handlers.substitute(data={"u_white": white, "last_white": white[1, 1]}):
            with numpyro.plate("year", 2, dim=-2), numpyro.plate("plot", 2):
                sigma = np.array([[1.0], [3.0]])
                rows = lz.matern_field("u", [PLOTS[0], own] * 2, range=30, sigma=sigma)
            return rows, lz.matern_field("last", wide, range=30, sigma=3)

    rows, last = rows_and_last()
    assert rows.shape == (2, 2, len(PLOTS[0]))
    inner = (own.x < 37.5).nonzero()[0]  # the others lie beyond the narrow grid's last centres
    np.testing.assert_allclose(rows[1, 1, inner], last[inner], rtol=1e-4)


def _in_plate(body, size=3, **options):
    def model():
        level = numpyro.sample("level", dist.Normal(-5, 1))
        with numpyro.plate("plot", size, **options):
            body(level)

    return model


def _field(plots=PLOTS, **options):
    return lz.matern_field("u", plots, **{"range": 40, "sigma": 1} | options)


def _masked_field(level):
    with handlers.mask(mask=np.array([True, False, True])):
        u = _field()
    lz.observe("trees", PLOTS, level + u)


def _masked_nodes():
    with handlers.mask(mask=PLOTS[0].x < 50):
        lz.observe("trees", PLOTS[0], numpyro.sample("level", dist.Normal()))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (_in_plate(lambda _: _field(), 2), "list of 3 observations"),
        (_in_plate(lambda _: _field(sigma=np.ones(2))), r"sigma of 'u' has the shape \(2,\)"),
        (
            _in_plate(lambda _: _field(PLOTS[:2] + plots_on(lz.Grid(SQUARE, 20, 40))[:1])),
            "same cell",
        ),
        (_in_plate(lambda _: lz.observe("trees", PLOTS, np.ones((2, 5)))), "a row for each member"),
        (_in_plate(lambda _: None, subsample_size=2), "random subsample"),
        (_in_plate(_masked_field), "mask takes the prior from 'u'"),
        (_masked_nodes, "mask of 'trees' must be one number"),
        (lambda: lz.observe("trees", PLOTS, 0.0), "within numpyro.plate"),
    ],
)
def test_what_has_no_clear_meaning_is_refused(model, message):
    with pytest.raises(lz.InputError, match=message):
        lz.fit(model, seed=0)
