"""What the times of records say about when they were being kept."""

from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Bools, Floats
from lgcpzoo.data.periods import Periods, usual_length
from lgcpzoo.data.times import Spans, Times, show_time
from lgcpzoo.errors import DataWarning, InputError, warn

# An end is cut off, and a run of empty periods asked about, if it had less than this chance.
_END_CHANCE, _RUN_CHANCE = 1e-5, 1e-3
# The rate at an end is that of so many records.
_NEAR = 100
# Strays are at most this share of the records, or one; and there must be so many records.
_STRAY_SHARE, _ENOUGH = 0.02, 20
_CHOICE = "pass empty='unwatched' to SpaceTime (--empty). If none occurred, pass empty='watched'."


def refuse_strays(times: Times, length: str | float) -> None:
    """Name a time that lies further from the others than they lie apart, and periods away."""
    if len(times) < _ENOUGH:
        return
    ordered, few = times.sort_values(), max(1, int(_STRAY_SHARE * len(times)))
    reach = max(ordered[-1 - few] - ordered[few], 3 * usual_length(length))
    breaks = np.flatnonzero(ordered[1:] - ordered[:-1] > reach) + 1
    low = ordered[breaks[breaks <= few].max(initial=0)]
    high = ordered[breaks[breaks > few].min(initial=len(times)) - 1]
    if (stray := (times < low) | (times > high)).any():
        row = int(np.argmax(stray))
        raise InputError(
            f"{stray.sum()} of {len(times)} times lie far from the others, which run from "
            f"{show_time(low)} to {show_time(high)} (first: row {row}, {show_time(times[row])}). "
            f"Correct them. If they are right and nothing was recorded in between, {_CHOICE}"
        )


def _is_unwatched(times: Floats, end: float, edges: Floats) -> bool:
    """Whether it is most unlikely that records, which rise to `end`, go on to the last edge."""
    gap, near = edges[-1] - end, times[times >= times[-min(_NEAR, len(times))]]
    if (len(near) - 1) * np.log1p(gap / (end - near[0])) < -np.log(_END_CHANCE):
        return False
    # Nights or winters may be quiet in every period. So the others must be busy at the same stage.
    starts = np.maximum(edges[1:-1] - gap, np.maximum(edges[:-2], times[0]))
    covered = np.clip(edges[1:-1] - starts, 0, None).sum()
    seen = np.clip(times.searchsorted(edges[1:-1]) - times.searchsorted(starts), 0, None)
    return not covered or seen.sum() * gap / covered >= -np.log(_END_CHANCE) / 2


def _slot(distinct: Times, edges: Times) -> tuple[Any, Any]:
    """The usual step between some rising times, and how far into such a step they are stamped.

    A date at midnight stands for the day after it, and a month's last day for the month before.
    """
    steps = (distinct[1:] - distinct[:-1]).sort_values()
    step, opening = steps[(len(steps) - 1) // 2], edges[1:-1]
    leads = distinct[distinct.searchsorted(opening)] - opening
    lead = leads.min() if len(leads) else max(distinct[-1] + step, edges[-1]) - edges[-1]
    return step, min(lead, step * 30 / 31) if lead <= step else 0 * step


def watched_span(spans: Spans, periods: Periods) -> Times | None:
    """When the records begin and end, if they do not fill the first or the last period."""
    distinct, edges = spans.starts.unique().sort_values(), periods.edges
    if len(distinct) <= len(periods):  # such times only name their periods
        return None
    step, lead = _slot(distinct, edges)
    first = max(distinct[0] - lead, edges[0])
    last = min(max(spans.ends.max(), distinct[-1] - lead + step), edges[-1])
    axis, (start, end) = periods.since_start(edges), periods.since_start(pd.Index([first, last]))
    times = np.sort(periods.since_start(spans.starts - lead + step / 2))
    is_late = first - edges[0] >= 0.9 * step and _is_unwatched(-times[::-1], -start, -axis[::-1])
    is_early = edges[-1] - last >= 0.9 * step and _is_unwatched(times, end, axis)
    if not (is_late or is_early):
        return None
    return pd.Index([first if is_late else edges[0], last if is_early else edges[-1]])


def ask_about_empty(times: Times, periods: Periods, is_empty: Bools, *, may_refuse: bool) -> None:
    """Name the runs of empty periods that are most unlikely at the records' own rate.

    A run between two busy periods is refused, since no gradual change would explain it.
    """
    counts, lengths = np.bincount(periods.locate(times), minlength=len(periods)), periods.lengths
    runs = np.flatnonzero(np.diff(is_empty, prepend=False, append=False)).reshape(-1, 2)
    shares = np.array([lengths[first:end].sum() for first, end in runs]) / lengths.sum()
    runs = runs[len(periods) * (1 - shares) ** len(times) < _RUN_CHANCE]
    if not len(runs):
        return
    labels, beside = periods.labels(), np.pad(counts, 1)
    names = [
        labels[a]
        if b == a + 1
        else f"{show_time(periods.edges[a])} to {show_time(periods.edges[b])}"
        for a, b in runs
    ]
    message = (
        f"{np.diff(runs).sum()} of {len(periods)} periods have no points, which is most unlikely "
        f"at the rate of the others: {', '.join(names[:5])}{' and more' if names[5:] else ''}. "
    )
    for beyond in (
        times[times < periods.edges[runs[0, 0]]],
        times[times >= periods.edges[runs[-1, 1]]],
    ):
        if len(beyond) == 1:
            message += f"Check the one time that lies beyond them, {show_time(beyond[0])}. "
    message += f"If no records were kept then, {_CHOICE}"
    if may_refuse and (np.minimum(beside[runs[:, 0]], beside[runs[:, 1] + 1]) >= _ENOUGH).any():
        raise InputError(message)
    warn(f"{message} They are taken as watched.", DataWarning)
