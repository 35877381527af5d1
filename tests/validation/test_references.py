"""Models with rows or periods beside TMB, sdmTMB and glm, on their meshes and with their priors."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
from jax.scipy.special import expit, gammaln, logsumexp

import lgcpzoo as lz
from lgcpzoo.blocks.priors.sampling import draw
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.models.base.model import parts_of
from lgcpzoo.results.forecasts import Future
from lgcpzoo.results.results import posterior_of
from models import reference_data as data
from tests.helpers import external, reference
from tests.zoo import PAPERS, quietly

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::lgcpzoo.DataWarning")]


def assert_matches(name, entry, model, offsets=0):
    """Hyperparameters within 0.3 se of TMB's mode, and coefficients within 0.2 sd."""
    fit, theirs = quietly(model, method="laplace", integrate=False), reference(name)
    mode, theirs = fit.diagnostics["mode"], theirs["computed"][entry]
    gaps = {
        key: (np.log(mode[key.removeprefix("log_")]) - value) / theirs["se"][key]
        for key, value in theirs["estimate"].items()
    }
    means, sds = (pd.Series(column) for column in theirs["coefficients"].values())
    errors = (np.hstack([mode["beta"], mode.get("bias_beta", [])]) - offsets - means) / sds
    print(f"\n{name}: {mode}\n{pd.Series(gaps)}\n{errors}")
    assert fit.converged
    assert np.abs(list(gaps.values())).max() < 0.3
    assert errors.abs().max() < 0.2


@pytest.mark.parametrize(
    ("name", "entry"),
    [("pbc", "logistic_field"), ("pbc_areas", "aggregated")],
)
def test_a_zoo_model_has_tmbs_mode(name, entry):
    assert_matches(name, entry, getattr(data, name)(external(name).parent))


@pytest.mark.filterwarnings("ignore::lgcpzoo.DuplicatePointsWarning")
def test_flora_has_tmbs_mode_on_its_quadrature():
    """That is every ninth cell, and the weight that it gives them goes into the bias's level."""
    folder = external("flora")
    cells, records = data.raster(folder / "MNT.npz"), data.points(folder).xy
    x, y = np.meshgrid(cells.x, cells.y)
    land = np.isfinite(cells.values)
    used = land & (x % 3 == 0) & (y % 3 == 0)
    squares = shapely.box(x[used] - 0.5, y[used] - 0.5, x[used] + 0.5, y[used] + 0.5)
    specks = shapely.box(*(records - 1e-3).T, *(records + 1e-3).T)
    model = data.flora(folder.parent, area=lz.Window(shapely.union_all([*squares, *specks])))
    assert_matches("flora", "integrated_field", model, [0, 0, np.log(land.sum() / used.sum()), 0])


def test_the_gorillas_shared_field_has_tmbs_mode():
    folder = external("gorillas_inlabru")
    nests = data.points(folder)
    mesh = data.mesh(folder, nests.window)
    groups = [
        lz.Observation(nests[nests.marks["group"] == kind], mesh) for kind in ("major", "minor")
    ]

    def field(name, end):
        range_ = numpyro.sample(f"range{end}", lz.priors.PCRange(0.1, 0.01))
        sigma = numpyro.sample(f"sigma{end}", lz.priors.PCSigma(1, 0.01))
        return lz.matern_field(name, groups, range=range_, sigma=sigma)

    def model():
        level, common, gap = (
            numpyro.sample("beta", data.VAGUE),
            field("common", ""),
            field("gap", 2),
        )
        lz.observe("major", groups[0], level + common[0] + gap[0] / 2)
        lz.observe("minor", groups[1], level + common[1] - gap[1] / 2)

    assert_matches("gorillas_inlabru", "common_difference", model)


def test_counts_in_counties_without_a_field_are_glms():
    shapes, table = data.regions(external("nc_sids"))
    options = {"population": table["BIR74"], "field": False}
    model = lz.models.aggregated_lgcp(
        shapes, table["SID74"], "~ I(NWBIR74 / BIR74)", dict(table), **options, **PAPERS
    )
    ours, theirs = quietly(model, method="mle").summary(), reference("nc_sids")["computed"]["glm"]
    expected = np.transpose([list(theirs[key].values()) for key in ("estimate", "se")])
    print(f"\nThe largest gap is {np.abs(ours[['mean', 'sd']] - expected).max(axis=None):.2g}")
    np.testing.assert_allclose(ours[["mean", "sd"]], expected, atol=1e-4)


class Tweedie(dist.Distribution):
    """A Poisson sum of gamma variables, whose density is a series over their number."""

    pytree_data_fields = ("mean_", "phi", "power")
    support = dist.constraints.nonnegative

    def __init__(self, mean, phi, power):
        self.mean_, self.phi, self.power = mean, phi, power
        super().__init__(jnp.shape(mean), validate_args=False)

    def log_prob(self, value):
        mean, phi, power = self.mean_, self.phi, self.power
        y, count = jnp.where(value > 0, value, 1), np.arange(1.0, 61)
        rate, shape = mean ** (2 - power) / (phi * (2 - power)), (2 - power) / (power - 1)
        scale = phi * (power - 1) * mean ** (power - 1)
        each = shape * jnp.log(y / (phi * (power - 1))) - jnp.log(phi * (2 - power))
        series = logsumexp(count * each[:, None] - gammaln(count + 1) - gammaln(count * shape), 1)
        return -rate + jnp.where(value > 0, series - y / scale - jnp.log(y), 0)


def test_a_users_tweedie_model_of_cod_has_sdmtmbs_range_and_sigma():
    folder = external("pcod")
    table, basis = (pd.read_csv(folder / f"{name}.csv") for name in ("points", "smooth_basis_2011"))
    table = table[table["year"] >= 2011]
    hull = lz.Window(shapely.multipoints(table[["x", "y"]]).convex_hull)
    tows, waves = lz.Locations(table, data.mesh(folder, hull)), basis.filter(like="z.").to_numpy()

    def flat(name, start):
        return start + numpyro.sample(
            f"_{name}", dist.ImproperUniform(dist.constraints.real, (), ())
        )

    def model(tows):
        # With bounds the coefficients are maximised over, as in sdmTMB, and not integrated out.
        beta = numpyro.sample("beta", dist.Uniform(-100, 100).expand([2]).to_event())
        range_ = numpyro.deterministic("range", jnp.exp(flat("range", 3)))
        sigma = numpyro.deterministic("sigma", jnp.exp(flat("sigma", 0)))
        eta = beta[0] / 10 + beta[1] * basis["sdepth"].to_numpy()
        eta += waves @ numpyro.sample(
            "z", dist.Normal(0, jnp.exp(flat("sd", 2))).expand([8]).to_event()
        )
        eta += lz.matern_field("u", tows, range=range_, sigma=sigma)
        law = Tweedie(jnp.exp(eta), jnp.exp(flat("phi", 2.5)), 1 + expit(flat("power", 0)))
        numpyro.sample("density", law, obs=table["density"].to_numpy())

    mode = quietly(model, tows, method="laplace", integrate=False, draws=100).diagnostics["mode"]
    print(f"\n{mode}")
    assert (mode["range"], mode["sigma"]) == pytest.approx((16.84, 2.20), rel=0.02)


def assert_has_tmbs_dynamics(name, fit):
    """Range, sigma and rho within 0.3 se of TMB's mode, and the intercept within 0.2 sd."""
    mode, theirs = fit.diagnostics["mode"], reference(name)["computed"]["ar1"]
    ours = [np.log(mode["range"]), np.log(mode["sigma"]), np.arctanh(mode["rho"])]
    gaps = (ours - pd.Series(theirs["estimate"])) / pd.Series(theirs["se"])
    level, sd = (column["Intercept"] for column in theirs["coefficients"].values())
    print(f"\n{name}: {mode}\n{gaps}\nintercept {(mode['beta'] - level) / sd}")
    assert fit.converged
    assert gaps.abs().max() < 0.3
    assert abs(mode["beta"] - level) < 0.2 * sd


class OnNodes(dist.Distribution):
    """A Poisson process's log-likelihood, at events and at the nodes of a given quadrature."""

    support, pytree_data_fields = dist.constraints.real, ("log_intensity", "weights")

    def __init__(self, log_intensity, weights):
        self.log_intensity, self.weights = log_intensity, weights
        super().__init__(log_intensity.shape)

    def log_prob(self, value):
        return value * self.log_intensity - self.weights * jnp.exp(self.log_intensity)


def on_nodes(table, domain, priors):
    """An LGCP whose events are the rows of a table that have no weight."""
    places, weights = lz.Locations(table, domain), table["weight"].fillna(0).to_numpy()

    def model():
        drawn = {name: draw(name, prior) for name, prior in priors.items()}
        level = drawn.pop("beta")
        law = OnNodes(level + lz.matern_field("field", places, **drawn), weights)
        numpyro.sample("events", law, obs=1.0 * (weights == 0))

    return model


def outbreak_on_nodes(name, periods=8, **fixed):
    zoo = data.outbreak(external(name).parent, name)
    obs, nodes = zoo.observation, pd.read_csv(external(name) / "quadrature.csv")
    days = obs.domain.edges[1]
    tables = [nodes.assign(t=days * k, weight=days * nodes["weight"]) for k in range(8)]
    table = pd.concat([pd.read_csv(external(name) / "points.csv"), *tables])
    domain = lz.SpaceTime(obs.domain.space, "t", days * np.arange(periods + 1))
    priors = parts_of(zoo)["field"].priors | {"beta": data.VAGUE}
    return on_nodes(table, domain, priors | fixed), domain.space


@pytest.mark.parametrize("name", ["fmd", "burkitt"])
def test_an_outbreak_has_tmbs_mode_and_its_forecast(name, float64):
    """TMB's probes are the mode and the sd given the hyperparameters. The ninth period is ahead."""
    model, mesh = outbreak_on_nodes(name)
    fit = quietly(model, method="laplace", integrate=False)
    assert_has_tmbs_dynamics(name, fit)
    probes = pd.DataFrame(reference(name)["computed"]["ar1"]["probes"])
    reading, mode = mesh.projection(probes[["x", "y"]].to_numpy()[:2]), fit.diagnostics["mode"]
    # Our draws are centred on the mean, so the fields' mode is read from the engine's last state.
    fields = posterior_of(fit).report.warm[2][1][:-1].reshape(8, -1)
    modes = mode["beta"] + np.array([fields[1], fields[7], mode["rho"] * fields[7]]) @ reading.T

    fixed = {key: mode[key] for key in ("range", "sigma", "rho")}
    given = quietly(outbreak_on_nodes(name, **fixed)[0], method="laplace")
    longer = trace_model(outbreak_on_nodes(name, 9, **fixed)[0], ())
    record = Future(posterior_of(given), 1, None).record(longer)
    draws = record.fields[0].reshape(1000, 9, -1)[:, [1, 7, 8]].reshape(3000, -1) @ reading.T
    sds = np.std(record.variables["beta"][:, None] + draws.reshape(1000, 6), axis=0)
    probes["gap"], probes["ratio"] = (
        (modes.ravel() - probes["mode"]) / probes["sd"],
        sds / probes["sd"],
    )
    print(probes)
    assert probes["gap"].abs().max() < 0.2
    assert probes["ratio"].between(0.9, 1.1).all()


@pytest.mark.parametrize("name", ["fmd", "burkitt"])
def test_our_quadrature_of_an_outbreak_has_converged(name):
    """The reference's has one node in each triangle, which shortens the range."""
    model, se = data.outbreak(external(name).parent, name), reference(name)["computed"]["ar1"]["se"]
    obs, priors = model.observation, parts_of(model)["field"].priors
    options = {"priors": priors | {"beta": data.VAGUE}, "step": layout_of(obs).options["step"] / 3}
    finer = lz.models.lgcp(obs.pattern, domain=obs.domain, **options, **PAPERS)
    modes = [
        quietly(one, method="laplace", integrate=False, draws=10).diagnostics["mode"]
        for one in (model, finer)
    ]
    gaps = [np.log(modes[0][key] / modes[1][key]) / se[f"log_{key}"] for key in ("range", "sigma")]
    print(f"\n{modes}\n{gaps}")
    assert np.abs(gaps).max() < 0.3


def test_mrsea_has_tmbs_mode():
    folder = external("mrsea")
    seen, segments = (pd.read_csv(folder / f"{name}.csv") for name in ("points", "segments"))
    middles = {axis: (segments[f"{axis}0"] + segments[f"{axis}1"]) / 2 for axis in "xy"}
    scales = {"range": lz.priors.PCRange(10, 0.01), "sigma": lz.priors.PCSigma(0.1, 0.01)}
    domain = lz.SpaceTime(data.mesh(folder), "season", range(1, 6))
    model = on_nodes(
        pd.concat([seen, segments.assign(**middles)]), domain, scales | {"beta": data.VAGUE}
    )
    assert_has_tmbs_dynamics("mrsea", quietly(model, method="laplace", integrate=False))
