"""Figures 5 and 6 of the laser-scan article: each estimator's bias and RMSE.

Usage, from the repository's root: python -m models.laser.reproduce [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from models.laser.stands import RULES, STANDS, poisson_errors, stand_errors

DENSITIES, DIAMETERS = (150, 1000, 2500), (5, 10, 20, 45)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    cases = {
        (cm, hectare): poisson_errors(hectare, cm / 100, 300)
        for cm in DIAMETERS
        for hectare in DENSITIES
    }
    table = pd.concat(cases, names=["cm", "stems", "rule", "estimator"])
    print(table.unstack("rule").round(1).to_string())
    print("Without the clearance", poisson_errors(2500, 0.45, 300, clearance=0).round(1), sep="\n")
    others = pd.concat({kind: stand_errors(kind, 250) for kind in STANDS})
    print(others.xs("corrected", level=3).unstack().round(1).to_string())
    figure, axes = plt.subplots(
        2, 4, figsize=(12, 5.5), sharex=True, sharey="row", layout="constrained"
    )
    for row, estimator in zip(axes, ("naive", "corrected"), strict=True):
        for ax, cm in zip(row, DIAMETERS, strict=True):
            for rule in RULES:
                own = table.xs((cm, rule, estimator), level=["cm", "rule", "estimator"])
                ax.errorbar(own.index, own["bias"], 2 * own["error"], label=rule, capsize=2)
            ax.axhline(0, color="black", lw=0.5)
            ax.set(title=f"{estimator}, {cm} cm", xlabel="stems a hectare")
        row[0].set_ylabel("bias, %")
    axes[0, 0].legend()
    figure.savefig(folder / "bias.png", dpi=70)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/laser"))
