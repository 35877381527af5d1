"""Every model under its engines, on small data. Compare the rows of one model only.

The samplers run two chains that are too short to converge.
"""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from benchmarks.harness import in_fresh_process, timed_fit
from benchmarks.problem import bei_model
from models.influence.forest import forest

RUNS = {
    "poisson": ["mle", "mcmc"],
    "lgcp": ["laplace", "mcmc", "nuts", "pcnl", "ram", "svi"],
    "thinned_lgcp": ["laplace", "mcmc"],
    "level_set": ["mcmc"],
    "sigmoidal": ["mcmc", "augmented"],
    "multitype_lgcp": ["laplace", "mcmc"],
    "influence": ["laplace", "mcmc"],
    "matern3": ["augmented"],
    "softcore": ["mle", "mcmc"],
    "sequential_hardcore": ["mle", "ram"],
    "disturbed_ssi": ["abc"],
    "marked_lgcp": ["laplace", "mcmc"],
    "case_control": ["laplace", "mcmc"],
    "integrated": ["laplace", "mcmc"],
    "aggregated_lgcp": ["laplace", "mcmc"],
}
_CHAINS = {"chains": 2, "warmup": 150, "draws": 300}
_OPTIONS = {
    **dict.fromkeys(("mcmc", "nuts"), _CHAINS),
    "pcnl": _CHAINS | {"thin": 20},
    "ram": _CHAINS | {"warmup": 30, "thin": 3},
    "augmented": _CHAINS | {"warmup": 50, "thin": 1},
    "abc": {"simulations": 6000, "draws": 200},
}


def build(name: str) -> Any:
    """The model of that name."""
    import lgcpzoo as lz

    builder, bei = getattr(lz.models, name), lz.datasets.bei()
    grid = lz.Grid(bei.pattern.window, 25, pad=100, interpolation="constant")
    if name == "poisson":
        return builder(bei.pattern, "~ elev + grad", bei.covariates)
    if name == "lgcp":
        return bei_model(25)
    if name == "thinned_lgcp":
        lines = np.arange(50, 1000, 100)
        distance = np.abs(bei.pattern.xy[:, :1] - lines).min(axis=1)
        chance = (distance < 20) * np.exp(-((distance / 8) ** 2) / 2)
        seen = bei.pattern[np.random.default_rng(0).random(len(chance)) < chance]
        survey = lz.Survey.lines([(x, 0, x, 500) for x in lines], 20)
        return builder(seen, survey=survey, detection=lz.detection.HalfNormal(), domain=grid)
    if name == "level_set":
        classes = [lz.models.LevelSetClass(), lz.models.LevelSetClass(intensity=1e-4)]
        return builder(bei.pattern, classes, domain=grid)
    if name in ("sigmoidal", "multitype_lgcp"):
        trees = lz.datasets.lansing().pattern
        trees = trees[trees.marks["species"].isin(["maple", "hickory"]) & (trees.xy <= 0.25).all(1)]
        pattern = lz.PointPattern(trees.xy, lz.Window.box(0, 0, 0.25, 0.25), trees.marks)
        grid = lz.Grid(pattern.window, 0.25 / 16, interpolation="constant")
        return builder(pattern, types="species", domain=grid)
    if name == "influence":
        return builder(*forest(3, points=150, side=20)[:2], cell=1, pad=7)
    if name in ("softcore", "sequential_hardcore"):
        return builder(lz.datasets.spruces().pattern, order="diameter", descending=True)
    if name == "marked_lgcp":
        pines = lz.datasets.longleaf().pattern
        grid = lz.Grid(pines.window, 10, interpolation="constant")
        return builder(pines, "dbh", family="gamma", domain=grid)
    if name == "case_control":
        homes = lz.datasets.humberside().pattern
        return builder(*(homes[homes.marks["status"] == kind] for kind in ("case", "control")))
    if name in ("integrated", "aggregated_lgcp"):
        counts = np.histogram2d(*bei.pattern.xy.T, (20, 10), [(0, 1000), (0, 500)])[0].ravel()
        x, y = 50 * np.indices((20, 10)).reshape(2, -1)
        if name == "aggregated_lgcp":
            return builder(shapely.box(x, y, x + 50, y + 50), counts, domain=grid)
        surveys = {"x": x + 25, "y": y + 25, "trees": counts}
        return builder(bei.pattern[::9], surveys, response="trees", site_area=2500, domain=grid)
    return builder(lz.datasets.cells().pattern)


def measure(name: str, method: str) -> dict:
    fit, row = timed_fit(build(name), method=method, **_OPTIONS.get(method, {}))
    table = fit.summary()
    ess = float(table["ess_bulk"].min()) if "ess_bulk" in table else None
    return row | {"least ESS": ess, "ESS/s": ess and ess / row["run s"]}


def run(folder: Path) -> dict:
    pairs = [(name, method) for name, methods in RUNS.items() for method in methods]
    return {"table": {"`{}`, `{}`".format(*own): in_fresh_process(measure, *own) for own in pairs}}
