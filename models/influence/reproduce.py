"""After Kuronen et al. (2021): the tables and the figure of the card.

Usage, from the repository's root: python -m models.influence.reproduce [FOLDER]
The saplings are fitted if $LGCPZOO_DATA holds the folders `saplings` and `adult_trees`.
"""

import os
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lgcpzoo as lz
from models.influence.forest import edge_experiment, forest


def sparse_cells() -> pd.DataFrame:
    """Laplace less exact sampling on four plots, with the influence range known."""
    rows = {}
    for points in (2400, 600, 150, 40):
        seedlings, trees, _ = forest(4, seed=1, points=points)
        model = lz.models.influence(
            seedlings, trees, cell=1, pad=7, priors={"influence_range": 2.1}, nugget=False, scales=1
        )
        laplace = lz.fit(model, method="laplace", draws=4000, seed=0)
        exact = lz.fit(model, method="mcmc", chains=2, warmup=300, draws=1500, seed=0).summary()
        gaps = (laplace.summary()["mean"] - exact["mean"])[["strength", "range", "sigma"]]
        rows[sum(map(len, seedlings)) / 6400] = {
            **(gaps / exact["sd"]).dropna().add_suffix(", sd"),
            **(100 * gaps / exact["mean"])[["range", "sigma"]].add_suffix(", %"),
            "least ESS": exact["ess_bulk"].min(),
        }
    return pd.DataFrame(rows).T.rename_axis("points a cell")


def longleaf(folder: Path) -> None:
    pines = lz.datasets.longleaf().pattern
    large = pines.marks["dbh"] >= 30
    fit = lz.fit(
        lz.models.influence(pines[~large], pines[large], cell=4, pad=32, nugget=False, scales=1),
        method="mcmc",
        seed=0,
    )
    figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    curve = fit.influence_curve()
    axes[0].fill_between(curve["r"], curve["lower"], curve["upper"], color="0.85")
    axes[0].plot(curve["r"], curve["mean"], color="black")
    axes[0].set(xlabel="distance, m", title="One large pine's effect on the log intensity")
    fit.influence_map()["mean"].plot(ax=axes[1], cbar_kwargs={"label": ""})
    pines[~large].plot(axes[1], color="red", s=4).set_title(
        "All large pines' effect, and the small ones"
    )
    lz.checks.cross_l_envelopes(fit, np.linspace(0.5, 30, 60), seed=0)["points"].plot(axes[2])
    figure.savefig(folder / "longleaf.png", dpi=70)
    print(f"\n{fit}\n{axes[2].get_title()}")


def saplings(data: Path) -> None:
    window = lz.Window.box(0, 0, 75, 75)
    small, large = (
        lz.PointPattern(pd.read_csv(data / name / "points.csv"), window)
        for name in ("saplings", "adult_trees")
    )
    fit = lz.fit(
        lz.models.influence(small, large, integration="cells", nugget=False, scales=1),
        method="mcmc",
        seed=0,
    )
    print(f"\n{fit}\n{lz.checks.cross_l_envelopes(fit, seed=0)}")


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", lz.LgcpzooWarning)  # the tables and the printed fits show them
    print(sparse_cells().to_string(float_format="{:.2f}".format))
    for case, changes in {
        "estimated": {},
        "strong": {"strength": -3},
        "wide": {"influence_range": 6},
    }.items():
        print(
            f"\n{case}: the mean absolute difference from the mode under plus "
            f"sampling\n{edge_experiment(8, **changes).round(3)}"
        )
    longleaf(folder)
    if ((data := Path(os.environ.get("LGCPZOO_DATA", "missing"))) / "saplings").is_dir():
        saplings(data)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/influence"))
