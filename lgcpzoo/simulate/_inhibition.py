"""Simple sequential inhibition, at saturation."""

import math

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.data.pattern import PointPattern, unchecked_pattern
from lgcpzoo.data.window import Window
from lgcpzoo.domains.grids.grid import require_few_cells
from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.simulate._poisson import Seed, generator
from lgcpzoo.stats._boundary import boundary_of


def _cells(window: Window, radius: float, margin: int) -> tuple[int, int]:
    instance("window", window, Window)
    require_few_cells(window, "radius", positive("radius", radius), weight=2)
    x0, y0, x1, y1 = window.bounds
    rows, columns = (math.ceil(side * math.sqrt(2) / radius) for side in (y1 - y0, x1 - x0))
    return rows + margin, columns + margin


def _of_the_plane(
    window: Window, radius: float, sigma: float, kept: float, rng: np.random.Generator
) -> Floats:
    """Saturation on a torus, on which the window's opposite sides are too far apart to interact."""
    from lgcpzoo.simulate._loops import saturate  # Numba is slow to import

    rows, columns = _cells(window, radius, 5)
    xy = saturate(rows, columns, float(radius), np.zeros((0, 4)), rng)
    xy = xy[rng.random(len(xy)) < kept]
    torus = np.array([columns, rows]) * radius / math.sqrt(2)
    xy = (xy + sigma * rng.standard_normal(xy.shape)) % torus
    low, high = np.reshape(window.bounds, (2, 2))
    xy = xy[(xy <= high - low).all(axis=1)] + low
    return xy[window.contains(xy)]


def ssi(window: Window, radius: float, *, seed: Seed, stationary: bool = False) -> PointPattern:
    """Uniform points, each kept if no earlier one is within `radius`, until there is no room left.

    The rows are in the order of arrival.

    Args:
        seed: A whole number or a NumPy Generator.
        stationary: False fills the window itself, which packs its edge more densely. True shows a
            part of the process on the whole plane.
    """
    from lgcpzoo.simulate._loops import saturate

    if stationary:
        return unchecked_pattern(_of_the_plane(window, radius, 0, 1, generator(seed)), window)
    cells, boundary = _cells(window, radius, 0), boundary_of(window)
    xy = saturate(*cells, float(radius), boundary.edges, generator(seed))
    return unchecked_pattern(xy + boundary.origin, window)


def disturbed_ssi(
    window: Window, radius: float, sigma: float, activation: float, *, seed: Seed
) -> PointPattern:
    """Stationary `ssi`, with each point moved by a Gaussian and then kept with some probability.

    Args:
        radius: The least distance between points before they are moved.
        sigma: The displacement's sd along each axis.
        activation: The probability that a point is kept.
        seed: A whole number or a NumPy Generator.
    """
    if positive("activation", activation, zero=True) > 1:
        raise InputError(f"activation is a probability, not {activation}.")
    sigma = positive("sigma", sigma, zero=True)
    xy = _of_the_plane(window, radius, sigma, activation, generator(seed))
    return unchecked_pattern(xy, window)
