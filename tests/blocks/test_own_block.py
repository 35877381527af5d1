"""A user's Gaussian block, against dense algebra and against models in plain NumPyro."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, init_to_median
from scipy import linalg, sparse, stats

import lgcpzoo as lz
from lgcpzoo.blocks.fields import precision as precisions
from lgcpzoo.blocks.latent import LATENT_KEY
from lgcpzoo.engines.laplace.marginal import Marginal
from lgcpzoo.engines.tracing.trace import trace_model
from tests.helpers import SQUARE, assert_agree, long_case, slope_covariates, small_pattern

# A mainland of six, an island of two and an island of one.
CORNERS = [(x, y) for x in range(3) for y in range(2)] + [(5, 0), (5, 1), (7, 0)]
SHAPES = {f"d{x}{y}": shapely.box(x, y, x + 1, y + 1) for x, y in CORNERS}
CASES = np.array([12, 30, 21, 45, 60, 52, 9, 28, 70])
AREAS = lz.Areas(SHAPES, counts=CASES, population=np.full(9, 30), step=1)
STEPS = np.abs(np.array(CORNERS)[:, None] - CORNERS)
ROOK = 1.0 * (STEPS.sum(axis=2) == 1)
LAPLACIAN, EYE = np.diag(ROOK.sum(axis=1)) - ROOK, np.eye(9)
PARTS = linalg.block_diag(np.ones(6), np.ones(2), np.zeros((0, 1)))
PAGE = (Path(__file__).parents[2] / "docs" / "own-blocks.md").read_text("utf-8")


def dense_icar_covariance():
    parts = [np.linalg.pinv(LAPLACIAN[own, own]) for own in (slice(6), slice(6, 8))]
    return linalg.block_diag(*(part / stats.gmean(np.diag(part)) for part in parts), 1)


def conditioned(matrix, constraints):
    free = linalg.null_space(constraints) if len(constraints) else np.eye(len(matrix))
    within = free.T @ matrix @ free
    return free @ np.linalg.inv(within) @ free.T, np.linalg.slogdet(within)[1]


def site_of(*args, **options):
    with handlers.trace() as sites, handlers.seed(rng_seed=0), jax.enable_x64(True):
        lz.gaussian_block("u", *args, **options)
    return sites["u_white"]["infer"][LATENT_KEY]


def test_neighbours_touch_along_a_side_or_at_a_corner():
    assert (lz.neighbours(AREAS).toarray() == (STEPS.max(axis=2) == 1)).all()
    assert (lz.neighbours(AREAS, corners=False).toarray() == ROOK).all()
    apart = lz.Areas([shape.buffer(-0.01) for shape in SHAPES.values()], step=1)
    assert lz.neighbours(apart).nnz == 0
    assert (lz.neighbours(apart, gap=0.05, corners=False).toarray() == ROOK).all()


def test_an_icar_is_scaled_in_each_part_and_leaves_an_island_independent():
    scaled = lz.icar_precision(sparse.csr_matrix(ROOK.astype(bool))).toarray()
    np.testing.assert_allclose(np.linalg.pinv(scaled), dense_icar_covariance(), atol=1e-10)
    assert (lz.icar_precision(ROOK, scaled=False) == LAPLACIAN + np.diag(EYE[8])).all()
    with pytest.raises(lz.InputError, match="must be symmetric"):
        lz.icar_precision(np.triu(ROOK))


ISLANDED = LAPLACIAN + np.diag(EYE[8])
LAWS = {
    "icar": ((2.0, ISLANDED), None, 2 * ISLANDED, PARTS),
    "diagonal": ((1.0 + np.arange(9), (range(9), range(9))), None, np.diag(1 + np.arange(9)), []),
    "leroux": ([(0.7, LAPLACIAN), (0.3, EYE)], None, 0.7 * LAPLACIAN + 0.3 * EYE, []),
    "two intrinsic": (
        [(1.0, ISLANDED), (2.0, ISLANDED)],
        CASES * PARTS,
        3 * ISLANDED,
        CASES * PARTS,
    ),
}


@pytest.mark.parametrize(
    "form", ["icar", "diagonal", *map(long_case, [*LAWS][2:]), long_case("large")]
)
def test_the_noise_gives_the_dense_law_with_any_centring(form, monkeypatch):
    if form == "large":
        monkeypatch.setattr(precisions, "_FEW_MODES", 0)
        monkeypatch.setattr(precisions, "_MAX_MODES", 0)
    precision, constraints, matrix, held = LAWS.get(form, LAWS["icar"])
    site, (covariance, log_det) = (
        site_of(AREAS, precision, constraints=constraints),
        conditioned(matrix, held),
    )

    @jax.jit
    def parts(block, centring):
        def colour(white):
            return block.colour(site.hyperparameters, white, centring)

        root, curvature = jax.jacfwd(lambda w: colour(w)[0]), jax.hessian(lambda w: colour(w)[1])
        return root(jnp.zeros(9)), -curvature(jnp.zeros(9)), colour(jnp.zeros(9))[1]

    with jax.enable_x64(True):
        assert float(site.block.log_det(site.hyperparameters)) == pytest.approx(log_det)
        for block, centring in ((site.block, 0.0), (site.block.for_sampling(), 0.8)):
            root, curvature, top = map(np.asarray, parts(block, centring))
            np.testing.assert_allclose(
                root @ np.linalg.solve(curvature, root.T), covariance, atol=1e-9
            )
            # The density is normalised, or it would pull on the hyperparameters.
            assert top == pytest.approx(np.linalg.slogdet(curvature)[1] / 2, abs=1e-9)
            assert np.allclose(curvature, EYE) == (centring == 0)


def test_laplace_is_exact_for_normal_values_on_two_blocks_that_share_a_free_level():
    """Without their constraints, neither the priors nor the data would tell the levels apart."""
    rng = np.random.default_rng(0)
    district, year = np.tile(np.arange(9), 4), np.repeat([2001, 2002, 2003, 2004], 9)
    places, y = lz.Locations(rng.random((36, 2)), covariates={"year": year}), rng.normal(size=36)
    steps, icar = np.diff(np.eye(4), axis=0), lz.icar_precision(ROOK)
    ends = np.array([[0, 1, 0, 1]]).T + np.arange(3), np.array([[0, 1, 1, 0]]).T + np.arange(3)

    def model(places):
        level = numpyro.sample("level", dist.Normal(0, 2))
        tau, growth = jnp.exp(numpyro.sample("logs", dist.Normal().expand([2])))
        values = jnp.outer(np.array([1, 1, -1, -1]), growth ** np.arange(3)).ravel()
        walk = values, (ends[0].ravel(), ends[1].ravel())
        space = lz.gaussian_block("space", places, (tau, icar), index=district)
        time = lz.gaussian_block(
            "time", places, walk, index="year", labels=range(2001, 2005), constraints=np.ones(4)
        )
        numpyro.sample("y", dist.Normal(level + space + time, 0.5), obs=y)

    def exact(logs):
        in_time = np.linalg.pinv(steps.T * np.exp(logs[1] * np.arange(3)) @ steps)
        covariance = np.kron(np.ones((4, 4)), dense_icar_covariance() / np.exp(logs[0]))
        covariance += np.kron(in_time, np.ones((9, 9))) + 4 + 0.25 * np.eye(36)
        return -stats.multivariate_normal(cov=covariance).logpdf(y) - stats.norm.logpdf(logs).sum()

    logs = np.array([0.4, -0.7])
    with jax.enable_x64(True):
        marginal = Marginal(trace_model(model, (places,)), np.array([True, False, False]))
        here = marginal.evaluate(logs, marginal.evaluate(0 * logs))
    assert here.value - np.log(2 * np.pi) / 2 == pytest.approx(exact(logs), abs=1e-7)
    slopes = [(exact(logs + step) - exact(logs - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(here.gradient, slopes, atol=1e-6)


@pytest.fixture(scope="module")
def page():
    names = {}
    exec(re.findall(r"(?s)```python\n(.*?)```", PAGE)[0], names)
    return names


def test_the_pages_bym2_is_fitted_by_laplace_and_keeps_its_constraints(page):
    fit, effects = page["fit"], page["effects"]
    assert fit.method == "laplace"
    assert list(effects.index) == list(page["districts"])
    draws = fit.samples()["smooth"]
    np.testing.assert_allclose(
        [draws[:, :48].sum(axis=1), draws[:, 48:51].sum(axis=1)], 0, atol=1e-4
    )
    assert draws[:, 51].std() > 0.05
    assert (
        np.corrcoef(effects["mean"][:48], np.sin(page["x"] / 2 + page["y"] / 3)[:48])[0, 1] > 0.85
    )
    assert page["counts"]["mean"].sum() == pytest.approx(page["cases"].sum(), rel=0.01)


def test_a_fit_is_saved_with_its_matrix(page, tmp_path):
    fit, path = page["fit"], tmp_path / "fit.nc"
    with pytest.warns(lz.DataWarning, match="Pass the model again"):
        fit.save(path)
    assert lz.load(path, page["bym2"]).field("smooth").equals(fit.field("smooth"))
    with pytest.raises(lz.InputError, match="precision"):
        lz.load(path, page["bym2"], page["areas"], 3 * page["icar"])


def read(obs, size, **options):
    return (
        site_of(obs, sparse.eye_array(size), **options).block.projection(obs).matrix(size).toarray()
    )


def test_each_kind_of_index_reads_its_own_values():
    own, region = EYE[AREAS.polygon], np.array([0, 0, 1, 1, 2, 2, 0, 1, 2])
    assert (read(AREAS, 9) == own).all()
    assert (read(AREAS, 9, labels=list(SHAPES)[::-1]) == own[:, ::-1]).all()
    grouped = own @ np.eye(3)[region]
    assert (read(AREAS, 3, index=region) == grouped).all()
    assert (read(AREAS, 3, index=pd.Series(region, SHAPES)[::-1]) == grouped).all()
    assert (read(AREAS, 9, index=sparse.csr_array(ROOK / 2)) == own @ ROOK / 2).all()
    places = lz.Locations(CORNERS[:3], covariates={"month": ["May", "April", "June"]})
    assert (
        read(places, 3, index="month", labels=["April", "May", "June"]) == np.eye(3)[[1, 0, 2]]
    ).all()
    with pytest.raises(lz.InputError, match="Pass `labels`"):
        read(places, 3, index="month")


SECOND = np.diff(EYE, 2, axis=0)


@pytest.mark.parametrize(
    ("precision", "options", "message"),
    [
        (EYE - 0.2 * np.triu(ROOK), {}, "not symmetric: it has -0.2 in row 0 and column 1"),
        (EYE - 0.9 * ROOK, {}, "not positive definite"),
        ((-1.0, EYE), {}, "weights -1, is not positive definite"),
        (SECOND.T @ SECOND, {}, "not positive definite under its constraints"),
        ([(0.3, ISLANDED + ROOK), (-0.3, ROOK)], {}, "If it is intrinsic, pass `constraints`"),
        (LAPLACIAN, {}, r"first: row 8\), as for an island"),
        (EYE * np.nan, {}, "missing or infinite"),
        ((np.ones(9), EYE), {}, "A matrix takes one number"),
        ([(1, EYE), (1, np.eye(3))], {}, "3 rows and 9"),
        ([], {}, "must be a matrix, a pair"),
        (pd.DataFrame(EYE), {}, "has labels"),
        (np.eye(8), {}, "8 rows, which do not match Areas"),
        (EYE, {"index": np.arange(1, 10)}, "numbered from 0 to 8"),
        (EYE, {"constraints": np.ones(8)}, "a row of 9 finite numbers"),
    ],
)
def test_a_block_that_has_no_law_is_refused(precision, options, message):
    with pytest.raises(lz.InputError, match=message):
        site_of(AREAS, precision, **options)


@pytest.mark.parametrize("method", ["auto", long_case("mcmc"), long_case("ram")])
def test_a_fit_refuses_a_precision_that_is_symmetric_at_the_priors_centre_alone(method):
    def model(areas):
        rho = numpyro.sample("rho", dist.Uniform(-1, 1))
        shares = ROOK / np.maximum(ROOK.sum(axis=1, keepdims=True), 1)
        lz.observe("cases", areas, lz.gaussian_block("u", areas, [(1, EYE), (-rho, shares)]))

    with pytest.raises(lz.InputError, match="not symmetric"):
        lz.fit(model, AREAS, method=method, seed=0)


def priors():
    level, sigma = (
        numpyro.sample("level", dist.Normal(0, 3)),
        numpyro.sample("sigma", dist.HalfNormal(1)),
    )
    return level, sigma, numpyro.sample("phi", dist.Beta(2, 2))


def bym2(areas):
    level, sigma, phi = priors()
    smooth = lz.gaussian_block("u", areas, (1 / (sigma**2 * phi), lz.icar_precision(ROOK)))
    rough = lz.gaussian_block("v", areas, (1 / (sigma**2 * (1 - phi)), EYE))
    lz.observe("cases", areas, level + smooth + rough)


def leroux(areas):
    level, sigma, phi = priors()
    terms = [(phi / sigma**2, LAPLACIAN), ((1 - phi) / sigma**2, EYE)]
    lz.observe("cases", areas, level + lz.gaussian_block("u", areas, terms, constraints=np.ones(9)))


def plain(model):
    """The same model with a dense covariance, and nothing from this package."""
    level, sigma, phi = priors()
    if model is bym2:
        covariance = phi * dense_icar_covariance() + (1 - phi) * EYE
        effects = numpyro.sample("b", dist.MultivariateNormal(0, sigma**2 * covariance))
    else:
        free = linalg.null_space(np.ones((1, 9)))
        within = free.T @ (phi * LAPLACIAN + (1 - phi) * EYE) @ free / sigma**2
        effects = free @ numpyro.sample("b", dist.MultivariateNormal(0, precision_matrix=within))
    numpyro.deterministic("effects", effects)
    numpyro.sample("cases", dist.Poisson(30 * jnp.exp(level + effects)), obs=CASES)


def by_numpyro(model, argument):
    with jax.enable_x64(True):
        kernel = NUTS(model, init_strategy=init_to_median, target_accept_prob=0.9)
        run = MCMC(kernel, num_warmup=500, num_samples=6000, progress_bar=False)
        run.run(jax.random.key(0), argument)
        return jax.device_get(run.get_samples())


@pytest.mark.validate
@pytest.mark.parametrize("model", [bym2, leroux])
def test_every_engine_agrees_with_plain_numpyro(model):
    exact = by_numpyro(plain, model)
    runs = [lz.fit(model, AREAS, method=method, seed=0).samples() for method in ("laplace", "mcmc")]
    for draws in [*runs, by_numpyro(model, AREAS)]:
        draws = {**draws, "effects": draws["u"] + draws.get("v", 0)}
        for name in ("level", "sigma", "phi", "effects"):
            ours, sds = np.asarray(draws[name]), exact[name].std(axis=0)
            np.testing.assert_allclose(
                (ours.mean(axis=0) - exact[name].mean(axis=0)) / sds, 0, atol=0.15
            )
            np.testing.assert_allclose(ours.std(axis=0) / sds, 1, atol=0.15)


@pytest.mark.validate
def test_a_random_walk_beside_a_field_is_fitted_and_predicts():
    obs = lz.Observation(small_pattern(), lz.Grid(SQUARE, 6.25, 30), slope_covariates())
    walk = lz.icar_precision(np.eye(10, k=1) + np.eye(10, k=-1))

    def model(obs):
        level = numpyro.sample("level", dist.Normal(-3, 3))
        sigma, step = numpyro.sample("sigmas", dist.LogNormal(-0.7, 0.4).expand([2]))
        bins = (10 * obs.covariates["east"]).astype(int)
        trend = lz.gaussian_block("trend", obs, (step**-2, walk), index=bins)
        lz.observe("points", obs, level + trend + lz.matern_field("u", obs, range=25, sigma=sigma))

    quick, exact = (lz.fit(model, obs, method=method, seed=0) for method in ("laplace", "mcmc"))
    assert_agree(quick, exact, shift=0.2, ratio=0.15)
    for ours, theirs in [
        (quick.field("trend"), exact.field("trend")),
        (quick.predict([(5, 50), (95, 50)]), exact.predict([(5, 50), (95, 50)])),
    ]:
        assert (abs(ours["mean"] - theirs["mean"]) < 0.2 * theirs["sd"]).all()


@pytest.mark.validate
def test_auto_stays_with_laplace_on_three_thousand_districts(page):
    rng, (x, y) = np.random.default_rng(0), np.divmod(np.arange(3000), 50)
    logs = 0.5 * np.sin(x / 6) * np.cos(y / 8) + rng.normal(0, 0.2, 3000)
    counts, shapes = rng.poisson(20 * np.exp(logs)), shapely.box(x, y, x + 1, y + 1)
    areas = lz.Areas(shapes, counts=counts, population=np.full(3000, 20))
    fit = lz.fit(page["bym2"], areas, lz.icar_precision(lz.neighbours(areas)), seed=0)
    assert fit.method == "laplace"
    draws = fit.samples()
    low, high = np.quantile(
        draws["level"][:, None] + draws["smooth"] + draws["rough"], [0.05, 0.95], axis=0
    )
    assert np.mean((low < logs) & (logs < high)) == pytest.approx(0.9, abs=0.025)
