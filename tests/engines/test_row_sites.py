"""A response belongs to the places whose field it reads, and follows their labels."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import lgcpzoo as lz
from lgcpzoo.blocks.likelihoods.likelihood import observe_rows
from lgcpzoo.engines.tracing.trace import trace_model
from tests.helpers import SQUARE

GRID, RNG = lz.Grid(SQUARE, 25, 25), np.random.default_rng(0)
TABLES = [pd.DataFrame(RNG.uniform(0, 100, (5, 3)), list("abcde"), ["x", "y", "z"]) for _ in "12"]
PLACES = tuple(lz.Locations(table, GRID) for table in TABLES)


def test_a_response_goes_to_the_places_whose_field_it_reads():
    def model(*places):
        sd = numpyro.sample("sd", dist.HalfNormal(50))
        fields = lz.matern_field("u", places, range=60, sigma=1)
        for k in (1, 0):
            numpyro.sample(f"z{k}", dist.Normal(fields[k], sd), obs=TABLES[k]["z"][::-1])

    rows = trace_model(model, PLACES).rows
    for k, table in enumerate(TABLES):
        np.testing.assert_allclose(np.c_[rows[f"z{k}"].xy, rows[f"z{k}"].values], table, rtol=1e-6)


def test_a_response_that_reads_no_field_must_name_its_places():
    def model(first, second, named):
        law, values = dist.Normal(numpyro.sample("mean", dist.Normal())), np.arange(5.0)
        observe_rows("z", second, law, values) if named else numpyro.sample("z", law, obs=values)

    with pytest.raises(lz.InputError, match="lz.observe_rows"):
        trace_model(model, (*PLACES, False))
    rows = trace_model(model, (*PLACES, True)).rows
    np.testing.assert_array_equal(rows["z"].xy, TABLES[1][["x", "y"]])
