"""A user's regions and locations, checked against a fit's window."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Floats
from lgcpzoo.data.coordinates import as_coordinates, as_table
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.data.crs import require_same
from lgcpzoo.data.pattern import describe_rows
from lgcpzoo.data.tiling import polygonal
from lgcpzoo.data.window import Window, as_polygon, describe_extent
from lgcpzoo.errors import DataWarning, InputError, warn


def region_within(region: object, window: Window) -> shapely.Geometry:
    """The part of a user's region that lies in the window."""
    polygon = as_polygon(region, "The region")
    require_same("the region", getattr(region, "crs", None), window)
    inside = polygonal(polygon.intersection(window.geometry))
    if inside.is_empty:
        raise InputError(
            f"The region spans {describe_extent(polygon.bounds)} and does not overlap the "
            f"window, which spans {describe_extent(window.bounds)}."
        )
    if (outside := 1 - inside.area / polygon.area) > 1e-6:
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
