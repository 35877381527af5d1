"""Fitting the cases in this process, and reducing each fit to numbers that can be compared."""

import importlib
import platform
import time
import warnings
from typing import Any

import jax
import numpy as np
import shapely
from arviz_stats.base import array_stats

import lgcpzoo as lz
from benchmarks.gpu import code_path
from benchmarks.gpu.cases import CASES
from benchmarks.gpu.comparison import Estimate


def _label(name: str, index: tuple[int, ...]) -> str:
    return f"{name}{list(index)}" if index else name


def _draws(fit: Any) -> dict[str, np.ndarray]:
    """Draws of shape (chains, draws) of each parameter, and of two totals that test the field."""
    draws = {}
    for name, variable in fit.idata.posterior.items():
        for index in np.ndindex(variable.shape[2:]):
            draws[_label(name, index)] = variable.values[:, :, *index]
    window = fit.model.observation.window.geometry
    west, south, _, _ = window.bounds
    corner = shapely.box(west, south, window.centroid.x, window.centroid.y)
    chains = fit.idata.posterior.sizes["chain"]
    draws["the total"] = fit.count().reshape(chains, -1)
    draws["the total in the south-west"] = fit.count(corner)[None]  # of the kept fields alone
    # A parameter that a prior fixes has nothing to compare.
    return {name: values for name, values in draws.items() if np.ptp(values) != 0}


def error_of_mean(draws: np.ndarray) -> float:
    """The Monte Carlo error. A short run's ESS is rough, so it is not trusted beyond the draws."""
    independent = draws.std(ddof=1) / np.sqrt(draws.size)
    return float(np.maximum(array_stats.mcse(draws, method="mean"), independent))


def estimates(fit: Any, search_error: float = 0.0) -> dict[str, Estimate]:
    """Each quantity's posterior mean and sd, and the modes, to which the draws add no error.

    An inexact search leaves the further `search_error` in all of them, in posterior sd.
    """
    found = {}

    def add(name: str, value: float, error: float, sd: float) -> None:
        found[name] = Estimate(float(value), float(np.hypot(error, search_error * sd)), float(sd))

    for name, draws in _draws(fit).items():
        mean, sd = draws.mean(), draws.std(ddof=1)
        add(f"mean of {name}", mean, error_of_mean(draws), sd)
        # By the delta method, from the error of the variance.
        add(f"sd of {name}", sd, error_of_mean((draws - mean) ** 2) / (2 * sd), sd)
    if fit.method == "mle":
        for name, row in fit.summary().iterrows():
            add(f"estimate of {name}", row["mean"], 0.0, row["sd"])
    for name, modes in fit.diagnostics.get("mode", {}).items():
        for index, mode in np.ndenumerate(modes):
            label = _label(name, index)
            add(f"mode of {label}", mode, 0.0, found[f"sd of {label}"].value)
    return found


class Fitter:
    """Fits on JAX's first device, by the accelerator's code path or by the CPU's."""

    def __init__(self, accelerator: bool) -> None:
        self._accelerator, self._device = accelerator, jax.devices()[0]
        code_path.take_path(accelerator=accelerator)
        self._watch = code_path.Watch()
        # The first case would otherwise be charged for the imports and the device's start.
        _ = lz.fit, importlib.import_module("blackjax"), jax.numpy.ones(2).sum().item()

    def describe(self) -> dict[str, Any]:
        """The device and the versions."""
        versions = {"python": platform.python_version()}
        for name in ("lgcpzoo", "jax", "numpyro", "blackjax"):
            versions[name] = getattr(importlib.import_module(name), "__version__", "unknown")
        device = self._device
        return {"platform": device.platform, "device": device.device_kind, "versions": versions}

    def measure(self, name: str) -> dict[str, Any]:
        """Fit a case twice with one seed, so that the second fit has nothing to compile."""
        case, seconds = CASES[name], []
        model = case.build()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lz.LgcpzooWarning)  # they are returned instead
            for _ in range(2):
                began = time.perf_counter()
                fit = lz.fit(model, seed=0, progress=False, **case.options)
                fit.summary()  # in NumPy, so the device has finished
                seconds.append(time.perf_counter() - began)
            seen, found = self._watch.take(), estimates(fit, case.search_error)
        self._watch.take()
        where = {"accelerator": self._accelerator, "platform": self._device.platform}
        return {
            "platform": self._device.platform,
            "first_seconds": seconds[0],
            "compiled_seconds": seconds[1],
            "path": seen,
            "problems": code_path.wrong_turns(case, seen, **where),
            "warnings": list(fit.warnings),
            "estimates": found,
        }
