"""LGCPM on bei under the default sampler and plain NumPyro NUTS: two chains on two cores.

The score is the smallest bulk ESS of the eight parameters for each second, of the sampling phase
and of the whole run with its compilation.
"""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import in_turns, score_draws, timed_fit

CELL, EMPTY = 500 / 30, 0.0303


def lgcpm() -> object:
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


def ours(seed: int) -> dict:
    fit, seconds = timed_fit(lgcpm(), method="mcmc", chains=2, draws=4000, seed=seed)
    draws = np.dstack(list(fit.idata.posterior.values()))
    return score_draws(draws, sum(seconds.values()), fit.diagnostics)


def export() -> dict:
    obs = lgcpm().observation
    columns = [(values - values.mean()) / values.std(ddof=1) for values in obs.covariates.values()]
    return {
        "counts": obs.counts,
        "design": np.column_stack([np.ones(len(obs)), *columns]),
        "shape": obs.domain.shape,
    }


def plain(data: dict, seed: int) -> dict:
    from benchmarks.peers import nuts, plain_level_set

    model = partial(plain_level_set.model, **data, cell=CELL, empty=EMPTY)
    result = nuts.sample(model, plain_level_set.NAMES, ("white", "level_white"), 2, 300, 600, seed)
    return score_draws(result["draws"], result["whole_seconds"], result)


def run(folder: Path) -> dict:
    rows, every = in_turns({"`mcmc`": ours})
    return {"table": rows, "runs": every}


def run_peer(folder: Path) -> dict:
    rows, every = in_turns({"NumPyro NUTS": partial(plain, export())})
    return {"table": rows, "runs": every}
