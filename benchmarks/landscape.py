"""A simulated LGCP whose window grows with its number of cells, for benchmarks and tests."""

import math
from typing import Any

import numpy as np
from scipy import fft

TRUTH = {"beta[Intercept]": -1.0, "beta[wave]": 0.5, "range": 16.0, "sigma": 0.8}
PAD = 20


def wave(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sin(x / 5) * np.cos(y / 7)


def landscape(cells: float, seed: int = 0, points: float | None = None) -> Any:
    """The model, on about so many cells of side 1, padding included.

    There is about one point to two cells, unless their expected number is given.
    """
    import lgcpzoo as lz

    side, rng = round(math.sqrt(cells)), np.random.default_rng(seed)
    pad = min(PAD, side // 8)
    inner, kappa2 = side - 2 * pad, 8 / TRUTH["range"] ** 2
    along = 4 * np.sin(np.pi * np.arange(side) / (2 * side)) ** 2
    root = TRUTH["sigma"] * np.sqrt(4 * np.pi * kappa2) / (kappa2 + np.add.outer(along, along))
    field = fft.idctn(root * rng.normal(size=root.shape), norm="ortho")[pad:-pad, pad:-pad]
    centres = np.arange(inner) + 0.5
    values = wave(*np.meshgrid(centres, centres))
    expected = np.exp(TRUTH["beta[Intercept]"] + TRUTH["beta[wave]"] * values + field)
    counts = rng.poisson(expected if points is None else expected * points / expected.sum())
    row, column = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), inner)
    xy = np.column_stack([column, row]) + rng.uniform(size=(len(row), 2))
    window = lz.Window.box(0, 0, inner, inner)
    return lz.models.lgcp(
        lz.PointPattern(xy, window),
        "~ wave",
        {"wave": lz.Raster(values, centres, centres)},
        domain=lz.Grid(window, 1, pad),
        priors={"range": lz.priors.PCRange(8, 0.05)},
        integration="cells",
        nugget=False,
        scales=1,
    )
