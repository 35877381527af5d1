"""The Poisson process, by thinning."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lgcpzoo.arrays import Floats
from lgcpzoo.data.covariates import Covariate, as_covariate, evaluate
from lgcpzoo.data.pattern import PointPattern, unchecked_pattern
from lgcpzoo.data.polygon_maps import as_polygon_map
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.data.zones import Zones
from lgcpzoo.errors import InputError, instance, positive, whole

Seed = int | np.random.Generator
Intensity = float | Covariate | xr.DataArray | xr.Dataset
_MAX_PROPOSALS = 2e8
_AT_ONCE = 2_000_000


def generator(seed: Seed) -> np.random.Generator:
    """The generator itself, or a new one from a number."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(whole("seed", seed, least=0))


class Rate(NamedTuple):
    """A function of (n, 2) locations that is not negative, and what is thought to be its bound."""

    at: Callable[[Floats], Any]
    bound: float

    @classmethod
    def constant(cls, value: float) -> "Rate":
        """The same rate everywhere."""
        return cls(lambda _: value, value)

    @classmethod
    def of(
        cls, name: str, value: Any, window: Window, link: Callable[[Floats], Floats] = np.asarray
    ) -> "Rate":
        """The rate `link(value)`, of a number, a Raster, a DataArray or a function of x and y."""
        instance("window", window, Window)
        value = as_polygon_map(name, value)
        if not callable(value) and not isinstance(value, xr.Dataset) and np.ndim(value) == 0:
            return cls.constant(positive(name, link(value), zero=True))
        surface = value["mean"] if isinstance(value, xr.Dataset) else value
        covariate = as_covariate(name, surface, window)

        def at(xy: Floats) -> Floats:
            values = link(evaluate(name, covariate, xy))
            if (values < 0).any():
                raise InputError(f"{name} must not be negative, but reaches {values.min():.4g}.")
            return values

        if isinstance(covariate, Raster | Zones):
            bound = float(np.nanmax(link(covariate.values)))
            if covariate.levels or bound < 0:
                raise InputError(
                    f"{name} must be numbers that are not negative, and not logs or levels."
                )
            return cls(at, bound)
        tiling = Tiling.even(window.bounds, 256, 256)
        xy = np.stack(np.meshgrid(tiling.x_edges, tiling.y_edges), axis=-1).reshape(-1, 2)
        return cls(at, 1.1 * float(at(xy[window.contains(xy)]).max(initial=0)))

    def times(self, other: "Rate") -> "Rate":
        """The product of two rates."""
        return Rate(lambda xy: self.at(xy) * other.at(xy), self.bound * other.bound)

    def sample(self, window: Window, rng: np.random.Generator) -> Floats:
        """The locations of a Poisson process with this intensity."""
        proposals = self.bound * window.size**2
        if not proposals <= _MAX_PROPOSALS:
            raise InputError(
                f"An intensity of up to {self.bound:.3g} over {window} needs {proposals:.2g} "
                "trial points. It is in points for each unit of area: check the units."
            )
        rounds, kept = int(proposals // _AT_ONCE) + 1, []
        for _ in range(rounds):
            count = rng.poisson(proposals / rounds)
            xy = rng.uniform(window.bounds[:2], window.bounds[2:], (count, 2))
            xy = xy[window.contains(xy)]
            values = self.at(xy)
            if np.max(values, initial=0) > self.bound:  # a function's peak lay between the probes
                return Rate(self.at, 1.5 * np.max(values)).sample(window, rng)
            kept.append(xy[self.bound * rng.uniform(size=len(xy)) < values])
        return np.concatenate(kept)


def poisson(window: Window, intensity: Intensity, *, seed: Seed) -> PointPattern:
    """A Poisson pattern.

    Args:
        intensity: Points for each unit of area: a number, a Raster, a DataArray, polygons or a
            function of x and y. A function's peaks should be wider than 1/256 of the window.
        seed: A whole number or a NumPy Generator.
    """
    xy = Rate.of("intensity", intensity, window).sample(window, generator(seed))
    return unchecked_pattern(xy, window)
