"""The laser estimators' bias in Poisson forests, for the card and its test."""

import numpy as np
import pandas as pd

RULES = ("visible", "center", "proportional", "complete")


def relative_bias(
    hectare: float,
    diameter: float,
    scans: int,
    seed: int = 0,
    rules: tuple[str, ...] = RULES,
    leave_out: bool = False,
) -> pd.DataFrame:
    """Each estimator's `bias` and its standard `error`, in per cent, for plots of radius 10 m.

    Only stems that would cover the scanner are left out. Subtracting each plot's true count, whose
    mean is known, takes most of the noise away.
    """
    import lgcpzoo as lz

    rng = np.random.default_rng(seed)
    window = lz.Window.box(-11, -11, 11, 11)
    density = hectare / 1e4
    rows = []
    for _ in range(scans):
        xy = lz.simulate.poisson(window, density, seed=rng).xy
        distance = np.hypot(*xy.T)
        xy = xy[distance > diameter / 2]
        scan = lz.fieldwork.LaserScan(
            lz.PointPattern(xy, window, {"diameter": np.full(len(xy), diameter)}), (0, 0), 10
        )
        estimates = pd.concat(
            {rule: scan.estimate(rule, leave_out=leave_out)["density"] for rule in rules}
        )
        rows.append(100 * (estimates - np.sum(distance < 10) / (100 * np.pi)) / density)
    table = pd.DataFrame(rows)
    return pd.DataFrame({"bias": table.mean(), "error": table.sem()})
