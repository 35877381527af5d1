"""Regular patterns: Strauss and hard-core by birth and death, and sequential inhibition."""

import math

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.data.pattern import PointPattern, unchecked_pattern
from lgcpzoo.data.window import Window
from lgcpzoo.domains.grids.grid import require_few_cells
from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.simulate._poisson import Intensity, Rate, Seed, generator
from lgcpzoo.stats._arguments import boundary_of

LIFETIMES = 30


def survivors(
    proposals: Floats, gamma: float, radius: float, duration: float, rng: np.random.Generator
) -> np.ndarray:
    """Which proposals, in random order and at `duration` times the rate, are alive at the end.

    Each is accepted with probability gamma^neighbours, and lives for an exponential time of mean 1.
    That is reversible, with the Strauss process as its equilibrium.
    """
    from lgcpzoo.simulate._loops import accepted_births  # Numba is slow to import

    count = len(proposals)
    births = np.sort(rng.uniform(0, duration, count))
    deaths = births + rng.exponential(size=count)
    if gamma == 1 or not count:
        return deaths > duration
    tolerated = rng.exponential(size=count) / -np.log(gamma) if gamma else np.zeros(count)
    return accepted_births(proposals, births, deaths, tolerated, radius) & (deaths > duration)


def strauss(
    window: Window,
    beta: Intensity,
    gamma: float,
    radius: float,
    *,
    seed: Seed,
    lifetimes: float = LIFETIMES,
) -> PointPattern:
    """A pattern whose density has a factor beta for each point and gamma for each close pair.

    There are no points beyond the window, so it is a little denser along its edge.

    Args:
        beta: The intensity if there were no repulsion, in any form that `poisson` takes.
        gamma: From 0, a hard core, to 1, a Poisson process.
        radius: Pairs nearer than this are close.
        seed: A whole number or a NumPy Generator.
        lifetimes: How long the simulation runs. Raise it for patterns near close packing.
    """
    if positive("gamma", gamma, zero=True) > 1:
        raise InputError(
            f"gamma must be from 0 to 1, not {gamma}: beyond that there is no process."
        )
    rng, duration = generator(seed), positive("lifetimes", lifetimes)
    xy = Rate.of("beta", beta, window).times(Rate.constant(duration)).sample(window, rng)
    alive = survivors(xy, gamma, positive("radius", radius), duration, rng)
    return unchecked_pattern(xy[alive], window)


def hardcore(
    window: Window, beta: Intensity, radius: float, *, seed: Seed, lifetimes: float = LIFETIMES
) -> PointPattern:
    """A Poisson pattern of intensity beta, given that no two points are nearer than `radius`.

    Args:
        beta, seed, lifetimes: As for `strauss`.
    """
    return strauss(window, beta, 0, radius, seed=seed, lifetimes=lifetimes)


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
