"""LGCPM on bei under the default sampler, `pcnl` and plain NumPyro NUTS: two chains on two cores.

The score is the smallest bulk ESS of the eight parameters for each second, of the sampling phase
and of the whole run with its compilation. The runs have lengths that take about equally long.
"""

import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import in_fresh_process, score_draws, show

CELL, EMPTY = 500 / 30, 0.0303


def _model() -> object:
    import lgcpzoo as lz

    bei = lz.datasets.bei()
    classes = [
        lz.models.LevelSetClass("~ scale(elev) + scale(grad)"),
        lz.models.LevelSetClass(intensity=EMPTY / CELL**2),
    ]
    grid = lz.Grid(bei.pattern.window, CELL, pad=350)
    return lz.models.level_set(
        bei.pattern, classes, bei.covariates, domain=grid, priors="hildeman", truncated=True
    )


def ours(options: dict) -> dict:
    import lgcpzoo as lz

    warnings.simplefilter("ignore", lz.ConvergenceWarning)  # the table shows the ESS
    model, began = _model(), time.perf_counter()
    fit = lz.fit(model, chains=2, seed=0, **options)
    whole = time.perf_counter() - began
    return score_draws(np.dstack(list(fit.idata.posterior.values())), whole, fit.diagnostics)


def export() -> dict:
    obs = _model().observation
    columns = [(values - values.mean()) / values.std(ddof=1) for values in obs.covariates.values()]
    return {
        "counts": obs.counts,
        "design": np.column_stack([np.ones(len(obs)), *columns]),
        "shape": obs.domain.shape,
    }


def plain(data: dict) -> dict:
    from benchmarks.peers import nuts, plain_level_set

    model = partial(plain_level_set.model, **data, cell=CELL, empty=EMPTY)
    result = nuts.sampler(model, plain_level_set.NAMES, ("white", "level_white"), 2, 300, 600)(0)
    return score_draws(
        result["draws"], result["warmup_seconds"] + result["sampling_seconds"], result
    )


def run(folder: Path) -> dict:
    rows = {
        "default": in_fresh_process(ours, {}),
        "pcnl": in_fresh_process(ours, {"method": "pcnl", "warmup": 200, "draws": 600}),
        "NumPyro NUTS": in_fresh_process(plain, export()),
    }
    show(rows)
    ratios = {
        score: rows["default"][score] / rows["NumPyro NUTS"][score]
        for score in ("ESS/s sampling", "ESS/s whole")
    }
    print("Ratios:", {name: round(ratio, 1) for name, ratio in ratios.items()})
    return {"table": rows, "ratios": ratios}
