"""LGCPM as a NumPyro user would write it: labels summed out, non-centred FFT fields, NUTS.

The fields, the torus and the priors are those of `level_set(priors="hildeman", truncated=True)`.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr

NAMES = ("beta", "range", "sigma", "level_range", "threshold", "nugget")


def model(
    counts: np.ndarray, design: np.ndarray, shape: tuple[int, int], cell: float, empty: float
) -> None:
    frequencies = np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1])
    squared = np.add.outer(*((2 * np.pi * f) ** 2 for f in frequencies))

    def truncated_exponential(name: str, mean: float, low: float, high: float) -> jnp.ndarray:
        value = numpyro.sample(name, dist.Uniform(low, high))
        numpyro.factor(f"{name}_prior", -value / mean)
        return value

    def field(name: str, range_: jnp.ndarray) -> jnp.ndarray:
        k2 = 8 * (cell / range_) ** 2
        white = numpyro.sample(name, dist.Normal().expand(shape))
        root = jnp.sqrt(4 * np.pi * k2) / (k2 + squared)
        return jnp.fft.irfft2(root * jnp.fft.rfft2(white), shape)[:30, :60].ravel()

    eta = design @ numpyro.sample("beta", dist.Normal(0, np.sqrt(10)).expand([3]))
    own = field("white", truncated_exponential("range", 200, cell, 220))
    eta += numpyro.sample("sigma", dist.Exponential(0.5)) * own
    level = field("level_white", truncated_exponential("level_range", 200, cell, 350))
    gap = numpyro.sample("threshold", dist.Normal(0, 2)) - level
    score = gap / truncated_exponential("nugget", 0.1, 0, 1)
    forest = log_ndtr(score) + counts * eta - jnp.exp(eta)
    swamp = log_ndtr(-score) + counts * np.log(empty) - empty
    numpyro.factor("points", jnp.sum(jnp.logaddexp(forest, swamp)))
