"""A user's regions, locations and covariates, checked against those that were fitted."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from lgcpzoo.arrays import Floats
from lgcpzoo.data.coordinates import as_coordinates, as_table
from lgcpzoo.data.covariates import as_covariate, as_mapping, evaluate, given_values
from lgcpzoo.data.pattern import describe_rows
from lgcpzoo.data.projecting import BEND_SHARE
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.tiling import polygonal
from lgcpzoo.data.window import Window, describe_extent, polygon_in, restored_window
from lgcpzoo.domains.observations.cases import Cases
from lgcpzoo.domains.observations.observation import Observation
from lgcpzoo.errors import DataWarning, InputError, one_of, warn


def is_of_risk(fit: Any, of: str | None) -> bool:
    """Whether a user's `of` asks for the relative risk, and not the intensity."""
    if of is None:
        return hasattr(fit, "relative_risk")
    is_risk = one_of("of", of, ("risk", "intensity")) == "risk"
    getattr(fit, "relative_risk" if is_risk else "intensity")  # a fit without it says why
    return is_risk


def region_within(region: object, window: Window) -> shapely.Geometry:
    """The part of a user's region that lies in the window."""
    polygon = polygon_in(window, region, "The region")
    inside = polygonal(polygon.intersection(window.geometry))
    if inside.is_empty:
        raise InputError(
            f"The region spans {describe_extent(polygon.bounds)} and does not overlap the "
            f"window, which spans {describe_extent(window.bounds)}."
        )
    if (outside := 1 - inside.area / polygon.area) > BEND_SHARE:
        message = f"{100 * outside:.2g}% of the region is outside the window and is not counted."
        warn(message, DataWarning)
    return inside


def locations_of(xy: Any, window: Window) -> Floats:
    """A user's locations, in the window's coordinates."""
    is_pair = not hasattr(xy, "crs") and np.shape(xy) == (2,) and np.asarray(xy).dtype.kind in "iuf"
    points = as_coordinates([xy] if is_pair else xy, window)
    if (blank := np.asarray(~np.isfinite(points).all(axis=1))).any():
        raise InputError(
            f"{describe_rows(points, blank, 'have a missing or infinite coordinate')}."
        )
    return points


def given_covariates(xy: object, covariates: object, names: Collection[str]) -> dict[str, Any]:
    """The values to predict with: the covariates' columns in a table, and then `covariates`."""
    table = as_table(xy)
    columns = table.columns if isinstance(table, pd.DataFrame) else ()
    from_table = {name: table[name].to_numpy() for name in names if name in columns}
    return from_table | as_mapping(covariates)


# A covariate may leave its fitted range by this share of it, as between two nodes, unremarked.
_SLACK = 0.02


def as_map(name: str, value: Any, fitted: Observation, window: Window) -> Any:
    """One number or level as a raster over a window. Any other value is returned as it is."""
    if callable(value) or isinstance(value, xr.DataArray) or not np.isscalar(value):
        return value
    if name == "population" and isinstance(fitted, Cases) and name not in fitted.covariates:
        raise InputError(f"The fitted population is a map. Give a map, and not {value!r}.")
    x0, y0, x1, y1 = window.bounds
    levels = fitted.levels.get(name)
    values = given_values(name, value, 4, levels).reshape(2, 2)
    # One of its pixels covers the whole window, so it cuts no piece of the quadrature.
    x, y = [x0, x0 + 3 * (x1 - x0)], [y0, y0 + 3 * (y1 - y0)]
    return Raster(values, x, y, levels, crs=window.crs, nodata=False)


def at_places(name: str, value: Any, xy: Floats, window: Window) -> Any:
    """A map's values at some locations, a factor's by name. Anything else stays as it is."""
    if not (callable(value) or (isinstance(value, xr.DataArray) and value.ndim > 1)):
        return value
    reach = 1e-6 * window.size
    box = shapely.box(*xy.min(axis=0) - reach, *xy.max(axis=0) + reach)
    around = restored_window(box, window.crs, window.source_crs)
    covariate = as_covariate(name, value, around)
    values, levels = evaluate(name, covariate, xy), getattr(covariate, "levels", None)
    return np.array(levels)[values.astype(int)] if levels else values


def in_fitted_codes(
    new: Observation, values: Mapping[str, Floats], fitted: Observation
) -> dict[str, Floats]:
    """Some values at another observation's nodes, with each factor in the fit's own codes."""
    recoded = dict(values)
    for name in values.keys() & (fitted.levels.keys() | new.levels.keys()):
        if (name in fitted.levels) != (name in new.levels):
            kinds = ("a factor", "numbers") if name in fitted.levels else ("numbers", "a factor")
            raise InputError(
                "The covariate {!r} was fitted as {}, and is now {}.".format(name, *kinds)
            )
        codes = pd.Index(fitted.levels[name]).get_indexer(new.levels[name])[
            values[name].astype(int)
        ]
        if (codes < 0).any():
            level = new.levels[name][int(values[name][np.argmin(codes)])]
            raise InputError(
                f"The level {level!r} of {name!r} does not occur where the model was fitted, so "
                "its effect is unknown."
            )
        recoded[name] = codes.astype(float)
    return recoded


def warn_of_extrapolation(
    fitted: Observation, values: Mapping[str, Floats], shares: Floats, whole: str
) -> None:
    """Say which covariates leave their fitted range at nodes that have shares of a `whole`."""
    for name in sorted(values.keys() & fitted.covariates.keys() - fitted.levels.keys()):
        known = fitted.covariates[name][(fitted.weights > 0) | (fitted.counts > 0)]
        low, high = known.min(), known.max()
        slack = _SLACK * (high - low)
        beyond = (values[name] < low - slack) | (values[name] > high + slack)
        if (share := shares @ beyond / shares.sum()) > 0:
            warn(
                f"The covariate {name!r} was fitted from {low:.4g} to {high:.4g}, and now runs "
                f"from {values[name].min():.4g} to {values[name].max():.4g}. It leaves that range "
                f"at {100 * share:.3g}% of {whole}, where the result rests on the model's form.",
                DataWarning,
            )
