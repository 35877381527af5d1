"""Replicated and multitype patterns, from a simulator that shares nothing with the package."""

import functools

import numpy as np
from scipy import fft

import lgcpzoo as lz
from tests.helpers import matern_correlation

UNIT = lz.Window.box(0, 0, 1, 1)


@functools.cache
def _roots(range_, cells):
    lags = np.minimum(np.arange(3 * cells), np.arange(3 * cells, 0, -1)) / cells
    covariances = matern_correlation(np.hypot(lags[:, None], lags), range_, 1)
    return np.sqrt(np.maximum(fft.rfft2(covariances).real, 0))


def field(range_, rng, cells=128):
    """A Matérn field of unit variance on the unit square, by circulant embedding."""
    noise = fft.rfft2(rng.standard_normal((3 * cells, 3 * cells)))
    return fft.irfft2(_roots(range_, cells) * noise)[:cells, :cells]


def scattered(logs, count, rng):
    """Points whose intensity is `count` times the exponential of an image of the unit square."""
    counts = rng.poisson(count * np.exp(logs) / logs.size)
    cells = np.repeat(np.argwhere(counts >= 0)[:, ::-1], counts.ravel(), axis=0)
    return (cells + rng.random(cells.shape)) / len(logs)


def replicates(count, points, rng, range_=0.2, sigma=0.8, level_sd=0.3):
    def one():
        logs = sigma * field(range_, rng) - sigma**2 / 2 + rng.normal(0, level_sd)
        return lz.PointPattern(scattered(logs, points, rng), UNIT)

    return [one() for _ in range(count)]


def types(mixing, ranges, points, rng, cells=128):
    """Types "a", "b" and so on, whose log intensities mix fields of some ranges."""
    fields = np.tensordot(mixing, [field(own, rng, cells) for own in ranges], 1)
    variances = np.sum(np.square(mixing), axis=1)
    parts = [scattered(own - v / 2, points, rng) for own, v in zip(fields, variances, strict=True)]
    names = np.repeat(list("abcdefghijkl"[: len(parts)]), list(map(len, parts)))
    return lz.PointPattern(np.vstack(parts), UNIT, {"kind": names})


def cross_correlations(mixing, ranges, r):
    """The true pair correlation of each pair of `types`, in the order of `fit.associations`."""
    covariances = np.multiply(mixing, matern_correlation(r, np.array(ranges), 1)) @ np.transpose(
        mixing
    )
    return np.exp(covariances[np.triu_indices(len(mixing), 1)])
