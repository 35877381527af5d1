"""The LGCP with NumPyro's Hilbert-space approximation of the field, on the same padded box.

NumPyro multiplies by a dense matrix of cells by basis functions. That matrix is a Kronecker
product, so the `separable` form has the same density at a small part of the cost.
"""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.hsgp.approximation import hsgp_matern
from numpyro.contrib.hsgp.laplacian import eigenfunctions
from numpyro.contrib.hsgp.spectral_densities import diag_spectral_density_matern
from numpyro.infer.util import potential_energy
from scipy import fft, special

from benchmarks.peers.plain_numpyro import lgcp


def _box(problem: dict) -> tuple[list[np.ndarray], list[float]]:
    """The cells' centres along y and x, from the middle, and the padded box's half sides."""
    margin, h = problem["margin"], problem["h"]
    axes = [h * (np.arange(margin, n - margin) + 0.5 - n / 2) for n in problem["shape"]]
    return axes, [h * n / 2 for n in problem["shape"]]


def _parts(problem: dict, basis: list[int], range_: Any, sigma: Any) -> tuple[Any, Any, Any]:
    axes, halves = _box(problem)
    rows, columns = map(eigenfunctions, axes, halves, basis)
    variances = diag_spectral_density_matern(1.0, sigma**2, range_ / 2, halves, basis, dim=2)
    return rows, variances.reshape(basis), columns


def equal_basis(problem: dict, range_: float) -> tuple[list[int], float]:
    """The least basis whose covariances with the middle cell are as near Matérn's as the lattice's.

    Also returns the largest error of those, for a variance of one.
    """
    (ny, nx), margin, (axes, _) = problem["shape"], problem["margin"], _box(problem)
    i, j = (len(axis) // 2 for axis in axes)
    scaled = np.hypot.outer(axes[0] - axes[0][i], axes[1] - axes[1][j]) * 8**0.5 / range_ + 1e-12
    exact = scaled * special.k1(scaled)
    k2, unit = 8 * (problem["h"] / range_) ** 2, np.zeros((ny, nx))
    unit[i + margin, j + margin] = 1
    waves = np.add.outer(*(4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in (ny, nx)))
    lattice = fft.idctn(4 * np.pi * k2 / (k2 + waves) ** 2 * fft.dctn(unit))
    allowed = np.abs(lattice[margin:-margin, margin:-margin] - exact).max()
    for across in range(20, 2 * nx, 4):
        basis = [round(across * ny / nx), across]
        rows, variances, columns = map(np.asarray, _parts(problem, basis, range_, 1.0))
        if np.abs((rows * rows[i]) @ variances @ (columns * columns[j]).T - exact).max() < allowed:
            return basis, float(allowed)
    raise RuntimeError("No basis is as accurate as the lattice.")


def model(problem: dict, basis: list[int], *, separable: bool) -> None:
    def field(range_: Any, sigma: Any) -> Any:
        if separable:
            rows, variances, columns = _parts(problem, basis, range_, sigma)
            white = numpyro.sample("beta", dist.Normal().expand([variances.size]))
            return rows @ (jnp.sqrt(variances) * white.reshape(basis)) @ columns.T
        axes, halves = _box(problem)
        centres = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        return hsgp_matern(centres, 1.0, sigma**2, range_ / 2, halves, basis)

    lgcp(problem, field)


def seconds_per_gradient(problem: dict, basis: list[int]) -> float:
    """Of NumPyro's own form on all cores, in a loop as under NUTS. Checks the other form too."""
    start = {
        "standard": jnp.zeros(len(problem["mixing"])),
        "range": jnp.log(70.0),
        "sigma": jnp.zeros(()),
        "beta": jax.random.normal(jax.random.key(0), (basis[0] * basis[1],)),
    }
    dense, separable = (
        partial(potential_energy, partial(model, problem, basis, separable=own), (), {})
        for own in (False, True)
    )
    np.testing.assert_allclose(jax.jit(dense)(start), jax.jit(separable)(start), rtol=1e-4)

    def step(_: Any, position: Any) -> Any:
        return jax.tree.map(lambda x, slope: x - 1e-9 * slope, position, jax.grad(dense)(position))

    loop = jax.jit(lambda count, position: jax.lax.fori_loop(0, count, step, position))
    seconds = []
    for count in (1, 20, 220):
        began = time.perf_counter()
        jax.block_until_ready(loop(count, start))
        seconds.append(time.perf_counter() - began)
    return (seconds[2] - seconds[1]) / 200
