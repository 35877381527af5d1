"""Cases and controls, and counts in polygons, beside TMB; and the growth with polygons and levels.

The times are as in `laplace`, with `integrate=False`. TMB gets our mesh, nodes, priors and start.
"""

import json
import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy import linalg, sparse

import lgcpzoo as lz
from benchmarks import laplace
from benchmarks.harness import in_fresh_process, lacking
from lgcpzoo.models.base.model import parts_of
from models import reference_data

MODELS = {"`case_control` on pbc": "pbc", "`aggregated_lgcp` on pbc_areas": "pbc_areas"}


def _timed(model: Any, repeats: int = 3) -> dict:
    warnings.simplefilter("ignore", lz.LgcpzooWarning)
    fit_model, seconds = lz.fit, []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        fit = fit_model(model, method="laplace", integrate=False, seed=0)
        fit.summary()
        seconds.append(time.perf_counter() - began)
    mode = np.log([fit.diagnostics["mode"][name] for name in ("range", "sigma")]).tolist()
    return {"first call s": seconds[0], "compiled s": float(np.median(seconds[1:])), "mode": mode}


def _model(name: str) -> Any:
    warnings.simplefilter("ignore", lz.LgcpzooWarning)
    return getattr(reference_data, name)(Path(os.environ["LGCPZOO_DATA"]))


def _ours(name: str) -> dict:
    return _timed(_model(name))


def _triplets(matrix: Any) -> dict:
    entries = sparse.coo_array(matrix)
    parts = {"rows": entries.row, "columns": entries.col, "values": entries.data}
    return {name: part.tolist() for name, part in parts.items()} | {"shape": entries.shape}


def _export(name: str) -> dict:
    model = _model(name)
    obs, parts = model.observation, parts_of(model)
    mesh, used = obs.domain, np.full(len(obs), True)
    if isinstance(obs, lz.Areas):
        used = obs.weights * obs.density > 0
        data = {"values": obs.observed, "polygon": obs.polygon[used]}
        data |= {"weights": (obs.weights * obs.density)[used]}
    else:
        status = reference_data.points(Path(os.environ["LGCPZOO_DATA"]) / name).marks["status"]
        values = np.arange(len(obs)) < (status == "case").sum()
        data = {"values": 1.0 * values, "polygon": [], "weights": [0.0, 0.0]}
    scaled = mesh.stiffness().toarray() / np.sqrt(np.outer(mesh.mass(), mesh.mass()))
    data |= {"design": parts["beta"].columns.T[used], "mass": mesh.mass()}
    data |= {"eigenvalues": linalg.eigvalsh(scaled)}
    rates = {f"{name}_rate": float(parts["field"].priors[name].rate) for name in ("range", "sigma")}
    start = np.log([rates["range_rate"] / np.log(2), np.log(2) / rates["sigma_rate"]])
    lists = {key: np.asarray(value).tolist() for key, value in (data | {"start": start}).items()}
    projection = mesh.projection(np.column_stack([obs.x, obs.y])[used])
    return lists | rates | {"A": _triplets(projection), "G": _triplets(mesh.stiffness())}


def run(folder: Path, turns: int = 3) -> dict:
    if "LGCPZOO_DATA" not in os.environ:
        return {"table": {}, "notes": ["This did not run: it needs LGCPZOO_DATA."]}
    notes, problem, table = lacking("TMB", "jsonlite"), folder / "rows_problem.json", {}
    library = None if notes else laplace.compile_tmb(folder, "rows_tmb")
    for label, name in MODELS.items():
        exported = in_fresh_process(_export, name)
        problem.write_text(json.dumps(exported))
        ours, peers = [], {variant: [] for variant in ("inner", "outer") if library}
        for _ in range(turns):
            ours.append(in_fresh_process(_ours, name))
            for variant, runs in peers.items():
                runs.append(laplace.tmb(library, problem, variant))
        keys = "first call s", "compiled s", "peak MB"
        row = table[label] = {key: float(np.median([run[key] for run in ours])) for key in keys}
        if library:
            row["TMB s"] = min(
                np.median([run["seconds"] for run in runs]) for runs in peers.values()
            )
            row["times as fast as TMB"] = row["TMB s"] / row["compiled s"]
            peer = peers["inner"][0]
            if np.abs(np.subtract(ours[0]["mode"], peer["mode"]) / peer["sd"]).max() > 0.05:
                raise RuntimeError("The programs did not find the same mode.")
    return {"table": table, "notes": notes}


def _grown(kind: str, count: int) -> dict:
    """bei on one mesh, counted in rectangles, or with a random effect for each."""
    trees, across = lz.datasets.bei().pattern, count // 20
    mesh, width = lz.Mesh(trees.window, 25), 1000 / across
    x, y = np.indices((across, 20)).reshape(2, -1) * [[width], [25]]
    if kind == "polygons":
        counts = np.histogram2d(*trees.xy.T, (across, 20), [(0, 1000), (0, 500)])[0].ravel()
        model = lz.models.aggregated_lgcp(
            shapely.box(x, y, x + width, y + 25), counts, domain=mesh, nugget=False, scales=1
        )
    else:
        plots = lz.Raster(np.arange(count).reshape(20, -1), np.unique(x) + width / 2, y[:20] + 12.5)
        model = lz.models.lgcp(
            trees, "~ re(plot)", {"plot": plots}, domain=mesh, nugget=False, scales=1
        )
    return {key: value for key, value in _timed(model, 1).items() if key != "mode"}


def growth(folder: Path) -> dict:
    cases = [(kind, count) for kind in ("polygons", "levels") for count in (200, 2000)]
    return {"table": {f"{n} {kind}": in_fresh_process(_grown, kind, n) for kind, n in cases}}
