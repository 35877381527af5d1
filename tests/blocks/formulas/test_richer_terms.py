"""Smooths by a factor and of two covariates, random slopes, and the spellings of R."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.interpolate import RBFInterpolator

import lgcpzoo as lz
from lgcpzoo.blocks.formulas.design import Design
from lgcpzoo.blocks.terms.thin_plate import ThinPlate
from lgcpzoo.results.results import posterior_of
from tests import zoo
from tests.helpers import long_case, uniform_pattern

LAPLACE = {"method": "laplace", "integrate": False}
RNG = np.random.default_rng(0)
COLUMNS = {"a": RNG.normal(size=60), "b": RNG.gamma(3, size=60), "n": np.arange(60) % 3}
PLACES = lz.Locations(RNG.random((60, 2)), covariates=COLUMNS | {"g": list("uvw") * 20})
HALVES = lz.Raster([[0, 0], [1, 1]], [25, 75], [25, 75], ["wet/low", "dry"])


def thinned(log_chance, count=6000):
    pattern = uniform_pattern(count)
    return pattern[np.log(np.random.default_rng(1).random(count)) < log_chance(*pattern.xy.T)]


def test_a_surfaces_mode_is_near_the_thin_plate_spline():
    a, b = np.random.default_rng(0).uniform(0, [[3], [2]], (2, 400))
    places = lz.Locations(np.column_stack([a, b]))
    term, y = ThinPlate.of(("x", "y"), places, places.weights, k=80), np.sin(2 * a) * np.cos(2 * b)
    basis, plane = term.basis(a, b).T, np.column_stack([np.ones(400), a, b])
    np.testing.assert_allclose(basis.T @ plane, 0, atol=1e-8)
    assert np.sum(basis**2, axis=1).mean() == pytest.approx(1)
    # Each value has the same bending energy, which is d' K d for the kernel r^2 log(r).
    knots = term.knots * term.scales
    gaps = np.linalg.norm(knots[:, None] - knots, axis=-1)
    weights = 2 * term.mixing / term.scales[0] ** 2
    energy = weights.T @ (gaps**2 * np.log(gaps + (gaps == 0))) @ weights
    np.testing.assert_allclose(energy / energy[0, 0], np.eye(77), atol=1e-7)
    values = np.linalg.solve(basis.T @ basis + 2 * energy, basis.T @ y)
    ours = basis @ values + plane @ np.linalg.lstsq(plane, y)[0]
    exact = RBFInterpolator(plane[:, 1:], y, smoothing=2.0)(plane[:, 1:])
    assert np.std(ours - exact) < 0.1 * np.std(y - exact)


def test_a_surface_does_not_depend_on_its_covariates_units():
    scaled = lz.Locations(PLACES.pattern.xy, covariates=COLUMNS | {"b": 1e3 * COLUMNS["b"] + 5})
    first, second = (ThinPlate.of(("a", "b"), own, own.weights) for own in (PLACES, scaled))
    np.testing.assert_allclose(second.basis([0.3], [2005]), first.basis([0.3], [2]), atol=1e-8)


def by_hand(obs):
    level, sigma = (
        numpyro.sample("level", dist.Normal()),
        numpyro.sample("sigma", dist.HalfNormal()),
    )
    lz.observe("points", obs, level + lz.smooth(("x", "y"), obs, sigma=sigma, k=20))


@pytest.mark.validate
@pytest.mark.parametrize("is_own", [False, True])
def test_a_surface_is_recovered_and_is_what_the_fit_predicts(is_own, tmp_path):
    def truth(x, y):
        return np.sin(x / 25) * np.cos(y / 30) + x / 200

    pattern = thinned(lambda x, y: truth(x, y) - 1.5)
    if is_own:
        fit = zoo.quietly(by_hand, lz.Observation(pattern, step=4), **LAPLACE)
    else:
        fit = zoo.quietly(lz.models.poisson(pattern, "~ s(x, y, k=20)", step=4), **LAPLACE)
        fit.save(tmp_path / "fit.nc")
        assert lz.load(tmp_path / "fit.nc").effect("x").equals(fit.effect("s(x, y)"))
    surface = fit.effect("s(x,y)")
    true = truth(surface["x"], surface["y"])
    assert np.sqrt(((surface["mean"] - true + true.mean()) ** 2).mean()) < 0.13
    rise = np.diff(np.log(fit.predict([(20, 30), (70, 30)])["median"]))
    assert rise == pytest.approx(np.diff(fit.effect("x", ([20, 70], 30))["median"])[0], abs=0.03)
    assert fit.plot_effects().axes[0].get_title() == "s(x, y)"


@pytest.mark.parametrize("more", ["", long_case("+ x")])
def test_each_level_gets_its_own_curve(more, tmp_path):
    pattern = thinned(lambda x, y: np.where(y < 50, np.sin(x / 12) - 1, -x / 80))
    model = lz.models.poisson(pattern, f"~ s(x, by=soil, k=8) {more}", {"soil": HALVES}, step=4)
    fit = zoo.quietly(model, **LAPLACE)
    curves = fit.effect("s(x, by=soil)")
    truths = np.array([np.sin(curves["x"] / 12), -curves["x"] / 80])
    assert list(curves["soil"]) == ["wet/low", "dry"]
    assert (abs(curves["mean"] - truths + truths.mean(axis=1)[:, None]) < 3.5 * curves["sd"]).all()
    assert curves["sd"].mean() < 0.1
    rises = np.diff(np.log(fit.predict([(18, 9), (56, 9), (18, 80), (56, 80)])["median"]))[::2]
    assert rises == pytest.approx(np.diff(fit.effect("x", [18, 56])["median"])[:, 0], abs=0.03)
    assert list(fit.rate_ratios().index) == ["soil[T.dry]"]
    titles = [ax.get_title() for ax in fit.plot_effects("x").axes]
    assert titles == ["s(x, by=soil): wet/low", "s(x, by=soil): dry"]
    fit.save(tmp_path / "fit.nc")
    assert lz.load(tmp_path / "fit.nc").effect("x").equals(curves)


@pytest.mark.parametrize("levels", [6, long_case(60)])
def test_random_slopes_of_normal_data_have_the_closed_form(levels):
    rng = np.random.default_rng(0)
    group, a = np.arange(240) % levels, rng.normal(50, 4, 240)
    scores = (a - a.mean()) / a.std()
    y = rng.normal(size=levels)[group] * scores + rng.normal(size=240)
    places = lz.Locations(rng.random((240, 2)), covariates={"group": group, "a": a})

    def model(places):
        slopes = lz.random_effect("group", places, sigma=0.7, by="a")
        level = numpyro.sample("level", dist.Normal(0, 2))
        numpyro.sample("y", dist.Normal(level + slopes, 1), obs=y)

    design = np.column_stack([np.eye(levels)[group] * scores[:, None], np.ones(240)])
    covariance = np.linalg.inv(design.T @ design + np.diag([0.7**-2] * levels + [0.25]))
    mean, sd = (covariance @ design.T @ y)[:-1], np.sqrt(np.diag(covariance))[:-1]
    table = a.std() * lz.fit(model, places, method="laplace", seed=0).effect("re(group, by=a)")
    assert np.abs((table["mean"] - mean) / sd).max() < 0.15
    np.testing.assert_allclose(table["sd"], sd, rtol=0.1)


@pytest.mark.validate
def test_a_formulas_random_slopes_include_their_mean():
    bands = lz.Raster(
        np.arange(4)[:, None] * [1, 1], [25, 75], [12.5, 37.5, 62.5, 87.5], list("abcd")
    )
    pattern = thinned(lambda x, y: -(1 + y // 25) * x / 200)
    fit = zoo.quietly(
        lz.models.poisson(pattern, "~ (x || band)", {"band": bands}, step=5), **LAPLACE
    )
    slopes = fit.effect("re(band, by=x)")
    assert (abs(slopes["mean"] + np.arange(1, 5) / 200) < 3 * slopes["sd"]).all()
    assert fit.effect("band").equals(fit.effect("re(band)"))
    assert {"sigma_re_band", "sigma_re_band_x"} < set(posterior_of(fit).draws.variables)
    assert [ax.get_title() for ax in fit.plot_effects().axes] == ["re(band)", "re(band, by=x)", "x"]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("factor(n) + as.factor (n):a", "C(n) + C(n):a"),
        ("poly(a, 2, raw=TRUE) + pmin(b, 3)", "poly(a, 2, raw=True) + np.minimum(b, 3)"),
        ("ifelse(g == 'factor(u)', 1, b)", "np.where(g == 'factor(u)', 1, b)"),
        ("(1 + a || g) + (0 + b | n)", "re(g) + re(g, by=a) + re(n, by=b)"),
        ("(a - 1 | g) + s(factor(n), bs='re')", "re(g, by=a) + re(n)"),
        ("s(a, bs='cr') + s(b, bs='cc')", "s(a) + s(b, cyclic='ends')"),
        ("s(a, b, by=factor(n), k=6)", "C(n) + s(a, b, by=C(n), k=6)"),
    ],
)
def test_the_spellings_of_r_mean_ours(theirs, ours):
    first, second = (Design(f"~ {text}", PLACES) for text in (theirs, ours))
    assert first.terms == second.terms
    assert np.array_equal(first.matrix, second.matrix)
    assert [term.name for term in first.effects] == [term.name for term in second.effects]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("te(a, b)", r"no function te\(\). Write s\(a, b\)"),
        ("relevel(g, 'v')", r"Write C\(a, Treatment"),
        ("(1 + a | g)", r"Write \(1 \+ a \|\| g\), or re\(g\) \+ re\(g, by=a\)"),
        ("(1 | g/n)", "groups by several factors"),
        ("s(a, g, bs='fs')", r"s\(a, by=factor\)"),
        ("s(a, by=n)", r"Write by=C\(n\)"),
        ("s(a, by=C(b))", "asks for 60 smooths"),
        ("s(n, by=g)", "'n' has 1.*This is where g is 'u'"),
        ("s(a, b, n)", r"for s\(\) two"),
        ("s(a, a)", r"for s\(\) two"),
        ("re(n, by=g)", "Random slopes need numbers"),
        ("I(a^2)", r"Write powers with \*\*"),
    ],
)
def test_another_spelling_is_refused_with_ours(formula, message):
    with pytest.raises(lz.InputError, match=message):
        Design(f"~ {formula}", PLACES)


def test_the_advice_for_r_works():
    advice = "cr(a, df=4, constraints='center')", "C(g, Treatment('v'))", "C(g, Poly)", "I(a > 1)"
    for text, columns in zip(advice, (5, 3, 3, 2), strict=True):
        assert len(Design(f"~ {text}", PLACES).terms) == columns
