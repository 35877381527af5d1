"""Covariates of pure noise on real data, whose z must have a root mean square of 1."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lgcpzoo as lz
from models import reference_data
from tests.validation.fine_lattice import matern_field

# The Matérn ranges of the noise, in pixels of 1/128 of the window's longer side.
RANGES, EACH = (2, 8, 32), 8
PATTERNS = "gorillas", "longleaf", "pbc", "fmd", "imdepi", "maples", "clmfires", "burkitt", "bei"


def external(name):
    folder = Path(os.environ.get("LGCPZOO_DATA", "")) / name
    if not folder.is_dir():
        pytest.skip(f"it needs {name} in $LGCPZOO_DATA")
    return folder


def pattern(name):
    if name == "maples":
        trees = lz.datasets.lansing().pattern
        return trees[trees.marks["species"] == "maple"]
    if hasattr(lz.datasets, name):
        return getattr(lz.datasets, name)().pattern
    return reference_data.points(external(name))


def noise(window, seed):
    """A formula, and its 24 rasters."""
    x0, y0, x1, y1 = window.bounds
    pixel, rng = max(x1 - x0, y1 - y0) / 128, np.random.default_rng(seed)
    x, y = (
        low + pixel * (np.arange(np.ceil((high - low) / pixel - 1e-9)) + 0.5)
        for low, high in ((x0, x1), (y0, y1))
    )
    rasters = {
        f"r{range_}_{k}": lz.Raster(matern_field((len(y), len(x)), 1, range_, rng), x, y)
        for range_ in RANGES
        for k in range(EACH)
    }
    return f"~ {' + '.join(rasters)}", rasters


def scores(fit):
    """Each placebo's range, its z, and whether its 95% interval leaves out zero."""
    table = fit.summary().filter(regex=r"^beta\[r\d", axis=0)
    significant = (table["lower"] > 0) | (table["upper"] < 0)
    columns = {"z": table["mean"] / table["sd"], "significant": significant}
    return pd.DataFrame(columns).assign(range=np.repeat(RANGES, EACH))


def rms(z):
    return float(np.sqrt(np.mean(np.square(z))))
