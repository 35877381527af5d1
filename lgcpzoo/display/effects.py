"""The figures of a fit's effects and pair correlations."""

from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.term import Term
from lgcpzoo.blocks.terms.smooth import has_level
from lgcpzoo.data.window import Window
from lgcpzoo.display.maps import draw_image, frame, ground_of, overlay_points, scale_bar
from lgcpzoo.display.scales import colour_bar, signed_scale
from lgcpzoo.display.style import (
    BLUE,
    chart_axes,
    chart_panels,
    legend,
    legend_below,
    legend_beside,
    literal,
    log_ticks,
    name_axes,
    palette,
    roomy_ticks,
    with_unit,
)
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.results.effects import effect_names
from lgcpzoo.results.results import posterior_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More levels than this are sorted and go unnamed. A rug has at most so many marks.
_MAX_NAMED, _MAX_RUG = 25, 400
# The axis is logarithmic if a band rises above this.
_LOG_ABOVE = 10


def _at_points(observations: list[Observation], covariate: str, term: Term | None) -> Floats:
    """A covariate's values at the observed points of those patterns, and that level, with it."""
    found = [np.zeros(0)]
    for obs in observations:
        values = {"x": obs.x, "y": obs.y, **obs.covariates}.get(covariate)
        if values is not None and layout_of(obs).has_pattern:
            events = layout_of(obs).nodes.events
            if term and term.level is not None and term.by in obs.covariates:
                events = events[has_level(obs, str(term.by), term.level)[events]]
            found.append(values[events])
    return np.concatenate(found)


def _band_name(effect: xr.Dataset) -> str:
    return f"{100 * effect.attrs['interval']:g}% interval"


def _title(name: str, terms: Mapping[str, Term]) -> str:
    """An effect's name, with a term written as a formula has it."""
    if (term := terms.get(name)) is None:
        return name
    level = "" if term.level is None else f": {term.level}"
    return name.removesuffix(term.name).replace("_", ": ") + term.spelling + level


def draw_band(ax: "Axes", curve: xr.Dataset) -> None:
    """Draw the median of a curve within its interval, and a line at zero."""
    at, ends = curve[curve["median"].dims[0]].values, (curve["lower"], curve["upper"])
    ax.plot(at, curve["median"], color=BLUE, label="Median")
    ax.fill_between(at, *ends, color=BLUE, alpha=0.2, linewidth=0, label=_band_name(curve))
    ax.axhline(0, color="0.5", linewidth=0.6, linestyle="--")


def _draw_curve(ax: "Axes", effect: xr.Dataset, covariate: str, seen: Floats, scale: str) -> None:
    draw_band(ax, effect)
    at = effect[covariate].values
    if len(seen := np.sort(seen[(seen >= at.min()) & (seen <= at.max())])):
        rug = seen[np.linspace(0, len(seen) - 1, min(len(seen), _MAX_RUG)).astype(int)]
        marks = {"color": "black", "alpha": 0.4, "markeredgewidth": 0.5, "label": "Observed points"}
        ax.plot(rug, np.full(len(rug), 0.025), "|", transform=ax.get_xaxis_transform(), **marks)  # type: ignore[arg-type]
    ax.margins(x=0.01, y=0.1)
    roomy_ticks(ax.xaxis)
    name_axes(ax, literal(covariate), scale)


def _draw_levels(ax: "Axes", effect: xr.Dataset, covariate: str, scale: str) -> None:
    count, band = effect.sizes[covariate], _band_name(effect)
    is_named, rows = count <= _MAX_NAMED, np.arange(count)
    effect = effect if is_named else effect.sortby("median")
    width = 1.5 if is_named else 0.5
    ax.axvline(0, color="0.5", linewidth=0.6, linestyle="--")
    ax.plot(effect["median"], rows, "o", color=BLUE, markersize=3 * width, label="Median")
    ax.hlines(rows, effect["lower"], effect["upper"], color=BLUE, linewidth=width, label=band)
    names = [literal(level) for level in effect[covariate].values]
    ax.set_yticks(rows if is_named else [], names if is_named else [])
    ax.set_ylim(count - 0.5, -0.5)
    roomy_ticks(ax.xaxis)
    name_axes(ax, scale, "" if is_named else f"{count} levels, sorted")


def _draw_map(ax: "Axes", effect: xr.Dataset, window: Window) -> None:
    ground, medians = ground_of(window), effect["median"]
    image = draw_image(ax, medians, effect.attrs["extent"], ground, **signed_scale(medians))
    colour_bar(ax, image, "Median coefficient")
    frame(ax, ground.unit)
    scale_bar(ax, ground)


def _draw_surface(ax: "Axes", effect: xr.Dataset, seen: list[Floats], scale: str) -> None:
    medians = effect["median"]
    up, across = medians.dims
    colours = signed_scale(medians)
    image = ax.pcolormesh(effect[across], effect[up], medians, rasterized=True, **colours)
    colour_bar(ax, image, scale.replace("Effect on the ", "Median effect on the\n"))
    if len(seen[0]) == len(seen[1]):
        overlay_points(ax, np.transpose(seen[::-1]))
    if {up, across} == {"x", "y"}:
        ax.set_aspect("equal")
    roomy_ticks(ax.xaxis)
    name_axes(ax, literal(across), literal(up))


def plot_effects(fit: Any, names: list[str], interval: float) -> "Figure":
    """A panel for each of some effects, or of all: a curve, a row for each level, or a map."""
    posterior = posterior_of(fit)
    effects = {name: fit.effect(name, interval=interval) for name in effect_names(fit, names)}
    problem = posterior.record.problem
    places = [*problem.observations.values(), *problem.fields.values()]
    observations = list(dict.fromkeys(obs for obs in places if obs is not None))
    of_intensity = posterior.record.blocks and posterior.family.is_log_linear
    axes_of = {name: effect["median"].dims for name, effect in effects.items()}
    levels = {
        name: effects[name].sizes[dims[0]]
        for name, dims in axes_of.items()
        if len(dims) == 1 and effects[name][dims[0]].dtype.kind != "f"
    }
    most = max((count for count in levels.values() if count <= _MAX_NAMED), default=0)
    has_map = any(len(dims) > 1 for dims in axes_of.values())
    columns = 2 if has_map or levels or len(effects) < 5 else 3
    figure, axes = chart_panels(len(effects), columns, max(2.4, 0.15 * most + 0.7))
    for ax, (name, effect) in zip(axes, effects.items(), strict=True):
        covariate, term = str(axes_of[name][0]), problem.terms.get(name)
        is_first = name == (term.name if term else covariate)
        scale = "Effect on the " + (
            "log intensity" if of_intensity and is_first else "linear predictor"
        )
        if "extent" in effect.attrs:
            _draw_map(ax, effect, observations[0].window)
        elif len(axes_of[name]) > 1:
            seen = [_at_points(observations, str(own), term) for own in axes_of[name]]
            _draw_surface(ax, effect, seen, scale)
        elif name in levels:
            slope = f"Slope of {literal(term.by)}" if term and term.by else ""
            _draw_levels(ax, effect, covariate, slope or scale)
        else:
            _draw_curve(ax, effect, covariate, _at_points(observations, covariate, term), scale)
        name_axes(ax, title=literal(_title(name, problem.terms)))
    if any(len(dims) == 1 for dims in axes_of.values()):
        legend_below(figure)
    return figure


def plot_pairs(bands: xr.Dataset, ax: "Axes | None", window: Window) -> "Axes":
    """Draw the median pair correlation and its band, for each pair of types.

    The mean would not do: with a heavy tail it can lie far above the band.
    """
    types = list(bands["type_a"].values)
    pairs = list(combinations_with_replacement(types, 2))
    pairs.sort(key=lambda pair: pair[0] != pair[1])
    is_crowded, share = len(types) > 2, f"{100 * bands.attrs['interval']:g}%"
    ax = chart_axes(ax, 7, 4) if is_crowded else chart_axes(ax)
    # Where colours run short, the dashed lines between types take them from the start again.
    between = len(pairs) - len(types)
    colours = palette(len(types)) + palette(between) if len(types) > 3 else palette(len(pairs))
    for (first, second), colour in zip(pairs, colours, strict=True):
        band, is_within = bands.sel(type_a=first, type_b=second), first == second
        label = literal(first if is_within else f"{first} and {second}")
        r, label = band["r"], label if len(types) > 1 else f"Median and {share} interval"
        ax.plot(r, band["median"], "-" if is_within else "--", color=colour, label=label)
        shade = {"color": colour, "alpha": 0.07 if is_crowded else 0.2, "linewidth": 0}
        ax.fill_between(r, band["lower"], band["upper"], **shade)
    ax.axhline(1, color="black", linewidth=0.5)
    if bands["upper"].max() > _LOG_ABOVE and bands["lower"].min() > 0:
        ax.set_yscale("log")
        log_ticks(ax.yaxis, *ax.get_ylim())
    name_axes(ax, with_unit("Distance r", window.unit), "Pair correlation")
    title = f"Median and {share} interval" if len(types) > 1 else None
    if is_crowded:
        legend_beside(ax, title=title, ncols=1 + len(pairs) // 22, labelspacing=0.25)
    else:
        legend(ax, title=title)
    return ax
