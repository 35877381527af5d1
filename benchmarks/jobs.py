"""Whole jobs as a user would write them, which any release can run.

`python jobs.py NAME [ARGUMENT ...]` does one, and prints its figures as a last line of JSON.
"""

import json
import re
import sys
import time
import warnings
from pathlib import Path

import lgcpzoo as lz


def command(*arguments: str) -> None:
    from lgcpzoo.cli import main

    sys.argv[1:] = arguments
    try:
        status = main()
    except SystemExit as stop:
        status = stop.code
    if status:
        raise RuntimeError(f"The command ended with status {status}.")


def _seconds(model: object, *, mapped: bool = False, **options: object) -> float:
    """The time of a first fit, to its summary and its total. Imports are left out."""
    fit_model = lz.fit
    began = time.perf_counter()
    fit = fit_model(model, method="laplace", seed=0, **options)
    fit.summary(), fit.count()
    if mapped:
        fit.intensity()
    return time.perf_counter() - began


def _bei(**options: object) -> object:
    bei = lz.datasets.bei()
    return lz.models.lgcp(bei.pattern, "~ elev + grad", bei.covariates, **options)


def default() -> float:
    return _seconds(_bei(), mapped=True)


def mesh() -> float:
    domain = lz.Mesh(lz.datasets.bei().pattern.window, 15, 100)
    return _seconds(_bei(domain=domain))


def lattice(cell: str) -> float:
    domain = lz.Grid(lz.datasets.bei().pattern.window, float(cell), 100)
    return _seconds(_bei(domain=domain, integration="cells"), integrate=False)


def large() -> float:
    from landscape import landscape

    return _seconds(landscape(3e5), integrate=False, solver="direct", draws=100)


def sample(domain: str, warmup: str, draws: str, seed: str) -> dict[str, float]:
    """Two chains of `mcmc`, with all of the call counted."""
    window = lz.datasets.bei().pattern.window
    options = {"domain": lz.Mesh(window, 26.5)} if domain == "mesh" else {}
    if domain == "former":
        options["domain"] = lz.Grid(window, interpolation="constant")
        options["priors"] = {"range": lz.priors.PCRange(window.size / 20, 0.05)}
    model, fit_model = _bei(**options), lz.fit
    lengths = {"chains": 2, "warmup": int(warmup), "draws": int(draws)}
    began = time.perf_counter()
    fit = fit_model(model, method="mcmc", seed=int(seed), **lengths)
    seconds, ess = time.perf_counter() - began, float(fit.summary()["ess_bulk"].min())
    return {"seconds": seconds, "ESS": ess, "ESS/s": ess / seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jobs = {job.__name__: job for job in (command, default, mesh, lattice, large, sample)}
    result = jobs[sys.argv[1]](*sys.argv[2:])
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    figures = result if isinstance(result, dict) else {"seconds": result}
    print("\n" + json.dumps(figures | {"peak MB": int(peak) / 1024}))
