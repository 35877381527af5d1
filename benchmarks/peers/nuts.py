"""NumPyro's NUTS with its defaults, with one chain on each core, or vectorised on a GPU."""

import time
from collections.abc import Callable, Sequence

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_median

from benchmarks.harness import precision, stopwatch


def set_up(chains: int) -> None:
    """This must come before JAX's first computation."""
    numpyro.set_host_device_count(chains)
    numpyro.enable_x64(precision() == "float64")


def sample(
    model: Callable[[], None],
    names: Sequence[str],
    whites: Sequence[str],
    chains: int,
    warmup: int,
    draws: int,
    seed: int = 0,
) -> dict:
    """The draws of `names`, side by side, and the times. That of sampling leaves out compiling."""
    set_up(chains)
    mcmc = MCMC(
        NUTS(model, init_strategy=init_to_median),
        num_warmup=warmup,
        num_samples=draws,
        num_chains=chains,
        chain_method="parallel" if jax.default_backend() == "cpu" else "vectorized",
        progress_bar=False,
    )
    began = time.perf_counter()
    mcmc.warmup(jax.random.key(seed))
    jax.block_until_ready(mcmc.post_warmup_state)
    with stopwatch() as seconds:
        mcmc.run(
            mcmc.post_warmup_state.rng_key,
            extra_fields=("num_steps", *(f"~z.{name}" for name in whites)),
        )
        samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
    return {
        "draws": np.dstack([samples[name] for name in names]),
        "whole_seconds": time.perf_counter() - began,
        "sampling_seconds": seconds["run s"],
        "gradients": int(np.sum(mcmc.get_extra_fields()["num_steps"])),
    }
