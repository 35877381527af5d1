"""Maples and hickories in Lansing Woods, after Alie, Stephens and Schmidt: Figures 1 to 3.

Usage: python models/sigmoidal/reproduce.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import lgcpzoo as lz


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    trees = lz.datasets.lansing().pattern
    trees = trees[trees.marks["species"].isin(["maple", "hickory"])]
    options = {"types": "species", "integration": "cells"}
    fits = {
        "sigmoidal": lz.fit(lz.models.sigmoidal(trees, nugget=False, scales=1, **options), seed=0),
        "lgcp": lz.fit(
            lz.models.multitype_lgcp(trees, nu=0.5, nugget=False, scales=1, **options),
            chains=2,
            seed=0,
        ),
    }
    for fit in fits.values():
        bands = fit.pair_correlation_summary([0.01, 0.05, 0.1, 0.2, 0.4], draws=2000)
        cross = bands.sel(type_a="hickory", type_b="maple", drop=True).to_pandas()
        print(f"\n{fit}\n\n{cross.round(3).to_string()}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.5), layout="constrained")
    trees.plot(left, mark="species")
    fits["sigmoidal"].plot_pair_correlation(np.linspace(0, 0.6, 31), ax=right)
    figure.savefig(folder / "pairs.png", dpi=70)
    fits["sigmoidal"].plot().savefig(folder / "intensity.png", dpi=70)
    print(lz.compare(fits, seed=0, folds=3, draws=100).to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/sigmoidal"))
