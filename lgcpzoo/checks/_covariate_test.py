"""Where does a covariate matter? The tests of Myllymäki, Kuronen and Mrkvička (2021).

With s0 and s1 the smoothed residuals of the models without and with the covariate,

    F(u) = s0(u)^2 - s1(u)^2                 is large where the covariate shrinks the residuals;
    S(u) = var(s0) / var(s1) in a disc at u  is large where it explains the intensity's shape.

Both are held against patterns that are simulated from the reduced model and fitted anew.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, stats
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.formulas.design import used_covariates
from lgcpzoo.checks import _classical
from lgcpzoo.checks._classical import wald_table
from lgcpzoo.checks._envelope import Envelope, check_test, global_envelope
from lgcpzoo.checks._trend import Trend
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.engines.runtime.threads import engine_settings
from lgcpzoo.errors import DataWarning, InputError, filtering, instance, one_of, positive, whole
from lgcpzoo.simulate._cox import Embedding
from lgcpzoo.simulate._regular import LIFETIMES, survivors
from lgcpzoo.stats._smoothing import Bandwidth, Smoother, bandwidths, map_tiling

# Maps a number of patterns and a generator to their counts and their free areas, by piece.
Simulator = Callable[[int, np.random.Generator], tuple[np.ndarray, Floats]]


class PoissonNull:
    """The null model of independent points.

    Attributes:
        parameters: The interaction's parameters, fitted under the reduced model.
        cell: The side of squares that resolve the interaction.
        excess: The pair term that `Trend.covariance` takes, fitted under the full model.
    """

    def __init__(self, pattern: PointPattern) -> None:
        self.parameters: dict[str, float] = {}
        self.cell = pattern.window.size / 64
        self.excess: Callable[[Floats], Floats] | None = None

    def free_areas(self, pieces: Quadrature, xy: Floats) -> Floats:
        """The area of each piece where a further point could lie."""
        return pieces.areas

    def simulator(self, pieces: Quadrature, expected: Floats) -> Simulator:
        """A simulator of the null model, whose trend has the integrals `expected` by piece."""
        return lambda count, rng: (rng.poisson(expected, (count, len(pieces))), pieces.areas)


class ClusterNull(PoissonNull):
    """An LGCP with an exponential covariance."""

    def __init__(self, pattern: PointPattern, reduced: Trend, full: Trend) -> None:
        self.parameters, under_full = (
            _classical.cluster_parameters(pattern, trend.at_points(trend.fit(trend.pieces.areas)))
            for trend in (reduced, full)
        )
        shortest = min(self.parameters["range"], under_full["range"])
        self.cell = _classical.resolving_cell(pattern.window, shortest / 2)
        self.excess = _classical.cluster_excess(under_full)

    def simulator(self, pieces: Quadrature, expected: Floats) -> Simulator:
        tiling = Tiling.squares(pieces.window.bounds, self.cell)
        sigma = self.parameters["sigma"]
        embedding = Embedding(tiling, self.parameters["range"], sigma, 0.5)
        tiles = tiling.locate(pieces.xy)

        def simulate(count: int, rng: np.random.Generator) -> tuple[np.ndarray, Floats]:
            fields = embedding.sample(count, rng).reshape(count, -1).take(tiles, axis=1)
            return rng.poisson(expected * np.exp(fields - sigma**2 / 2)), pieces.areas

        return simulate


class HardCoreNull(PoissonNull):
    """A hard-core process within the window. A piece is free if its node is."""

    def __init__(self, pattern: PointPattern, radius: float | None) -> None:
        self._radius = _classical.core_radius(pattern, radius)
        self.parameters = {"radius": self._radius}
        self.cell = _classical.resolving_cell(pattern.window, self._radius / 4)
        self.excess = _classical.core_excess(self._radius, self.cell)

    def free_areas(self, pieces: Quadrature, xy: Floats) -> Floats:
        nearest, _ = KDTree(xy).query(pieces.xy, distance_upper_bound=self._radius)
        return pieces.areas * np.isinf(nearest)

    def simulator(self, pieces: Quadrature, expected: Floats) -> Simulator:
        def draw_pattern(rng: np.random.Generator) -> Floats:
            xy = rng.permutation(pieces.scatter(rng.poisson(LIFETIMES * expected), rng))
            return xy[survivors(xy, 0, self._radius, LIFETIMES, rng)]

        def simulate(count: int, rng: np.random.Generator) -> tuple[np.ndarray, Floats]:
            patterns = [draw_pattern(rng) for _ in range(count)]
            counts = [np.bincount(pieces.locate(xy), minlength=len(pieces)) for xy in patterns]
            return np.array(counts), np.array([self.free_areas(pieces, xy) for xy in patterns])

        return simulate


if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Patterns are refitted in batches of about this many counts.
_BATCH = 400_000


@dataclass(frozen=True, repr=False)
class CovariateTest:
    """Three tests of the terms that the full formula adds to the reduced one.

    Attributes:
        wald: A row for each added term, with its `estimate`, `se` and `z`.
        wald_p_value: The Wald test's p-value for all added terms together.
        f, s: The envelopes of F(u) and S(u); their `outside` maps the significant regions.
        residuals: The smoothed residuals of the `reduced` and the `full` model.
        parameters: The null model's clustering or repulsion.
        window: The study area, to which the figure's maps are cut.
    """

    wald: pd.DataFrame
    wald_p_value: float
    f: Envelope
    s: Envelope
    residuals: xr.Dataset
    parameters: dict[str, float]
    window: Window | None = None

    def plot(self) -> "Figure":
        """A figure of both residuals, and of F and S with their significant regions in red."""
        from lgcpzoo.display.checks import plot_covariate_test

        return plot_covariate_test(self)

    def __repr__(self) -> str:
        local = f"F(u) {self.f.p_value:.3g}, S(u) {self.s.p_value:.3g}"
        return f"{self.wald.to_string()}\np-values: Wald {self.wald_p_value:.3g}, {local}"


def _disc_means(xy: Floats, radius: float) -> sparse.csr_array:
    tree = KDTree(xy)
    pairs = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
    sizes = np.bincount(pairs["i"])
    if np.median(sizes) < 5:
        raise InputError(
            f"A disc of radius {radius:.3g} holds too few of the map's cells. Pass a smaller cell."
        )
    return sparse.csr_array((1 / sizes[pairs["i"]], (pairs["i"], pairs["j"])))


def _local_variance(discs: sparse.csr_array, maps: Floats) -> Floats:
    columns = np.ascontiguousarray(maps.T)
    return (discs @ columns**2 - (discs @ columns) ** 2).T


def _added_terms(reduced: Trend, full: Trend) -> np.ndarray:
    added = ~np.isin(full.terms, reduced.terms)
    if not added.any() or not set(reduced.terms) <= set(full.terms):
        raise InputError(
            f"The formula's terms, {', '.join(full.terms)}, must be those of the reduced formula, "
            f"{', '.join(reduced.terms)}, and at least one more."
        )
    return added


@engine_settings()
def covariate_test(
    pattern: PointPattern,
    formula: str,
    covariates: Mapping[str, Any] | None = None,
    *,
    reduced: str = "~ 1",
    model: str = "poisson",
    simulations: int = 499,
    seed: int,
    bandwidth: Bandwidth = None,
    disc: float | None = None,
    cell: float | None = None,
    radius: float | None = None,
    alpha: float = 0.05,
) -> CovariateTest:
    """Test whether, and where, some terms improve a trend.

    Args:
        pattern, covariates: As for `lz.models.poisson`.
        formula: The full trend.
        reduced: The trend without the terms of interest.
        model: "poisson"; "lgcp", fitted by minimum contrast; or "hardcore", by pseudolikelihood.
            For clustered points "poisson" rejects far too often.
        simulations: The number of simulated patterns. No p-value can be below
            1 / (simulations + 1).
        seed: The same seed gives the same result.
        bandwidth: The sd of the residuals' smoothing, as for `lz.stats.kernel_intensity`.
        disc: The radius of the discs of S(u). The default is the mean of the bandwidths.
        cell: The side of the maps' cells. The default is a third of the smaller of the bandwidth
            and the disc, but at least `window.size / 96`.
        radius: The hard core, as for `pseudolikelihood`.
        alpha: The level of the tests of F(u) and S(u).
    """
    instance("pattern", pattern, PointPattern)
    one_of("model", model, ("poisson", "lgcp", "hardcore"))
    check_test(whole("simulations", simulations), alpha=alpha)
    rng, window = np.random.default_rng(whole("seed", seed, least=0)), pattern.window
    used = used_covariates(formula, covariates) | used_covariates(reduced, covariates)

    def trends(side: float) -> list[Trend]:
        obs = Observation(pattern, Grid(window, side, 0, interpolation="constant"), used)
        return [Trend(reduced, obs), Trend(formula, obs)]

    null = PoissonNull(pattern)
    both = trends(null.cell)
    added = _added_terms(*both)
    if model != "poisson":
        null = ClusterNull(pattern, *both) if model == "lgcp" else HardCoreNull(pattern, radius)
        with filtering("ignore", DataWarning):  # given once already
            both = both if null.cell == window.size / 64 else trends(null.cell)
    pieces, full = both[0].pieces, both[1]
    areas = null.free_areas(pieces, pattern.xy)
    fitted = [trend.fit(areas) for trend in both]
    covariance = full.covariance(full.expected(fitted[1], areas), null.excess, null.cell)
    wald = wald_table(full, fitted[1], covariance)[added]
    estimate = wald["estimate"]
    chi_square = estimate @ np.linalg.solve(covariance[np.ix_(added, added)], estimate)

    widths = bandwidths(pattern, bandwidth)
    disc = widths.mean() if disc is None else positive("disc", disc)
    cell = max(min(disc, *widths) / 3, window.size / 96) if cell is None else cell
    smoother = Smoother(pieces, widths, map_tiling(window, cell, 0))
    discs = _disc_means(smoother.xy, disc)
    starts = fitted[0], np.linalg.lstsq(full.at_pieces, both[0].at_pieces @ fitted[0])[0]

    def residuals(counts: np.ndarray, areas: Floats) -> list[Floats]:
        counts, maps = counts.astype(float), []
        for trend, start in zip(both, starts, strict=True):
            _, expected = trend.solve(counts @ trend.at_pieces, areas, start)
            maps.append(smoother.of_pieces(counts - expected))
        return maps

    # The data are binned just as the simulations are, so that the two are exchangeable.
    observed = np.bincount(pieces.locate(pattern.xy), minlength=len(pieces))
    batches = [residuals(observed[None], areas)]
    simulate = null.simulator(pieces, both[0].expected(fitted[0], pieces.areas))
    size = max(_BATCH // len(pieces), 2)
    for first in range(0, simulations, size):
        batches.append(residuals(*simulate(min(size, simulations - first), rng)))
    s0, s1 = np.concatenate(batches, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        shrinkage = s0**2 - s1**2
        variance_ratio = _local_variance(discs, s0) / _local_variance(discs, s1)
    f, s = (
        global_envelope(maps[0], maps[1:], alternative="greater", alpha=alpha)
        for maps in (smoother.as_map("F", shrinkage), smoother.as_map("S", variance_ratio))
    )
    smoothed = xr.merge([smoother.as_map("reduced", s0[0]), smoother.as_map("full", s1[0])])
    wald_p_value = float(stats.chi2.sf(chi_square, added.sum()))
    return CovariateTest(wald, wald_p_value, f, s, smoothed, null.parameters, pattern.window)
