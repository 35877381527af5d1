"""Whole jobs beside release 0.1.0, which is taken from the repository's history.

The two versions take turns, each time in a fresh process, and medians are reported.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
RELEASE, COMMIT = "0.1.0", "87028c0"
FIT = "command fit bei --no-cache"
FILES = "--out results --overwrite"
# A job's arguments for jobs.py, and those for the release where they differ.
JOBS = {
    "`lgcpzoo --help`": ["command --help"],
    "`lgcpzoo fit bei --no-cache`": [FIT],
    "The same with `--out`": [f"{FIT} {FILES}"],
    "The same on the former domain": [f"{FIT} {FILES} --interpolation constant", f"{FIT} {FILES}"],
    "The default fit and its map": ["default"],
    "A Mesh with edges of 15 m": ["mesh"],
    "2,100 cells, `integrate=False`": ["lattice 20"],
}
LARGE_JOBS = {"300,304 cells, `integrate=False`": ["large"]}
# The number of seeds. Then the domain and the lengths of the warm-up and of the draws, and the
# release's where they differ. On the mesh the release takes minutes for each seed.
SAMPLERS = {
    "A Mesh of 1,498 vertices": (3, ["mesh 200 300"]),
    "The default model": (9, ["default 400 1000"]),
    "The former default model": (9, ["former 400 1000", "default 400 1000"]),
}


def _check_out(folder: Path) -> bool:
    """Put the release's package into a folder. Returns whether the history has it."""
    command = ["git", "archive", COMMIT, "lgcpzoo"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if not archive.returncode:
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
        # Both get their bytecode, as pip gives it, even where Python is told to write none.
        packages = folder, ROOT / "lgcpzoo"
        subprocess.run([sys.executable, "-m", "compileall", "-q", *packages], check=True)
    return not archive.returncode


def _measure(package: Path, arguments: str, folder: Path) -> dict[str, float]:
    """A job's figures. One that does not time itself is timed from the start of its process."""
    command = [sys.executable, ROOT / "benchmarks" / "jobs.py", *arguments.split()]
    settings = {"PYTHONPATH": str(package), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    began = time.perf_counter()
    output = subprocess.check_output(command, cwd=folder, env=os.environ | settings, text=True)
    whole = time.perf_counter() - began
    figures = json.loads(output.splitlines()[-1])
    return figures | {"seconds": figures["seconds"] or whole}


def run(folder: Path, jobs: dict[str, list[str]] = JOBS, turns: int = 3) -> dict:
    rows, runs = {}, {}
    with tempfile.TemporaryDirectory() as temporary:
        former = Path(temporary)
        packages = [ROOT, former] if _check_out(former) else [ROOT]
        for label, arguments in jobs.items():
            versions = list(zip(packages, (arguments[0], arguments[-1]), strict=False))
            runs[label] = [[_measure(*one, former) for one in versions] for _ in range(turns)]
            figures = [[[one["seconds"], one["peak MB"]] for one in turn] for turn in runs[label]]
            (seconds, peak), *before = np.median(figures, axis=0).tolist()
            rows[label] = {"seconds": seconds, "peak MB": peak}
            for old_seconds, old_peak in before:
                rows[label] |= {f"{RELEASE}: seconds": old_seconds, f"{RELEASE}: peak MB": old_peak}
                rows[label]["share of its time"] = seconds / old_seconds
    notes = [] if len(packages) > 1 else [f"Release {RELEASE} did not run: git has no {COMMIT}."]
    return {"table": rows, "notes": notes, "runs": runs}


def _gain(runs: pd.DataFrame) -> float:
    """The ratio of the two versions' medians of the ESS a second."""
    return float(runs["ESS/s"].median() / runs[f"{RELEASE}: ESS/s"].median())


def samplers(folder: Path) -> dict:
    """`mcmc` on bei with both versions, at several seeds."""
    rows, runs, measure = {}, {}, cache(_measure)
    with tempfile.TemporaryDirectory() as temporary:
        former = Path(temporary)
        packages = {"": ROOT} | ({f"{RELEASE}: ": former} if _check_out(former) else {})
        for label, (seeds, arguments) in SAMPLERS.items():
            runs[label] = [
                {
                    prefix + name: value
                    for (prefix, package), job in zip(
                        packages.items(), (arguments[0], arguments[-1]), strict=False
                    )
                    for name, value in measure(package, f"sample {job} {seed}", former).items()
                }
                for seed in range(seeds)
            ]
            table = pd.DataFrame(runs[label])
            row = rows[label] = {"seeds": seeds} | table.median().to_dict()
            if len(packages) > 1:
                row[f"times {RELEASE}"] = _gain(table)
                row["the same at the first three seeds"] = _gain(table[:3])
    notes = [] if len(packages) > 1 else [f"Release {RELEASE} did not run: git has no {COMMIT}."]
    return {"table": rows, "notes": notes, "runs": runs}
