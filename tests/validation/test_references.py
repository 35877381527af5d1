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
from lgcpzoo.posterior.forecasts import Future
from lgcpzoo.posterior.results import posterior_of
from models import reference_data as data
from tests.helpers import external, reference
from tests.zoo import quietly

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
        shapes, table["SID74"], "~ I(NWBIR74 / BIR74)", dict(table), **options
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


@pytest.mark.parametrize("name", ["fmd", "burkitt"])
def test_an_outbreak_has_tmbs_mode_and_its_forecast(name, float64):
    """TMB's probes are the mode and the sd given the hyperparameters, and ours are draws.

    Those are centred on the mean, which lies below the mode. So the mode is read from the engine.
    """
    fit = quietly(data.outbreak(external(name).parent, name), method="laplace", integrate=False)
    assert_has_tmbs_dynamics(name, fit)
    probes = pd.DataFrame(reference(name)["computed"]["ar1"]["probes"])
    domain, mode = fit.model.observation.domain, fit.diagnostics["mode"]
    reading = domain.space.projection(probes[["x", "y"]].to_numpy()[:2])
    fields = posterior_of(fit).report.warm[2][1][:-1].reshape(8, -1)
    modes = mode["beta"] + np.array([fields[1], fields[7], mode["rho"] * fields[7]]) @ reading.T

    fixed = {key: mode[key] for key in ("range", "sigma", "rho")} | {"beta": data.VAGUE}
    given = lz.models.lgcp(fit.model.observation.pattern, domain=domain, priors=fixed)
    record = Future(posterior_of(quietly(given, method="laplace")), 1, None).surface(None).record
    draws = record.fields[0].reshape(1000, 9, -1)[:, [1, 7, 8]].reshape(3000, -1) @ reading.T
    sds = np.std(record.variables["beta"] + draws.reshape(1000, 6), axis=0)
    probes["gap"], probes["ratio"] = (
        (modes.ravel() - probes["mode"]) / probes["sd"],
        sds / probes["sd"],
    )
    print(probes)
    assert probes["gap"].abs().max() < 0.2
    assert probes["ratio"].between(0.9, 1.1).all()


def test_mrsea_has_tmbs_mode():
    """Its likelihood has a node at each segment's middle, and is written out as the reference's."""
    folder = external("mrsea")
    seen, segments = (pd.read_csv(folder / f"{name}.csv") for name in ("points", "segments"))
    middles = {axis: (segments[f"{axis}0"] + segments[f"{axis}1"]) / 2 for axis in "xy"}
    table = pd.concat([seen, segments.assign(**middles)])[["x", "y", "season", "weight"]].fillna(0)
    places = lz.Locations(table, lz.SpaceTime(data.mesh(folder), "season", range(1, 6)))
    is_event, weights = 1.0 * (np.arange(len(table)) < len(seen)), table["weight"].to_numpy()

    class Quadrature(dist.Distribution):
        arg_constraints, support = {"eta": dist.constraints.real}, dist.constraints.real  # noqa: RUF012

        def __init__(self, eta):
            self.eta = eta
            super().__init__(eta.shape)

        def log_prob(self, value):
            return value * self.eta - weights * jnp.exp(self.eta)

    def model():
        range_ = numpyro.sample("range", lz.priors.PCRange(10, 0.01))
        sigma = numpyro.sample("sigma", lz.priors.PCSigma(0.1, 0.01))
        u = lz.matern_field("field", places, range=range_, sigma=sigma)
        numpyro.sample("seen", Quadrature(numpyro.sample("beta", data.VAGUE) + u), obs=is_event)

    assert_has_tmbs_dynamics("mrsea", quietly(model, method="laplace", integrate=False))
