"""Default fits of real data must not find effects in pure noise."""

import functools

import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from models import reference_data
from tests.surveys import dolphins
from tests.validation import placebo
from tests.validation.placebo import PATTERNS, external, noise, rms
from tests.zoo import PAPERS, quietly

pytestmark = pytest.mark.validate


def points(name, seed, **options):
    pattern = placebo.pattern(name)
    return lz.models.lgcp(pattern, *noise(pattern.window, [seed, PATTERNS.index(name)]), **options)


def sightings(seed):
    window = reference_data.window(external("mexdolphin"))
    formula, covariates = noise(window, seed)
    return dolphins(formula=formula, covariates=covariates)


def cirrhosis(seed):
    homes = placebo.pattern("pbc")
    ill = homes.marks["status"] == "case"
    return lz.models.case_control(homes[ill], homes[~ill], *noise(homes.window, seed))


def infant_deaths(seed):
    folder = external("nc_sids")
    (shapes, table), window = reference_data.regions(folder), reference_data.window(folder)
    counts, births = table["SID74"] + table["SID79"], table["BIR74"] + table["BIR79"]
    return lz.models.aggregated_lgcp(shapes, counts, *noise(window, seed), population=births)


def outbreak(seed):
    farms = placebo.pattern("fmd")
    domain = lz.SpaceTime(None, "t", 56 * np.arange(5))
    return lz.models.lgcp(farms, *noise(farms.window, seed), domain=domain)


def scored(build, seed):
    fit = quietly(build(seed))
    return placebo.scores(fit).assign(sampled=fit.method != "laplace", warned=bool(fit.warnings))


def assert_honest(table):
    by_range = table.groupby("range")["z"].apply(rms)
    print(table.mean().round(3).to_dict(), by_range.round(2).to_dict())
    assert table["significant"].mean() <= 0.075
    assert by_range.max() <= 1.15


def test_nine_patterns(two_processes):
    [placebo.pattern(name) for name in PATTERNS]  # which skips the test if any is missing
    builders = {name: functools.partial(points, name) for name in PATTERNS}
    jobs = {
        (name, seed): two_processes.submit(scored, builders[name], seed)
        for name in PATTERNS
        for seed in range(10)
    }
    table = pd.concat({key: job.result() for key, job in jobs.items()})
    by_pattern = table.groupby(level=0)["z"].apply(rms)
    print(by_pattern.round(2).to_dict())
    assert_honest(table)
    assert by_pattern.max() <= 1.35


@pytest.mark.parametrize("build", [sightings, cirrhosis, infant_deaths, outbreak])
def test_other_kinds_of_data(build, two_processes):
    build(0)  # which skips the test if its data are missing
    assert_honest(pd.concat(two_processes.map(functools.partial(scored, build), range(10))))


def test_the_papers_model_fails_it():
    assert rms(scored(functools.partial(points, "clmfires", **PAPERS), 0)["z"]) > 2
