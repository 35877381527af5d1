"""LGCPM on bei under the default sampler, `pcnl` and plain NumPyro NUTS: two chains on two cores.

The score is the smallest bulk ESS of the eight parameters for each second, of the sampling phase
and of the whole run with its compilation. The runs have lengths that take about equally long.
"""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import in_fresh_process, score_draws, timed_fit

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
    fit, seconds = timed_fit(_model(), chains=2, **options)
    draws = np.dstack(list(fit.idata.posterior.values()))
    return score_draws(draws, sum(seconds.values()), fit.diagnostics)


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
    result = nuts.sample(model, plain_level_set.NAMES, ("white", "level_white"), 2, 300, 600)
    return score_draws(result["draws"], result["whole_seconds"], result)


def run(folder: Path) -> dict:
    rows = {
        "`mcmc`": in_fresh_process(ours, {"method": "mcmc"}),
        "`pcnl`": in_fresh_process(ours, {"method": "pcnl", "warmup": 200, "draws": 600}),
        "NumPyro NUTS": in_fresh_process(plain, export()),
    }
    for row in rows.values():
        row["times NUTS"] = row["ESS/s sampling"] / rows["NumPyro NUTS"]["ESS/s sampling"]
    return {"table": rows}
