"""The covariates of an observation on a SpaceTime, sorted by how they change."""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.changing import Changing, by_period, uniform_values
from lgcpzoo.data.covariates import TabulatedFunction
from lgcpzoo.data.periods import PERIOD, SEASON, TIME, Periods
from lgcpzoo.data.polygon_maps import PolygonMap
from lgcpzoo.data.sharing import sharing
from lgcpzoo.data.window import Window
from lgcpzoo.domains.integration.zoned import cut_all_by
from lgcpzoo.errors import InputError, collecting, warn

Levels = dict[str, tuple[str, ...]]


def in_period(value: Any, period: int) -> Any:
    """Something as it is in one period."""
    return value.slices[period] if isinstance(value, Changing) else value


def gathered(given: Any, sources: Sequence[Any]) -> Any:
    """Something that was given, from its checked form in each period, as a file can hold it.

    A function that does not change keeps all the values that it gave.
    """
    first = sources[0]
    if isinstance(given, Changing):
        return Changing(list(sources), given.function)
    if not isinstance(first, TabulatedFunction) or first.function is None:
        return first
    xy, rows = np.unique(np.vstack([source.xy for source in sources]), axis=0, return_index=True)
    values = np.concatenate([source.values for source in sources])[rows]
    merged = TabulatedFunction(first.name, xy, values, first.function)
    merged.recording = False
    return merged


@dataclass(frozen=True, eq=False)
class TimedCovariates:
    """A user's covariates, and those that the periods bring.

    Attributes:
        given: The user's, with a `Changing` for each that changes.
        series: Those with one value for all places, as a number for each period.
        levels: The level names of those among `series` that are factors.
    """

    periods: Periods
    given: dict[str, Any]
    series: dict[str, Floats]
    levels: Levels

    @classmethod
    def of(
        cls, covariates: Mapping[str, Any], periods: Periods, time: str, rows: int | None = None
    ) -> "TimedCovariates":
        """Sort the covariates. `time` and `rows` are as for `by_period`."""
        series = periods.covariates()
        if time != PERIOD:
            series[time] = series[TIME]
        if taken := set(covariates) & {PERIOD, TIME, time}:
            raise InputError(
                f"On a SpaceTime, {taken.pop()!r} is the name of the periods' own covariate. "
                "Rename yours."
            )
        if SEASON in covariates:
            series.pop(SEASON, None)
        sorted_ = cls(periods, {}, series, {})
        for name, value in covariates.items():
            what = f"The covariate {name!r}"
            with for_all_periods():
                changing = by_period(what, value, periods, time, rows)
            sorted_.given[name] = changing or value
            if changing and changing.is_uniform:
                series[name], levels = uniform_values(what, changing)
                sorted_.levels.update({name: levels} if levels else {})
        return sorted_

    def spatial(self, period: int) -> dict[str, Any]:
        """The covariates that vary over space, as they are in one period."""
        names = (name for name in self.given if name not in self.series)
        return {name: in_period(self.given[name], period) for name in names}

    def share_borders(self, window: Window, *others: Any) -> None:
        """Within `for_all_periods`, cut each period by all periods' polygons, and by others'."""
        changing = (one for one in (*self.given.values(), *others) if isinstance(one, Changing))
        maps = (value for one in changing for value in one.slices)
        cut_all_by(one.zones(window) if isinstance(one, PolygonMap) else one for one in maps)

    def at(self, periods: Ints) -> dict[str, Floats]:
        """The `series` at some nodes, given the period of each."""
        return {name: values[periods] for name, values in self.series.items()}

    def gathered(self, by_period: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        """The covariates in a form that a file can hold, from each period's checked ones."""
        uniform = {name: self.given[name] for name in self.given if name in self.series}
        return uniform | {
            name: gathered(self.given.get(name), [checked[name] for checked in by_period])
            for name in by_period[0]
        }


@contextlib.contextmanager
def for_all_periods() -> Iterator[None]:
    """Cut the window once, and give once a warning that recurs with other numbers."""
    with sharing(), collecting() as warnings:
        yield
    kinds = {re.sub(r"[\d.e+-]+", "", text): (text, kind) for text, kind in reversed(warnings)}
    for text, kind in reversed(kinds.values()):
        warn(text, kind)


@contextlib.contextmanager
def naming_period(periods: Periods, number: int) -> Iterator[None]:
    """Add the period to any error about its data."""
    try:
        yield
    except InputError as error:
        period = f"This is in the period {periods.labels()[number]}"
        rows = ", among whose data the row is counted" if "first: row" in str(error) else ""
        raise InputError(f"{error} {period}{rows}.") from None
