"""Where the soft core's envelopes fail, for each subject.

Usage: python models/sweat/envelopes.py DATA
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import lgcpzoo as lz

R = np.linspace(10, 250, 49)
pair_correlation = partial(lz.stats.pair_correlation, r=R, correction="translate")


def p_values(pattern: lz.PointPattern) -> dict[str, float]:
    """Tests of the model at its maximum likelihood, each with 99 simulations."""
    fit = lz.fit(lz.models.softcore(pattern, noise=True), method="mle", seed=0)
    observed, beyond = pair_correlation(pattern), {"r": slice(50, None)}
    plain, noisy = (
        list(map(pair_correlation, fit.simulate(99, seed=0, noise=noise)))
        for noise in (False, True)
    )
    tests = {
        "without noise": (observed, plain),
        "the same from 50 pixels": (observed.sel(beyond), [curve.sel(beyond) for curve in plain]),
        "with noise": (observed, noisy),
    }
    return {name: lz.checks.global_envelope(*curves).p_value for name, curves in tests.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", lz.LgcpzooWarning)
    subjects = lz.datasets.sweat_glands(sys.argv[1])
    table = pd.DataFrame({number: p_values(data.pattern) for number, data in subjects.items()}).T
    print(table, "Rejected at 5%", (table <= 0.05).sum(), sep="\n")
