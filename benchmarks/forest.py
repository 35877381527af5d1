"""Simulated forest plots at the estimates of Kuronen et al. (2022), for benchmarks and tests."""

from typing import Any

import numpy as np

TRUTH = {"strength": -0.7, "influence_range": 2.1, "range": 5.2, "sigma": 1.6}


def forest(
    count: int, seed: int = 0, points: float = 600, side: float = 40, **changes: float
) -> tuple[list[Any], list[Any], list[Any]]:
    """Each plot's seedlings, its large trees, and those trees with all within 20 m of the plot."""
    import lgcpzoo as lz

    rng, plots = np.random.default_rng(seed), []
    window, wider = lz.Window.box(0, 0, side, side), lz.Window.box(-20, -20, side + 20, side + 20)
    for _ in range(count):
        trees = lz.simulate.poisson(wider, 60 / 1600, seed=rng)
        seedlings = lz.simulate.influence(
            window, trees, points / side**2, **TRUTH | changes, cell=0.25, seed=rng
        )
        plots.append(
            (seedlings, lz.PointPattern(trees.xy[window.contains(trees.xy)], window), trees)
        )
    return tuple(map(list, zip(*plots, strict=True)))
