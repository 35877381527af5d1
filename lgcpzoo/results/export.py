"""A fit's draws in the form that the installed ArviZ takes: 0.23 and 1.x differ."""

import importlib
from collections.abc import Mapping
from importlib.metadata import version
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.likelihoods.likelihood import ARRIVALS
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Draws, Report


def _is_old(arviz: ModuleType) -> bool:
    return arviz.__version__.startswith("0.")


def arviz_elpd(held_out: Floats, fitted: Floats, draws: int, folds: int, *, warning: bool) -> Any:
    """An ELPDData from each block's score out of the sample and in it."""
    import arviz

    pointwise = xr.DataArray(held_out, {"block": np.arange(len(held_out))}, "block")
    total, error = held_out.sum(), np.sqrt(len(held_out) * held_out.var())
    optimism = fitted.sum() - total
    sizes = {"n_samples": draws, "n_data_points": len(held_out)}
    common = sizes | {"warning": warning, "scale": "log"}
    if _is_old(arviz):
        # ArviZ 0.x knows no k-fold kind, and prints the first three entries by their position.
        estimates = {"elpd_loo": total, "se": error, "p_loo": optimism}
        return arviz.ELPDData({**estimates, **common, "loo_i": pointwise})
    kind = importlib.import_module("arviz_stats.utils").ELPDDataLOOKFold
    return kind(
        elpd=total, se=error, p=optimism, good_k=None, elpd_i=pointwise, n_folds=folds, **common
    )


def arviz_compare(scores: dict[str, Any]) -> pd.DataFrame:
    """ArviZ's comparison table, unrounded."""
    import arviz

    if not _is_old(arviz):
        return arviz.compare(scores, **dict[str, Any](round_to="none"))
    # Stacking in ArviZ 0.x exponentiates the scores, which underflow unless they are shifted.
    best = np.max([score["loo_i"] for score in scores.values()], axis=0)
    stand_ins = {}
    for name, score in scores.items():
        shifted = np.maximum(score["loo_i"].values - best, -30)
        stand_ins[name] = arviz_elpd(shifted, shifted, 1, 1, warning=False)
    weights = arviz.compare(stand_ins)["weight"]
    with np.errstate(all="ignore"):
        return arviz.compare(scores).assign(weight=weights)


def to_arviz(groups: dict[str, Any]) -> Any:
    """An InferenceData under ArviZ 0.x, and a DataTree under 1.x."""
    import arviz

    if _is_old(arviz):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(without_slashes(groups))


def without_slashes(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The groups, with each slash in a name replaced by a dot.

    NumPyro's `scope` puts slashes in names, and a DataTree does not allow them.
    """
    return {
        name: group.rename({n: str(n).replace("/", ".") for n in (*group.variables, *group.dims)})
        for name, group in groups.items()
    }


def arviz_groups(
    record: Draws, report: Report, method: str, prior: Draws | None = None
) -> dict[str, xr.Dataset]:
    """The draws in ArviZ's groups."""
    groups = _groups(record, report)
    if prior is not None:
        groups["prior"] = _groups(prior, Report({}))["posterior"]
    library = {"inference_library": "lgcpzoo", "inference_library_version": version("lgcpzoo")}
    attributes = library | {"method": method}
    return {name: group.assign_attrs(attributes) for name, group in groups.items()}


def _groups(record: Draws, report: Report) -> dict[str, xr.Dataset]:
    by_draw = {"chain": np.arange(record.shape[0]), "draw": np.arange(record.shape[1])}

    def drawn(values: np.ndarray, axes: Mapping[str, object]) -> xr.DataArray:
        return xr.DataArray(values, coords={**by_draw, **axes}, dims=[*by_draw, *axes])

    posterior = {
        name: drawn(record.by_chain(values), record.axes(name))
        for name, values in record.variables.items()
    }
    stats = {name: drawn(values, {}) for name, values in report.sample_stats.items()}
    if not isinstance(record, Record) or not record.log_likelihood:
        plain = {"posterior": xr.Dataset(posterior), "sample_stats": xr.Dataset(stats)}
        if (logs := record.unreported.get(ARRIVALS)) is not None:
            pointwise = drawn(record.by_chain(logs), {"arrival": np.arange(logs.shape[1])})
            plain["log_likelihood"] = xr.Dataset({"points": pointwise})
        return plain
    likelihood, observed = {}, {}

    def add(name: str, axis: str, xy: Floats, values: np.ndarray) -> None:
        axes = {axis: np.arange(len(values))}
        centres = {f"{axis}_x": (axis, xy[:, 0]), f"{axis}_y": (axis, xy[:, 1])}
        likelihood[name] = drawn(record.by_chain(record.log_likelihood[name]), axes)
        observed[name] = xr.DataArray(values, coords=axes | centres, dims=axis)

    for name, blocks in record.blocks.items():
        prefix = "" if len(record.blocks) == 1 else f"{name}_"
        add(name, prefix + blocks.axis, blocks.centres, blocks.counts)
        stats[f"{prefix}expected_count"] = drawn(record.by_chain(record.totals[name]), {})
    for name, rows in record.problem.rows.items():
        add(name, "row" if len(record.problem.rows) == 1 else f"{name}_row", rows.xy, rows.values)
    return {
        "posterior": xr.Dataset(posterior),
        "sample_stats": xr.Dataset(stats),
        "log_likelihood": xr.Dataset(likelihood),
        "observed_data": xr.Dataset(observed),
    }
