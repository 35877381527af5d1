"""The time and peak memory of the default fit of bei, from Python and from the command line.

Python's time is that of a first `lz.fit` with its summary, total and map, without the imports. A
command is timed from the start of its process. The jobs take three turns, and medians are reported.
"""

import contextlib
import io
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.harness import in_fresh_process


def _fit_and_map() -> dict:
    import lgcpzoo as lz

    warnings.simplefilter("ignore", lz.LgcpzooWarning)
    bei, fit_model = lz.datasets.bei(), lz.fit  # the first use of a name imports its module
    model = lz.models.lgcp(bei.pattern, "~ elev + grad", bei.covariates)
    began = time.perf_counter()
    fit = fit_model(model, seed=0)
    fit.summary(), fit.count(), fit.intensity()
    return {"seconds": time.perf_counter() - began}


def _command(*options: str) -> dict:
    from lgcpzoo.cli import main

    with contextlib.redirect_stdout(io.StringIO()):
        if status := main(["fit", "bei", "--no-cache", *options]):
            raise RuntimeError(f"The command ended with status {status}.")
    return {}


def _whole_process(*options: str) -> dict:
    began = time.perf_counter()
    return in_fresh_process(_command, *options) | {"seconds": time.perf_counter() - began}


def run(folder: Path, turns: int = 3) -> dict:
    with tempfile.TemporaryDirectory() as results:
        jobs: dict[str, Callable[[], dict]] = {
            "`lz.fit` and its map": partial(in_fresh_process, _fit_and_map),
            "`lgcpzoo fit bei --no-cache`": _whole_process,
            "The same with `--out`": partial(_whole_process, "--out", results, "--overwrite"),
        }
        runs = [{name: job() for name, job in jobs.items()} for _ in range(turns)]
    table = {
        name: {
            column: statistics.median(turn[name][column] for turn in runs)
            for column in ("seconds", "peak MB")
        }
        for name in jobs
    }
    return {"table": table, "runs": runs}
