"""The LGCP as a NumPyro user would write it: a non-centred FFT field on a torus, under NUTS.

The field has the spectrum of the same lattice precision, with periodic edges, and the
priors are the same.
"""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median


def sampler(problem: dict, chains: int, warmup: int, draws: int) -> Callable[[int], dict]:
    """A function of the seed that runs one chain on each core, and returns draws and times."""
    numpyro.set_host_device_count(chains)
    numpyro.enable_x64()
    ny, nx = problem["shape"]
    margin, h = problem["margin"], problem["h"]
    counts, weights, design = (np.array(problem[name]) for name in ("counts", "weights", "design"))
    eigenvalues = np.add.outer(
        *(4 * np.sin(np.pi * f) ** 2 for f in (np.fft.fftfreq(ny), np.fft.rfftfreq(nx)))
    )

    def model() -> None:
        beta = numpyro.sample("beta", dist.Normal().expand([design.shape[1]]))
        range_ = numpyro.sample("range", dist.InverseGamma(1.0, problem["range_rate"]))
        sigma = numpyro.sample("sigma", dist.Exponential(problem["sigma_rate"]))
        white = numpyro.sample("white", dist.Normal().expand([ny, nx]))
        k2 = 8 * (h / range_) ** 2
        root = sigma * jnp.sqrt(4 * np.pi * k2) / (k2 + eigenvalues)
        field = jnp.fft.irfft2(root * jnp.fft.rfft2(white), (ny, nx))
        eta = problem["offset"] + design @ beta + field[margin:-margin, margin:-margin].ravel()
        numpyro.factor("points", jnp.sum(counts * eta - weights * jnp.exp(eta)))

    kernel = NUTS(model, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=chains, progress_bar=False)

    def sample(seed: int) -> dict:
        began = time.perf_counter()
        mcmc.warmup(jax.random.key(seed))
        jax.block_until_ready(mcmc.post_warmup_state)
        tuned = time.perf_counter()
        mcmc.run(mcmc.post_warmup_state.rng_key, extra_fields=("num_steps", "~z.white"))
        samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
        finished = time.perf_counter()
        beta = samples["beta"] @ np.array(problem["mixing"]).T + np.array(problem["beta_offset"])
        return {
            "draws": np.dstack([beta, samples["range"], samples["sigma"]]),
            "warmup_seconds": tuned - began,
            "sampling_seconds": finished - tuned,
            "gradients": int(np.sum(mcmc.get_extra_fields()["num_steps"])),
        }

    return sample
