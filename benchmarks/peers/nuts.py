"""NumPyro's NUTS with its defaults, in float64, with one chain on each core."""

import time
from collections.abc import Callable, Sequence

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_median


def sampler(
    model: Callable[[], None],
    names: Sequence[str],
    whites: Sequence[str],
    chains: int,
    warmup: int,
    draws: int,
) -> Callable[[int], dict]:
    """A function of the seed that returns the draws of `names`, side by side, and the times."""
    numpyro.set_host_device_count(chains)
    numpyro.enable_x64()
    kernel = NUTS(model, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=chains, progress_bar=False)

    def sample(seed: int) -> dict:
        began = time.perf_counter()
        mcmc.warmup(jax.random.key(seed))
        jax.block_until_ready(mcmc.post_warmup_state)
        tuned = time.perf_counter()
        mcmc.run(
            mcmc.post_warmup_state.rng_key,
            extra_fields=("num_steps", *(f"~z.{name}" for name in whites)),
        )
        samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
        return {
            "draws": np.dstack([samples[name] for name in names]),
            "warmup_seconds": tuned - began,
            "sampling_seconds": time.perf_counter() - tuned,
            "gradients": int(np.sum(mcmc.get_extra_fields()["num_steps"])),
        }

    return sample
