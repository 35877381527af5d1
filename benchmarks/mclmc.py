"""Adjusted MCLMC beside the HMC of `mcmc`, with the same coordinates and warm-up.

Each row is one run of two chains. Those of the last two models are short, so their ESS is rough.
"""

from pathlib import Path
from typing import Any

from benchmarks import level_set, problem
from benchmarks.harness import in_fresh_process, timed_fit


def _maples_and_hickories() -> Any:
    import lgcpzoo as lz

    trees = lz.datasets.lansing().pattern
    trees = trees[trees.marks["species"].isin(["maple", "hickory"])]
    return lz.models.sigmoidal(trees, types="species", nugget=False, scales=1)


# Each model, and its number of draws.
MODELS = {
    "10 m lattice": (problem.bei_model, 1000),
    "Level set": (level_set.lgcpm, 1200),
    "Sigmoidal": (_maples_and_hickories, 500),
}


def _measure(name: str, sampler: str) -> dict:
    from benchmarks.peers.mclmc import MCLMC
    from lgcpzoo.engines import ENGINES

    ENGINES.update({"mcmc": MCLMC} if sampler == "MCLMC" else {})
    build, draws = MODELS[name]
    fit, seconds = timed_fit(build(), method="mcmc", chains=2, draws=draws, target_accept=0.8)
    ess, gradients = fit.summary()["ess_bulk"].min(), fit.diagnostics["gradients"]
    whole = sum(seconds.values())
    return {
        "ESS": ess,
        "ESS/1000 gradients": 1000 * ess / gradients,
        "ESS/s with warm-up": ess / whole,
    }


def run(folder: Path) -> dict:
    pairs = [(name, sampler) for name in MODELS for sampler in ("HMC", "MCLMC")]
    return {"table": {", ".join(pair): in_fresh_process(_measure, *pair) for pair in pairs}}
