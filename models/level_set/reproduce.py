"""The analysis of Hildeman et al. (2018) on bei: the card's tables and figures.

Usage: python models/level_set/reproduce.py [FOLDER]
"""

import sys
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lgcpzoo as lz
from lgcpzoo.models import LevelSetClass, LevelSetProcess

CELL = 500 / 30
FORMULA = "~ scale(elev) + scale(grad)"
FIELDS = {"fresh": "new fields", "fitted": "fitted fields"}


def four_models() -> dict[str, lz.models.Model]:
    bei = lz.datasets.bei()
    grid = lz.Grid(bei.pattern.window, cell=CELL, pad=350)
    # The paper's rule: a tenth of the mean count of the cells that hold at most one tree.
    counts = lz.Observation(bei.pattern, grid, integration="cells").counts
    empty = LevelSetClass(intensity=counts[counts <= 1].mean() / 10 / CELL**2, name="empty")
    plain, with_field = (LevelSetClass(FORMULA, field, name="forest") for field in (False, True))
    classes = {
        "Fixed": [plain],
        "LGCP": [with_field],
        "FixedM": [plain, empty],
        "LGCPM": [with_field, empty],
    }
    return {
        name: lz.models.level_set(
            bei.pattern, own, bei.covariates, domain=grid, priors="hildeman", truncated=True
        )
        for name, own in classes.items()
    }


def special_cases() -> plt.Figure:
    """Figure 2. One seed gives all four the same level-set field."""
    cases = {
        "Two fields": ([2, 0], [1, 1], [0.1, 0.2], [0]),
        "A constant and a field": ([2, 0], [0, 1], [1, 0.2], [0]),
        "Two constants": ([2, 0], [0, 0], [1, 1], [0]),
        "A field along the border": ([2, 1, 0], [0, 1, 0], [1, 0.1, 1], [-0.3, 0.3]),
    }
    figure, axes = plt.subplots(1, 4, figsize=(13, 3.3), layout="constrained")
    for ax, (title, (means, sigmas, ranges, thresholds)) in zip(axes, cases.items(), strict=True):
        process = LevelSetProcess(
            means=means, sigmas=sigmas, ranges=ranges, thresholds=thresholds, level_range=0.4
        )
        maps = process.simulate(lz.Window.box(0, 0, 1, 1), seed=4)[1]
        image = ax.imshow(maps["log_intensity"], origin="lower", vmin=-3, vmax=5)
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, label="log intensity")
    return figure


def envelopes(fits: dict[str, lz.Fit]) -> plt.Figure:
    """Figure 4."""
    statistic = partial(lz.stats.pair_correlation, r=np.linspace(5, 125, 49))
    figure, axes = plt.subplots(4, 2, figsize=(10, 11), sharex=True, layout="constrained")
    for row, (name, fit) in zip(axes, fits.items(), strict=True):
        for ax, (field, words) in zip(row, FIELDS.items(), strict=True):
            test = lz.checks.posterior_predictive(fit, statistic, field=field, alpha=0.1, seed=0)
            test.plot(ax).set(title=f"{name}, {words}: p = {test.p_value:.3f}", ylim=(0, 9))
            print(ax.get_title())
    return figure


def patterns(fits: dict[str, lz.Fit]) -> plt.Figure:
    """Figure 5."""
    figure, axes = plt.subplots(4, 2, figsize=(10, 11), layout="constrained")
    for row, (name, fit) in zip(axes, fits.items(), strict=True):
        for ax, (field, words) in zip(row, FIELDS.items(), strict=True):
            fit.simulate(seed=0, field=field)[0].plot(ax, color="black", s=1)
            ax.set(title=f"{name}, {words}", xticks=[], yticks=[], xlabel="", ylabel="")
    return figure


def intervals(table: pd.DataFrame) -> plt.Figure:
    """Figures 6 and 8."""
    figure, axes = plt.subplots(2, 4, figsize=(12, 5), layout="constrained")
    for ax, (name, rows) in zip(axes.flat, table.groupby(level=1, sort=False), strict=True):
        rows = rows.droplevel(1)
        ax.vlines(rows.index, rows["lower"], rows["upper"])
        ax.plot(rows.index, rows["mean"], "kx")
        ax.set(title=name, xmargin=0.3)
    return figure


def maps(fits: dict[str, lz.Fit]) -> plt.Figure:
    """Figure 7."""
    figure, axes = plt.subplots(3, 2, figsize=(10, 7.5), layout="constrained")
    for ax, (name, fit) in zip(axes.flat, fits.items(), strict=False):
        image = ax.imshow(np.log(fit.intensity()["median"]), origin="lower", vmin=-9.5, vmax=-2)
        ax.set(title=f"{name}: median log intensity", xticks=[], yticks=[])
    figure.colorbar(image, ax=axes[:2])
    for ax, name in zip(axes[2], ("FixedM", "LGCPM"), strict=True):
        empty = fits[name].class_probability().sel({"class": "empty"})
        image = ax.imshow(empty, origin="lower", vmin=0, vmax=1, cmap="Blues")
        ax.set(title=f"{name}: probability of the empty class", xticks=[], yticks=[])
    figure.colorbar(image, ax=axes[2])
    return figure


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    fits = {name: lz.fit(model, method="mcmc", seed=0) for name, model in four_models().items()}
    table = pd.concat({name: fit.summary() for name, fit in fits.items()})
    table.to_csv(folder / "estimates.csv")
    print(table.round(3).to_string())
    for name, fit in fits.items():
        seconds = fit.diagnostics["warmup_seconds"] + fit.diagnostics["sampling_seconds"]
        tails = lz.checks.tail_probabilities(fit, "beta_forest")
        print(f"\n{name}, {seconds:.0f} s\n{fit.class_summary().round(3)}\n{tails.round(4)}")
    figures = {
        "cases": special_cases(),
        "envelopes": envelopes(fits),
        "patterns": patterns(fits),
        "intervals": intervals(table),
        "maps": maps(fits),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=70)
    print(lz.compare(fits, seed=0, draws=250).to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/level_set"))
