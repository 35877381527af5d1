"""Maps of data and of domains: windows, points with their marks, rasters, surveys and meshes."""

import base64
import html
import io
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Floats
from lgcpzoo.data.crs import length_unit, shortest_name
from lgcpzoo.data.pattern import PointPattern, named_mark
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.surveys.survey import Survey, shapes_of
from lgcpzoo.data.window import Window, describe_extent
from lgcpzoo.display.maps import Ground, ground_of, map_axes, outline
from lgcpzoo.display.scales import colour_bar, linear_scale
from lgcpzoo.display.style import (
    BAND,
    ORANGE,
    legend,
    legend_beside,
    legible,
    literal,
    name_axes,
    palette,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from lgcpzoo.domains.meshes.mesh import Mesh

# A legend names at most so many levels, and a thumbnail shows at most so many points.
_MAX_NAMED, _MAX_SHOWN = 20, 20_000
# Positive marks get a logarithmic scale if the greatest is so many times their median.
_HEAVY_TAIL = 30


def _dots(count: int, style: dict[str, Any]) -> dict[str, Any]:
    """A user's style, with a size that suits so many points if it names none."""
    edge = {} if {"lw", "linewidth"} & style.keys() else {"linewidths": 0}
    return {"s": float(np.clip(6000 / max(count, 1), 1, 14)), **edge, **style}


def _draw_points(ax: "Axes", xy: Floats, **style: Any) -> None:
    """Draw points that are all alike."""
    colour: dict[str, Any] = {} if "c" in style else {"color": "black"}
    ax.scatter(*xy.T, **colour | _dots(len(xy), style))


def _draw_numbers(ax: "Axes", xy: Floats, marks: pd.Series, style: dict[str, Any]) -> None:
    from matplotlib.colors import LogNorm

    values = marks.to_numpy(float, na_value=np.nan)
    positive = values[values > 0]
    is_heavy = len(positive) and positive.max() > _HEAVY_TAIL * np.median(positive)
    if is_heavy and not (values < 0).any() and not {"norm", "vmin", "vmax"} & style.keys():
        # Clipping gives a zero the lowest colour, where a logarithm would hide its point.
        style = {"norm": LogNorm(positive.min(), positive.max(), clip=True), **style}
    order = np.argsort(values, kind="stable")
    x, y = xy[order].T
    colour_bar(ax, ax.scatter(x, y, c=values[order], **style), literal(marks.name))


def _draw_dates(ax: "Axes", xy: Floats, marks: pd.Series, style: dict[str, Any]) -> None:
    from matplotlib import dates

    x, y = xy.T
    days = dates.date2num(marks.dt.tz_localize(None).to_numpy())
    bar = colour_bar(ax, ax.scatter(x, y, c=days, **style), literal(marks.name))
    bar.locator = locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    bar.formatter = dates.AutoDateFormatter(locator)


def _draw_levels(ax: "Axes", xy: Floats, marks: pd.Series, style: dict[str, Any]) -> None:
    groups = marks.groupby(marks, observed=True, dropna=False).indices
    for (level, rows), colour in zip(groups.items(), palette(len(groups)), strict=True):
        label = "missing" if pd.isna(marks.iloc[rows[0]]) else literal(level)
        ax.scatter(*xy[rows].T, **{"color": colour, "label": label, **style})
    if 0 < len(groups) <= _MAX_NAMED:
        larger = max(5 / np.sqrt(np.max(style["s"])), 1)
        legend_beside(ax, title=literal(marks.name), markerscale=larger, handletextpad=0.1)


def plot_window(window: Window, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
    """Draw a window's boundary."""
    outline(ax := map_axes(ax, ground_of(window)), window.geometry, **style)
    return ax


def plot_pattern(
    pattern: PointPattern, ax: "Axes | None", mark: str | None, style: dict[str, Any]
) -> "Axes":
    """Draw points in their window; in the colours of a mark, with a legend or a colour bar."""
    marks = None if mark is None else named_mark(pattern, "mark", mark)
    ax = pattern.window.plot(map_axes(ax, ground_of(pattern.window), has_key=mark is not None))
    if marks is None:
        _draw_points(ax, pattern.xy, **style)
        return ax
    draw = _draw_levels
    if pd.api.types.is_datetime64_any_dtype(marks):
        draw = _draw_dates
    elif pd.api.types.is_numeric_dtype(marks) and not pd.api.types.is_bool_dtype(marks):
        draw = _draw_numbers
    draw(ax, pattern.xy, marks, _dots(len(pattern) // 2, style))
    return ax


def plot_raster(raster: Raster, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
    """Draw a raster's values or levels, with a colour bar."""
    from matplotlib.colors import ListedColormap

    ax, levels = map_axes(ax, ground_of(raster), has_key=True), raster.levels
    if levels is not None:
        colours = ListedColormap(palette(len(levels)))
        style = {"cmap": colours, "vmin": -0.5, "vmax": len(levels) - 0.5, **style}
    # In a PDF, a polygon for each pixel would be slow to open and show seams.
    image = ax.pcolormesh(raster.x, raster.y, raster.values, **{"rasterized": True, **style})
    bar = colour_bar(ax, image)
    if levels is not None:
        bar.set_ticks(range(len(levels)), labels=[literal(level) for level in levels])
        legible(bar.ax)
    return ax


def plot_survey(survey: Survey, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
    """Shade the footprints of a survey's lines, points or polygons."""
    from shapely.plotting import patch_from_polygon

    shapes = shapes_of(survey)
    ax = map_axes(ax, Ground(shapely.box(*shapes.bounds()), length_unit(survey.crs)))
    style = {"color": ORANGE, "alpha": 0.45, "linewidth": 0, **style}
    for footprint in shapes.footprints():
        ax.add_patch(patch_from_polygon(footprint, **style))
        style.pop("label", None)
    ax.autoscale_view()
    return ax


def plot_mesh(mesh: "Mesh", ax: "Axes | None", style: dict[str, Any]) -> "Axes":
    """Draw a mesh's triangles and its window."""
    box = shapely.box(*mesh.vertices.min(axis=0), *mesh.vertices.max(axis=0))
    ax = map_axes(ax, Ground(box, mesh.window.unit))
    mesh.window.plot(ax, linewidth=1.2, zorder=3)
    ax.triplot(*mesh.vertices.T, mesh.triangles, **{"color": "0.6", "linewidth": 0.4, **style})
    return ax


def plot_scan(
    scan: Any, shadows: shapely.Geometry, stems: tuple[Floats, ...], rule: str, ax: "Axes | None"
) -> "Axes":
    """Draw a laser scan. `stems` are their centres, their diameters, and how much each counts."""
    from matplotlib.collections import EllipseCollection
    from shapely.plotting import patch_from_polygon

    ax = map_axes(ax, Ground(scan.plot_region, scan.trees.window.unit), has_key=True)
    if not shadows.is_empty:
        ax.add_patch(patch_from_polygon(shadows, facecolor=BAND, linewidth=0, label="Shadow"))
    outline(ax, scan.plot_region)
    centres, widths, seen = stems
    style: dict[str, Any] = {"units": "xy", "offsets": centres, "offset_transform": ax.transData}
    style |= linear_scale([0, 1], "RdYlBu") | {"edgecolors": "0.2", "linewidths": 0.3}
    discs = EllipseCollection(widths, widths, 0, array=seen, zorder=2, **style)
    ax.add_collection(discs)
    colour_bar(ax, discs, "How much a stem counts")
    ax.plot(*scan.scanner, "k+", label="Scanner")
    legend(ax, loc="upper left", frameon=True, fontsize="x-small", handlelength=1)
    name_axes(ax, title=f"Detection: {rule}")
    return ax


def _thumbnail(xy: Floats, ground: Ground) -> str:
    """A small map of some points as an HTML image. It leaves pyplot alone."""
    from matplotlib.figure import Figure

    width, height = np.maximum(2.2 * np.array([1, ground.aspect]) / max(ground.aspect, 1), 0.3)
    figure, shown = Figure((width, height)), xy[:: len(xy) // _MAX_SHOWN + 1]
    ax = figure.add_axes((0, 0, 1, 1), aspect="equal", xmargin=0.02, ymargin=0.02)
    ax.set_axis_off()
    outline(ax, ground.shape, linewidth=0.6)
    _draw_points(ax, shown, s=np.clip(1000 / max(len(shown), 1), 0.4, 6))
    figure.savefig(file := io.BytesIO(), format="png", dpi=150, facecolor="white")
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return f'<img src="{source}" width="{100 * width:.0f}" alt="A map of the points">'


def pattern_html(pattern: PointPattern) -> str:
    """A pattern as a notebook shows it: a small map, beside some facts."""
    window, ground = pattern.window, ground_of(pattern.window)
    facts = {
        "Window": describe_extent(window.bounds),
        "Area": f"{window.area:.6g} {ground.area_unit}" if ground.unit else f"{window.area:.6g}",
        "CRS": "not stated" if window.crs is None else shortest_name(window.crs),
        "Marks": ", ".join(map(str, pattern.marks.columns)) or "none",
    }
    lines = "".join(f"<br>{name}: {html.escape(text)}" for name, text in facts.items())
    points = "1 point" if len(pattern) == 1 else f"{len(pattern)} points"
    return (
        '<div style="display: flex; flex-wrap: wrap; gap: 1em; align-items: center">'
        f"{_thumbnail(pattern.xy, ground)}<div><b>A pattern of {points}</b>{lines}</div></div>"
    )
