"""The Strauss and hard-core processes, as the state of a long birth-and-death process.

Points are proposed at the rate beta, accepted with probability gamma^neighbours, and live for
an exponential time of mean 1. That is reversible, with the Strauss process as its equilibrium.
"""

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.data.pattern import PointPattern, unchecked_pattern
from lgcpzoo.data.window import Window
from lgcpzoo.errors import InputError, positive
from lgcpzoo.simulate._poisson import Intensity, Rate, Seed, generator

LIFETIMES = 30


def survivors(
    proposals: Floats, gamma: float, radius: float, duration: float, rng: np.random.Generator
) -> np.ndarray:
    """Which proposals, in random order and at `duration` times the rate, are alive at the end."""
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
