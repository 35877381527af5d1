"""Running each measurement in a fresh process, so that caches and peak memory are its own."""

import multiprocessing
import os
import platform
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd


def machine() -> dict[str, Any]:
    """The hardware and the versions."""
    name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "processor": name[1] if name else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "python": platform.python_version(),
        **{package: version(package) for package in ("lgcpzoo", "jax", "numpyro", "blackjax")},
    }


def _measured(function: Callable[..., dict], *args: Any) -> dict:
    result = function(*args)
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return {**result, "peak_mb": int(peak) / 1024}


def in_fresh_process(function: Callable[..., dict], *args: Any) -> dict:
    """A function's result, with the process's peak resident memory added as `peak_mb`."""
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *args).result()


def show(rows: dict[str, dict[str, float]]) -> None:
    """Print a table."""
    print(
        pd.DataFrame(rows).T.to_string(
            float_format=lambda value: f"{value:.4g}" if value < 1e4 else f"{value:.0f}", na_rep=""
        )
    )
