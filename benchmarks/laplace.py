"""Laplace beside TMB, on the same model from the same start.

Our time is all of `lz.fit`, with 1000 joint draws, the summary and the total. TMB's is nlminb and
sdreport, with neither its C++ compilation nor its taping, in the faster of two set-ups. The
programs take turns, and medians are reported. A set-up of TMB that is far slower than the other
stops after two turns.
"""

import json
import shutil
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.harness import in_fresh_process, lacking
from benchmarks.problem import bei_model, export

PEERS = Path(__file__).parent / "peers"


def ours(cell: float, repeats: int) -> dict:
    import lgcpzoo as lz

    model, fit_model = bei_model(cell), lz.fit  # the first use of a name imports its module

    warnings.simplefilter("ignore", lz.LgcpzooWarning)

    def timed(integrate: bool, draws: int = 1000) -> tuple[float, dict]:
        began = time.perf_counter()
        fit = fit_model(model, method="laplace", integrate=integrate, draws=draws, seed=0)
        fit.summary(), fit.count()
        return time.perf_counter() - began, fit.diagnostics["mode"]

    cold, mode = timed(False)
    return {
        "cold": cold,
        "warm": float(np.median([timed(False)[0] for _ in range(repeats)])),
        "few": timed(False, 10)[0],
        "nested": float(np.median([timed(True)[0] for _ in range(repeats)])),
        "mode": np.log([mode["range"], mode["sigma"]]).tolist(),
    }


def compile_tmb(folder: Path, name: str = "lgcp_tmb") -> Path:
    """The compiled template."""
    shutil.copy2(PEERS / f"{name}.cpp", folder)
    flags = '"-O3 -march=native", safebounds=FALSE, framework="TMBad"'
    command = ["Rscript", "-e", f'TMB::compile("{name}.cpp", {flags})']
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.so"


def tmb(library: Path, problem: Path, variant: str) -> dict:
    command = ["Rscript", PEERS / "lgcp_tmb.R", library, problem, variant]
    result = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    if not result["converged"]:
        raise RuntimeError("TMB did not converge.")
    return {**result, "seconds": result["optimise"] + result["sdreport"]}


def run(folder: Path, cell: float = 10, turns: int = 7, repeats: int = 3) -> dict:
    notes, problem = lacking("TMB", "jsonlite"), folder / "problem.json"
    library = None if notes else compile_tmb(folder)
    problem.write_text(json.dumps(export(bei_model(cell))))
    runs: dict[str, list[dict]] = {"lgcpzoo": [], "inner": [], "outer": []}
    variants = ["inner", "outer"] if library else []
    for turn in range(turns):
        runs["lgcpzoo"].append(in_fresh_process(ours, cell, repeats))
        for variant in variants:
            runs[variant].append(tmb(library, problem, variant))
        # A set-up that has twice been far slower than the other is not timed again.
        best = {own: min(one["seconds"] for one in runs[own]) for own in variants}
        if turn > 0:
            variants = [own for own in variants if best[own] < 1.3 * min(best.values())]

    def median(name: str, key: str) -> float:
        return float(np.median([one[key] for one in runs[name]]))

    rows = {
        label: {"seconds": median("lgcpzoo", key), "peak MB": median("lgcpzoo", "peak MB")}
        for key, label in (
            ("cold", "`integrate=False`, first call"),
            ("warm", "`integrate=False`, compiled"),
            ("few", "The same with `draws=10`"),
            ("nested", "Nested, compiled"),
        )
    }
    if library:
        for variant, kind in (("inner", "random"), ("outer", "fixed")):
            row = {"seconds": median(variant, "seconds"), "peak MB": median(variant, "peak MB")}
            rows[f"TMB, coefficients as {kind} effects"] = row
        fastest = min(median(variant, "seconds") for variant in ("inner", "outer"))
        for row in rows.values():
            row["times as fast as TMB"] = fastest / row["seconds"]
        peer = runs["inner"][0]
        gap = np.abs(np.subtract(runs["lgcpzoo"][0]["mode"], peer["mode"]) / peer["sd"]).max()
        notes = [f"The two programs' modes differ by {gap:.2g} sd."]
        if gap > 0.05:
            raise RuntimeError("The programs did not find the same mode.")
    return {"table": rows, "notes": notes, "runs": runs}
