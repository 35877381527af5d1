"""A fit's draws in the form that the installed ArviZ takes: 0.23 and 1.x differ."""

import importlib
import warnings
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.arrays import Floats


def _is_old(arviz: ModuleType) -> bool:
    return arviz.__version__.startswith("0.")


def arviz_elpd(
    held_out: Floats, fitted: Floats, error: float, draws: int, folds: int, warning: bool
) -> Any:
    """An ELPDData from each block's score out of the sample and in it."""
    import arviz

    pointwise = xr.DataArray(held_out, {"block": np.arange(len(held_out))}, "block")
    total = held_out.sum()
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
    """ArviZ's comparison table, unrounded, with the weights that cost least."""
    import arviz

    options: dict[str, Any] = {} if _is_old(arviz) else {"round_to": "none"}
    with np.errstate(all="ignore"):
        return arviz.compare(scores, method="pseudo-BMA", **options)


def arviz_loo(posterior: xr.Dataset, logs: Floats) -> tuple[Floats, Floats]:
    """Each group's leave-one-out score and Pareto k, from densities by chain, draw and group."""
    import arviz

    likelihood = xr.Dataset({"data": (("chain", "draw", "group"), logs)})
    with warnings.catch_warnings(action="ignore"):  # the caller judges the Pareto k
        data = to_arviz({"posterior": posterior, "log_likelihood": likelihood})
        found = arviz.loo(data, pointwise=True, reff=None if posterior else 1.0)
    return np.asarray(found["loo_i" if _is_old(arviz) else "elpd_i"]), np.asarray(found.pareto_k)


def untied(logs: Floats) -> Floats:
    """Log densities by draw and group, moved by about 1e-10 so that no two draws tie.

    ArviZ cannot fit a Pareto tail to equal values, as those of a first arrival are.
    """
    return logs + 1e-10 * np.random.default_rng(0).standard_normal((len(logs), 1))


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
