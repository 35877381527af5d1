"""A report suggests only what its model lacks."""

from types import SimpleNamespace

import pytest

import lgcpzoo as lz
from lgcpzoo.display.report import advice
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.models.base.model import recipe_of
from tests.districts import cases_in, districts
from tests.helpers import SQUARE

TABLE = districts()
CASES, COUNTS = cases_in(TABLE)
OPTIONS = {"domain": lz.Grid(SQUARE, 25, 25), "step": 25}
REMEDIES = "with a field", "field=True", "scales=2", "finer cells", "nugget=True", "random effect"


def named(advise, model):
    """The remedies for a model, which need not have been fitted."""
    with engine_settings():
        record = Record(trace_model(model, ()), 1, 10)
    posterior, surfaces = SimpleNamespace(record=record), record.problem.observations
    text = advise(SimpleNamespace(posterior=posterior, recipe=recipe_of(model), surfaces=surfaces))
    return [remedy for remedy in REMEDIES if remedy in text]


@pytest.mark.parametrize(
    ("builder", "options", "remedies"),
    [
        ("poisson", {}, ["with a field"]),
        ("lgcp", {"nugget": False, "scales": 1}, ["scales=2", "finer cells", "nugget=True"]),
        ("lgcp", {}, ["finer cells"]),
    ],
)
def test_advice_for_clusters(builder, options, remedies):
    model = getattr(lz.models, builder)(CASES, **OPTIONS, **options)
    assert named(lambda subject: advice.for_clusters(subject, None), model) == remedies


@pytest.mark.parametrize(
    ("options", "remedies"),
    [({"field": False, "nugget": False}, ["field=True", "nugget=True"]), ({}, [])],
)
def test_advice_for_counts_in_polygons(options, remedies):
    model = lz.models.aggregated_lgcp(TABLE, COUNTS, **OPTIONS, **options)
    assert named(lambda subject: advice.for_rows(subject, "points"), model) == remedies
