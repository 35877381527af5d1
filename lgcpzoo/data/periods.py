"""Consecutive periods of time: their edges, their lengths, and the covariates that they bring."""

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.times import Times, show_time
from lgcpzoo.errors import DataWarning, InputError, warn
from lgcpzoo.limits import require_within

UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "year": 31557600}
# The names under which a formula finds the period's number, its middle, and its time of year.
PERIOD, TIME, SEASON = "period", "time", "season"

_WORDS = {"year": "YS", "quarter": "QS", "month": "MS", "week": "W-MON", "day": "D", "hour": "h"}
# Steps that differ from the usual one by less than this share, as months do, count as equal.
_SAME_STEP = 0.1
# A period costs as much memory as so many cells, whatever its domain.
_CELLS_IN_A_PERIOD = 1000
# A first or last period is suspect if this share of it is empty, where so many points were due.
_EMPTY_SHARE, _POINTS_DUE = 0.4, 10


def as_offset(frequency: str) -> Any:
    """The pandas offset between periods' starts. "ME", "M" and "month" all mean "MS"."""
    text = _WORDS.get(frequency.lower(), frequency)
    text = re.sub(r"^(\d*)([YQM])E?$", r"\1\2S", re.sub(r"^(\d*)W$", r"\1W-MON", text))
    try:
        offset = pd.tseries.frequencies.to_offset(text)
    except ValueError:
        offset = None
    if offset is None or offset.n < 1:
        raise InputError(
            f"edges={frequency!r} is no frequency. Use one of {', '.join(map(repr, _WORDS))}, one "
            "of pandas such as '28D' or '6MS', or a list of the periods' edges."
        )
    return offset


def require_few_periods(count: float, cells: int, cause: str = "") -> None:
    """Refuse so many periods of so many cells, if they would exhaust the memory."""
    cause = f"{cause}{count:.0f} periods give"
    remedy = "Use longer periods, or larger cells"
    require_within("cells", count * max(cells, _CELLS_IN_A_PERIOD), cause, remedy)


def period_labels(edges: Any) -> list[str]:
    """A short name for each period between some edges."""
    are_dates = isinstance(edges, pd.DatetimeIndex)
    if are_dates and (edges == edges.normalize()).all() and (edges.day == 1).all():
        months = np.diff(12 * edges.year + edges.month)
        if (months == 1).all() or ((months == 12).all() and edges.month[0] == 1):
            return list(edges[:-1].strftime("%Y-%m" if months[0] == 1 else "%Y"))
    shown = list(map(show_time, edges))
    return [f"{start} to {end}" for start, end in zip(shown, shown[1:], strict=False)]


def edges_around(times: Times, length: str | float) -> Times:
    """The edges of the fewest periods that hold some times, for a frequency or a length."""
    low, high = times.min(), times.max()
    if isinstance(length, str):
        offset = as_offset(length)
        first = offset.rollback(low.normalize())
        require_few_periods((high - first) / (first + offset - first), 0, f"With {length!r}, ")
        edges = pd.date_range(first, high + offset + offset, freq=offset, unit="us")
    else:
        require_few_periods((high - low) / length, 0, f"With a length of {length:g}, ")
        numbers = np.arange(math.floor(low / length) - 1, math.floor(high / length) + 3)
        edges = pd.Index(np.round(length * numbers, 10 - math.floor(math.log10(length))))
    edges = edges[edges.searchsorted(low, "right") - 1 : edges.searchsorted(high, "right") + 1]
    _warn_of_partial_ends(times, edges)
    return edges


def _warn_of_partial_ends(times: Times, edges: Times) -> None:
    ends = ("begin", "first", times.min(), 0, 1), ("end", "last", times.max(), -1, -2)
    for verb, which, time, outer, inner in ends:
        share = (time - edges[outer]) / (edges[inner] - edges[outer])
        # Times that only name their periods, such as years, lie at the periods' starts.
        is_fine = times.nunique() > 2 * len(edges)
        if is_fine and share > _EMPTY_SHARE and share * len(times) / len(edges) > _POINTS_DUE:
            warn(
                f"The times {verb} at {show_time(time)}, which leaves {share:.0%} of the {which} "
                "period empty. All of it is taken as watched. If it was not, give the edges "
                "yourself.",
                DataWarning,
            )


@dataclass(frozen=True, eq=False)
class Periods:
    """Periods that each hold their first edge and not their last.

    Attributes:
        unit: The unit of time: one of `UNITS` for dates, and any words for numbers.
        zone: The time zone of the dates, if it is known.
        are_visits: Whether the data are snapshots, so that an intensity is not a rate in time.
    """

    edges: Times
    unit: str
    zone: str | None = None
    are_visits: bool = False

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def are_dates(self) -> bool:
        """Whether the edges are dates."""
        return isinstance(self.edges, pd.DatetimeIndex)

    @cached_property
    def _axis(self) -> Floats:
        """The edges as numbers; for dates, the units since the first."""
        if not self.are_dates:
            return self.edges.to_numpy(float)
        return (self.edges - self.edges[0]).total_seconds().to_numpy() / UNITS[self.unit]

    @property
    def lengths(self) -> Floats:
        """The time for which each period counts in an integral."""
        return np.ones(len(self)) if self.are_visits else np.diff(self._axis)

    @property
    def middles(self) -> Times:
        """The middle of each period."""
        return self.edges[:-1] + (self.edges[1:] - self.edges[:-1]) / 2

    def steps(self, fitted: int | None = None) -> Floats:
        """The time from each period's middle to the next one's, over the usual such time.

        That is the median among the first `fitted` periods, by default all.
        """
        gaps = (self._axis[2:] - self._axis[:-2]) / 2
        known = gaps[: (fitted or len(self)) - 1]
        steps = gaps / (np.quantile(known, 0.5, method="lower") if len(known) else gaps[:1])
        rounded = np.array([float(f"{step:.2g}") for step in steps])
        return np.where(np.abs(steps - 1) < _SAME_STEP, 1.0, rounded)

    def locate(self, times: Times) -> Ints:
        """The period of each time; -1 for one that is in none."""
        numbers = self.edges.searchsorted(times, "right") - 1
        return np.where(numbers < len(self), numbers, -1)

    def covariates(self) -> dict[str, Floats]:
        """The number and the middle of each period, and for dates the share of the year gone."""
        values = {PERIOD: np.arange(len(self), dtype=float)}
        values[TIME] = (self._axis[1:] + self._axis[:-1]) / 2
        if self.are_dates:
            middles = pd.DatetimeIndex(self.middles)
            days = middles.day_of_year - 1 + (middles - middles.normalize()) / pd.Timedelta(days=1)
            values[SEASON] = np.asarray(days / (365 + middles.is_leap_year))
        return values

    def following(self, count: int) -> Times:
        """The edges that end so many further periods, each as long as the last."""
        last, before = self.edges[-1], self.edges[-2]
        step = last - before
        if self.are_dates and last.day == before.day <= 28 and step >= pd.Timedelta(days=28):
            step = pd.DateOffset(months=round(step.days / 30.44))
        return pd.Index([last + step * number for number in range(1, count + 1)])

    def only(self, numbers: slice) -> "Periods":
        """Some consecutive ones of the periods, as labels for results."""
        first, end, _ = numbers.indices(len(self))
        return replace(self, edges=self.edges[first : end + 1])

    def random_times(self, numbers: Ints, rng: np.random.Generator) -> Times:
        """A time drawn evenly from each of some periods."""
        starts, ends = self.edges[numbers], self.edges[numbers + 1]
        return starts + (ends - starts) * rng.random(len(numbers))

    def coords(self) -> dict[str, Any]:
        """The coordinates of results along `time`: each period's start, and its end."""
        zone = {"time_zone": self.zone} if self.zone else {}
        starts, ends = self.edges.to_numpy()[:-1], self.edges.to_numpy()[1:]
        return {"time": ("time", starts, zone), "time_end": ("time", ends)}

    def labels(self) -> list[str]:
        """A short name for each period."""
        return period_labels(self.edges)

    @property
    def per(self) -> str:
        """What an intensity is counted for."""
        return "per unit area" if self.are_visits else f"per unit area per {self.unit}"

    def __repr__(self) -> str:
        span = f"from {show_time(self.edges[0])} to {show_time(self.edges[-1])}"
        return f"{len(self)} period{'s' if len(self) > 1 else ''} {span}"
