"""The figure of any map that a fit returns."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from lgcpzoo.data.crs import same_plane
from lgcpzoo.data.periods import period_labels
from lgcpzoo.data.projecting import projected
from lgcpzoo.data.window import Window, restored_window
from lgcpzoo.display.choropleth import MAX_PANELS, excursion_label, outline_cells, plot_regions
from lgcpzoo.display.maps import Ground, draw_image, map_axes, map_panels, unit_of
from lgcpzoo.display.scales import (
    Scale,
    colour_bar,
    intensity_scale,
    linear_scale,
    ratio_scale,
    signed_scale,
)
from lgcpzoo.display.style import literal, name_axes
from lgcpzoo.errors import InputError, instance, one_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCALES = {"linear": linear_scale, "difference": signed_scale, "ratio": ratio_scale}


def _scale(values: xr.DataArray | pd.Series, scale: str) -> Scale:
    if one_of("scale", scale, ["auto", *_SCALES]) != "auto":
        return _SCALES[scale](values)
    if values.name in ("exceedance", "function"):
        return linear_scale([0, 1], "PuOr_r")
    return signed_scale(values) if values.min() < 0 < values.max() else intensity_scale(values)


def _label(values: xr.DataArray, units: str, ground: Ground) -> str:
    if values.name == "exceedance":
        thresholds = np.ravel(values.coords.get("threshold", []))
        above = f"{thresholds[0]:g}" if len(thresholds) == 1 else "the threshold"
        return f"Probability of a value\nabove {above}"
    units = units.replace("unit area", ground.area_unit)
    name = literal(values.name or "").capitalize()
    return f"{name}\n({units})" if units else name


def _titles(values: xr.DataArray, dimension: str) -> list[str]:
    if dimension == "time" and "time_end" in values.coords:
        spans = zip(values["time"].values, values["time_end"].values, strict=True)
        return [period_labels(pd.Index(span))[0].replace(" to ", " to\n") for span in spans]
    prefix = "" if dimension in ("type", "class") else f"{dimension} "
    return [literal(f"{prefix}{name}") for name in values[dimension].to_index()]


def _extent(values: xr.DataArray, window: Window | None) -> list[float]:
    """The outer edges of the cells, as x0, x1, y0, y1."""
    edges = []
    for number, centres in enumerate((values["x"].values, values["y"].values)):
        if len(centres) > 1:
            half = (centres[1] - centres[0]) / 2
        elif window is not None:
            half = np.abs(np.subtract(window.bounds[number::2], centres[0])).max()
        else:
            raise InputError("This map is one cell wide, so its size is unknown. Pass its window.")
        edges += [centres[0] - half, centres[-1] + half]
    return edges


def _is_excursion(maps: Any) -> bool:
    return isinstance(maps, xr.Dataset) and "inside" in maps and "probability" in maps.attrs


def _as_array(maps: Any) -> xr.DataArray:
    instance("maps", maps, xr.Dataset, xr.DataArray)
    if _is_excursion(maps):
        maps = maps["function"]
    if isinstance(maps, xr.Dataset):
        if "median" not in maps:
            raise InputError(f"Choose one variable of the map, such as maps[{[*maps, 'x'][0]!r}].")
        maps = maps["median"]
    if not {"x", "y"} <= set(maps.indexes):
        raise InputError(f"A map needs the dimensions y and x, and this one has {maps.dims}.")
    return maps.sortby(["y", "x"]).transpose(..., "y", "x")


def plot_map(
    maps: xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series,
    window: Any = None,
    *,
    label: str | None = None,
    scale: str = "auto",
) -> "Figure":
    """Draw any map of a fit, such as a scenario, a difference or a forecast. Returns the figure.

    A map along `time`, `type` or one other dimension gets a panel for each, on one colour scale.

    Args:
        maps: A result on `y` and `x`, whose median is drawn. It may also be one variable, or
            something computed from it, such as `10_000 * maps["upper"]`. A table by region, or
            one of its columns, is drawn as a choropleth. An excursion set is outlined.
        window: The polygon to cut the map to, whose CRS gives the unit of length. For a table,
            its regions.
        label: The colour bar's label.
        scale: "linear"; "difference", which is white at 0; or "ratio", which is white at 1. The
            default is "difference" for values of both signs, and logarithmic for a wide range.
    """
    if isinstance(maps, pd.DataFrame | pd.Series):
        return plot_regions(maps, window, label, partial(_scale, scale=scale), scale == "auto")
    values = _as_array(maps)
    if _is_excursion(maps):
        label = label or excursion_label(float(maps["threshold"]), maps.attrs["probability"])
    elif isinstance(maps, xr.Dataset) and maps.attrs.get("of") == "risk":
        label, scale = label or "Median relative risk", scale.replace("auto", "ratio")
    if window is not None:
        instance("window", window, Window)
        if not same_plane(crs := values.attrs.get("crs"), window):
            [outline] = projected(np.array([window.geometry]), window.crs, crs, "the window")
            window = restored_window(outline, crs)
    x0, x1, y0, y1 = extent = _extent(values, window)
    box = shapely.box(x0, y0, x1, y1)
    if window is not None and not box.intersects(window.geometry):
        raise InputError("The map does not overlap the window. Pass the one that it was made for.")
    unit = getattr(window, "unit", None) or unit_of(values)
    ground = Ground(box if window is None else window.geometry, unit)
    others = [str(name) for name in values.dims[:-2]]
    panels = values.values.reshape(-1, *values.shape[-2:])
    several = [name for name in others if values.sizes[name] > 1]
    if len(several) > 1 or not 0 < len(panels) <= MAX_PANELS:
        raise InputError(
            f"A figure holds 1 to {MAX_PANELS} maps along one dimension, and these have the sizes "
            f"{dict(values.sizes)}. Choose some, as in maps.isel({(several or others)[0]}=[0])."
        )
    colours = _scale(values, scale)
    if len(panels) == 1:
        axes = [map_axes(None, ground, has_key=True)]
    else:
        axes = map_panels(ground, len(panels))[1]
    titles = _titles(values, (several or others)[0]) if others else [""]
    for ax, panel, title in zip(axes, panels, titles, strict=True):
        image = draw_image(ax, panel, extent, ground, **colours)
        if _is_excursion(maps):
            outline_cells(ax, panel >= maps.attrs["probability"], extent, ground.shape)
        name_axes(ax, title=title)
    # An array keeps its attributes through arithmetic, so its own units may no longer hold.
    units = maps.attrs.get("units", "") if isinstance(maps, xr.Dataset) else ""
    label = _label(values, units, ground) if label is None else label
    colour_bar(axes if len(axes) > 1 else axes[0], image, label, values)
    return axes[0].get_figure()  # type: ignore[return-value]
