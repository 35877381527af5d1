"""Cox processes, and Gaussian fields by circulant embedding."""

import math

import numpy as np
from scipy import fft, special

from lgcpzoo.arrays import Floats
from lgcpzoo.data.pattern import PointPattern, unchecked_pattern
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.domains.grids.grid import require_few_cells
from lgcpzoo.errors import instance, positive
from lgcpzoo.simulate._poisson import Intensity, Rate, Seed, generator


def correlation(distance: Floats, range_: Floats | float, nu: float) -> Floats:
    """The Matérn correlation."""
    if nu > 50:
        return np.exp(-2 * (distance / range_) ** 2)
    scaled = np.maximum(np.sqrt(8 * nu) * distance / range_, 1e-4)
    values = scaled**nu * special.kv(nu, scaled) / (2 ** (nu - 1) * special.gamma(nu))
    return np.where(distance > 0, values, 1)


class Embedding:
    """A stationary Matérn field on square cells, as part of one on a larger torus.

    This is circulant embedding. Each side of the torus is the grid's plus a gap of three ranges,
    or twice that gap for a long range. Negative eigenvalues are set to zero, so where the range is
    far beyond the grid's size the covariance is approximate.
    """

    def __init__(self, tiling: Tiling, range_: float, sigma: float, nu: float) -> None:
        self._shape, cell = tiling.shape, tiling.x_edges[1] - tiling.x_edges[0]
        # The torus leaves a gap over which the correlation dies out, within limits.
        gap = int(min(np.ceil(3 * range_ / cell), 6 * max(self._shape), 2048))
        lengths = [max(min(n + gap, 2 * n), 2 * gap if gap > n else 0) for n in self._shape]
        sizes = [fft.next_fast_len(length) for length in lengths]
        lags = [cell * np.minimum(np.arange(n), n - np.arange(n)) for n in sizes]
        distances = np.hypot(lags[0][:, None], lags[1])
        variances = np.maximum(fft.fft2(correlation(distances, range_, nu)).real, 0)
        self._scales = (sigma * np.sqrt(variances / variances.sum())).astype(np.float32)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """`count` fields, of shape (count, rows, columns). One complex transform gives two."""
        noise = rng.standard_normal(((count + 1) // 2, *self._scales.shape, 2), dtype=np.float32)
        rows, columns = self._shape
        both = fft.fft2(self._scales * noise.view(np.complex64)[..., 0])[:, :rows, :columns]
        return np.concatenate([both.real, both.imag], dtype=float)[:count]


def gaussian_field(
    window: Window,
    *,
    range: float,
    sigma: float,
    nu: float = 1,
    cell: float | None = None,
    seed: Seed,
) -> Raster:
    """A stationary zero-mean Matérn field over a window's bounding box.

    Args:
        range, sigma, nu: As for `lz.matern_field`; nu above 50 is taken as the Gaussian.
        cell: The side of the pixels. The default is a tenth of the range, kept between
            `window.size / 512` and `window.size / 128`.
        seed: A whole number or a NumPy Generator.
    """
    instance("window", window, Window)
    range_, sigma = positive("range", range), positive("sigma", sigma, zero=True)
    if cell is None:
        cell = float(np.clip(range_ / 10, window.size / 512, window.size / 128))
    require_few_cells(window, "cell", positive("cell", cell), weight=2)
    x0, y0, x1, y1 = window.bounds
    tiling = Tiling.squares((x0, y0, max(x1, x0 + 2 * cell), max(y1, y0 + 2 * cell)), cell)
    embedding = Embedding(tiling, range_, sigma, nu if nu == math.inf else positive("nu", nu))
    return Raster(embedding.sample(1, generator(seed))[0], tiling.x, tiling.y, crs=window.crs)


def _rate(window: Window, intensity: Intensity, field: Intensity) -> Rate:
    return Rate.of("intensity", intensity, window).times(Rate.of("field", field, window, np.exp))


def _in_clumps(xy: Floats, loads: Floats, rng: np.random.Generator) -> Floats:
    """Turn a Poisson pattern into one with negative binomial counts and the same means.

    `loads` is the intensity at each point times the nugget, which is the counts' overdispersion
    as in `lz.observe`, and not white noise in a field. Such a pattern is a Poisson process
    of clumps, with the intensity log(1 + load) / nugget, whose sizes are log-series.
    """
    kept = rng.uniform(size=len(xy)) * loads < np.log1p(loads)
    return np.repeat(xy[kept], rng.logseries(loads[kept] / (1 + loads[kept])), axis=0)


def cox(window: Window, intensity: Intensity, field: Intensity, *, seed: Seed) -> PointPattern:
    """A Poisson pattern whose intensity is `intensity * exp(field)`.

    Args:
        intensity: As for `poisson`.
        field: One realisation of any random field: a Raster, a DataArray or a function of x and y.
        seed: A whole number or a NumPy Generator.
    """
    xy = _rate(window, intensity, field).sample(window, generator(seed))
    return unchecked_pattern(xy, window)


def lgcp(
    window: Window,
    intensity: Intensity,
    *,
    range: float,
    sigma: float,
    nu: float = 1,
    cell: float | None = None,
    nugget: float = 0,
    seed: Seed,
) -> PointPattern:
    """A log-Gaussian Cox pattern.

    Args:
        intensity: The mean intensity, over realisations of the field, in any form that `poisson`
            takes.
        range, sigma, nu, cell: The field's parameters, as for `gaussian_field`.
        nugget: The overdispersion, as for `lz.observe`. The points of a clump share one location.
        seed: A whole number or a NumPy Generator.
    """
    rng, nugget = generator(seed), positive("nugget", nugget, zero=True)
    field = gaussian_field(window, range=range, sigma=sigma, nu=nu, cell=cell, seed=rng)
    rate = _rate(window, intensity, Raster(field.values - sigma**2 / 2, field.x, field.y))
    xy = rate.sample(window, rng)
    xy = _in_clumps(xy, nugget * rate.at(xy), rng) if nugget else xy
    return unchecked_pattern(xy, window)


def influence(
    window: Window,
    sources: PointPattern,
    intensity: float,
    *,
    strength: float,
    influence_range: float,
    range: float,
    sigma: float,
    nu: float = 2,
    cell: float | None = None,
    seed: Seed,
) -> PointPattern:
    """A pattern of `lz.models.influence`, with the Gaussian kernel and no marks.

    Args:
        sources: All of them act, so for no edge effects let their window reach beyond `window`.
        intensity: The expected number of points for each unit of area, over the whole window.
        strength, influence_range: A source at the distance d adds strength * exp(-(d /
            influence_range)^2) to the log intensity.
        range, sigma, nu, cell: The field's parameters, as for `gaussian_field`.
        seed: A whole number or a NumPy Generator.
    """
    instance("sources", sources, PointPattern)
    rng, reach = generator(seed), positive("influence_range", influence_range)
    field = gaussian_field(window, range=range, sigma=sigma, nu=nu, cell=cell, seed=rng)
    across = np.exp(-((np.subtract.outer(field.x, sources.xy[:, 0]) / reach) ** 2))
    up = np.exp(-((np.subtract.outer(field.y, sources.xy[:, 1]) / reach) ** 2))
    effect = strength * up @ across.T
    inside = window.contains(np.stack(np.meshgrid(field.x, field.y), axis=-1))
    effect -= special.logsumexp(effect.ravel()[inside]) - np.log(inside.sum()) + sigma**2 / 2
    intensity = positive("intensity", intensity, zero=True)
    return cox(window, intensity, Raster(field.values + effect, field.x, field.y), seed=rng)
