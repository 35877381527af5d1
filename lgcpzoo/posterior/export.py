"""A fit's draws in the form that the installed ArviZ takes: 0.23 and 1.x differ."""

import importlib
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from lgcpzoo.blocks.sequence import ARRIVALS
from lgcpzoo.draws.record import Record
from lgcpzoo.draws.report import Report
from lgcpzoo.draws.variables import Draws


def _is_old(arviz: Any) -> bool:
    return arviz.__version__.startswith("0.")


def arviz_elpd(
    held_out: np.ndarray, fitted: np.ndarray, draws: int, folds: int, *, warning: bool
) -> Any:
    """An ELPDData from each block's score out of the sample and in it."""
    import arviz

    pointwise = xr.DataArray(held_out, {"block": np.arange(len(held_out))}, "block")
    total, error = held_out.sum(), np.sqrt(len(held_out) * held_out.var())
    optimism = fitted.sum() - total
    common = {
        "n_samples": draws,
        "n_data_points": len(held_out),
        "warning": warning,
        "scale": "log",
    }
    if _is_old(arviz):
        # ArviZ 0.x knows no k-fold kind, and prints the first three entries by their position.
        return arviz.ELPDData(
            {"elpd_loo": total, "se": error, "p_loo": optimism, **common, "loo_i": pointwise}
        )
    kind = importlib.import_module("arviz_stats.utils").ELPDDataLOOKFold
    return kind(
        elpd=total, se=error, p=optimism, good_k=None, elpd_i=pointwise, n_folds=folds, **common
    )


def arviz_compare(scores: dict[str, Any]) -> Any:
    """ArviZ's comparison table, unrounded."""
    import arviz

    if not _is_old(arviz):
        return arviz.compare(scores, **dict[str, Any](round_to="none"))
    # Stacking in ArviZ 0.x exponentiates the scores, which underflow unless they are shifted.
    best = np.max([score["loo_i"] for score in scores.values()], axis=0)
    shifted = {
        name: np.maximum(score["loo_i"].values - best, -30) for name, score in scores.items()
    }
    stand_ins = {name: arviz_elpd(own, own, 1, 1, warning=False) for name, own in shifted.items()}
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
    """The groups with a dot for each slash that `scope` puts in a name, and no tree can hold."""
    return {
        name: group.rename({n: str(n).replace("/", ".") for n in (*group.variables, *group.dims)})
        for name, group in groups.items()
    }


def arviz_groups(record: Draws, report: Report, method: str) -> dict[str, xr.Dataset]:
    """The draws in ArviZ's groups."""
    attributes = {
        "inference_library": "lgcpzoo",
        "inference_library_version": version("lgcpzoo"),
        "method": method,
    }
    return {name: own.assign_attrs(attributes) for name, own in _groups(record, report).items()}


def _groups(record: Draws, report: Report) -> dict[str, xr.Dataset]:
    by_draw = {"chain": np.arange(record.shape[0]), "draw": np.arange(record.shape[1])}

    def drawn(values: np.ndarray, axes: dict[str, Any]) -> xr.DataArray:
        return xr.DataArray(values, coords=by_draw | axes, dims=[*by_draw, *axes])

    posterior = {
        name: drawn(record.by_chain(values), record.axes(name))
        for name, values in record.variables.items()
    }
    stats = {name: drawn(values, {}) for name, values in report.sample_stats.items()}
    if not isinstance(record, Record) or not record.blocks:
        plain = {"posterior": xr.Dataset(posterior), "sample_stats": xr.Dataset(stats)}
        if (logs := record.unreported.get(ARRIVALS)) is not None:
            plain["log_likelihood"] = xr.Dataset(
                {"points": drawn(record.by_chain(logs), {"arrival": np.arange(logs.shape[1])})}
            )
        return plain
    likelihood, observed = {}, {}
    for name, blocks in record.blocks.items():
        block = "block" if len(record.blocks) == 1 else f"{name}_block"
        axes = {block: np.arange(len(blocks.counts))}
        centres = {
            f"{block}_{xy}": (block, at) for xy, at in zip("xy", blocks.centres.T, strict=True)
        }
        likelihood[name] = drawn(record.by_chain(record.log_likelihood[name]), axes)
        observed[name] = xr.DataArray(blocks.counts, coords=axes | centres, dims=block)
        stats["expected_count" if len(record.blocks) == 1 else f"{name}_expected_count"] = drawn(
            record.by_chain(record.totals[name]), {}
        )
    groups = {
        "posterior": posterior,
        "sample_stats": stats,
        "log_likelihood": likelihood,
        "observed_data": observed,
    }
    return {name: xr.Dataset(variables) for name, variables in groups.items()}
