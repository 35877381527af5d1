"""A table by region, drawn on the regions' polygons; and the outline of an excursion set."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Bools
from lgcpzoo.data.labels import shown
from lgcpzoo.data.periods import period_labels
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.window import Window
from lgcpzoo.display.maps import clip, ground_of, map_axes, map_panels, outline
from lgcpzoo.display.scales import Scale, colour_bar, linear_scale, ratio_scale
from lgcpzoo.display.style import literal, name_axes
from lgcpzoo.errors import InputError
from lgcpzoo.results.by_region import shapes_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_PANELS = 24
_SET = {"color": "#00a5c4", "linewidth": 1.2}


def excursion_label(threshold: float, probability: float) -> str:
    """The label of the colour bar of an excursion function."""
    return f"Joint probability above {threshold:g}\n(outlined: the {100 * probability:g}% set)"


def outline_cells(ax: "Axes", inside: Bools, extent: list[float], within: shapely.Geometry) -> None:
    """Draw the boundary of some cells of a map, whose outer edges are x0, x1, y0, y1."""
    x0, x1, y0, y1 = extent
    cells = Tiling.even((x0, y0, x1, y1), *inside.shape[::-1])
    ground = shapely.union_all(shapely.box(*cells.boxes(np.flatnonzero(inside)).T))
    outline(ax, ground.intersection(within), **_SET)


def _polygons(regions: Any) -> tuple[pd.Series, Window]:
    """A user's regions by their labels, in a sound CRS, and the window that they make up."""
    if regions is None or isinstance(regions, Window):
        raise InputError("A table needs its regions: plot_map(table, districts).")
    if hasattr(regions, "crs"):
        window = Window(regions)
    else:
        shapes = pd.Series(regions, dtype=object).map(lambda one: getattr(one, "geometry", one))
        window = Window(shapely.union_all(shapely.make_valid(shapes.to_numpy())))
    return shapes_in(regions, window), window


def _panels(values: pd.Series, labels: pd.Index) -> dict[str, np.ndarray]:
    """By each period's title, the value of each region; NaN for one that has no row."""
    parts, index = {"": values}, values.index
    if index.nlevels > 1 and "time" in index.names:
        starts = index.unique("time").sort_values()
        if len(starts) > MAX_PANELS:
            raise InputError(
                f"A figure holds up to {MAX_PANELS} maps, and the table has {len(starts)} periods. "
                "Choose one, as in table.xs(start, level='time'), or some with table.query."
            )
        ends = dict(values.attrs.get("ends", ()))
        edges = (pd.Index([start, ends.get(start, start)]) for start in starts)
        titles = [period_labels(pair)[0] if pair[1] > pair[0] else str(pair[0]) for pair in edges]
        parts = dict(zip(titles, (values.xs(at, level="time") for at in starts), strict=True))
    for part in (part for part in parts.values() if not part.index.equals(labels)):
        if len(strangers := part.index.difference(labels)) or not part.index.is_unique:
            fault = f"the row {shown(strangers[0])}" if len(strangers) else "rows with one label"
            raise InputError(
                f"The table has {fault}, which its index does not match to one of the regions. "
                "Pass the regions that it was made for."
            )
    return {title: part.reindex(labels).to_numpy(float) for title, part in parts.items()}


def _column(table: pd.DataFrame | pd.Series) -> tuple[pd.Series, str]:
    """The values to draw, and their label."""
    threshold = table.attrs.get("threshold")
    if isinstance(table, pd.Series):
        if not pd.api.types.is_numeric_dtype(table):
            raise InputError(f"A map needs numbers, and the column {table.name!r} has none.")
        is_share = table.name == "exceedance" and threshold is not None
        label = f"Probability of a value\nabove {threshold:g}" if is_share else table.name or ""
        return table, literal(label).capitalize()
    if {"inside", "function"} <= set(table) and "probability" in table.attrs:
        return table["function"], excursion_label(
            table.attrs["threshold"], table.attrs["probability"]
        )
    if "median" not in table:
        raise InputError(f"Choose one column of the table, such as table[{table.columns[0]!r}].")
    return table["median"], "Median relative risk" if "expected" in table else "Median"


def _fill(ax: "Axes", shapes: np.ndarray, values: np.ndarray, colours: Scale) -> Any:
    import matplotlib
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    # Normalising turns holes the other way from shells, which is what keeps them empty.
    rings = (shapely.get_rings(shapely.get_parts(shape)) for shape in shapely.normalize(shapes))
    paths = [
        Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in own))
        for own in rings
    ]
    palette = matplotlib.colormaps[colours["cmap"]].with_extremes(bad="0.85")
    edges = {"edgecolors": "0.4", "linewidths": min(0.4, 3 / np.sqrt(len(shapes)))}
    filled = PathCollection(paths, cmap=palette, norm=colours["norm"], **edges)
    filled.set_array(np.ma.masked_invalid(values))
    return ax.add_collection(filled)


def plot_regions(
    table: pd.DataFrame | pd.Series,
    regions: Any,
    label: str | None,
    scale_for: Callable[[pd.Series], Scale],
    is_default_scale: bool,
) -> "Figure":
    """The figure of `plot_map` for a table. One that has been joined to its regions needs none."""
    values, own_label = _column(table)
    shapes, window = _polygons(table if regions is None and hasattr(table, "crs") else regions)
    panels, ground = _panels(values, shapes.index), ground_of(window)
    ground = ground._replace(unit=ground.unit or table.attrs.get("length_unit"))
    is_whole, colours = isinstance(table, pd.DataFrame), scale_for(values.astype(float))
    is_set = is_whole and values.name == "function"
    if is_default_scale and is_whole and "expected" in table:
        colours = ratio_scale(values)
    elif is_default_scale and (is_set or values.dtype == bool):
        colours = linear_scale([0, 1], "Oranges")
    sets = _panels(table["inside"], shapes.index) if is_set else {}
    several = len(panels) > 1
    axes = map_panels(ground, len(panels))[1] if several else [map_axes(None, ground, has_key=True)]
    for ax, (title, panel) in zip(axes, panels.items(), strict=True):
        filled = _fill(ax, shapes.to_numpy(), panel, colours)
        clip(ax, filled, ground.shape)
        if sets:
            outline(ax, shapely.union_all(shapes.to_numpy()[sets[title] == 1]), **_SET)
        name_axes(ax, title=title.replace(" to ", " to\n"))
    label = own_label if label is None else label
    colour_bar(axes if several else axes[0], filled, label, values.to_numpy(float))
    return axes[0].get_figure()  # type: ignore[return-value]
