"""Scenarios of an LGCP at its defaults, on data from a lattice of 256 by 256 cells."""

import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from tests.helpers import SQUARE, scatter_counts
from tests.validation.fine_lattice import matern_field
from tests.zoo import PAPERS, quietly

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::lgcpzoo.LgcpzooWarning")]

CELL = 100 / 256
X, Y = (np.arange(count) * 6.25 + 3.125 for count in (24, 16))
WAVES = np.sin(Y / 6)[:, None] * np.cos(X / 9)


def test_intervals_cover_the_change_in_the_total_and_the_count_on_new_ground():
    """The scenario levels all hollows. The new ground is a strip beside the window."""
    z, levelled = (np.kron(values, np.ones((16, 16))) for values in (WAVES, np.maximum(WAVES, 0)))
    rows = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        rest = CELL**2 * np.exp(-3.3 + 0.8 * matern_field((256, 384), CELL, 25, rng))
        expected = rest * np.exp(0.7 * z)
        pattern = lz.PointPattern(scatter_counts(rng.poisson(expected[:, :256]), CELL, rng), SQUARE)
        fit = quietly(
            lz.models.lgcp(pattern, "~ z", {"z": lz.Raster(WAVES, X, Y)}, **PAPERS), draws=300
        )
        scenario = {"z": lz.Raster(np.maximum(WAVES, 0), X, Y)}
        draws = {
            "change": fit.count(covariates=scenario) - fit.count(covariates={}),
            "new ground": fit.count(window=lz.Window.box(100, 0, 150, 100)),
        }
        truths = (rest * np.exp(0.7 * levelled) - expected)[:, :256].sum(), expected[:, 256:].sum()
        rows.append(
            {name: np.mean(draws[name] < true) for name, true in zip(draws, truths, strict=True)}
        )
    ranks = pd.DataFrame(rows)
    covered = ((ranks - 0.5).abs() < 0.45).mean()
    print(f"\n{covered}\n{ranks.mean()}")
    assert covered.between(0.8, 0.985).all()
