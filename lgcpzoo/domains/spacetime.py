"""The domain of a field that changes from period to period."""

import copy
import datetime
import numbers
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Ints
from lgcpzoo.data.pattern import PointPattern, named_mark
from lgcpzoo.data.period_labels import spans_of_labels
from lgcpzoo.data.periods import (
    PERIOD,
    SEASON,
    TIME,
    UNITS,
    Periods,
    as_offset,
    edges_around,
    on_the_clock,
    require_few_periods,
)
from lgcpzoo.data.surveys.survey import Survey
from lgcpzoo.data.times import ORDERS, Spans, TimeReader, Times, show_time
from lgcpzoo.data.watching import ask_about_empty, refuse_strays, watched_span
from lgcpzoo.domains.domain import Domain, Space
from lgcpzoo.errors import DataWarning, InputError, instance, one_of, positive, warn
from lgcpzoo.kinds import attributes, register

DYNAMICS = "ar1", "random_walk", "independent"


class _Found(NamedTuple):
    """What a SpaceTime has found in its data, which a file keeps so that they are read alike.

    Attributes:
        last_year, is_former: As for `TimeReader`.
        frequency: The frequency or length that made the edges, if one did.
        watched, unwatched: As for `Periods`; `unwatched` is None until records have been seen.
    """

    last_year: int
    is_former: bool = False
    frequency: str | float | None = None
    watched: np.ndarray | None = None
    unwatched: tuple[int, ...] | None = None


class SpaceTime(Domain):
    """A Grid or a Mesh in each of some periods, for a field that evolves.

    Intensities are then for each unit of area and of time, and maps gain the dimension `time`.
    A formula may use `time`, the middle of each period; `period`, its number from 0; and with
    dates `season`, the share of the year that has passed.

    Args:
        space: The Grid or Mesh. None leaves it to the model, or does without a field.
        time: The mark that holds each point's time, as numbers or as dates.
        edges: The periods' edges, as numbers or dates. Each period holds its first edge and not
            its last. One number gives periods of that length. For dates, a frequency such as
            "year", "month", "week" or pandas's "28D" gives periods that span the data. The first
            and the last then count only as far as the records reach, if they clearly stop short.
        dynamics: "ar1" carries a share `rho` of the field into the next period, and keeps its sd.
            "random_walk" adds a field of sd `sigma_step`. "independent" starts afresh.
        lasting: True gives the zoo's models a second field, which stays the same in all periods.
        unit: For dates, the unit of time: "day", the default, or "second", "minute", "hour",
            "week" or "year". For numbers, the name of their unit.
        dates: How dates are written, where the column cannot tell: "day-first", "month-first",
            "year-first", "excel", "excel-1904", "unix", or a format such as "%Y%m%d".
        zone: The time zone whose clock the periods follow, such as "Europe/Madrid". The default
            is the times' own zone; without one, each is taken as it is written.
        outside: "error", or "drop" to leave out points whose times are in no period.
        empty: "watched" says that all periods were watched in full, however few points they have.
            "unwatched" leaves out those without points. By default, an unlikely run of them is
            asked about.

    Attributes:
        edges: The edges as a pandas Index; or the frequency or length, until data have fixed them.
    """

    time: str

    def __init__(
        self,
        space: Space | None,
        time: str,
        edges: Any,
        *,
        dynamics: str = "ar1",
        lasting: bool = False,
        unit: str | None = None,
        dates: str | None = None,
        zone: str | None = None,
        outside: str = "error",
        empty: str | None = None,
    ) -> None:
        if not (space is None or isinstance(space, Space)):
            raise InputError(f"space must be of type Grid or Mesh, not {type(space).__name__}.")
        instance("time", time, str)
        instance("lasting", lasting, bool, np.bool_)
        self._space, self.time, self.lasting = space, time, bool(lasting)
        self.dynamics = one_of("dynamics", dynamics, DYNAMICS)
        self.outside = one_of("outside", outside, ("error", "drop"))
        self.empty = None if empty is None else one_of("empty", empty, ("watched", "unwatched"))
        self.dates, self.zone = dates, zone
        self._found = _Found(TimeReader(dates, zone).last_year)
        self.edges: Any = self._checked_edges(edges)
        if isinstance(self.edges, pd.DatetimeIndex):
            last = (self.edges[-1] - datetime.timedelta.resolution).year
            self._found = _Found(max(last, min(self._found.last_year, self.edges[0].year + 99)))
        if has_dates(self):
            self.unit = one_of("For dates, unit", "day" if unit is None else unit, UNITS)
        else:
            self.unit = f"unit of {time}" if unit is None else str(unit)
        self._require_small()

    def _checked_edges(self, edges: Any) -> Any:
        if isinstance(edges, str):
            as_offset(edges)
            return edges
        if isinstance(edges, numbers.Real):
            return positive("The periods' length", edges)
        if np.ndim(edges) != 1 or len(edges) < 2:
            raise InputError(
                "edges must be a list of two or more numbers or dates, the length of a period, or "
                "a frequency such as 'month'."
            )
        read, _, zone = _typed(self, "An edge", edges)
        self.zone = self.zone or zone
        if getattr(edges, "tz", None) is not None and pd.Index(edges).is_monotonic_increasing:
            read = read[~pd.Series(read).cummax().duplicated()]  # the clock shows these again
        if not (read.is_monotonic_increasing and read.is_unique):
            raise InputError("The edges must rise from each to the next.")
        return on_the_clock(read, self.zone) if isinstance(read, pd.DatetimeIndex) else read

    def _require_small(self) -> None:
        if isinstance(self.edges, pd.Index):
            require_few_periods(len(self.edges) - 1, self.space.size if self.space else 0)

    @property
    def space(self) -> Space | None:
        return self._space

    @property
    def periods(self) -> Periods:
        if not isinstance(self.edges, pd.Index):
            raise InputError(
                f"These data have no times from which edges={self.edges!r} could make periods. "
                "Give the edges themselves, such as pd.date_range('2022-01', '2023-01', freq='MS')."
            )
        found = self._found
        return Periods(
            self.edges,
            self.unit,
            self.zone,
            frequency=found.frequency if isinstance(found.frequency, str) else None,
            watched=None if found.watched is None else pd.Index(found.watched),
            unwatched=found.unwatched or (),
            reader=_typed_reader(self),
        )

    def time_names(self) -> list[str]:
        seasons = [SEASON] if has_dates(self) else []
        return list(dict.fromkeys([TIME, PERIOD, *seasons, self.time]))

    def spanning(self, *patterns: PointPattern, survey: Any = None) -> Self:
        columns = [mark_of(self, pattern) for pattern in patterns if len(pattern)]
        visits = (
            [("The survey's time", survey.covariates[self.time])] if has_times(survey, self) else []
        )
        if not (columns or visits):
            return self
        domain, spans = self.in_zone_of(*visits, *columns)
        if visits:
            return domain.around(spans[0].starts)._finding(unwatched=())
        starts = spans[0].starts.append([one.starts for one in spans[1:]])
        ends = spans[0].ends.append([one.ends for one in spans[1:]])
        if has_dates(self) and starts.nunique() > 1 and (starts == starts.normalize()).all():
            ends = ends.where(ends > starts, starts + pd.Timedelta(days=1))  # these are whole days
        are_chosen = not isinstance(self.edges, pd.Index)
        domain = domain.around(starts)
        inside = _within(domain, columns[0][0], Spans(starts, ends), may_drop=True) >= 0
        records = Spans(starts[inside], ends[inside])
        return domain._watching(
            records, asks=not isinstance(survey, list | tuple), may_refuse=are_chosen
        )

    def in_zone_of(self, *columns: tuple[str, Any]) -> tuple[Self, list[Spans]]:
        """The domain, in some named columns' zone unless it has its own; and their times."""
        spans = [read_spans(self, *column) for column in columns]
        zones = sorted({one.zone for one in spans if one.zone})
        if self.zone or self._found.is_former or not zones:
            return self, spans
        if len(zones) > 1:
            raise InputError(
                f"The times are in the zones {' and '.join(zones)}. Say whose clock the periods "
                f"follow, as in zone={zones[0]!r} (--zone)."
            )
        edges = (
            on_the_clock(self.edges, zones[0]) if isinstance(self.edges, pd.Index) else self.edges
        )
        return self._changed(zone=zones[0], edges=edges), spans

    def _watching(self, records: Spans, *, asks: bool, may_refuse: bool) -> Self:
        """The domain with the times at which some records were being kept."""
        periods, times = self.periods, records.starts
        numbers = periods.locate(times)
        if self._found.unwatched is not None:
            starts, ends = periods.bounds
            is_watched = (starts[numbers] <= times) & (times < ends[numbers])
            if is_watched.all() and not np.isin(numbers, periods.unwatched).any():
                return self
        if self.empty == "watched" or not len(times):
            return self._finding(unwatched=())
        span = watched_span(records, periods) if self._found.frequency else None
        is_empty = np.bincount(numbers, minlength=len(periods)) == 0
        if asks and self.empty is None:
            ask_about_empty(times, replace(periods, watched=span), is_empty, may_refuse=may_refuse)
        unwatched = tuple(np.flatnonzero(is_empty).tolist()) if self.empty else ()
        return self._finding(watched=None if span is None else span.to_numpy(), unwatched=unwatched)

    def around(self, times: Times) -> Self:
        """The domain with its edges fixed, if need be so that they hold some times."""
        if isinstance(self.edges, pd.Index) or not len(times):
            return self
        if self.empty is None:
            refuse_strays(times, self.edges)
        edges = edges_around(times, self.edges, self.zone)
        return self._finding(frequency=self.edges).with_edges(edges)

    def around_labels(self, what: str, labels: Any) -> Self:
        """The domain with its edges fixed, if need be from labels that name times."""
        if isinstance(self.edges, pd.Index):
            return self
        edges = pd.DatetimeIndex([]) if has_dates(self) else pd.Index([], float)
        spans = spans_of_labels(what, labels, Periods(edges, self.unit, reader=_typed_reader(self)))
        return self if spans is None else self.around(spans.starts)

    def _finding(self, **found: Any) -> Self:
        return self._changed(_found=self._found._replace(**found))

    def with_edges(self, edges: Times) -> Self:
        """A copy with other edges, which are known to rise."""
        return self._changed(edges=edges)

    def with_space(self, space: Space) -> Self:
        return self._changed(_space=space)

    def _changed(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        other._require_small()
        return other

    def halved(self) -> Self:
        return self.with_space(self.space.halved()) if self.space else self

    def serves(self, other: Domain) -> bool:
        """The other's periods may end sooner, as those of the data do in a forecast."""
        if not (isinstance(other, SpaceTime) and self.space is other.space):
            return False
        shared = self.edges[: len(other.edges)]
        return self.dynamics == other.dynamics and bool(other.edges.equals(shared))

    def settings(self) -> dict[str, Any]:
        names = "space", "time", "edges", "dynamics", "lasting", "unit", "dates", "zone", "outside"
        given = attributes(*names, "empty")(self)
        # Edges that are listed count in full, so only the frequency would give these again.
        return given if self._found.watched is None else given | {"edges": self._found.frequency}

    def __repr__(self) -> str:
        is_fixed = isinstance(self.edges, pd.Index)
        periods = self.periods if is_fixed else f"periods of {self.edges}"
        parts = self.space, periods, self.dynamics, self.lasting and "with a lasting field"
        return f"SpaceTime({', '.join(map(str, filter(None, parts)))})"


def _parts(domain: SpaceTime) -> dict[str, object]:
    is_fixed = isinstance(domain.edges, pd.Index)
    edges = domain.edges.to_numpy() if is_fixed else domain.edges
    return domain.settings() | {"edges": edges} | domain._found._asdict()


def _from_parts(**parts: Any) -> SpaceTime:
    found = {name: parts.pop(name) for name in _Found._fields if name in parts}
    zone = TimeReader(zone=parts.pop("zone")).zone
    # Without its zone, it keeps the edges just as they were saved.
    return SpaceTime(**parts)._changed(zone=zone)._finding(**found)


register("SpaceTime", SpaceTime, _parts, _from_parts)


def _reader(domain: SpaceTime) -> TimeReader:
    return TimeReader(domain.dates, domain.zone, domain._found.last_year, domain._found.is_former)


def _typed_reader(domain: SpaceTime) -> TimeReader:
    """The reader of what a user types, which need not have the format of the data's column."""
    return replace(_reader(domain), dates=domain.dates if domain.dates in ORDERS else None)


def _typed(domain: SpaceTime, what: str, values: Any) -> Spans:
    read = _typed_reader(domain)
    # Edges and forecasts may lie in the future. Years in quotes are dates.
    read = replace(read, last_year=read.last_year + 40)
    return read(what, values, years=all(isinstance(value, str) for value in values))


def read_own_times(domain: SpaceTime, what: str, values: Any) -> Times:
    """The starts of times that a user types."""
    return _typed(domain, what, values).starts


def has_dates(domain: SpaceTime) -> bool:
    """Whether the domain's times are dates."""
    return isinstance(domain.edges, str | pd.DatetimeIndex)


def has_times(survey: object, domain: SpaceTime) -> bool:
    """Whether a survey says when each of its transects or plots was visited."""
    return isinstance(survey, Survey) and domain.time in survey.covariates


def read_spans(domain: SpaceTime, what: str, values: Any) -> Spans:
    """A column of times, which must be of the edges' kind."""
    if not len(values):
        return Spans(*[pd.DatetimeIndex([]) if has_dates(domain) else pd.Index([], float)] * 2)
    spans = _reader(domain)(what, values, years=has_dates(domain))
    times = spans.starts
    if has_dates(domain) and not isinstance(times, pd.DatetimeIndex):
        raise InputError(
            f"{what} holds numbers, such as {times[0]:.10g}, and the periods are dates. Say how to "
            "read them, with dates='excel', 'unix', or a format such as '%Y%m%d' "
            "(--dates); or give the edges as numbers."
        )
    if isinstance(times, pd.DatetimeIndex) and not has_dates(domain):
        raise InputError(
            f"{what} holds dates, and the edges are numbers. Give them as dates, or as a frequency "
            "such as 'year' or '28D'."
        )
    return spans


def _within(domain: SpaceTime, what: str, spans: Spans, *, may_drop: bool) -> Ints:
    """The period within which each time lies, or -1. One that lies across an edge is refused."""
    periods = domain.periods
    straddles = periods.straddled(spans) & (not domain._found.is_former)
    if straddles.any() and not (may_drop and domain.outside == "drop"):
        row = int(np.argmax(straddles))
        remedy = "pass outside='drop' to SpaceTime" if may_drop else "leave them out"
        raise InputError(
            f"{what} does not tell the period in {straddles.sum()} of {len(straddles)} rows "
            f"(first: row {row}, some time from {show_time(spans.starts[row])} to "
            f"{show_time(spans.ends[row])}). Use periods that hold them whole, or {remedy}."
        )
    return np.where(straddles, -1, periods.locate(spans.starts))


def period_numbers(domain: SpaceTime, spans: Spans, noun: str, *, may_drop: bool = False) -> Ints:
    """The period of each time. One that is in none is refused, or gets -1 if it may be dropped."""
    periods, times = domain.periods, spans.starts
    found = _within(domain, f"The time of the {noun}", spans, may_drop=may_drop)
    if (outside := found < 0).any():
        row = int(np.argmax(outside))
        across = " or across their edges" if periods.straddled(spans).any() else ""
        message = (
            f"{outside.sum()} of {len(times)} {noun} lie outside the periods{across} (first: row "
            f"{row}, {domain.time}={show_time(times[row])}). Their times span "
            f"{show_time(times.min())} to {show_time(times.max())}; there are {periods}, without "
            "that last edge."
        )
        if not (may_drop and domain.outside == "drop"):
            remedy = "pass outside='drop' to SpaceTime" if may_drop else "leave them out"
            raise InputError(f"{message} Widen the edges, or {remedy}.")
        warn(f"{message} They were dropped.", DataWarning)
    return found


def mark_of(domain: SpaceTime, pattern: PointPattern) -> tuple[str, Any]:
    """The name in messages, and the values, of the mark that holds the points' times."""
    values = named_mark(pattern, "time", domain.time) if len(pattern) else []
    return f"The mark {domain.time!r}", values


def times_of(domain: SpaceTime, pattern: PointPattern) -> Times:
    """The time of each point; for a day, a month or another interval, its start."""
    return read_spans(domain, *mark_of(domain, pattern)).starts


def dated(domain: SpaceTime, pattern: PointPattern) -> tuple[SpaceTime, PointPattern, Ints]:
    """The domain with its edges fixed, the points that lie in its periods, and their periods."""
    domain = domain if isinstance(domain.edges, pd.Index) else domain.spanning(pattern)
    spans = read_spans(domain, *mark_of(domain, pattern))
    found = period_numbers(domain, spans, "points", may_drop=True)
    return domain, pattern if (found >= 0).all() else pattern[found >= 0], found[found >= 0]
