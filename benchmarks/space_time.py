"""Evolving fields: ten years of clmfires beside TMB, and long series on 64 x 64 cells."""

import json
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

import lgcpzoo as lz
from benchmarks import laplace
from benchmarks.harness import in_fresh_process, lacking, timed_fit
from benchmarks.problem import export

TRUTH = {"range": 10, "sigma": 0.8, "rho": 0.8}


def _fires() -> Any:
    pattern = lz.datasets.clmfires().pattern
    domain = lz.SpaceTime(lz.Grid(pattern.window, 12, 48), "date", "year")
    return lz.models.lgcp(pattern, domain=domain, integration="cells", nugget=False, scales=1)


def _ours() -> dict:
    warnings.simplefilter("ignore", lz.LgcpzooWarning)
    model, fit_model, seconds = _fires(), lz.fit, []
    for _ in range(2):
        began = time.perf_counter()
        fit = fit_model(model, method="laplace", integrate=False, seed=0)
        fit.summary(), fit.count()
        seconds.append(time.perf_counter() - began)
    mode = np.log([fit.diagnostics["mode"][name] for name in ("range", "sigma")]).tolist()
    return {"First call": seconds[0], "Compiled": seconds[1], "mode": mode}


def run(folder: Path, turns: int = 3) -> dict:
    notes, problem = lacking("TMB", "jsonlite"), folder / "space_time_problem.json"
    library = None if notes else laplace.compile_tmb(folder, "evolving_tmb")
    problem.write_text(json.dumps(export(_fires()) | {"periods": 10}))
    ours, peers = [], {variant: [] for variant in ("inner", "outer") if library}
    for turn in range(turns):
        ours.append(in_fresh_process(_ours))
        # Only the faster set-up is timed again.
        timed = (
            [min(peers, key=lambda name: peers[name][0]["seconds"])] if turn and peers else peers
        )
        for variant in timed:
            peers[variant].append(laplace.tmb(library, problem, variant))

    def row(runs: list[dict], key: str) -> dict:
        columns = {"seconds": key, "peak MB": "peak MB"}
        return {name: float(np.median([run[key] for run in runs])) for name, key in columns.items()}

    table = {key: row(ours, key) for key in ("First call", "Compiled")}
    if library:
        table["TMB"] = min(
            (row(runs, "seconds") for runs in peers.values()), key=lambda row: row["seconds"]
        )
        for figures in table.values():
            figures["times as fast as TMB"] = table["TMB"]["seconds"] / figures["seconds"]
        peer = peers["inner"][0]
        if np.abs(np.subtract(ours[0]["mode"], peer["mode"]) / peer["sd"]).max() > 0.05:
            raise RuntimeError("The programs did not find the same mode.")
    return {"table": table, "notes": notes, "runs": {"lgcpzoo": ours, **peers}}


def _monthly(months: int) -> Any:
    """About 5,600 points a month, from the fit's own lattice of unit cells."""
    rng, k2 = np.random.default_rng(0), 8 / TRUTH["range"] ** 2
    along = 4 * np.sin(np.pi * np.arange(88) / 176) ** 2
    sds = TRUTH["sigma"] * np.sqrt(4 * np.pi * k2) / (k2 + np.add.outer(along, along))
    fields = fft.idctn(sds * rng.standard_normal((months, 88, 88)), axes=(1, 2), norm="ortho")
    for month in range(1, months):
        fields[month] = (
            TRUTH["rho"] * fields[month - 1] + (1 - TRUTH["rho"] ** 2) ** 0.5 * fields[month]
        )
    counts = rng.poisson(np.exp(fields[:, 12:-12, 12:-12]))
    corners = np.repeat(np.indices(counts.shape).reshape(3, -1), counts.ravel(), axis=1)
    month, y, x = corners + rng.random(corners.shape)
    pattern = lz.PointPattern(
        np.column_stack([x, y]), lz.Window.box(0, 0, 64, 64), {"month": month}
    )
    domain = lz.SpaceTime(lz.Grid(pattern.window, 1, 12), "month", range(months + 1))
    return lz.models.lgcp(pattern, domain=domain, integration="cells", nugget=False, scales=1)


def _long(months: int) -> dict:
    fit, seconds = timed_fit(_monthly(months), method="laplace")
    table = fit.summary()
    found = {name: "{:.4g} ± {:.2g}".format(*table.loc[name, ["mean", "sd"]]) for name in TRUTH}
    return {"solver": fit.diagnostics["solver"], "seconds": sum(seconds.values())} | found


def growth(folder: Path) -> dict:
    truth = ", ".join(f"{name} {value}" for name, value in TRUTH.items())
    table = {f"{months} months": in_fresh_process(_long, months) for months in (12, 120)}
    return {"table": table, "notes": [f"The truth is {truth}."]}
