"""The figure of priors beside posteriors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from lgcpzoo.arrays import Floats
from lgcpzoo.display.style import (
    BLUE,
    chart_panels,
    in_powers,
    legend_below,
    literal,
    log_ticks,
    name_axes,
    number,
    roomy_ticks,
)
from lgcpzoo.errors import one_of
from lgcpzoo.results.results import Results, posterior_of
from lgcpzoo.results.summaries import by_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PANELS, _MAX_DRAWS = 24, 4000
# A panel reaches at most so many widths of the posterior to each side of it.
_REACH = 2
# Positive draws have a heavy tail if their 99% point is so many times their median.
_HEAVY_TAIL = 5


def _usable(draws: Floats | None) -> Floats:
    """No more finite draws than a smooth curve needs."""
    values = np.ravel([] if draws is None else draws).astype(float)
    values = values[np.isfinite(values)]
    return values[:: len(values) // _MAX_DRAWS + 1]


def _needs_log(prior: Floats, posterior: Floats) -> bool:
    samples = [draws for draws in (prior, posterior) if len(draws)]
    is_positive = all(draws.min() > 0 for draws in samples)
    return is_positive and any(np.quantile(d, 0.99) > _HEAVY_TAIL * np.median(d) for d in samples)


def _bounds(prior: Floats, posterior: Floats) -> tuple[float, float]:
    """The ends at which the draws stop short, as a uniform's do; infinite where they tail off."""
    draws, pooled = prior if len(prior) else posterior, np.append(prior, posterior)
    low, first, third, high = np.quantile(draws, [0.02, 0.25, 0.75, 0.98])
    near = 0.1 * (third - first)
    return (
        pooled.min() if low - pooled.min() < near else -np.inf,
        pooled.max() if pooled.max() - high < near else np.inf,
    )


def _heights(draws: Floats, at: Floats, bounds: tuple[float, float]) -> Floats:
    """A kernel estimate of the density over its peak, mirrored at bounds to keep them sharp."""
    first, third = np.quantile(draws, [0.25, 0.75])
    bandwidth = 1.2 * (min((third - first) / 1.35, draws.std()) or draws.std()) * len(draws) ** -0.2
    centres = np.concatenate([draws, *(2 * end - draws for end in bounds if np.isfinite(end))])
    places = np.append(at, np.quantile(draws, np.linspace(0, 1, 41)))
    density = np.exp(-0.5 * ((places[:, None] - centres) / bandwidth) ** 2).sum(axis=1)
    density[(places < bounds[0]) | (places > bounds[1])] = 0
    return density[: len(at)] / density.max()


def _limits(prior: Floats, posterior: Floats) -> tuple[float, float]:
    """The posterior's range, and as much of the prior's as leaves the posterior readable."""
    low, high = np.quantile(posterior, [0.001, 0.999])
    if len(prior):
        reach = _REACH * (high - low) or np.inf
        least, greatest = np.quantile(prior, [0.005, 0.995])
        low, high = np.clip(least, low - reach, low), np.clip(greatest, high, high + reach)
    margin = 0.06 * (high - low) or 0.1 * abs(high) or 1
    return low - margin, high + margin


def _draw_panel(ax: "Axes", prior: Floats, posterior: Floats) -> None:
    is_log = _needs_log(prior, posterior)
    forward, back = (np.log, np.exp) if is_log else (np.asarray, np.asarray)
    at = np.linspace(*_limits(forward(prior), forward(posterior)), 240)
    bounds = _bounds(forward(prior), forward(posterior))
    for label, draws, colour in (("Prior", prior, "0.45"), ("Posterior", posterior, BLUE)):
        if len(draws) and np.ptp(draws) <= 1e-12 * abs(draws[0]):
            ax.vlines(draws[0], 0, 1, color=colour, label=label)
        elif len(draws):
            heights = _heights(forward(draws), at, bounds)
            dashes = "--" if label == "Prior" else "-"
            ax.plot(back(at), heights, dashes, color=colour, linewidth=1.1, label=label)
            ax.fill_between(back(at), heights, color=colour, alpha=0.15, linewidth=0)
    low, high = map(float, back(at[[0, -1]]))
    if is_log:
        ax.set_xscale("log")
        log_ticks(ax.xaxis, low, high, most=5)
    elif max(abs(low), abs(high)) < 1e-3:
        ax.locator_params(axis="x", nbins=3)
        ax.xaxis.set_major_formatter(in_powers)
    else:
        roomy_ticks(ax.xaxis)
    ax.set(xlim=(low, high), ylim=(0, 1.25), yticks=[])
    ax.spines["left"].set_visible(False)
    note = "No draws of its prior"
    if len(prior):
        ends = (number(float(f"{end:.3g}")) for end in np.quantile(prior, [0.025, 0.975]))
        note = "95% of the prior: {} to {}".format(*ends)
    ax.text(0.5, 1, note, transform=ax.transAxes, ha="center", va="top", size="x-small", c="0.3")


def plot_densities(pairs: Mapping[str, tuple[Floats | None, Floats]]) -> "Figure":
    """A panel for each label, from its draws of the prior, if there are any, and the posterior."""
    shown = list(pairs)[:_MAX_PANELS]
    figure, axes = chart_panels(len(shown), 3, 1.6)
    for ax, label in zip(axes, shown, strict=True):
        prior, posterior = map(_usable, pairs[label])
        if len(posterior):
            _draw_panel(ax, prior, posterior)
        name_axes(ax, title=literal(label))
        ax.title.set_fontsize("small" if len(label) < 32 else "x-small")
    figure.supylabel("Density, relative to its peak", fontsize="small")
    if len(shown) < len(pairs):
        figure.suptitle(f"The first {len(shown)} of {len(pairs)} parameters", fontsize="medium")
    legend_below(figure)
    return figure


def beside_priors(fit: Results) -> dict[str, tuple[Floats | None, Floats]]:
    """For each row of a fit's summary, draws of its prior if it has any, and of its posterior."""
    posterior = posterior_of(fit)
    priors = {} if posterior.prior is None else by_label(posterior.prior)
    return {label: (priors.get(label), draws) for label, draws in by_label(posterior.draws).items()}


def plot_priors(fit: Results, names: list[str]) -> "Figure":
    """The figure of `Fit.plot_priors`, for some rows or variables, or for all."""
    pairs = beside_priors(fit)
    variables = {label: label.partition("[")[0] for label in pairs}
    known = dict.fromkeys([*variables.values(), *pairs])
    chosen = [one_of("names", name, known) for name in names]
    labels = [label for name in chosen for label in pairs if name in (label, variables[label])]
    return plot_densities({label: pairs[label] for label in labels or pairs})
