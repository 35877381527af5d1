"""Simulated forest plots at the estimates of Kuronen et al. (2021)."""

from typing import Any

import numpy as np
import pandas as pd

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


def edge_experiment(replicates: int, **changes: float) -> pd.DataFrame:
    """The mean absolute difference from plus sampling's estimates, fitting one plot at a time."""
    import lgcpzoo as lz

    gaps = []
    for seedlings, inside, around in zip(*forest(replicates, **changes), strict=True):
        modes = {}
        for edge, trees in (("plus", around), ("poisson", inside), ("none", inside)):
            model = lz.models.influence(
                seedlings, trees, edge=edge, cell=1, pad=7, priors="kuronen"
            )
            mode = lz.fit(model, method="laplace", integrate=False, draws=10, seed=0).diagnostics[
                "mode"
            ]
            modes[edge] = {
                "intercept": mode["beta"][0],
                **{name: mode[name] for name in ("strength", "influence_range")},
            }
        table = pd.DataFrame(modes)
        gaps.append(table.drop(columns="plus").sub(table["plus"], axis=0).abs())
    return sum(gaps) / replicates
