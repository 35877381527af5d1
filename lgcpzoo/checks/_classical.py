"""Frequentist fits of the null models: minimum contrast and pseudolikelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import optimize
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats
from lgcpzoo.checks._trend import Trend
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.window import Window
from lgcpzoo.errors import ConvergenceWarning, InputError, instance, positive, warn
from lgcpzoo.stats import k_function
from lgcpzoo.stats._arguments import boundary_of


@dataclass(frozen=True)
class Estimate:
    """A frequentist fit.

    Attributes:
        coefficients: A row for each term, with its `estimate`, `se` and Wald statistic `z`.
        parameters: The parameters of the clustering or the repulsion, by name.
    """

    coefficients: pd.DataFrame
    parameters: dict[str, float]


def wald_table(trend: Trend, parameters: Floats, covariance: Floats) -> pd.DataFrame:
    """Each coefficient's estimate, standard error and Wald statistic, in the user's units."""
    estimate, error = trend.to_user @ parameters, np.sqrt(np.diag(covariance))
    return pd.DataFrame({"estimate": estimate, "se": error, "z": estimate / error}, trend.terms)


def fit_k(r: Floats, k: Floats) -> tuple[float, float]:
    """The variance and the scale of the exponential covariance whose K^(1/4) is nearest."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(r, prepend=0)[:, None] / 2
    radii = r[:, None] + half * (nodes - 1)
    rings = 2 * np.pi * radii * half * weights

    def misfit(logs: Floats) -> Floats:
        model = np.cumsum(np.sum(rings * np.exp(np.exp(logs[0] - radii / np.exp(logs[1]))), axis=1))
        return (model**0.25 - k**0.25) / np.sqrt(r[-1])

    guesses = [(variance, r[-1] * share) for variance in (0.1, 1, 3) for share in (0.02, 0.1, 0.5)]
    start = min(np.log(guesses), key=lambda logs: np.sum(misfit(logs) ** 2))
    bounds = np.log([(1e-4, r[-1] / 500), (30, 20 * r[-1])])
    best = optimize.least_squares(misfit, start, bounds=bounds, ftol=1e-12, xtol=1e-10, gtol=1e-14)
    return float(np.exp(best.x[0])), float(np.exp(best.x[1]))


def cluster_parameters(
    pattern: PointPattern,
    intensity: Floats,
    r_max: float | None = None,
    correction: str = "isotropic",
) -> dict[str, float]:
    """`sigma` and `range` of an LGCP with nu = 1/2, given its mean intensity at the points."""
    x0, y0, x1, y1 = pattern.window.bounds
    r_max = min(x1 - x0, y1 - y0) / 4 if r_max is None else positive("r_max", r_max)
    r = np.linspace(0, r_max, 513)
    k = k_function(pattern, r, correction, intensity=intensity, renormalise=True).values
    variance, scale = fit_k(r[np.isfinite(k)], k[np.isfinite(k)])
    if scale > 10 * r[-1] and variance > 0.05:
        warn(
            f"The clustering does not die out within {r[-1]:.3g}, so minimum contrast cannot find "
            "its range. The formula probably lacks a trend.",
            ConvergenceWarning,
        )
    if variance < 2e-4:
        message = "The pattern shows no clustering, so the LGCP's range means nothing."
        warn(message, ConvergenceWarning)
    return {"sigma": float(np.sqrt(variance)), "range": 2 * scale}


def cluster_excess(parameters: Mapping[str, float]) -> Callable[[Floats], Floats]:
    """The LGCP's pair correlation less one, as a function of distance."""
    return lambda gap: np.expm1(parameters["sigma"] ** 2 * np.exp(-2 * gap / parameters["range"]))


def resolving_cell(window: Window, length: float) -> float:
    """A side for cells that resolve a length, within the limits of cost."""
    return window.size / np.clip(np.ceil(window.size / length), 64, 384)


def minimum_contrast(
    pattern: PointPattern,
    formula: str = "~ 1",
    covariates: Mapping[str, Any] | None = None,
    *,
    r_max: float | None = None,
    correction: str = "isotropic",
) -> Estimate:
    """Fit an LGCP with the covariance sigma^2 exp(-2 r / range), as spatstat's `kppm` does.

    The coefficients are Poisson's, for the mean intensity, with standard errors that allow for
    the clustering. `sigma` and `range` match the fourth root of the inhomogeneous K.

    Args:
        pattern, formula, covariates: As for `lz.models.poisson`. The formula needs its intercept.
        r_max: The greatest distance matched. The default is a quarter of the shorter side.
        correction: The edge correction, as for `lz.stats.k_function`.
    """
    trend = Trend.of(pattern, formula, covariates)
    fitted = trend.fit(trend.pieces.areas)
    parameters = cluster_parameters(pattern, trend.at_points(fitted), r_max, correction)
    cell = resolving_cell(pattern.window, parameters["range"] / 2)
    trend = Trend.of(pattern, formula, covariates, cell)
    fitted = trend.fit(trend.pieces.areas)
    expected = trend.expected(fitted, trend.pieces.areas)
    covariance = trend.covariance(expected, cluster_excess(parameters), cell)
    return Estimate(wald_table(trend, fitted, covariance), parameters)


def core_radius(pattern: PointPattern, radius: float | None) -> float:
    """The given hard core if the pattern allows it, or the estimate from its closest pair."""
    instance("pattern", pattern, PointPattern)
    if len(pattern) < 2:
        raise InputError("A hard core cannot be fitted to fewer than two points.")
    closest = float(KDTree(pattern.xy).query(pattern.xy, [2])[0].min())
    if radius is None:
        radius = closest * len(pattern) / (len(pattern) + 1)
    else:
        radius = positive("radius", radius)
    if closest < radius or not closest:
        raise InputError(
            f"Two points are only {closest:.4g} apart, which the hard core rules out. Pass a "
            "smaller radius, or remove repeated points."
        )
    return radius


def core_excess(radius: float, cell: float) -> Callable[[Floats], Floats]:
    """The hard core's pair term for `Trend.covariance`, as a function of distance.

    Free places within a core of each other exclude each other (Coeurjolly and Rubak, 2013).
    """
    return lambda gap: (gap < radius) * np.pi * (radius / cell) ** 2 / np.sum(gap < radius)


def pseudolikelihood(
    pattern: PointPattern,
    formula: str = "~ 1",
    covariates: Mapping[str, Any] | None = None,
    *,
    radius: float | None = None,
    border: bool = True,
) -> Estimate:
    """Fit a hard-core process by maximum pseudolikelihood, with the free area found exactly.

    The coefficients are for log beta, as `lz.simulate.hardcore` takes it, not for the intensity.

    Args:
        pattern, formula, covariates: As for `lz.models.poisson`. The formula needs its intercept.
        radius: The hard core. The default is the smallest distance times n / (n + 1).
        border: Whether to leave out a rim of that width, where unseen points may interfere.
    """
    radius, window = core_radius(pattern, radius), pattern.window
    cell = resolving_cell(window, radius / 2)
    trend = Trend.of(pattern, formula, covariates, cell)
    # Polygons of 256 sides, with the circles' own area.
    widened = radius / np.sqrt(np.sinc(2 / 256))
    cores = shapely.union_all(shapely.buffer(shapely.points(pattern.xy), widened, quad_segs=64))
    region = window.geometry.buffer(-radius * border, quad_segs=64)
    areas = trend.pieces.areas_in(region.difference(cores))
    if not areas.any():
        raise InputError("The hard cores leave no free area, so beta cannot be estimated.")
    fitted = trend.fit(areas, boundary_of(window).distances(pattern.xy) >= radius * border)
    covariance = trend.covariance(trend.expected(fitted, areas), core_excess(radius, cell), cell)
    return Estimate(wald_table(trend, fitted, covariance), {"radius": radius})
