"""A fit's draws in the form that the installed ArviZ takes: 0.23 and 1.x differ."""

from typing import Any

import numpy as np
import xarray as xr

from lgcpzoo.inference.recording import Record, Report


def to_arviz(record: Record, report: Report, attributes: dict[str, Any]) -> Any:
    """An InferenceData under ArviZ 0.x, and a DataTree under 1.x."""
    import arviz

    groups: dict[str, Any] = _groups(record, report)
    for group in groups.values():
        group.attrs.update(attributes)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _groups(record: Record, report: Report) -> dict[str, xr.Dataset]:
    by_draw = {"chain": np.arange(record.shape[0]), "draw": np.arange(record.shape[1])}

    def drawn(values: np.ndarray, axes: dict[str, Any]) -> xr.DataArray:
        return xr.DataArray(values, coords=by_draw | axes, dims=[*by_draw, *axes])

    posterior = {
        name: drawn(record.by_chain(values), record.problem.axes(name))
        for name, values in record.variables.items()
    }
    stats = {name: drawn(values, {}) for name, values in report.sample_stats.items()}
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
