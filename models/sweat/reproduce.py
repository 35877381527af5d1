"""The 15 subjects of Kuronen, Myllymäki, Loavenbruck and Särkkä (2021), under both models.

Usage: python models/sweat/reproduce.py DATA [FOLDER]
DATA holds the authors' glands.csv and meta.csv.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lgcpzoo as lz

R = np.linspace(10, 250, 49)
pair_correlation = partial(lz.stats.pair_correlation, r=R, correction="translate")


def pooled(patterns: dict[int, lz.PointPattern]) -> plt.Figure:
    """Figure 4: each group's pair correlation, weighted by the squared numbers of points."""
    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for group in ("Controls", "MNA", "MNA Diagnosed"):
        own = [one for one in patterns.values() if one.marks["group"][0] == group]
        curves, weights = [pair_correlation(one) for one in own], [len(one) ** 2 for one in own]
        ax.plot(R, np.average(curves, axis=0, weights=weights), label=group)
    ax.set(xlabel="r, pixels", ylabel="pair correlation")
    ax.legend()
    return figure


def main(data: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", lz.LgcpzooWarning)  # printed below, with their subjects
    patterns = {number: one.pattern for number, one in lz.datasets.sweat_glands(data).items()}
    pooled(patterns).savefig(folder / "pooled.png", dpi=70)
    figures = {
        name: plt.subplots(3, 5, figsize=(14, 7), sharex=True, sharey=True, layout="constrained")
        for name in ("softcore", "ssi")
    }
    rows = {}
    for place, (number, pattern) in enumerate(patterns.items()):
        fits = {
            "softcore": lz.fit(
                lz.models.softcore(pattern, noise=True, priors="kuronen"), chains=2, seed=0
            ),
            "ssi": lz.fit(
                lz.models.disturbed_ssi(pattern, priors="kuronen"), simulations=15_000, seed=0
            ),
        }
        row = rows[number] = {"group": pattern.marks["group"][0], "points": len(pattern)}
        for name, fit in fits.items():
            simulated = [pair_correlation(one) for one in fit.simulate(99, seed=0, noise=False)]
            test, ax = (
                lz.checks.global_envelope(pair_correlation(pattern), simulated),
                figures[name][1].flat[place],
            )
            test.plot(ax).set(title=f"{number}, {row['group']}", ylabel="", ylim=(0, 2))
            ax.get_legend().remove()
            for variable, (mean, sd) in fit.summary()[["mean", "sd"]].iterrows():
                row[f"{name} {variable}"] = f"{mean:.3g} ({sd:.2g})"
            row[f"{name} p"] = test.p_value
            print(
                *(f"{number}, {name}: {message}\n" for message in fit.warnings), end="", flush=True
            )
    table = pd.DataFrame(rows).T
    table.to_csv(folder / "estimates.csv")
    print(table.to_string())
    for name, (figure, _) in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=65)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2] if len(sys.argv) > 2 else "out/sweat"))
