"""Time for marks, surveys and types, and the nugget of rows, on data from a finer lattice."""

import numpy as np
import pandas as pd
import pytest
import shapely

import lgcpzoo as lz
from tests.helpers import SQUARE, uniform_pattern
from tests.moving import dated_points, expected_counts
from tests.validation.fine_lattice import errors
from tests.zoo import PAPERS, quietly

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::lgcpzoo.LgcpzooWarning")]

FIELD, PERIODS, CELL = {"range": 35, "sigma": 0.8, "rho": 0.7}, 4, 100 / 128
DOMAIN = lz.SpaceTime(lz.Grid(SQUARE, 6.25, 50), "t", range(PERIODS + 1))


def moving(level, rng):
    """Expected counts in the cells of each period, and the field that gave them."""
    expected = expected_counts(PERIODS, level, *FIELD.values(), rng)
    return expected, np.log(expected / CELL**2) - level


def at(maps, xy, times):
    column, row = (xy // CELL).astype(int).T
    return maps[np.asarray(times).astype(int), row, column]


def marked(rng):
    expected, field = moving(-4.2, rng)
    points = dated_points(expected, rng)
    sizes = 10 - 1.5 * at(field, points.xy, points.marks["t"]) + rng.normal(size=len(points))
    points = lz.PointPattern(points.xy, SQUARE, points.marks.assign(size=sizes))
    truth = {"loading": -1.5, "mark_beta[Intercept]": 10}
    return lz.models.marked_lgcp(points, "size", domain=DOMAIN, **PAPERS), FIELD | truth


def integrated(rng):
    expected, _ = moving(-1.2, rng)
    xy, times = rng.uniform(0, 100, (160, 2)), rng.uniform(0, PERIODS, 160)
    counts = rng.poisson(4 * at(expected, xy, times) / CELL**2)
    sites = {"x": xy[:, 0], "y": xy[:, 1], "t": times, "n": counts}
    records = dated_points(0.05 * expected, rng)
    model = lz.models.integrated(records, sites, response="n", site_area=4, domain=DOMAIN, **PAPERS)
    return model, FIELD | {"beta[Intercept]": -1.2, "bias_beta[Intercept]": np.log(0.05)}


def overdispersed(rng, rate=0.01, shape=4, **options):
    """Negative binomial counts in 100 squares, with a covariate that has no effect."""
    corners = np.mgrid[0:100:10, 0:100:10].reshape(2, -1).T
    people, noise = rng.integers(500, 5000, 100), {"noise": rng.normal(size=100)}
    counts = rng.poisson(rate * people * rng.gamma(shape, 1 / shape, 100))
    squares = shapely.box(*corners.T, *(corners + 10).T)
    options |= {"population": people, "domain": lz.Mesh(SQUARE, 12.5), "step": 5}
    return lz.models.aggregated_lgcp(squares, counts, "~ noise", noise, **options), {
        "beta[noise]": 0
    }


def rare(rng, **options):
    """The same with about one case in each square, and much more overdispersion."""
    return overdispersed(rng, rate=3e-4, shape=1, **options)


def households(rng, **options):
    """Cases that come four to a home. Of two covariates of the place, one has no effect."""
    centres = np.arange(0.5, 100)
    maps = {name: lz.Raster(rng.normal(size=(100, 100)), centres, centres) for name in "ab"}
    places = rng.uniform(0, 100, (5000, 2))
    risks = np.exp(0.5 * maps["b"](*places.T))
    homes = np.repeat(rng.choice(places, 80, p=risks / risks.sum()), 1 + rng.poisson(3, 80), axis=0)
    cases, controls = lz.PointPattern(homes, SQUARE), uniform_pattern(900, seed=rng.integers(2**31))
    model = lz.models.case_control(cases, controls, "~ a + b", maps, domain=DOMAIN.space, **options)
    return model, {"beta[a]": 0, "beta[b]": 0.5}


def coverage(simulate, sets, **options):
    tables = []
    for seed in range(sets):
        model, truth = simulate(np.random.default_rng(seed), **options)
        fit = quietly(model, method="laplace", draws=400)
        tables.append(errors(fit, truth)[["covered", "z"]].astype(float))
    table = pd.concat(tables).groupby(level=0).mean()
    print(f"\n{simulate.__name__} {options}\n{table.round(3)}")
    return table["covered"]


@pytest.mark.parametrize("simulate", [marked, integrated])
def test_intervals_in_time_cover_the_truth(simulate):
    assert coverage(simulate, 40).between(0.75, 1).all()


@pytest.mark.parametrize("simulate", [overdispersed, households])
def test_a_nugget_keeps_noise_from_looking_significant(simulate):
    assert coverage(simulate, 60, field=False, nugget=False).max() < 0.7
    assert coverage(simulate, 60, nugget=True, scales=1).between(0.8, 0.985).all()


@pytest.mark.parametrize("simulate", [overdispersed, rare, households])
def test_the_default_fit_of_such_a_nugget_is_near_exact_sampling(simulate):
    model, _ = simulate(np.random.default_rng(0), nugget=True, scales=1)
    default, exact = quietly(model), quietly(model, method="mcmc")
    shifts = (default.summary()["mean"] - exact.summary()["mean"]) / exact.summary()["sd"]
    print(f"\n{default}\n{exact.summary()}\n{shifts.round(2)}")
    assert exact.converged
    assert shifts.abs().max() < 0.5


def test_types_in_time_recover_their_correlation_and_their_dynamics():
    rng = np.random.default_rng(0)
    first, second = moving(0, rng)[1], moving(0, rng)[1]
    fields = {"a": first, "b": -0.6 * first + 0.8 * second}
    parts = [dated_points(CELL**2 * np.exp(field - 4), rng) for field in fields.values()]
    marks = pd.concat(
        part.marks.assign(kind=name) for name, part in zip(fields, parts, strict=True)
    )
    points = lz.PointPattern(np.vstack([part.xy for part in parts]), SQUARE, marks)
    model = lz.models.multitype_lgcp(points, types="kind", domain=DOMAIN, **PAPERS)
    fit = quietly(model)
    truth = {"rho": 0.7, "correlation[a, b]": -0.6, "sigma[a]": 0.8, "sigma[b]": 0.8}
    print(f"\n{fit}")
    assert fit.converged
    assert errors(fit, truth)["z"].abs().max() < 3
