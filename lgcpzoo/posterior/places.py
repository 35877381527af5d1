"""A user's regions and locations, checked against a fit's window."""

from typing import Any

import numpy as np

from lgcpzoo.errors import DataWarning, InputError, warn
from lgcpzoo.geometry.crs import require_same
from lgcpzoo.geometry.pattern import as_coordinates, describe_rows
from lgcpzoo.geometry.tiling import polygonal
from lgcpzoo.geometry.window import Window, as_polygon, describe_extent


def region_within(region: Any, window: Window) -> Any:
    """The part of a user's region that lies in the window."""
    polygon = as_polygon(region, "The region")
    require_same("the region", getattr(region, "crs", None), window.crs)
    inside = polygonal(polygon.intersection(window.geometry))
    if inside.is_empty:
        raise InputError(
            f"The region spans {describe_extent(polygon.bounds)} and does not overlap the "
            f"window, which spans {describe_extent(window.bounds)}."
        )
    if (outside := 1 - inside.area / polygon.area) > 1e-6:
        warn(
            f"{100 * outside:.2g}% of the region is outside the window and is not counted.",
            DataWarning,
        )
    return inside


def locations_within(xy: Any, window: Window) -> np.ndarray:
    """A user's locations, which must lie in the window."""
    points = as_coordinates([xy] if np.shape(xy) == (2,) else xy, window)
    outside = ~window.contains(points)
    if outside.any():
        raise InputError(
            f"{describe_rows(points, outside, 'lie outside the window')}, which spans "
            f"{describe_extent(window.bounds)}. The fit says nothing about them."
        )
    return points
