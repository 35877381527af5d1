"""The influence model on simulated plots: the default route beside `ram`, and its growth.

`ram` is timed on a short run of two chains on two cores. Its time to an ESS of 400 is extrapolated
from that run's mean ESS for each step, which is kinder to it than the smallest.
"""

import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.forest import forest
from benchmarks.harness import in_fresh_process, show


def measure(count: int, options: dict) -> dict:
    import lgcpzoo as lz

    warnings.simplefilter("ignore", lz.LgcpzooWarning)
    seedlings, trees, _ = forest(count)
    began = time.perf_counter()
    fit = lz.fit(lz.models.influence(seedlings, trees, cell=1, pad=7), seed=0, **options)
    row, figures, table = {"seconds": time.perf_counter() - began}, fit.diagnostics, fit.summary()
    row |= {
        f"{name} {column}": table.loc[name, column]
        for name in ("strength", "influence_range")
        for column in ("mean", "sd")
    }
    if fit.method != "ram":
        return row | {"evaluations": figures["evaluations"]}
    print(table.tail(4).round(3).to_string())
    ess, sampling = table["ess_bulk"].mean(), figures["seconds_per_step"] * figures["steps"] / 2
    return row | {
        "s/step": figures["seconds_per_step"],
        "mean ESS": ess,
        "s to ESS 400": 400 * sampling / ess,
    }


def run(folder: Path) -> dict:
    rows = {f"default, {count} plots": in_fresh_process(measure, count, {}) for count in (14, 140)}
    rows["ram, 14 plots"] = in_fresh_process(
        measure, 14, {"method": "ram", "chains": 2, "warmup": 2, "draws": 56, "thin": 18}
    )
    show(rows)
    few, many = (rows[f"default, {count} plots"]["seconds"] for count in (14, 140))
    figures = {
        "ram over default": rows["ram, 14 plots"]["s to ESS 400"] / few,
        "exponent": np.log10(many / few),
    }
    print({name: round(float(value), 2) for name, value in figures.items()})
    return {"table": rows, **figures}
