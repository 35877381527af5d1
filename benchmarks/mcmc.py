"""`mcmc` beside plain NumPyro NUTS: two chains on two cores, in float64, with the same priors.

The score is the smallest bulk ESS of the five parameters for each second. "Sampling" counts
the sampling phase of a second, compiled run; "whole" counts all of a first run.
"""

import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import in_fresh_process, score_draws, show
from benchmarks.problem import bei_model, export

CHAINS, WARMUP, DRAWS = 2, 400, 1000


def _score(draws: np.ndarray, whole: float, figures: dict) -> dict:
    means = {"mean range": float(draws[..., 3].mean()), "mean sigma": float(draws[..., 4].mean())}
    return score_draws(draws, whole, figures) | means


def ours() -> dict:
    import lgcpzoo as lz

    model, scores = bei_model(), {}
    for seed, label in enumerate(("cold", "warm")):
        began = time.perf_counter()
        fit = lz.fit(model, method="mcmc", chains=CHAINS, warmup=WARMUP, draws=DRAWS, seed=seed)
        whole, posterior = time.perf_counter() - began, fit.idata.posterior
        draws = np.dstack([posterior[name] for name in ("beta", "range", "sigma")])
        scores[label] = _score(draws, whole, fit.diagnostics)
    return scores


def plain(problem: dict) -> dict:
    from benchmarks.peers import nuts, plain_numpyro

    model, scores = partial(plain_numpyro.model, problem), {}
    sample = nuts.sampler(
        model, ("coefficients", "range", "sigma"), ("white",), CHAINS, WARMUP, DRAWS
    )
    for seed, label in enumerate(("cold", "warm")):
        result = sample(seed)
        whole = result["warmup_seconds"] + result["sampling_seconds"]
        scores[label] = _score(result["draws"], whole, result)
    return scores


def run(folder: Path) -> dict:
    runs = {"mcmc": in_fresh_process(ours), "NumPyro NUTS": in_fresh_process(plain, export())}
    rows = {
        f"{name}, {label}": {**result[label], "peak MB": result["peak_mb"]}
        for name, result in runs.items()
        for label in ("cold", "warm")
    }
    show(rows)
    ratios = {
        f"{score}, {label}": runs["mcmc"][label][score] / runs["NumPyro NUTS"][label][score]
        for score, label in (("ESS/s whole", "cold"), ("ESS/s sampling", "warm"))
    }
    print("Ratios:", {name: round(ratio, 1) for name, ratio in ratios.items()})
    return {"table": rows, "ratios": ratios}
