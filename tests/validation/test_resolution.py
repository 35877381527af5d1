"""Whether fits on a given Grid warn where their intervals fail, and only there."""

import itertools
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from tests.validation.fine_lattice import errors, simulate
from tests.zoo import PAPERS, quietly

pytestmark = pytest.mark.validate

# Lengths are in cells.
WINDOW = lz.Window.box(0, 0, 40, 40)
RANGES, COUNTS, SETS = (0.5, 1, 2, 3, 5, 10, 20), (200, 2000, 20_000), 20
SLOPES = {"broad": 0.4, "fine": 0.3}


def fitted(count, range_, number, cell=1, pad=None):
    """A fit with every other default, and its errors. Each set has covariates of its own."""
    rng = np.random.default_rng([count, int(10 * range_), number])
    covariates = {
        name: lz.simulate.gaussian_field(WINDOW, range=length, sigma=1, cell=0.5, seed=rng)
        for name, length in zip(SLOPES, (12, 2), strict=True)
    }
    effects = [(covariates[name], slope) for name, slope in SLOPES.items()]
    pattern = simulate(WINDOW, count, range_, 1.4, effects, 1 / (16 if range_ < 5 else 8), rng)
    grid = lz.Grid(WINDOW, cell, pad or max(10, 1.5 * range_))
    fit = quietly(
        lz.models.lgcp(pattern, "~ broad + fine", covariates, domain=grid, **PAPERS),
        method="laplace",
        draws=400,
    )
    truth = {"range": range_, "sigma": 1.4} | {f"beta[{n}]": b for n, b in SLOPES.items()}
    return fit, errors(fit, truth)


def outcome(count, range_, number):
    """Which of a fit's intervals cover the truth, and what it warns of."""
    fit, table = fitted(count, range_, number)
    text = " ".join(fit.warnings)
    warned = {"warned": "cell size" in text, "clumps": "clump" in text, "any": bool(text)}
    return {**table["covered"], **warned}


def test_fits_warn_where_their_intervals_fail(two_processes):
    rows = {}
    for count, range_ in itertools.product(COUNTS, RANGES):
        found = list(two_processes.map(partial(outcome, count, range_), range(SETS)))
        rows[count, range_] = pd.DataFrame(found).mean()
        print(count, range_, rows[count, range_].to_dict(), flush=True)
    table = pd.DataFrame(rows).T
    least = table.iloc[:, :4].min(axis=1)
    failing, right = table[least < 0.7], table[least >= 0.8]
    print(f"\n{table.to_string()}")
    print(f"Warned: {failing['warned'].mean():.1%} in {len(failing)} failing settings")
    print(f"Warned: {right['any'].mean():.1%} in {len(right)} right settings")
    assert failing["warned"].mean() >= 0.9
    assert right["any"].mean() <= 0.1


def test_the_cell_that_a_warning_names_mends_the_fit():
    before, after = [], []
    for count, range_, number in itertools.product(COUNTS[1:], (2, 3), range(4)):
        fit, table = fitted(count, range_, number)
        if named := re.search(r"cell size (\S+) or less", " ".join(fit.warnings)):
            before.append(table)
            fit, table = fitted(count, range_, number, float(named[1]), pad=2 * range_)
            print(count, range_, named[1], table["z"].round(1).to_dict(), fit.warnings, flush=True)
            after.append(table)
    before, after = (pd.concat(tables).groupby(level=0).mean() for tables in (before, after))
    print(f"\n{before}\n{after}")
    assert before["covered"].min() < 0.5
    assert after["covered"].min() >= 0.7
