"""Log-Gaussian Cox patterns from a lattice far finer than any fit's, by code of their own."""

import functools

import numpy as np
from scipy import fft

import lgcpzoo as lz
from tests.helpers import matern_correlation


@functools.lru_cache(2)
def _spectrum(shape, cell, range_):
    """The root of the eigenvalues of the Matérn covariance, on a torus around the lattice."""
    sizes = [fft.next_fast_len(n + max(int(4 * range_ / cell), 8)) for n in shape]
    up, across = (cell * np.minimum(np.arange(n), n - np.arange(n)) for n in sizes)
    values = fft.fft2(matern_correlation(np.hypot(up[:, None], across), range_, 1)).real
    return np.sqrt(np.maximum(values, 0))


def matern_field(shape, cell, range_, rng):
    """A field of unit variance at the cells' centres."""
    roots = _spectrum(shape, cell, range_)
    return fft.ifft2(roots * fft.fft2(rng.normal(size=roots.shape))).real[: shape[0], : shape[1]]


def simulate(window, count, range_, sigma, effects, cell, rng, broad=None):
    """`count` points in a box at the origin. `effects` are pairs of a raster and its slope.

    `broad` has the range and the sigma of a second field.
    """
    shape = tuple(round(length / cell) for length in window.bounds[:1:-1])
    field = matern_field(shape, cell, range_, rng)
    x, y = (own.ravel() for own in np.meshgrid(*((np.arange(n) + 0.5) * cell for n in shape[::-1])))
    log_intensity = sigma * field.ravel()
    if broad:
        coarse = matern_field(tuple(-(-n // 4) for n in shape), 4 * cell, broad[0], rng)
        log_intensity += broad[1] * np.kron(coarse, np.ones((4, 4)))[: shape[0], : shape[1]].ravel()
    for raster, slope in effects:
        log_intensity += slope * raster(x, y)
    shares = np.exp(log_intensity - log_intensity.max())
    cells = rng.choice(len(shares), count, p=shares / shares.sum())
    jitter = rng.uniform(-cell / 2, cell / 2, (count, 2))
    return lz.PointPattern(np.column_stack([x[cells], y[cells]]) + jitter, window)


def thomas(window, count, offspring, spread, effects, rng):
    """About `count` points in normal clusters, which the effects thin."""
    *_, width, height = window.bounds

    def log_share(xy):
        return sum(slope * raster(*xy.T) for raster, slope in effects)

    logs = log_share(rng.uniform(0, (width, height), (20_000, 2)))
    top, margin = logs.max() + 0.5, 5 * spread
    parents = count / offspring * (width + 2 * margin) * (height + 2 * margin) / window.area
    centres = rng.uniform(-margin, (width + margin, height + margin), (rng.poisson(parents), 2))
    sizes = rng.poisson(offspring / np.exp(logs - top).mean(), len(centres))
    xy = rng.normal(np.repeat(centres, sizes, axis=0), spread)
    xy = xy[window.contains(xy)]
    return lz.PointPattern(xy[rng.random(len(xy)) < np.exp(log_share(xy) - top)], window)


def errors(fit, truth):
    """Each variable's error in posterior sd, and whether its 90% interval holds the truth."""
    table = fit.summary(interval=0.9).loc[list(truth)]
    true = np.array(list(truth.values()))
    covered = (table["lower"] < true) & (true < table["upper"])
    return table.assign(z=(table["mean"] - true) / table["sd"], covered=covered)
