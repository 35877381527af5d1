"""`mcmc` beside NumPyro's NUTS: two chains on two cores, with the same priors.

The score is the smallest bulk ESS of the five parameters for each second. "Sampling" counts
the sampling phase, once compiled; "with warm-up" counts all of a first run.

HSGP gets the least basis whose covariance is as near Matérn's as our lattice's is. NumPyro
multiplies by that basis as a dense matrix, which is too slow to run in full. So the same density is
sampled in a separable form, and the dense form's row is worked out from that run's ESS for each
gradient and the time of a dense gradient.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import in_fresh_process, in_turns, precision, score_draws, timed_fit
from benchmarks.problem import bei_model, export

RUN = {"chains": 2, "warmup": 400, "draws": 1000}
NAMES = "coefficients", "range", "sigma"


def _score(draws: np.ndarray, whole: float, figures: dict) -> dict:
    means = {"range": float(draws[..., 3].mean()), "sigma": float(draws[..., 4].mean())}
    return score_draws(draws, whole, figures) | means


def ours(bits: str, seed: int) -> dict:
    fit, seconds = timed_fit(bei_model(), method="mcmc", precision=bits, seed=seed, **RUN)
    draws = np.dstack([fit.idata.posterior[name] for name in ("beta", "range", "sigma")])
    return _score(draws, sum(seconds.values()), fit.diagnostics)


def _by_nuts(model: Callable[[], None], white: str, seed: int = 0) -> dict:
    from benchmarks.peers import nuts

    result = nuts.sample(model, NAMES, (white,), **RUN, seed=seed)
    return _score(result["draws"], result["whole_seconds"], result)


def plain(problem: dict, seed: int) -> dict:
    from benchmarks.peers import plain_numpyro

    return _by_nuts(partial(plain_numpyro.model, problem), "white", seed)


def hilbert(problem: dict, range_: float) -> dict:
    from benchmarks.peers import hsgp, nuts

    nuts.set_up(RUN["chains"])
    basis, error = hsgp.equal_basis(problem, range_)
    row = _by_nuts(partial(hsgp.model, problem, basis, separable=True), "beta")
    return row | {
        "basis": basis,
        "error": error,
        "dense": hsgp.seconds_per_gradient(problem, basis),
    }


def run(folder: Path) -> dict:
    problem = export(bei_model())
    runs = {
        f"`mcmc`, {bits}": partial(ours, bits) for bits in dict.fromkeys((precision(), "float32"))
    }
    rows, every = in_turns(runs | {"NUTS, FFT field": partial(plain, problem)})
    peer, range_ = rows["NUTS, FFT field"], next(iter(rows.values()))["range"]
    row = rows["NUTS, HSGP made separable"] = in_fresh_process(hilbert, problem, range_)
    basis, error, dense = (row.pop(name) for name in ("basis", "error", "dense"))
    del row["peak MB"]  # the dense form's, which ran in the same process
    rows["NUTS, HSGP as it is"] = {"ESS/s sampling": row["ESS/1000 gradients"] / 1000 / dense}
    for row in list(rows.values())[:-1]:
        row["ratio to NUTS"] = row["ESS/s with warm-up"] / peer["ESS/s with warm-up"]
    note = (
        f"HSGP has {basis[0]} by {basis[1]} basis functions, to match the lattice's error in the "
        f"covariance of {error:.1%}. As it is, a gradient takes {1e3 * dense:.3g} ms."
    )
    return {"table": rows, "notes": [note], "runs": every}


def _microseconds(slope: Callable[..., Any], start: Any, *data: Any) -> float:
    """The time for one of many calls in a compiled loop."""
    import jax

    count = 2 * 10**7 // start.size

    @jax.jit
    def loop(start: Any, *data: Any) -> Any:
        return jax.lax.fori_loop(0, count, lambda _, x: x + 1e-12 * slope(x, *data), start)

    seconds = []
    for _ in range(6):
        began = time.perf_counter()
        jax.block_until_ready(loop(start, *data))
        seconds.append(time.perf_counter() - began)
    return 1e6 * float(np.median(seconds[1:])) / count


def _gradient(cell: float) -> dict:
    import jax

    from lgcpzoo.engines.common.coordinates import fit_coordinates
    from lgcpzoo.engines.common.target import Target, starting_states
    from lgcpzoo.engines.tracing.trace import trace_model

    jax.config.update("jax_enable_x64", True)
    problem = trace_model(bei_model(cell), ())
    target = Target.of(problem)
    states = starting_states(problem, target, 1)
    coordinates = fit_coordinates(problem, target, states)
    field, position = target.program.fields[0], coordinates.position(states[0])
    whole = jax.grad(lambda x, target, coordinates: target.log_density(*coordinates.split(x)[:2]))
    bare = jax.grad(lambda x, field: (field.transform(x) ** 2).sum())
    ours = _microseconds(whole, position, target, coordinates)
    least = _microseconds(bare, np.ones((field.rows.length, field.columns.length)), field)
    return {
        "cells": field.white_size,
        "gradient µs": ours,
        "two transforms µs": least,
        "ratio": ours / least,
    }


def gradient(folder: Path) -> dict:
    """The samplers' gradient beside a transform and its transpose, in float64."""
    return {"table": {f"{cell} m": in_fresh_process(_gradient, cell) for cell in (10, 2.5)}}
