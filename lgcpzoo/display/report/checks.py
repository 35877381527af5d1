"""The section that sets the data beside what the fitted model would give."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from lgcpzoo.checks._residuals import residuals, row_residuals
from lgcpzoo.checks._simulated import posterior_predictive
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.display.report import advice, drawings
from lgcpzoo.display.report.content import (
    Block,
    Heading,
    Paragraph,
    Subject,
    Table,
    counted,
    first_sites,
    number,
)
from lgcpzoo.display.report.figures import picture
from lgcpzoo.errors import InputError
from lgcpzoo.stats import l_function

_LEVEL = 0.05
_SIMULATIONS, _FEW_SIMULATIONS, _ROW_SIMULATIONS = 99, 39, 199
_MIN_POINTS = 10
# Above the first number of points there are few simulations, and above the second none. Points
# that depend on each other take far longer to simulate.
_LARGE, _LARGE_INTERACTING = (10_000, 100_000), (200, 2_000)
_MAX_ROWS, _GROUPS = 50_000, 5
# The distances of the L function stop where a random pattern would have so many pairs.
_MAX_PAIRS = 200_000
# The cells of a map of residuals hold about so many points, unless that makes too few or many.
_POINTS_IN_A_CELL, _CELLS_ACROSS = 5, (3, 12)

_ENVELOPE = (
    "The L function measures how many neighbours a point has within each distance. The black curve "
    "is that of the data. If the model is right, all of it stays within the band in 95% of data "
    "sets. Above the band, the points cluster more than the model allows. Below it, they keep "
    "further apart."
)
_RESIDUALS = (
    "Each cell has the observed number of points less the expected number, in standard deviations "
    "(a Pearson residual). Red cells have more points than the model expects, and blue cells have "
    "fewer. Most should lie between \N{MINUS SIGN}2 and 2, with no large patch of one colour."
)
_QUANTILES = (
    "Each row's quantile is the share of its simulated values that lie below the observed one. If "
    "the model is right, the bars are about level, or higher in the middle where a field has "
    "followed the data. High bars at both ends mean that the data vary more than the model allows."
)
_BINARY = (
    "Each value is 1, as for a case or a presence, or 0. One such value cannot be far from what a "
    "model expects, so the rows are grouped by their fitted probability, and no test is made. If "
    "the model is right, the observed and the expected numbers are close in each group. The groups "
    "come from the same data, which with a field tends to put more ones than expected in the last."
)


class Checked(NamedTuple):
    """What some checks found.

    Attributes:
        made: The number of tests that were made.
        failures: What each test that failed says, with the remedy.
    """

    blocks: list[Block]
    made: int = 0
    failures: tuple[str, ...] = ()


def _of(site: str | None, sites: int) -> str:
    return f" of “{site}”" if sites > 1 else ""


def _distances(patterns: list[PointPattern]) -> tuple[np.ndarray, bool]:
    """The distances for the L function, and whether they were cut short to save time."""
    boxes = np.array([own.window.bounds for own in patterns])
    usual = float(np.min(boxes[:, 2:] - boxes[:, :2])) / 4
    pairs = sum(math.pi * len(own) ** 2 / own.window.area for own in patterns)
    affordable = math.sqrt(_MAX_PAIRS / pairs)
    return np.linspace(0, min(usual, affordable), 65), affordable < usual


def _envelope(subject: Subject, site: str | None, whose: str) -> Checked:
    pattern, heading = subject.posterior.pattern(site), Heading(f"Spacing of the points{whose}")
    patterns = list(pattern.values()) if isinstance(pattern, dict) else [pattern]
    points = sum(map(len, patterns))
    large, too_large = _LARGE if subject.surfaces else _LARGE_INTERACTING
    if not _MIN_POINTS <= points <= too_large:
        size = counted(points, "point")
        reason = f"it would be slow for {size}. Run `lz.checks.posterior_predictive` for it"
        reason = f"it can tell nothing from {size}" if points < _MIN_POINTS else reason
        return Checked([heading, Paragraph(f"The envelope test was left out, since {reason}.")])
    count = _FEW_SIMULATIONS if points > large else _SIMULATIONS
    r, is_short = _distances(patterns)
    options = {"simulations": count, "seed": subject.fit.seed, "site": site, "progress": False}
    # Among few simulations, ranks alone would miss a large departure over a short stretch.
    envelope = posterior_predictive(subject.fit, partial(l_function, r=r), kind="area", **options)
    fails = envelope.p_value <= _LEVEL
    text = (
        f"A global envelope test compared the data with {count} patterns that were simulated from "
        f"the fit. It {'finds a' if fails else 'finds no'} difference (p = {envelope.p_value:.2g})."
        " The same data made the fit, so a small p-value is firm evidence against the model, and a "
        "large one is no proof of it."
    )
    if count < _SIMULATIONS:
        text += " The pattern is large, so there were fewer simulations than usual."
    if is_short:
        text += f" To keep the test quick, the distances stop at {number(r[-1])}."
    description = f"The data's L function beside the band of {count} simulated patterns."
    figure = picture(envelope.plot, description, _ENVELOPE)
    above = (envelope.observed > envelope.upper).values
    beyond = r[above if above.any() else envelope.outside.values]
    if above.any():
        fault = "cluster more than the model allows"
        remedy = "Try a model that lets them, such as `lgcp`."
        if subject.surfaces:
            remedy = f"Intervals may then be too narrow. {advice.for_clusters(subject, site)}"
    else:
        fault = "keep further apart than the model allows"
        remedy = "Try a model in which they repel each other, such as `matern3` or `softcore`."
        remedy = remedy if subject.surfaces else "Try another model of repulsion."
    reach = f"up to {beyond.max():.3g}" if len(beyond) else "that were tested"
    failure = (
        f"At some distances {reach}, the points{whose} {fault} (p = {envelope.p_value:.2g}). "
        f"{remedy}"
    )
    return Checked([heading, Paragraph(text), figure], 1, (failure,) if fails else ())


def _residuals(subject: Subject, site: str, whose: str) -> Checked:
    obs = subject.patterns[site]
    across = np.clip(math.sqrt(len(obs.pattern) / _POINTS_IN_A_CELL), *_CELLS_ACROSS)
    cell = obs.window.size / round(across)
    counts = residuals(subject.fit, cell=cell, site=site)
    caption = _RESIDUALS
    if "time" in counts.dims:
        counts = counts[["observed", "expected"]].sum("time", min_count=1)
        caption = f"The counts are summed over all periods. {caption}"
    expected = counts["expected"].where(counts["expected"] > 0)
    pearson = (counts["observed"] - expected) / np.sqrt(expected)
    beyond = f"{int((abs(pearson) > 2).sum())} of {counted(int(pearson.count()), 'cell')}"
    description = f"A map of residuals{whose}. They are beyond 2 in size in {beyond}."
    caption += f" Here they lie outside that range in {beyond}."
    draw = partial(drawings.residual_map, pearson, obs.window, cell)
    figure = picture(draw, description, caption)
    return Checked([Heading(f"Residuals{whose}"), figure])


def _grouped(table: pd.DataFrame) -> Table:
    """Rows in groups by their fitted probability, with the ones observed and expected in each."""
    order = np.argsort(table["mean"].to_numpy(), kind="stable")
    lines = []
    for members in np.array_split(order, min(_GROUPS, len(order))):
        fitted, observed = (table[name].to_numpy()[members] for name in ("mean", "observed"))
        span = f"{fitted.min():.2f} to {fitted.max():.2f}"
        lines.append([span, f"{len(members):,}", f"{observed.sum():,.0f}", f"{fitted.sum():,.1f}"])
    return Table(["Fitted probability", "Rows", "Observed ones", "Expected ones"], lines)


def _rows(subject: Subject, site: str) -> Checked:
    rows, heading = subject.rows[site], Heading(f"Residuals of “{site}”")
    count = len(rows.xy)
    if count > _MAX_ROWS:
        text = f"These were left out, since they would be slow for {count:,} rows. Run "
        return Checked([heading, Paragraph(f"{text}`lz.checks.row_residuals` for them.")])
    try:
        options = {"simulations": _ROW_SIMULATIONS, "seed": subject.fit.seed, "site": site}
        table = row_residuals(subject.fit, **options)
    except InputError as refusal:
        if subject.recipe is not None:
            raise
        # Only by trying does it show that a user's own distribution has no way to be sampled.
        return Checked([heading, Paragraph(f"These were left out. {refusal}")])
    if site not in subject.surfaces and np.isin(rows.values, (0, 1)).all():
        return Checked([heading, Paragraph(_BINARY), _grouped(table)])
    quantiles = table["quantile"].to_numpy()
    outside = int((abs(quantiles - 0.5) > (1 - _LEVEL) / 2).sum())
    fails = outside > 0 and bdtrc(outside - 1, count, _LEVEL) <= _LEVEL
    found = (
        f"{outside:,} of {counted(count, 'row')} of “{site}” {'lies' if outside == 1 else 'lie'} "
        f"outside the 95% interval of {_ROW_SIMULATIONS} values simulated from the fit. Up to "
        f"about {_LEVEL * count:,.1f} would do so by chance."
    )
    failure = (
        f"{found} The values vary more than the model allows, so intervals may be too narrow. "
        f"{advice.for_rows(subject, site)}"
    )
    description = f"A histogram of the rows' quantiles among their simulations. {found}"
    figure = picture(lambda: drawings.quantiles(quantiles), description, _QUANTILES)
    return Checked([heading, Paragraph(found), figure], 1, (failure,) if fails else ())


def run_checks(subject: Subject) -> Checked:
    """An envelope test and residuals for points, and row residuals for values in rows."""
    sites, notes = first_sites(list(subject.patterns))
    found, count = [Checked([*notes])], len(subject.patterns)
    is_whole = subject.whole_pattern is not None or subject.study is not None
    if is_whole:
        found.append(_envelope(subject, None, ""))
    for site in sites:
        if not is_whole:
            found.append(_envelope(subject, site, _of(site, count)))
        found.append(_residuals(subject, site, _of(site, count)))
    found += [_rows(subject, site) for site in subject.rows]
    blocks = [block for part in found for block in part.blocks]
    failures = tuple(failure for part in found for failure in part.failures)
    return Checked(blocks, sum(part.made for part in found), failures)
