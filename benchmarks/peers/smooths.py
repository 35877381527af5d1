"""The models that are set beside mgcv's, and the tables that `smooths_mgcv.R` reads."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import lgcpzoo as lz
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.models.base.model import Model

TERMS = {
    "curve": "s(elevation)",
    "by_factor": "s(elevation, by=cover)",
    "map": "s(x, y)",
    "surface": "s(elevation, waterdist)",
    "slopes": "re(landuse, by=elevation)",
}
# Effects are compared at so many of the observed points.
ASKED = 60


def model_of(name: str) -> Model:
    """Lansing's black oaks, the gorillas' nests, or the lightning fires from 2004 on."""
    formula = f"~ {TERMS[name]}" + (" + re(landuse)" if name == "slopes" else "")
    if name == "map":
        trees = lz.datasets.lansing().pattern
        return lz.models.poisson(trees[trees.marks["species"] == "blackoak"], formula, step=0.01)
    if name == "surface":
        nests = lz.datasets.gorillas()
        return lz.models.poisson(nests.pattern, formula, nests.covariates)
    fires = lz.datasets.clmfires()
    marks, landuse = fires.pattern.marks, fires.covariates["landuse"]
    wooded = [landuse.levels.index(kind) for kind in ("conifer", "denseforest", "mixedforest")]
    cover = lz.Raster(1 * np.isin(landuse.values, wooded), landuse.x, landuse.y, ["open", "forest"])
    pattern = fires.pattern[(marks["cause"] == "lightning") & (marks["date"] >= "2004-01-01")]
    return lz.models.poisson(pattern, formula, fires.covariates | {"cover": cover})


def tables_of(name: str, obs: lz.Observation) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The count and the area in each distinct case of the covariates; and the cases to compare."""
    table = pd.DataFrame({"x": obs.x, "y": obs.y} if name == "map" else dict(obs.covariates))
    for column in list(table):
        if column in obs.levels:
            table[column] = np.array(obs.levels[column])[table[column]]
        else:
            centred = table[column] - np.average(table[column], weights=obs.weights)
            table[f"{column}_score"] = centred / np.average(centred**2, weights=obs.weights) ** 0.5
    events, hosts = layout_of(obs).events_and_hosts()
    cells = table.assign(area=obs.weights, count=np.bincount(hosts, minlength=len(obs)))
    cells = cells[obs.weights > 0].groupby(list(table), as_index=False).sum()
    if name == "slopes":
        return cells, cells.drop_duplicates("landuse").sort_values("landuse")
    return cells, table.iloc[events[np.linspace(0, len(events) - 1, ASKED).astype(int)]]


if __name__ == "__main__":
    for case in TERMS:
        tables = tables_of(case, model_of(case).observation)
        for ending, own in zip(("", "_asked"), tables, strict=True):
            own.to_csv(Path(sys.argv[1]) / f"{case}{ending}.csv", index=False)
