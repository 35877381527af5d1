"""A level-set Cox process with known parameters: its moments, its voids and its patterns.

The moments are Proposition 2.1 of Hildeman et al. (2018), with the nugget put in and the indices
of the pair probabilities put right; the empty-space function is their Proposition 2.2.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.special import ndtr

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.covariates import Covariate
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.errors import InputError, instance, positive, whole
from lgcpzoo.models.base.model import parts_of
from lgcpzoo.models.common.parts import value_at
from lgcpzoo.models.level_sets.results import Classes, LevelSetFamily
from lgcpzoo.results.results import Results, posterior_of
from lgcpzoo.simulate import poisson
from lgcpzoo.simulate._cox import Embedding, correlation
from lgcpzoo.simulate._poisson import Seed, generator
from lgcpzoo.stats._smoothing import map_tiling

_FAR = 12.0  # standard deviations that stand for infinity


def _both_below(a: Floats, b: Floats, rho: Floats) -> Floats:
    """The bivariate normal distribution function, by Sheppard's integral over the angle."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    half = np.arcsin(rho) / 2
    total = sum(
        weight * np.exp((2 * a * b * np.sin(angle) - a**2 - b**2) / (2 * np.cos(angle) ** 2))
        for angle, weight in zip(np.multiply.outer(nodes + 1, half), weights, strict=True)
    )
    return ndtr(a) * ndtr(b) + half * total / (2 * np.pi)


def _locations(xy: ArrayLike) -> Floats:
    return np.asarray(xy, dtype=float).reshape(-1, 2)


@dataclass(frozen=True, kw_only=True)
class LevelSetProcess:
    """The process of `level_set`, with stationary fields and given parameters.

    A mean is a number, a Raster or a function of x and y. The nugget is independent from cell to
    cell, so second moments hold for locations in different cells.

    Attributes:
        means: Each class's log intensity, apart from its field.
        sigmas, ranges: The sd and the range of each class's field; a sigma of 0 is no field.
        thresholds: Ascending, one fewer than the classes.
        level_range, level_mean, nugget: The range, the mean and the nugget of the level-set field.
        nu: The smoothness of all the fields.
        cell: The side of the cells that the nugget belongs to, and the default for simulations.
    """

    means: Sequence[Covariate | float]
    sigmas: Sequence[float]
    ranges: Sequence[float]
    thresholds: Sequence[float]
    level_range: float
    level_mean: Covariate | float = 0.0
    nugget: float = 0.0
    nu: float = 1
    cell: float | None = None

    def __post_init__(self) -> None:
        if not len(self.means) == len(self.sigmas) == len(self.ranges) == len(self.thresholds) + 1:
            raise InputError(
                "Give a mean, a sigma and a range for each class, and one threshold fewer."
            )
        if not (np.diff(self.thresholds) > 0).all():
            raise InputError("The thresholds must ascend.")
        for value in (*self.sigmas, self.nugget):
            positive("Each sigma and the nugget", value, zero=True)
        for value in (*self.ranges, self.level_range):
            positive("Each range", value)

    @classmethod
    def from_fit(cls, fit: Results, *, site: str | None = None) -> "LevelSetProcess":
        """The process at the posterior means of a `level_set` fit.

        Covariates are those of the nearest cell in the fit's window. With types, `site` names one.
        """
        posterior = posterior_of(fit)
        surface, family = posterior.surface(site), posterior.family
        classes = Classes(surface)
        assert isinstance(family, LevelSetFamily)
        parts = parts_of(fit.model)
        means = {name: draws.mean(axis=0) for name, draws in posterior.record.variables.items()}
        if any(name.startswith("range_broad") for name in means):
            raise InputError("A LevelSetProcess has one field in each class. Fit with scales=1.")
        tiling, end = layout_of(surface.obs).map, f"_{surface.site}" if family.type_mark else ""
        names = [name + end for name in classes.names]
        nearest = KDTree(tiling.centres(classes.cells.tiles))

        def trend(name: str, default: float) -> Covariate | float:
            if name not in means:
                return default
            if parts[name].design.effects:
                raise InputError(
                    "from_fit needs formulas without s(), re() or svc(). Use fit.simulate, or give "
                    "LevelSetProcess the means yourself."
                )
            linear = parts[name].predictor(means[name])[: len(surface.obs)]
            if np.ptp(linear) == 0:
                return float(linear[0])
            values = classes.cell_means(linear[None])[0]
            return lambda x, y: values[nearest.query(np.stack([x, y], axis=-1))[1]]

        with np.errstate(divide="ignore"):
            fixed = {name: np.log(parts.get(f"intensity_{name}", 1)) for name in names}
        return cls(
            means=[trend(f"beta_{name}", fixed[name]) for name in names],
            sigmas=[float(means.get(f"sigma_{name}", 0)) for name in names],
            ranges=[float(means.get(f"range_{name}", 1)) for name in names],
            thresholds=np.ravel(means.get("threshold", [])).tolist(),
            level_range=float(means.get("level_range", 1)),
            level_mean=trend("level_beta", 0.0),
            nugget=float(means.get("nugget", 0)),
            nu=family.nu,
            cell=float(tiling.x_edges[1] - tiling.x_edges[0]),
        )

    def _scores(self, xy: Floats) -> Floats:
        """The ends of each class's interval, for the standardised level with its nugget."""
        ends = np.array([-np.inf, *self.thresholds, np.inf])[:, None]
        scores = (ends - value_at(self.level_mean, xy)) / np.hypot(1, self.nugget)
        return np.clip(scores, -_FAR, _FAR)

    def _class_intensities(self, xy: Floats) -> Floats:
        """The mean intensity of each class (rows) at each location, with its field averaged out."""
        classes = zip(self.means, self.sigmas, strict=True)
        return np.exp([value_at(mean, xy) + sigma**2 / 2 for mean, sigma in classes])

    def intensity(self, xy: ArrayLike = (0, 0)) -> Floats:
        """The first moment, the mean intensity, at (n, 2) locations."""
        xy = _locations(xy)
        return np.sum(self._class_intensities(xy) * np.diff(ndtr(self._scores(xy)), axis=0), axis=0)

    def second_moment(self, first: ArrayLike, second: ArrayLike) -> Floats:
        """The mean product of the intensities at pairs of locations."""
        a, b = np.broadcast_arrays(_locations(first), _locations(second))
        gap = np.hypot(*(a - b).T)
        rho = correlation(gap, self.level_range, self.nu) / (1 + self.nugget**2)
        below = _both_below(self._scores(a)[:, None], self._scores(b), rho)
        products = self._class_intensities(a)[:, None] * self._class_intensities(b)
        for k, (sigma, range_) in enumerate(zip(self.sigmas, self.ranges, strict=True)):
            products[k, k] *= np.exp(sigma**2 * correlation(gap, range_, self.nu))
        return np.sum(products * np.diff(np.diff(below, axis=0), axis=1), axis=(0, 1))

    def pair_correlation(self, r: ArrayLike, at: ArrayLike = (0, 0)) -> xr.DataArray:
        """The pair correlation between the location `at` and those r to its east."""
        r = np.atleast_1d(np.asarray(r, dtype=float))
        others = _locations(at) + np.outer(r, (1, 0))
        values = self.second_moment(at, others) / (self.intensity(at) * self.intensity(others))
        return xr.DataArray(values, {"r": r}, "r", "pair_correlation")

    def _realise(self, tiling: Tiling, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """The class and the log intensity of each cell, in `count` realisations."""
        xy = tiling.centres()

        def surface(mean: Covariate | float, range_: float, sigma: float) -> Floats:
            field = np.zeros((count, 1, 1))
            if sigma:
                field = Embedding(tiling, range_, sigma, self.nu).sample(count, rng)
            return value_at(mean, xy).reshape(tiling.shape) + field

        level = surface(self.level_mean, self.level_range, 1)
        noisy_level = level + self.nugget * rng.normal(size=level.shape)
        labels = np.searchsorted(self.thresholds, noisy_level)
        surfaces = np.array(list(map(surface, self.means, self.ranges, self.sigmas)))
        return labels, np.take_along_axis(surfaces, labels[None], axis=0)[0]

    def empty_space(
        self,
        r: ArrayLike,
        at: ArrayLike = (0, 0),
        *,
        seed: Seed,
        draws: int = 2000,
        cell: float | None = None,
    ) -> xr.DataArray:
        """The probability of a point within r of `at`, averaged over realisations of the fields.

        Args:
            r: One or more distances.
            at: The x and y of the location.
            seed: A whole number or a NumPy Generator.
            draws: The number of realisations.
            cell: The side of the realisations' cells. The default is the process's own, or
                without one the greatest r over 16.
        """
        r = np.atleast_1d(np.asarray(r, dtype=float))
        x, y = _locations(at)[0]
        rng = generator(seed)
        reach = positive("The greatest r", r.max())
        cell = self.cell if cell is None else cell
        side = reach / 16 if cell is None else positive("cell", cell)
        tiling = Tiling.squares((x - reach, y - reach, x + reach, y + reach), side)
        discs = np.zeros((len(r), tiling.size))
        for row in np.flatnonzero(r > 0):
            tiles, areas, _ = tiling.cut(shapely.Point(x, y).buffer(r[row], quad_segs=64))
            discs[row, tiles] = areas
        voids = np.zeros(len(r))
        for batch in np.diff([*range(0, whole("draws", draws), 100), draws]):
            intensity = np.exp(self._realise(tiling, batch, rng)[1]).reshape(batch, -1)
            voids += np.exp(-intensity @ discs.T).sum(axis=0)
        return xr.DataArray(1 - voids / draws, {"r": r}, "r", "F")

    def simulate(
        self, window: Window, *, seed: Seed, cell: float | None = None
    ) -> tuple[PointPattern, xr.Dataset]:
        """A pattern, and maps of the `label` of each cell's class and of its `log_intensity`.

        Args:
            cell: The side of the cells. The default is the process's own, or `window.size / 128`.
        """
        instance("window", window, Window)
        rng = generator(seed)
        tiling = map_tiling(window, self.cell if cell is None else cell, 128)
        labels, log_intensity = (values[0] for values in self._realise(tiling, 1, rng))
        maps = {"label": (("y", "x"), labels), "log_intensity": (("y", "x"), log_intensity)}
        pattern = poisson(window, Raster(np.exp(log_intensity), tiling.x, tiling.y), seed=rng)
        return pattern, xr.Dataset(maps, {"y": tiling.y, "x": tiling.x})
