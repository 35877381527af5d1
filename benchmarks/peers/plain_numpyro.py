"""The LGCP as a NumPyro user would write it: a non-centred FFT field on a torus, under NUTS.

The field has the spectrum of the same lattice precision, with periodic edges, and the
priors are the same.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist


def lgcp(problem: dict, field: Callable[[Any, Any], Any]) -> None:
    """The model, with a function from the range and sigma to the field in the window's cells."""
    counts, weights, design, mixing, centre = (
        np.array(problem[name]) for name in ("counts", "weights", "design", "mixing", "beta_offset")
    )
    beta = numpyro.sample("standard", dist.Normal().expand([design.shape[1]]))
    numpyro.deterministic("coefficients", mixing @ beta + centre)
    range_ = numpyro.sample("range", dist.InverseGamma(1.0, problem["range_rate"]))
    sigma = numpyro.sample("sigma", dist.Exponential(problem["sigma_rate"]))
    eta = problem["offset"] + design @ beta + field(range_, sigma).ravel()
    numpyro.factor("points", jnp.sum(counts * eta - weights * jnp.exp(eta)))


def model(problem: dict) -> None:
    (ny, nx), margin, h = problem["shape"], problem["margin"], problem["h"]
    eigenvalues = np.add.outer(
        *(4 * np.sin(np.pi * f) ** 2 for f in (np.fft.fftfreq(ny), np.fft.rfftfreq(nx)))
    )

    def field(range_: Any, sigma: Any) -> Any:
        white = numpyro.sample("white", dist.Normal().expand([ny, nx]))
        k2 = 8 * (h / range_) ** 2
        root = sigma * jnp.sqrt(4 * np.pi * k2) / (k2 + eigenvalues)
        whole = jnp.fft.irfft2(root * jnp.fft.rfft2(white), (ny, nx))
        return whole[margin:-margin, margin:-margin]

    lgcp(problem, field)
