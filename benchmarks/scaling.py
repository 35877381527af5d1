"""How the time and memory of Laplace (integrate=False) grow with the field, on bei."""

import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.harness import in_fresh_process, show
from benchmarks.problem import bei_model

CELLS = (10, 5, 2.5, 1.82)


def ours(cell: float) -> dict:
    import lgcpzoo as lz

    model, seconds = bei_model(cell), []
    warnings.simplefilter("error", lz.ConvergenceWarning)
    for _ in range(2):
        began = time.perf_counter()
        evaluations = lz.fit(model, method="laplace", integrate=False, seed=0).diagnostics[
            "evaluations"
        ]
        seconds.append(time.perf_counter() - began)
    size = model.observation.domain.size
    return {
        "nodes": size,
        "first call": seconds[0],
        "compiled": seconds[1],
        "evaluations": evaluations,
    }


def run(folder: Path) -> dict:
    rows = {f"cell={cell}": in_fresh_process(ours, cell) for cell in CELLS}
    show(rows)
    nodes, seconds = np.log([[row["nodes"], row["compiled"]] for row in rows.values()]).T
    exponent = float(np.polyfit(nodes, seconds, 1)[0])
    print(f"The compiled time grows as nodes^{exponent:.2f}.")
    return {"table": rows, "exponent": exponent}
