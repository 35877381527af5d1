"""Smooths, random effects and varying coefficients, in formulas and in users' functions."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import lgcpzoo as lz
from lgcpzoo.blocks.terms.random_effect import RandomEffect
from lgcpzoo.blocks.terms.smooth import Smooth
from tests import zoo
from tests.helpers import SQUARE, slope_covariates, uniform_pattern

LAPLACE = {"method": "laplace", "integrate": False}


def along(values):
    places = lz.Locations(np.column_stack([values, values]), covariates={"t": values})
    return places, places.weights


def test_a_smooths_prior_is_a_second_order_walk_without_its_level_and_slope():
    values = np.random.default_rng(0).gamma(3, size=300)
    term = Smooth.of("t", *along(values), k=9)
    basis, bends = term.basis(values), np.diff(term.mixing, 2, axis=0)
    np.testing.assert_allclose(bends @ bends.T / np.sum(bends[0] ** 2), np.eye(7), atol=1e-10)
    np.testing.assert_allclose(basis @ np.vander(values, 2), 0, atol=1e-8)
    assert np.sum(basis**2, axis=0).mean() == pytest.approx(1)
    rescaled = Smooth.of("t", *along(1000 * values - 7), k=9)
    np.testing.assert_allclose(rescaled.basis(1000 * values - 7), basis, atol=1e-8)
    beyond = term.basis(values.max() + np.arange(3.0))
    np.testing.assert_allclose(np.diff(beyond, 2), 0, atol=1e-10)


def test_a_cyclic_smooth_repeats_and_its_bends_are_alike_all_round():
    term = Smooth.of("t", *along(np.arange(20.0, 300)), k=8, period=360)
    at = np.array([-1.0, 0, 100])
    np.testing.assert_allclose(term.basis(at), term.basis(at + 360), atol=1e-12)
    bends = np.diff(term.mixing[np.arange(10) % 8], 2, axis=0)
    centring = np.eye(8) - 1 / 8
    np.testing.assert_allclose(bends @ bends.T / np.sum(bends**2) * 7, centring, atol=1e-10)


@pytest.fixture(scope="module")
def wavy():
    pattern = uniform_pattern(4000)
    kept = np.random.default_rng(1).random(4000) < np.exp(np.sin(pattern.xy[:, 0] / 12) - 1)
    model = lz.models.poisson(pattern[kept], "~ s(x)", step=2)
    return lz.fit(model, seed=0, **LAPLACE)


def test_a_smooth_recovers_a_curve_and_is_what_the_fit_predicts(wavy):
    curve = wavy.effect("x")
    truth = np.sin(curve["x"] / 12) - 0.12 * (1 - np.cos(100 / 12))
    assert (np.abs(curve["mean"] - truth) < 3.5 * curve["sd"]).all()
    assert curve["sd"].mean() < 0.12
    at = [18.0, 56.0]
    rise = np.diff(np.log(wavy.predict([(x, 50) for x in at])["median"]))
    assert rise == pytest.approx(np.diff(wavy.effect("s(x)", at)["median"]), abs=0.03)


def test_a_fit_with_a_smooth_is_saved_whole(wavy, tmp_path):
    zoo.save(wavy, tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc").effect("x").equals(wavy.effect("x"))
    assert "sigma_s_x" in wavy.priors
    with pytest.raises(lz.InputError, match="cannot integrate out the term 's_x'"):
        lz.fit(wavy.model, method="mle", seed=0)


@pytest.mark.parametrize("levels", [6, 60])
def test_random_effects_of_normal_data_have_the_closed_form(levels):
    rng = np.random.default_rng(0)
    group = np.arange(240) % levels
    y = rng.normal(size=levels)[group] + rng.normal(size=240)
    places = lz.Locations(rng.random((240, 2)), covariates={"group": [f"g{k:02}" for k in group]})

    def model(places):
        effects = lz.random_effect("group", places, sigma=0.7)
        level = numpyro.sample("level", dist.Normal(0, 2))
        numpyro.sample("y", dist.Normal(level + effects, 1), obs=y)

    design = np.column_stack([np.eye(levels)[group], np.ones(240)])
    covariance = np.linalg.inv(design.T @ design + np.diag([0.7**-2] * levels + [0.25]))
    mean, sd = (covariance @ design.T @ y)[:-1], np.sqrt(np.diag(covariance))[:-1]
    fit = lz.fit(model, places, method="laplace", seed=0)
    table = fit.effect("group").to_dataframe()
    assert list(table.index[:2]) == ["g00", "g01"]
    assert np.abs((table["mean"] - mean) / sd).max() < 0.15
    np.testing.assert_allclose(table["sd"], sd, rtol=0.1)
    with pytest.raises(lz.InputError, match="The level 'new' of 'group' does not occur"):
        fit.effect("group", ["new"])


def test_centring_leaves_the_law_of_many_random_effects_as_it_is():
    block = RandomEffect.of("t", *along(np.arange(4.0) % 3)).block
    white = np.array([0.3, -1, 2])

    def log_density_of_values(sigma):
        values, density = block.colour(sigma, white, 0.4)
        return np.asarray(values), float(density - np.sum(np.log(values / white)))

    for sigma in (0.5, 2.0):
        values, density = log_density_of_values(sigma)
        assert density == pytest.approx(
            -np.sum((values / sigma) ** 2 / 2 + np.log(sigma)), rel=1e-5
        )


def test_a_varying_coefficient_is_mapped():
    def stripes(x, y):
        return np.sign(np.sin(np.pi * y / 5))

    pattern = uniform_pattern(5000)
    x, y = pattern.xy.T
    kept = np.random.default_rng(1).random(5000) < np.exp((x / 50 - 1) * stripes(x, y) - 1)
    grid = lz.Grid(SQUARE, 10, 50, interpolation="constant")
    model = lz.models.poisson(pattern[kept], "~ svc(z)", {"z": stripes}, domain=grid, step=5)
    slope = zoo.coarsely(model, **LAPLACE).effect("z")["mean"]
    assert float(np.sqrt(((slope - (slope["x"] / 50 - 1)) ** 2).mean())) < 0.2


FORMULA = "~ s(east, k=5) + (1 | soil)"
COVARIATES = slope_covariates() | {"soil": zoo.covariates()["soil"]}
SURVEY = lz.Survey.lines([[0, 5, 40, 5], [0, 20, 40, 20]], 4, covariates={"observer": ["A", "B"]})
OPTIONS = {"covariates": COVARIATES, "domain": lz.Grid(zoo.WINDOW, 5, 10)}


@pytest.mark.parametrize(
    ("build", "variables"),
    [
        (lambda points: lz.models.lgcp(points, FORMULA, **OPTIONS), ["s_east", "re_soil"]),
        (
            lambda points: lz.models.thinned_lgcp(
                points[np.abs(points.xy[:, 1] - 20) < 4],
                FORMULA,
                survey=SURVEY,
                detection=lz.detection.HalfNormal("~ re(observer)"),
                **OPTIONS,
            ),
            ["s_east", "detection_re_observer"],
        ),
        (
            lambda points: lz.models.level_set(
                points,
                [lz.models.LevelSetClass(FORMULA, name="wood"), lz.models.LevelSetClass()],
                level_formula="~ re(soil)",
                **OPTIONS,
            ),
            ["wood_s_east", "level_re_soil"],
        ),
        (
            lambda points: lz.models.sigmoidal(points, FORMULA, types="kind", **OPTIONS),
            ["oak_s_east", "=ash_re_soil"],
        ),
        (
            lambda points: lz.models.influence(
                [points, points], [points[:4]] * 2, formula=FORMULA, covariates=COVARIATES, cell=5
            ),
            ["s_east", "re_soil"],
        ),
    ],
    ids=["lgcp", "thinned_lgcp", "level_set", "sigmoidal", "influence"],
)
def test_every_models_formula_takes_terms(build, variables):
    from lgcpzoo.engines.runtime.threads import engine_settings
    from lgcpzoo.engines.tracing.trace import trace_model

    model = build(zoo.points())
    with engine_settings():
        problem = trace_model(model, ())
    assert set(variables) <= set(problem.terms)
    assert {f"sigma_{name}" for name in variables} <= set(model.priors) & set(problem.variables)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ s(soil)", "is a factor"),
        ("~ s(few)", "at least 5 distinct values, and 'few' has 2"),
        ("~ s(nothing)", "There is no covariate 'nothing'"),
        ("~ easst", r"not 'easst'. Did you mean 'east'\?$"),
        ("~ s(log(east))", "takes one covariate's name"),
        ("~ s(east, knots=3)", "must be one of 'k', 'cyclic', 'period'"),
        ("~ s(east):soil", "must stand alone"),
        ("~ s(east) + s(east, k=5)", "two terms"),
        ("~ (1 | east)", "needs a factor or whole numbers"),
    ],
)
def test_a_bad_term_is_refused(formula, message):
    covariates = COVARIATES | {"few": lambda x, y: x > 20}
    with pytest.raises(lz.InputError, match=message):
        lz.models.poisson(zoo.points(), formula, covariates, step=5)
