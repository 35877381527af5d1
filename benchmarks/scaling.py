"""How the time and memory of Laplace grow with the cells, and with the points.

The worst error is over the range, sigma and the two coefficients. The smallest window is only two
ranges wide, and says little about the range.
"""

import time
from pathlib import Path

from benchmarks.harness import in_fresh_process, timed_fit
from benchmarks.landscape import TRUTH, landscape

CELLS = {"direct": (1e3, 1e4, 1e5, 3e5), "iterative": (1e3, 1e4, 1e5, 1e6)}
POINTS = (3604, 36_040, 100_000, 1_000_000)


def _of_cells(cells: float, solver: str) -> dict:
    model = landscape(cells)
    fit, seconds = timed_fit(model, method="laplace", integrate=False, solver=solver, draws=100)
    table = fit.summary()
    errors = [abs(table["mean"][name] - true) / table["sd"][name] for name, true in TRUTH.items()]
    return {
        "cells": model.observation.domain.size,
        **seconds,
        **{
            name: f"{table['mean'][name]:.3g} ± {table['sd'][name]:.2g}"
            for name in ("range", "sigma")
        },
        "worst error, sd": max(errors),
        "converged": fit.converged,
    }


def over_cells(folder: Path) -> dict:
    rows = {
        f"{solver}, about {cells:,.0f} cells": in_fresh_process(_of_cells, cells, solver)
        for solver, sizes in CELLS.items()
        for cells in sizes
    }
    return {"table": rows}


def _of_points(count: int) -> dict:
    import lgcpzoo as lz

    # bei itself, or more points from its smoothed intensity.
    bei = lz.datasets.bei()
    pattern = bei.pattern
    if count != len(pattern):
        smooth = lz.stats.kernel_intensity(pattern, 15, cell=5)
        values = smooth.values * count / (smooth.values.mean() * pattern.window.area)
        intensity = lz.Raster(values, smooth["x"].values, smooth["y"].values)
        pattern = lz.simulate.poisson(pattern.window, intensity, seed=0)
    began = time.perf_counter()
    model = lz.models.lgcp(pattern, "~ elev + grad", bei.covariates)
    building = time.perf_counter() - began
    fit, seconds = timed_fit(model)
    return {"points": len(pattern), "build s": building, **seconds, "converged": fit.converged}


def over_points(folder: Path) -> dict:
    rows = {f"About {round(n, -3):,} points": in_fresh_process(_of_points, n) for n in POINTS}
    return {"table": rows}
