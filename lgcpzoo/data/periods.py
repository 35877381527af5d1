"""Consecutive periods of time: their edges, their lengths, and the covariates that they bring."""

import math
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.data.times import Spans, TimeReader, Times, show_time
from lgcpzoo.errors import InputError
from lgcpzoo.limits import require_within

UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "year": 31557600}
# The names under which a formula finds the period's number, its middle, and its time of year.
PERIOD, TIME, SEASON = "period", "time", "season"

_WORDS = {"year": "YS", "quarter": "QS", "month": "MS", "week": "W", "day": "D", "hour": "h"}
# Steps that differ from the usual one by less than this share, as months do, count as equal.
_SAME_STEP = 0.1
# A period costs as much memory as so many cells, whatever its domain.
_CELLS_IN_A_PERIOD = 1000
# A clock that is put forward skips at most so many periods of a minute or more.
_SKIPPED = 60
# A frequency may give so many periods, or else so many for each point.
_FEW_PERIODS, _PERIODS_A_POINT = 500, 10


def as_offset(frequency: str) -> tuple[Any, pd.Timedelta]:
    """A frequency's pandas offset, and the time from the dates that it names to the edges.

    That is a day for those that name a period's last day, such as "W-SAT" and "YE-JUN".
    """
    text = re.sub(r"^(\d*[YQM])(-\w+)?$", r"\1E\2", _WORDS.get(frequency.lower(), frequency))
    try:
        offset = pd.tseries.frequencies.to_offset(text)
    except ValueError:
        offset = None
    if offset is None or offset.n < 1:
        raise InputError(
            f"edges={frequency!r} is no frequency. Use one of {', '.join(map(repr, _WORDS))}, one "
            "of pandas such as '28D' or '6MS', or a list of the periods' edges."
        )
    return offset, pd.Timedelta(days=int(pd.Grouper(freq=offset).closed == "right"))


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


def usual_length(length: str | float) -> Any:
    """About how long the periods of a frequency or a length are."""
    if not isinstance(length, str):
        return length
    offset, _ = as_offset(length)
    start = pd.Timestamp("2001") + offset
    return start + offset - start


def edges_around(times: Times, length: str | float, zone: str | None = None) -> Times:
    """The edges of the fewest periods that hold some times, for a frequency or a length."""
    low, high = times.min(), times.max()
    count, cause = (high - low) / usual_length(length), f"With {length!r}, "
    require_few_periods(count, 0, cause)
    if count > max(_FEW_PERIODS, _PERIODS_A_POINT * len(times)):
        raise InputError(
            f"{cause}{len(times)} times from {show_time(low)} to {show_time(high)} get {count:.0f} "
            "periods, nearly all of them empty. Use longer periods; or if these are meant, give "
            "their edges as a list."
        )
    if isinstance(length, str):
        offset, shift = as_offset(length)
        first = pd.Series(0, [low]).resample(offset).size().index[0] - offset
        edges = pd.date_range(first, high + offset + offset + offset, freq=offset, unit="us")
        edges = on_the_clock(edges + shift, zone)
    else:
        numbers = np.arange(math.floor(low / length) - 1, math.floor(high / length) + 3)
        edges = pd.Index(np.round(length * numbers, 10 - math.floor(math.log10(length))))
    return edges[edges.searchsorted(low, "right") - 1 : edges.searchsorted(high, "right") + 1]


def seconds_passed(dates: Times, zone: str | None) -> Floats:
    """For how long a zone's clock has shown times from the first of some dates up to each."""
    instants = dates.tz_localize(zone or "UTC", ambiguous="NaT", nonexistent="NaT")
    seconds = (instants - dates[0].tz_localize("UTC")).total_seconds().to_numpy(copy=True)
    for row in np.flatnonzero(instants.isna()):  # the clock skips these times, or repeats them
        start = (dates[row] - pd.Timedelta(days=1)).tz_localize("UTC")
        minutes = pd.date_range(start, periods=2 * 24 * 60, freq="min").tz_convert(zone)
        shown = np.sum(minutes.tz_localize(None) < dates[row])
        seconds[row] = (start - dates[0].tz_localize("UTC")).total_seconds() + 60 * shown
    return seconds - seconds[0]


def on_the_clock(edges: Times, zone: str | None) -> Times:
    """Rising edges, less those that end a period which the zone's clock skips."""
    return edges[np.diff(seconds_passed(edges, zone), prepend=-1) > 0]


@dataclass(frozen=True, eq=False)
class Periods:
    """Periods that each hold their first edge and not their last.

    Attributes:
        unit: The unit of time: one of `UNITS` for dates, and any words for numbers.
        zone: The time zone of the dates, if it is known.
        are_visits: Whether the data are snapshots, so that an intensity is not a rate in time.
        frequency: The frequency that made the edges, if one did.
        watched: When the records begin and end, if that is within the first or the last period.
        unwatched: The numbers of the periods in which no records were kept.
        reader: Reads the times that a user types, and labels.
    """

    edges: Times
    unit: str
    zone: str | None = None
    are_visits: bool = False
    frequency: str | None = None
    watched: Times | None = None
    unwatched: tuple[int, ...] = ()
    reader: TimeReader = field(default_factory=TimeReader)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def are_dates(self) -> bool:
        """Whether the edges are dates."""
        return isinstance(self.edges, pd.DatetimeIndex)

    def since_start(self, times: Times) -> Floats:
        """Times as numbers; for dates, the units that have passed since the first edge."""
        if not self.are_dates:
            return times.to_numpy(float)
        zone = None if self.reader.is_former else self.zone
        return seconds_passed(self.edges[:1].append(times), zone)[1:] / UNITS[self.unit]

    @cached_property
    def bounds(self) -> tuple[Times, Times]:
        """The start and the end of the watched part of each period."""
        starts, ends = self.edges[:-1], self.edges[1:]
        if self.watched is None:
            return starts, ends
        first, last = self.watched
        are_cut = (starts < first) & (first < ends), (starts < last) & (last < ends)
        return starts.where(~are_cut[0], first), ends.where(~are_cut[1], last)

    @cached_property
    def _axis(self) -> tuple[Floats, Floats]:
        return self.since_start(self.bounds[0]), self.since_start(self.bounds[1])

    @property
    def lengths(self) -> Floats:
        """The time for which each period counts in an integral."""
        return np.ones(len(self)) if self.are_visits else self._axis[1] - self._axis[0]

    @property
    def middles(self) -> Times:
        """The middle of the watched part of each period."""
        starts, ends = self.bounds
        return starts + (ends - starts) / 2

    def steps(self, fitted: int | None = None) -> Floats:
        """The time from each period's middle to the next one's, over the usual such time.

        That is the median among the first `fitted` periods, by default all. The periods of a
        frequency stay equal steps though a clock changes, or the records end within one.
        """
        axis = replace(self, zone=None).since_start(self.edges)
        gaps = (axis[2:] - axis[:-2]) / 2
        known = gaps[: (fitted or len(self)) - 1]
        steps = gaps / (np.quantile(known, 0.5, method="lower") if len(known) else gaps[:1])
        rounded = np.array([float(f"{step:.2g}") for step in steps])
        return np.where(np.abs(steps - 1) < _SAME_STEP, 1.0, rounded)

    def locate(self, times: Times) -> Ints:
        """The period of each time; -1 for one that is in none."""
        numbers = self.edges.searchsorted(times, "right") - 1
        return np.where(numbers < len(self), numbers, -1)

    def straddled(self, spans: Spans) -> Bools:
        """Whether each interval has an edge inside it."""
        return self.edges.searchsorted(spans.starts, "right") < self.edges.searchsorted(spans.ends)

    def covariates(self) -> dict[str, Floats]:
        """The number and the middle of each period, and for dates the share of the year gone."""
        values = {PERIOD: np.arange(len(self), dtype=float)}
        values[TIME] = (self._axis[1] + self._axis[0]) / 2
        if self.are_dates:
            middles = pd.DatetimeIndex(self.middles)
            days = middles.day_of_year - 1 + (middles - middles.normalize()) / pd.Timedelta(days=1)
            values[SEASON] = np.asarray(days / (365 + middles.is_leap_year))
        return values

    def following(self, count: int) -> Times:
        """The edges that end so many further periods, of the same frequency or else length."""
        last, before = self.edges[-1], self.edges[-2]
        step, shift = last - before, (last - last)
        if self.frequency:
            step, shift = as_offset(self.frequency)
        elif self.are_dates and (found := pd.DatetimeIndex(self.edges, "infer").freq):
            step = found
        elif self.are_dates and last.day == before.day <= 28 and step >= pd.Timedelta(days=28):
            step = pd.DateOffset(months=round(step.days / 30.44))
        spare = _SKIPPED if self.are_dates and last + step - last < pd.Timedelta(days=1) else 0
        edges = pd.Index([last - shift + step * k + shift for k in range(count + 1 + spare)])
        return (on_the_clock(edges, self.zone) if self.are_dates else edges)[1 : count + 1]

    def only(self, numbers: slice) -> "Periods":
        """Some consecutive ones of the periods, as labels for results."""
        first, end, _ = numbers.indices(len(self))
        return replace(self, edges=self.edges[first : end + 1], unwatched=())

    def random_times(self, numbers: Ints, rng: np.random.Generator) -> Times:
        """A time drawn evenly from each of some periods."""
        starts, ends = (bound[numbers] for bound in self.bounds)
        return starts + (ends - starts) * rng.random(len(numbers))

    def coords(self) -> dict[str, Any]:
        """The coordinates of results along `time`: each period's start, and its end."""
        zone = {"time_zone": self.zone} if self.zone else {}
        starts, ends = (bound.to_numpy() for bound in self.bounds)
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
        if self.watched is not None:
            span += ", watched from {} to {}".format(*map(show_time, self.watched))
        span += f", {len(self.unwatched)} of them unwatched" if self.unwatched else ""
        return f"{len(self)} period{'s' if len(self) > 1 else ''} {span}"
