"""The influence model on simulated plots: the default route beside `ram`, and its growth.

`ram` is timed on a short run of two chains on two cores. Its time to an ESS of 400 is extrapolated
from that run's mean ESS for each step, which is kinder to it than the smallest.
"""

from pathlib import Path

from benchmarks.harness import in_fresh_process, timed_fit
from models.influence.forest import forest


def measure(count: int, options: dict) -> dict:
    import lgcpzoo as lz

    seedlings, trees, _ = forest(count)
    fit, row = timed_fit(
        lz.models.influence(seedlings, trees, cell=1, pad=7, nugget=False, scales=1), **options
    )
    if fit.method != "ram":
        return row
    figures, ess = fit.diagnostics, fit.summary()["ess_bulk"].mean()
    sampling = figures["seconds_per_step"] * figures["steps"] / 2
    return row | {
        "s/step": figures["seconds_per_step"],
        "mean ESS": ess,
        "s to ESS 400": 400 * sampling / ess,
    }


def run(folder: Path) -> dict:
    rows = {f"Default, {count} plots": in_fresh_process(measure, count, {}) for count in (14, 140)}
    rows["`ram`, 14 plots"] = in_fresh_process(
        measure, 14, {"method": "ram", "chains": 2, "warmup": 2, "draws": 56, "thin": 18}
    )
    return {"table": rows}
