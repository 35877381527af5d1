"""The sigmoidal model's two engines on Lansing's maples and hickories: two chains on two cores.

Squares of three sizes show how each grows with the number of points. The exact sampler's runs are
too short on all but the smallest to measure an ESS. Their bound counts every sweep as independent.
The grid of `mcmc` has 32 cells a side in every square, so a gradient costs the same in each.
"""

from pathlib import Path

import numpy as np

from benchmarks.harness import in_fresh_process, score_draws, timed_fit

SWEEPS = {0.25: 4000, 0.5: 150, 1: 8}


def measure(side: float, options: dict) -> dict:
    import lgcpzoo as lz

    trees = lz.datasets.lansing().pattern
    trees = trees[
        trees.marks["species"].isin(["maple", "hickory"]) & (trees.xy <= side).all(axis=1)
    ]
    pattern = lz.PointPattern(trees.xy, lz.Window.box(0, 0, side, side), trees.marks)
    # The exact sampler's grid only carries its maps, so a small one leaves its sweeps to be timed.
    grid = lz.Grid(pattern.window, side / 8) if options["method"] == "augmented" else None
    model = lz.models.sigmoidal(
        pattern, types="species", domain=grid, integration="cells", nugget=False, scales=1
    )
    fit, timing = timed_fit(model, chains=2, **options)
    whole, figures, posterior = sum(timing.values()), fit.diagnostics, fit.idata.posterior
    varying = [
        np.reshape(posterior[name].values, (2, posterior.sizes["draw"], -1))
        for name in ("bound", "beta", "range", "covariance")
    ]
    if options["method"] == "mcmc":
        return {"points": len(pattern), **score_draws(np.dstack(varying), whole, figures)}
    seconds = figures["seconds_per_sweep"]
    row = {"points": len(pattern), "s/sweep": seconds, "ESS/s at most": 2 / seconds}
    if figures["sweeps"] < 2000:
        return row
    return row | score_draws(
        np.dstack(varying), whole, {"sampling_seconds": seconds * figures["sweeps"] / 2}
    )


def run(folder: Path, sides: tuple[float, ...] = (1,)) -> dict:
    rows = {}
    for side in sides:
        sweeps = SWEEPS[side]
        thin = max(sweeps // 400, 1)
        exact = {
            "method": "augmented",
            "thin": thin,
            "draws": sweeps // thin,
            "warmup": max(sweeps // thin // 8, 4),
        }
        where = "" if side == 1 else f", in a square of side {side}"
        rows[f"`mcmc`{where}"] = in_fresh_process(measure, side, {"method": "mcmc"})
        rows[f"`augmented`{where}"] = in_fresh_process(measure, side, exact)
    return {"table": rows}
