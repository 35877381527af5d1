"""Running each measurement in a fresh process, so that caches and peak memory are its own."""

import contextlib
import functools
import multiprocessing
import os
import platform
import re
import shutil
import statistics
import subprocess
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

_PRECISION = "LGCPZOO_BENCHMARK_PRECISION"


def _devices(kind: str) -> dict[str, Any]:
    import jax

    return {"devices": [device.device_kind for device in jax.devices(kind)]}


def processor() -> dict[str, Any]:
    """The CPU's name, and the number of its cores that this process may use."""
    if platform.system() != "Linux":
        return {"processor": platform.machine(), "cores": os.cpu_count()}
    name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores = len(os.sched_getaffinity(0))
    return {"processor": name[1] if name else platform.machine(), "cores": cores}


def set_up(device: str, wanted: str) -> dict[str, Any]:
    """Choose the device and precision of all later processes. Returns the hardware and versions.

    Raises:
        RuntimeError: If there is no such device.
    """
    os.environ[_PRECISION] = wanted
    os.environ["JAX_PLATFORMS"] = "cpu" if device == "cpu" else ""
    devices = in_fresh_process(_devices, device)["devices"]
    return {
        **processor(),
        "devices": devices,
        "precision": wanted,
        "python": platform.python_version(),
        **{package: version(package) for package in ("lgcpzoo", "jax", "numpyro", "blackjax")},
    }


def precision() -> str:
    """That of the samplers."""
    return os.environ.get(_PRECISION, "float64")


@functools.cache
def lacking(*packages: str) -> list[str]:
    """A note for the results, if any of these R packages is not installed."""
    script = "; ".join(f"library({name})" for name in packages)
    command = ["Rscript", "-e", script]
    if shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode:
        return []
    return [f"The peer did not run: it needs R with {' and '.join(packages)}."]


def _measured(function: Callable[..., dict], *args: Any) -> dict:
    result = function(*args)
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return {**result, "peak MB": int(peak) / 1024}


def in_fresh_process(function: Callable[..., dict], *args: Any) -> dict:
    """A function's result, with the process's peak resident memory added as "peak MB"."""
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *args).result()


@contextlib.contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Afterwards, the seconds in which JAX was tracing or compiling, and the rest."""
    import jax

    spans, seconds = [], {}

    def listen(event: str, start: float, end: float, **_: Any) -> None:
        spans.extend([(start, end)] * event.startswith("/jax/core/compile/"))

    jax.monitoring.register_event_time_span_listener(listen)
    began = time.perf_counter()
    yield seconds
    whole = time.perf_counter() - began
    # Spans nest, and those of threads overlap.
    compiling = reached = 0.0
    for start, end in sorted(spans):
        compiling += max(end - max(start, reached), 0)
        reached = max(reached, end)
    seconds |= {"compile s": compiling, "run s": whole - compiling}


def timed_fit(model: Any, **options: Any) -> tuple[Any, dict[str, float]]:
    """A fit, without its warnings, and its `stopwatch`."""
    import lgcpzoo as lz

    if options.get("method") in ("mcmc", "nuts"):
        options = {"precision": precision()} | options
    fit_model = lz.fit  # the first use of a name imports its module
    with warnings.catch_warnings(), stopwatch() as seconds:
        warnings.simplefilter("ignore", lz.LgcpzooWarning)
        fit = fit_model(model, progress=False, **{"seed": 0} | options)
    return fit, seconds


def in_turns(runs: dict[str, Callable[[int], dict]], seeds: int = 3) -> tuple[dict, dict]:
    """Each run's median figures over some seeds, and all its figures. The runs take turns."""
    turns = [
        {name: in_fresh_process(run, seed) for name, run in runs.items()} for seed in range(seeds)
    ]
    every = {name: [turn[name] for turn in turns] for name in runs}
    medians = {
        name: {column: statistics.median(row[column] for row in rows) for column in rows[0]}
        for name, rows in every.items()
    }
    return medians, every


def score_draws(draws: Any, whole: float, figures: dict) -> dict[str, float]:
    """The smallest bulk ESS among draws of shape (chains, draws, quantities), and its cost."""
    from arviz_stats.base import array_stats

    ess = float(array_stats.ess(draws, chain_axis=0, draw_axis=1).min())
    score = {"ESS": ess, "ESS/s with warm-up": ess / whole}
    score["ESS/s sampling"] = ess / figures["sampling_seconds"]
    if "gradients" in figures:
        score["ESS/1000 gradients"] = 1000 * ess / figures["gradients"]
    return score
