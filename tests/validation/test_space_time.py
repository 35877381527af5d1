"""Evolving fields at their defaults, on data from a lattice of 128 by 128 cells."""

import numpy as np
import pandas as pd
import pytest
import shapely

import lgcpzoo as lz
from models.space_time.reproduce import burglary_scores
from tests.helpers import external
from tests.moving import dated_points, expected_counts
from tests.validation.fine_lattice import errors
from tests.zoo import PAPERS, quietly

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::lgcpzoo.LgcpzooWarning")]

TRUTH, PERIODS = {"range": 35, "sigma": 0.8, "rho": 0.7}, 6
REGIONS = {"quarter": (0, 0, 64, 64), "patch": (80, 80, 112, 112)}


def simulated(seed):
    """The model of six periods, and the expected counts in the seventh."""
    rng = np.random.default_rng(seed)
    expected = expected_counts(PERIODS + 1, -4.2, *TRUTH.values(), rng)
    domain = lz.SpaceTime(None, "t", range(PERIODS + 1))
    return lz.models.lgcp(dated_points(expected[:-1], rng), domain=domain, **PAPERS), expected[-1]


def test_intervals_cover_the_parameters_and_the_next_periods_counts():
    tables, warned = [], 0
    for seed in range(60):
        model, coming = simulated(seed)
        fit = quietly(model, method="laplace", draws=400)
        table = errors(fit, TRUTH)[["covered", "z"]]
        for name, (x0, y0, x1, y1) in REGIONS.items():
            region = shapely.box(*np.multiply((x0, y0, x1, y1), 100 / 128))
            logs, true = np.log(fit.forecast_count(1, region)), np.log(coming[y0:y1, x0:x1].sum())
            table.loc[name] = 0.05 < np.mean(logs < true) < 0.95, (logs.mean() - true) / logs.std()
        tables.append(table.astype(float))
        warned += bool(fit.warnings)
    table = pd.concat(tables).groupby(level=0).mean()
    print(f"\n{table.round(3)}\n{warned} of 60 fits warned")
    assert table["covered"].between(0.8, 0.985).all()


@pytest.mark.parametrize("seed", range(3))
def test_laplace_is_near_exact_sampling_or_warns(seed):
    approximate = quietly(simulated(seed)[0], method="laplace")
    exact = quietly(approximate.model, method="mcmc", chains=2)
    shifts = (approximate.summary()["mean"] - exact.summary()["mean"]) / exact.summary()["sd"]
    print(f"\n{shifts.round(2)}\n{approximate.warnings}\n{exact.summary()['ess_bulk'].min()}")
    assert exact.converged
    assert shifts.abs().max() < 0.5 or approximate.warnings


def test_a_forecast_of_burglaries_beats_each_areas_own_past_mean():
    scores = burglary_scores(external("birmingham").parent)
    print(f"\n{scores.round(1)}")
    assert scores.loc["ar1, lasting", "gain"] > 2 * scores.loc["ar1, lasting", "se"]
