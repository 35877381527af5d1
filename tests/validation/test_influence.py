"""The influence model on the paper's design."""

import warnings

import pandas as pd
import pytest

import lgcpzoo as lz
from models.influence.forest import TRUTH, edge_experiment, forest
from tests.zoo import PAPERS

pytestmark = pytest.mark.validate


def test_three_routes_on_fourteen_plots():
    seedlings, trees, _ = forest(14)
    model = lz.models.influence(seedlings, trees, cell=1, pad=7, **PAPERS)
    routes = {
        "laplace": {},
        "mcmc": {"chains": 2, "warmup": 300, "draws": 600},
        "ram": {"chains": 2, "warmup": 2, "draws": 56, "thin": 18},
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)  # ram's error is allowed for below
        tables = {
            name: lz.fit(model, method=name, seed=0, **options).summary().loc[list(TRUTH)]
            for name, options in routes.items()
        }
    print(pd.concat(tables).round(3).to_string())
    for table in tables.values():
        assert ((table["mean"] - pd.Series(TRUTH)).abs() < 3 * table["sd"])[:2].all()
    laplace, ram = tables["laplace"], tables["ram"]
    gaps = (laplace["mean"] - ram["mean"]).abs()
    assert (gaps < 3 * ram["mcse_mean"])[:2].all()
    # The two approximate different integrals, which shows in the field's own parameters.
    assert (gaps < laplace["sd"])[2:].all()
    assert (ram["mcse_mean"] < 0.35 * laplace["sd"]).all()


def test_with_a_wide_influence_the_poisson_correction_is_nearer_to_plus_sampling():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lz.LgcpzooWarning)
        gaps = edge_experiment(8, influence_range=6)
    print(gaps)
    assert (gaps["poisson"] < gaps["none"]).all()
