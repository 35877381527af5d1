"""The soft core beside plain NumPy, inhibition beside spatstat, and a video at full size.

The soft core needs subject 96, in the folder `sweat` of $LGCPZOO_DATA.
"""

import os
import subprocess
import time
import timeit
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from benchmarks.harness import in_fresh_process, lacking
from benchmarks.sweat import score, video

DATA = Path(os.environ.get("LGCPZOO_DATA", "missing")) / "sweat"


def softcore() -> dict:
    import lgcpzoo as lz

    pattern, began = lz.datasets.sweat_glands(DATA)[96].pattern, time.perf_counter()
    fit = lz.fit(lz.models.softcore(pattern, noise=True, priors="kuronen"), seed=0)
    seconds = time.perf_counter() - began

    # The peer has its distances ready, and does only what depends on the parameters.
    nodes = np.stack(
        np.meshgrid(1 + (np.arange(120) + 0.5) * 2591 / 120, 1 + (np.arange(90) + 0.5) * 1943 / 90),
        axis=-1,
    )
    to_nodes = cdist(pattern.xy[:-1], nodes.reshape(-1, 2))
    among = np.where(np.tri(len(pattern), k=-1), cdist(pattern.xy, pattern.xy), np.inf)[1:]

    def plain(radius: float = 56.3, softness: float = 0.252, noise: float = 0.265) -> float:
        integrals = np.exp(-np.cumsum((radius / to_nodes) ** (2 / softness), axis=0)).mean(axis=1)
        logs = -np.sum((radius / among) ** (2 / softness), axis=1) - np.log(integrals)
        return logsumexp([np.log1p(-noise) + logs, np.full_like(logs, np.log(noise))], axis=0).sum()

    each = float(np.median(timeit.repeat(plain, number=1, repeat=15)))
    ess = fit.summary()["ess_bulk"].min()
    result = (
        f"It reaches an ESS of {ess:.0f} in the time that plain NumPy takes to evaluate the "
        f"likelihood {seconds / each:.0f} times."
    )
    return {"seconds": seconds, "result": result}


def inhibition() -> dict:
    import lgcpzoo as lz

    window, rng = lz.Window.box(1, 1, 2592, 1944), np.random.default_rng(0)
    points = np.mean([len(lz.simulate.ssi(window, 70, seed=rng)) for _ in range(50)])
    seconds = float(
        np.median(
            timeit.repeat(lambda: lz.simulate.ssi(window, 70, seed=rng), number=1, repeat=200)
        )
    )
    result = f"It places {points:.0f} points."
    if not lacking("spatstat"):
        script = Path(__file__).parent / "peers" / "ssi_spatstat.R"
        peer = subprocess.run(["Rscript", script], capture_output=True, text=True, check=True)
        theirs, their_points = map(float, peer.stdout.split())
        result += (
            f" spatstat's `rSSI` takes {theirs / seconds:.0f} times as long to place "
            f"{their_points:.0f}."
        )
    return {"seconds": seconds, "result": result}


def spots() -> dict:
    import lgcpzoo as lz

    frames, xy, first = video(2592, 1944, 60)
    began = time.perf_counter()
    found = lz.fieldwork.find_spots(frames)
    seconds = time.perf_counter() - began
    shares = score(found, xy, first)
    result = (
        f"It finds {shares['found']:.1%} of {len(xy)} glands, and {shares['in their frame']:.1%} "
        f"in the right frame. Of its spots, {shares['false']:.1%} are false."
    )
    return {"seconds": seconds, "result": result}


def run(folder: Path) -> dict:
    parts, notes = {"Inhibition": inhibition, "Video": spots}, list(lacking("spatstat"))
    if DATA.is_dir():
        parts = {"Soft core": softcore} | parts
    else:
        notes.append("The soft core did not run: LGCPZOO_DATA names no folder that holds sweat.")
    return {"table": {name: in_fresh_process(part) for name, part in parts.items()}, "notes": notes}
