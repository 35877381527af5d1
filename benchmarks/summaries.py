"""Summary functions beside spatstat on bei, at 513 distances; and K for a million points.

Our envelope uses both cores; spatstat's has no such option. Numba's code is compiled first.
"""

import json
import subprocess
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import in_fresh_process, lacking


def _seconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def ours() -> dict:
    import lgcpzoo as lz

    bei, r, result = lz.datasets.bei().pattern, np.linspace(0, 125, 513), {}
    lz.stats.k_function(bei)
    for correction in ("isotropic", "translate"):
        statistic = partial(lz.stats.l_function, r=r, correction=correction)
        result[f"L envelope, {correction}"] = _seconds(
            partial(lz.checks.envelope, bei, statistic, seed=0)
        )
        times = [_seconds(partial(lz.stats.pair_correlation, bei, r, correction)) for _ in range(3)]
        result[f"pair correlation, {correction}"] = float(np.median(times))
    return result


def million() -> dict:
    import lgcpzoo as lz

    xy = np.random.default_rng(0).uniform(size=(1_000_000, 2))
    pattern = lz.PointPattern(xy, lz.Window.box(0, 0, 1, 1))
    # As far as spatstat's default goes: a thousand neighbours.
    r = np.linspace(0, np.sqrt(1000 / np.pi / len(xy)), 513)
    return {"seconds": _seconds(partial(lz.stats.k_function, pattern, r))}


def run(folder: Path) -> dict:
    own = in_fresh_process(ours)
    rows = {name: {"seconds": own[name]} for name in own if name != "peak MB"}
    script = Path(__file__).parent / "peers" / "summaries_spatstat.R"
    if not (notes := lacking("spatstat", "jsonlite")):
        peer = subprocess.run(["Rscript", script], capture_output=True, check=True)
        for name, seconds in json.loads(peer.stdout).items():
            rows[name] |= {"spatstat": seconds, "times as fast": seconds / own[name]}
    large = in_fresh_process(million)
    rows["K, a million points"] = {"seconds": large["seconds"], "peak MB": large["peak MB"]}
    return {"table": rows, "notes": notes}
