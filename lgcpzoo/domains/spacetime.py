"""The domain of a field that changes from period to period."""

import copy
import numbers
from typing import Any, Self

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Ints
from lgcpzoo.data.pattern import PointPattern, named_mark
from lgcpzoo.data.periods import (
    PERIOD,
    SEASON,
    TIME,
    UNITS,
    Periods,
    as_offset,
    edges_around,
    require_few_periods,
)
from lgcpzoo.data.surveys.survey import Survey
from lgcpzoo.data.times import TimeReader, Times, show_time
from lgcpzoo.domains.domain import Domain, Space
from lgcpzoo.errors import DataWarning, InputError, instance, one_of, positive, warn
from lgcpzoo.kinds import attributes, register

DYNAMICS = "ar1", "random_walk", "independent"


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
            "year", "month", "week" or pandas's "28D" gives periods that span the data.
        dynamics: "ar1" carries a share `rho` of the field into the next period, and keeps its sd.
            "random_walk" adds a field of sd `sigma_step`. "independent" starts afresh.
        lasting: True gives the zoo's models a second field, which stays the same in all periods.
        unit: For dates, the unit of time: "day", the default, or "second", "minute", "hour",
            "week" or "year". For numbers, the name of their unit.
        dates: How dates are written, where the column cannot tell: "day-first", "month-first",
            "excel", "excel-1904", "unix", or a format such as "%Y%m%d".
        zone: The time zone whose clock the periods follow, such as "Europe/Madrid". Without it,
            each time is taken as it is written.
        outside: "error", or "drop" to leave out points whose times are in no period.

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
    ) -> None:
        if not (space is None or isinstance(space, Space)):
            raise InputError(f"space must be of type Grid or Mesh, not {type(space).__name__}.")
        instance("time", time, str)
        instance("lasting", lasting, bool, np.bool_)
        self._space, self.time, self.lasting = space, time, bool(lasting)
        self.dynamics = one_of("dynamics", dynamics, DYNAMICS)
        self.outside = one_of("outside", outside, ("error", "drop"))
        if zone is None and getattr(edges, "tz", None) is not None:
            zone = str(edges.tz)
        self.dates, self.zone, self._read = dates, zone, TimeReader(dates, zone)
        self.edges: Any = self._checked_edges(edges)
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
        read = read_own_times(self, "An edge", edges)
        if not (read.is_monotonic_increasing and read.is_unique):
            raise InputError("The edges must rise from each to the next.")
        return read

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
        return Periods(self.edges, self.unit, self.zone)

    def time_names(self) -> list[str]:
        seasons = [SEASON] if has_dates(self) else []
        return list(dict.fromkeys([TIME, PERIOD, *seasons, self.time]))

    def spanning(self, *patterns: PointPattern, survey: Any = None) -> Self:
        if has_times(survey, self):
            return self.around(read_times(self, "The survey's time", survey.covariates[self.time]))
        times = [times_of(self, pattern) for pattern in patterns]
        return self.around(times[0].append(times[1:])) if times else self

    def around(self, times: Times) -> Self:
        """The domain with its edges fixed, if need be so that they hold some times."""
        if isinstance(self.edges, pd.Index) or not len(times):
            return self
        return self.with_edges(edges_around(times, self.edges))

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
        return attributes(*names)(self)

    def __repr__(self) -> str:
        is_fixed = isinstance(self.edges, pd.Index)
        periods = self.periods if is_fixed else f"periods of {self.edges}"
        parts = self.space, periods, self.dynamics, self.lasting and "with a lasting field"
        return f"SpaceTime({', '.join(map(str, filter(None, parts)))})"


def _parts(domain: SpaceTime) -> dict[str, object]:
    is_fixed = isinstance(domain.edges, pd.Index)
    return domain.settings() | {"edges": domain.edges.to_numpy() if is_fixed else domain.edges}


register("SpaceTime", SpaceTime, _parts, SpaceTime)


def read_own_times(domain: SpaceTime, what: str, values: Any) -> Times:
    """Times that a user types, which need not have the format of the data's column."""
    order = domain.dates if domain.dates in ("day-first", "month-first") else None
    column = pd.Series(values)
    if column.map(lambda value: isinstance(value, str) and len(value) == 4).all():
        column += "-01-01"  # years in quotes are dates
    return TimeReader(order, domain.zone)(what, column)


def has_dates(domain: SpaceTime) -> bool:
    """Whether the domain's times are dates."""
    return isinstance(domain.edges, str | pd.DatetimeIndex)


def has_times(survey: object, domain: SpaceTime) -> bool:
    """Whether a survey says when each of its transects or plots was visited."""
    return isinstance(survey, Survey) and domain.time in survey.covariates


def read_times(domain: SpaceTime, what: str, values: Any) -> Times:
    """A column of times, which must be of the edges' kind."""
    if not len(values):
        return pd.DatetimeIndex([]) if has_dates(domain) else pd.Index([], dtype=float)
    times = domain._read(what, values)
    if has_dates(domain) and not isinstance(times, pd.DatetimeIndex):
        raise InputError(
            f"{what} holds numbers, such as {times[0]:.10g}, and the periods are dates. Say how to "
            "read them, with dates='excel', 'unix', or a format such as '%Y' or '%Y%m%d' "
            "(--dates); or give the edges as numbers."
        )
    if isinstance(times, pd.DatetimeIndex) and not has_dates(domain):
        raise InputError(
            f"{what} holds dates, and the edges are numbers. Give them as dates, or as a frequency "
            "such as 'year' or '28D'."
        )
    return times


def period_numbers(domain: SpaceTime, times: Times, noun: str, *, may_drop: bool = False) -> Ints:
    """The period of each time. One that is in none is refused, or gets -1 if it may be dropped."""
    periods = domain.periods
    found = periods.locate(times)
    if (outside := found < 0).any():
        row = int(np.argmax(outside))
        message = (
            f"{outside.sum()} of {len(times)} {noun} lie outside the periods (first: row {row}, "
            f"{domain.time}={show_time(times[row])}). Their times span {show_time(times.min())} to "
            f"{show_time(times.max())}; there are {periods}, without that last edge."
        )
        if not (may_drop and domain.outside == "drop"):
            remedy = "pass outside='drop' to SpaceTime" if may_drop else "leave them out"
            raise InputError(f"{message} Widen the edges, or {remedy}.")
        warn(f"{message} They were dropped.", DataWarning)
    return found


def times_of(domain: SpaceTime, pattern: PointPattern) -> Times:
    """The time of each point."""
    if not len(pattern):
        return read_times(domain, "", [])
    return read_times(domain, f"The mark {domain.time!r}", named_mark(pattern, "time", domain.time))


def dated(domain: SpaceTime, pattern: PointPattern) -> tuple[SpaceTime, PointPattern, Ints]:
    """The domain with its edges fixed, the points that lie in its periods, and their periods."""
    times = times_of(domain, pattern)
    domain = domain.around(times)
    found = period_numbers(domain, times, "points", may_drop=True)
    return domain, pattern if (found >= 0).all() else pattern[found >= 0], found[found >= 0]
