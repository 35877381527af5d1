"""The models with data in rows at their defaults, on data from a lattice of 256 by 256 cells."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.special import expit

import lgcpzoo as lz
from tests.helpers import SQUARE, scatter_counts
from tests.validation.fine_lattice import errors, matern_field
from tests.zoo import PAPERS, quietly

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::lgcpzoo.LgcpzooWarning")]

CELL, REPLICATES = 100 / 256, 60
FIELD = {"range": 25, "sigma": 0.8}
PIXELS = np.arange(16) * 6.25 + 3.125
WAVES = np.sin(PIXELS / 6)[:, None] * np.cos(PIXELS / 9)
COVARIATES = {"z": lz.Raster(WAVES, PIXELS, PIXELS)}
Z = np.kron(WAVES, np.ones((16, 16)))


def at(surface, xy):
    return surface[tuple((xy // CELL).astype(int).T[::-1])]


def points(log_intensity, rng):
    return scatter_counts(rng.poisson(CELL**2 * np.exp(log_intensity)), CELL, rng)


def marked_lgcp(u, rng):
    xy = points(-3.3 + 0.7 * Z + u, rng)
    pattern = lz.PointPattern(xy, SQUARE, {"size": rng.normal(5 - 0.6 * at(u, xy), 0.8)})
    truth = {"beta[z]": 0.7, "mark_beta[Intercept]": 5, "loading": -0.6, "mark_sd": 0.8}
    return lz.models.marked_lgcp(pattern, "size", "~ z", COVARIATES, **PAPERS), truth


def case_control(u, rng):
    xy = 100 * rng.beta(1.5, 1.5, (1500, 2))
    ill = rng.random(1500) < expit(at(-1 + 0.7 * Z + u, xy))
    cases, controls = (lz.PointPattern(xy[rows], SQUARE) for rows in (ill, ~ill))
    truth = {"beta[Intercept]": -1, "beta[z]": 0.7}
    return lz.models.case_control(cases, controls, "~ z", COVARIATES, **PAPERS), truth


def records_and_surveys(u, rng):
    log_intensity, sites = -1 + 0.7 * Z + u, rng.uniform(0, 100, (512, 2))
    records = lz.PointPattern(points(log_intensity - 2.5 - Z, rng), SQUARE)
    seen = rng.poisson(np.exp(at(log_intensity, sites))) > 0
    return records, {"x": sites[:, 0], "y": sites[:, 1], "seen": seen}


def integrated(u, rng):
    data, options = records_and_surveys(u, rng), {"response": "seen", "bias": "~ z"}
    truth = {
        "beta[Intercept]": -1,
        "beta[z]": 0.7,
        "bias_beta[Intercept]": -2.5,
        "bias_beta[z]": -1,
    }
    return lz.models.integrated(*data, "~ z", COVARIATES, **options, **PAPERS), truth


TOWNS = np.random.default_rng(0).uniform(0, 100, (150, 2))
DISTRICTS = (
    shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(TOWNS))) & SQUARE.geometry
)


def aggregated_lgcp(u, rng):
    xy = points(-2.5 + 0.7 * Z + u, rng)
    counts = [shapely.intersects_xy(district, *xy.T).sum() for district in DISTRICTS]
    truth = {"beta[Intercept]": -2.5, "beta[z]": 0.7}
    return lz.models.aggregated_lgcp(DISTRICTS, counts, "~ z", COVARIATES, **PAPERS), truth


def simulated(case, seed):
    rng = np.random.default_rng(seed)
    return case(FIELD["sigma"] * matern_field((256, 256), CELL, FIELD["range"], rng), rng)


CASES = marked_lgcp, case_control, integrated, aggregated_lgcp


@pytest.mark.parametrize("case", CASES)
def test_intervals_cover_the_truth(case):
    tables, warned = [], 0
    for seed in range(REPLICATES):
        model, truth = simulated(case, seed)
        fit = quietly(model, draws=300)
        tables.append(errors(fit, truth | FIELD))
        warned += bool(fit.warnings)
    table = pd.concat(tables).groupby(level=0)[["covered", "z"]].mean()
    print(f"\n{table.round(3)}\n{warned} of {REPLICATES} fits warned")
    assert table["covered"].between(0.8, 0.985).all()


@pytest.mark.parametrize("case", CASES)
def test_laplace_is_near_exact_sampling_or_warns(case):
    model = simulated(case, 0)[0]
    approximate = quietly(model, method="laplace")
    exact = quietly(approximate.model, method="mcmc", chains=2)
    shifts = (approximate.summary()["mean"] - exact.summary()["mean"]) / exact.summary()["sd"]
    print(f"\n{shifts.round(2)}\n{approximate.warnings}\n{exact.summary()['ess_bulk'].min()}")
    assert exact.converged
    assert shifts.abs().max() < 0.5 or approximate.warnings


def test_the_records_alone_miss_the_effect():
    for seed in range(3):
        records = simulated(records_and_surveys, seed)[0]
        row = quietly(lz.models.lgcp(records, "~ z", COVARIATES, **PAPERS)).summary().loc["beta[z]"]
        print(row.round(2).to_dict())
        assert row["upper"] < 0.7
