"""The pair correlations that a model's parameters imply."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from lgcpzoo.errors import InputError
from lgcpzoo.inference.convergence import DIAGNOSTICS, diagnose
from lgcpzoo.inference.draws import Draws
from lgcpzoo.posterior.summaries import summarise


def distances(r: Any) -> np.ndarray:
    """A user's distances, as a vector."""
    values = np.atleast_1d(r)
    if (
        values.ndim > 1
        or values.dtype.kind not in "iuf"
        or not (values >= 0).all()
        or not values.size
    ):
        raise InputError(f"r must be one or more distances, none negative, not {r!r}.")
    return values.astype(float)


def pair_draws(
    draws: Draws, function: Callable[..., np.ndarray], types: list[str], r: Any, count: int
) -> xr.DataArray:
    """The function at about `count` evenly spaced draws, as many from each chain."""
    (chains, length), r = draws.shape, distances(r)
    within = np.linspace(0, length, min(-(-count // chains), length), endpoint=False).astype(int)
    picks = (length * np.arange(chains)[:, None] + within).ravel()
    values = function(
        {name: own[picks] for name, own in (draws.variables | draws.unreported).items()}, r
    )
    coordinates = {"draw": picks, "type_a": types, "type_b": types, "r": r}
    labelled = xr.DataArray(values, coordinates, list(coordinates), "pair_correlation")
    return labelled.assign_coords(chain=("draw", picks // length))


def pair_summary(pairs: xr.DataArray, interval: float) -> xr.Dataset:
    """Means, bands and the chains' diagnostics."""
    columns = pairs.values.reshape(len(pairs), -1)
    chains = len(np.unique(pairs["chain"]))
    table = np.array([diagnose(column.reshape(chains, -1)) for column in columns.T])
    flat = summarise(columns, interval, None)
    values = {str(name): own.values for name, own in flat.items()}
    values.update(zip(DIAGNOSTICS, table.T, strict=True))
    like = pairs.isel(draw=0, drop=True)
    return xr.Dataset(
        {name: like.copy(data=own.reshape(like.shape)) for name, own in values.items()},
        attrs=flat.attrs,
    )
