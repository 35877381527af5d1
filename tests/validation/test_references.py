"""Models with data in rows beside TMB, sdmTMB and glm, on their meshes and with their priors."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
from jax.scipy.special import expit, gammaln, logsumexp

import lgcpzoo as lz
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
