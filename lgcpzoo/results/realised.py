"""Draws of the numbers of points that occur, which scatter around the expected numbers.

Given the intensity such a number is Poisson, but for a nugget. Its gamma effects add up to a
variable that is taken as a shifted gamma with the same three cumulants, which is exact where the
intensity is constant.
"""

import zlib
from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints, row_products
from lgcpzoo.blocks.likelihoods.likelihood import Predictor
from lgcpzoo.results.surfaces import AllTypes, Quantity, Surface, at_nodes

# NumPy's Poisson sampler takes no greater mean.
_MAX_MEAN = 1e18


def _cumulants(surface: Surface, quantity: Quantity, weights: sparse.csr_array) -> Floats:
    """The first three cumulants of each sum's Poisson mean, in the shape (3, draws, sums)."""

    def of(predictor: Predictor) -> list[Floats]:
        rates = at_nodes(predictor, quantity)
        excess = rates * np.reshape(0.0 if predictor.nugget is None else predictor.nugget, (-1, 1))
        return [row_products(weights, rates * factor) for factor in (1, excess, 2 * excess**2)]

    if isinstance(surface, AllTypes):
        batches = [np.sum(list(map(of, run.predictors)), axis=0) for run in surface.outcomes()]
    else:
        batches = list(map(of, surface.predictors()))
    return np.concatenate(batches, axis=1)


def expected_and_realised(
    surface: Surface, quantity: Quantity, weights: sparse.csr_array, seed: int, names: Sequence[str]
) -> tuple[Floats, Ints]:
    """Draws of the expected number under each row of `weights`, and of the number that occurs.

    Both have the shape (draws, sums). A sum's name settles its random numbers, so that it gets the
    same draws in every call, and other ones than any other sum.
    """
    if surface.has_nugget:
        expected, variances, thirds = _cumulants(surface, quantity, weights)
    else:
        expected = surface.sums_and_mean(quantity, weights)[0]
        variances = thirds = np.zeros_like(expected)
    scales = np.divide(thirds, 2 * variances, out=np.ones_like(thirds), where=thirds > 0)
    shapes, realised = variances / scales / scales, np.empty(expected.shape, int)
    for column, name in enumerate(names):
        rng = np.random.default_rng([seed, zlib.crc32(f"{surface.site} {name}".encode())])
        shape, scale = shapes[:, column], scales[:, column]
        means = expected[:, column] + scale * (rng.gamma(shape) - shape)
        realised[:, column] = rng.poisson(np.clip(means, 0, _MAX_MEAN))
    return expected, realised


def with_realised(summary: xr.Dataset, realised: Ints) -> xr.Dataset:
    """A `summarise` of expected numbers, with the like of those that occur beside it."""
    interval = summary.attrs["interval"]
    shares = {"lower": (1 - interval) / 2, "median": 0.5, "upper": (1 + interval) / 2}
    ends = np.quantile(realised, list(shares.values()), axis=0, method="inverted_cdf")
    more = {f"realised_{name}": ("location", end) for name, end in zip(shares, ends, strict=True)}
    summary = summary.assign(more)
    if "threshold" not in summary.coords:
        return summary
    above = xr.DataArray(realised, dims=("draw", "location")) > summary["threshold"]
    return summary.assign(realised_exceedance=above.mean("draw").transpose(..., "location"))
