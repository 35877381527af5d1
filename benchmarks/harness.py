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


def score_draws(draws: Any, whole: float, figures: dict) -> dict[str, float]:
    """The smallest bulk ESS among draws of shape (chains, draws, quantities), and its cost."""
    from arviz_stats.base import array_stats

    ess = float(array_stats.ess(draws, chain_axis=0, draw_axis=1).min())
    score = {
        "ESS": ess,
        "whole s": whole,
        "sampling s": figures["sampling_seconds"],
        "ESS/s whole": ess / whole,
        "ESS/s sampling": ess / figures["sampling_seconds"],
    }
    if "gradients" in figures:
        score["ESS/1000 gradients"] = 1000 * ess / figures["gradients"]
    return score


def show(rows: dict[str, dict[str, float]]) -> None:
    """Print a table."""
    print(
        pd.DataFrame(rows).T.to_string(
            float_format=lambda value: f"{value:.4g}" if value < 1e4 else f"{value:.0f}", na_rep=""
        )
    )
