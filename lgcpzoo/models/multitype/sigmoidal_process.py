"""A sigmoidal Gaussian Cox process with known parameters, with no discretisation.

Candidates are a Poisson process with the intensity `bound`. The types' fields are
g = means + A w, with A the `loadings` and w independent Matérn fields of unit variance. A candidate
at s gets the type j with the probability exp(g_j(s)) / (1 + sum_i exp(g_i(s))), or is deleted.

Equation and algorithm numbers are those of Alie, Stephens and Schmidt, "On data augmentation in
point process models based on thinning procedures".
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg, special
from scipy.spatial.distance import cdist

from lgcpzoo.arrays import Floats
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.window import Window
from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.jax_types import Array
from lgcpzoo.models.common.pairs import distances
from lgcpzoo.models.common.parts import value_at
from lgcpzoo.models.multitype.augmented.factor import JITTER
from lgcpzoo.models.multitype.augmented.sweep import log_shares
from lgcpzoo.simulate import poisson
from lgcpzoo.simulate._cox import correlation
from lgcpzoo.simulate._poisson import Seed, generator

_THINNED = "thinned"
_MAX_POINTS = 12_000


@jax.jit
def _pair_moments(means: Array, loadings: Array, correlations: Array, noise: Array) -> jax.Array:
    """The pair correlation, (type, type, r), from the latent fields' correlations, (field, r)."""

    def shares(latent: Array) -> jax.Array:
        return jnp.exp(log_shares(means[:, None] + loadings @ latent)[:-1])

    def at_distance(rho: jax.Array) -> jax.Array:
        rho = rho[:, None]
        there = shares(rho * noise[0] + jnp.sqrt(jnp.maximum(1 - rho**2, 0)) * noise[1])
        ratio = here @ there.T / len(here.T) / jnp.outer(here.mean(axis=1), there.mean(axis=1))
        return (ratio + ratio.T) / 2

    here = shares(noise[0])
    return jnp.moveaxis(jax.lax.map(at_distance, correlations.T), 0, -1)


def pair_correlations(
    means: Floats, loadings: Floats, correlations: Floats, points: int = 4096
) -> Floats:
    """Equation 13 for each row of parameters, as (row, type, type, r), by a fixed Sobol' sample.

    `correlations` are those of the latent fields, as (row, field, r).
    """
    from scipy import stats

    size = means.shape[1]
    noise = special.ndtri(stats.qmc.Sobol(2 * size, rng=0).random(points)).T.reshape(2, size, -1)
    rows = zip(means, loadings, correlations, strict=True)
    with jax.enable_x64(True):
        return np.array([_pair_moments(*row, noise) for row in rows])


def _log_shares(values: Floats) -> Floats:
    """`log_shares` in NumPy, which keeps float64 whatever JAX's setting is."""
    return special.log_softmax(np.vstack([values, np.zeros(values.shape[1])]), axis=0)


@dataclass(frozen=True, kw_only=True)
class SigmoidalProcess:
    """The process of `sigmoidal`, with given parameters.

    Attributes:
        bound: The intensity of the Poisson process that is thinned.
        means: For each type, the mean of its field: a number, a Raster or a function of x and y.
        loadings: The square matrix A, with a row for each type. For one type, [[sigma]].
        ranges: The range of each latent field, in the order of the columns of A.
        nu: The latent fields' smoothness; 0.5 is the exponential covariance.
        names: The types' names. The default is their positions, from 0.
    """

    bound: float
    means: Sequence[Any]
    loadings: Any
    ranges: Sequence[float]
    nu: float = 0.5
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        positive("bound", self.bound)
        size = len(self.means)
        square = np.shape(self.loadings) == (size, size)
        if not (square and len(self.ranges) == len(self._names) == size):
            raise InputError(
                f"{size} means need {size} by {size} loadings, and as many ranges and names."
            )
        if len({*self._names, _THINNED}) <= size:
            raise InputError(f"The names must differ from each other and from {_THINNED!r}.")
        for value in self.ranges:
            positive("Each range", value)

    @property
    def _names(self) -> list[str]:
        names = range(len(self.means)) if self.names is None else self.names
        return [str(name) for name in names]

    def _roots(self, xy: Floats) -> Iterator[Floats]:
        """The Cholesky factor of each latent field's covariance, one at a time."""
        gaps = cdist(xy, xy)
        for range_ in self.ranges:
            covariance = correlation(gaps, range_, self.nu) + JITTER * np.eye(len(xy))
            yield linalg.cholesky(covariance, lower=True)

    def _means(self, xy: Floats) -> Floats:
        return np.array([value_at(mean, xy) for mean in self.means])

    def simulate(self, window: Window, *, seed: Seed, keep_thinned: bool = False) -> PointPattern:
        """An exact pattern by Algorithm 1, with the mark `type`.

        Args:
            keep_thinned: True keeps the deleted points too, with the type "thinned", and adds the
                value of each type's field as the marks `field_{name}`.
        """
        instance("window", window, Window)
        if self.bound * window.area > _MAX_POINTS:
            raise InputError(
                f"Exact simulation factorises a matrix over all {self.bound * window.area:.3g} "
                f"candidate points, and the limit is {_MAX_POINTS}. Check the units, or pass "
                "lz.simulate.gaussian_field through a sigmoid to lz.simulate.poisson."
            )
        rng = generator(seed)
        xy = poisson(window, self.bound, seed=rng).xy
        latent = np.array([root @ rng.standard_normal(len(xy)) for root in self._roots(xy)])
        values = self._means(xy) + np.asarray(self.loadings) @ latent
        cumulative = np.cumsum(np.exp(_log_shares(values)[:-1]), axis=0)
        codes = np.sum(cumulative <= rng.random(len(xy)), axis=0)
        if not keep_thinned:
            kept = codes < len(values)
            types = pd.Categorical.from_codes(codes[kept], pd.Index(self._names))
            return PointPattern(xy[kept], window, {"type": types})
        fields = {f"field_{name}": row for name, row in zip(self._names, values, strict=True)}
        types = pd.Categorical.from_codes(codes, pd.Index([*self._names, _THINNED]))
        return PointPattern(xy, window, {"type": types, **fields})

    def log_density(self, pattern: PointPattern) -> float:
        """The joint density of thinned and observed points and their fields' values: equation 10.

        Args:
            pattern: With the marks of `simulate(keep_thinned=True)`.
        """
        from scipy import stats

        instance("pattern", pattern, PointPattern)
        columns, kinds = [f"field_{name}" for name in self._names], [*self._names, _THINNED]
        has_marks = {"type", *columns} <= set(pattern.marks)
        if not (has_marks and pattern.marks["type"].astype(str).isin(kinds).all()):
            raise InputError(
                f"The pattern needs the marks {', '.join(columns)}, and type with values among "
                f"{kinds}."
            )
        sign, log_det = np.linalg.slogdet(self.loadings)
        if sign == 0:
            raise InputError("The fields have no density, for the loadings are singular.")
        codes = pd.Index(kinds).get_indexer(pattern.marks["type"].astype(str))
        count = len(pattern)
        values = pattern.marks[columns].to_numpy(dtype=float).T
        latent = np.linalg.solve(self.loadings, values - self._means(pattern.xy))
        normal = -count * log_det
        for root, row in zip(self._roots(pattern.xy), latent, strict=True):
            white = linalg.solve_triangular(root, row, lower=True)
            normal += stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum()
        scatter = count * math.log(self.bound) - self.bound * pattern.window.area
        # The density is of ordered lists, and n points of one kind have n! orders.
        orders = special.gammaln(np.bincount(codes) + 1).sum()
        return float(scatter - orders + normal + _log_shares(values)[codes, np.arange(count)].sum())

    def pair_correlation(self, r: ArrayLike, at: ArrayLike = (0, 0)) -> xr.DataArray:
        """Equation 13, on `type_a`, `type_b` and `r`, with the means as they are at `at`."""
        r, means = distances(r), self._means(np.reshape(at, (1, 2)).astype(float)).T
        loadings, ranges = np.array([self.loadings], float), np.array([self.ranges], float)
        correlations = correlation(r, ranges[..., None], self.nu)
        values = pair_correlations(means, loadings, correlations, points=2**16)[0]
        axes = {"type_a": self._names, "type_b": self._names, "r": r}
        return xr.DataArray(values, axes, list(axes), "pair_correlation")
