"""Dated points, surveys and places, dealt into periods."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.covariates import TabulatedFunction, as_mapping, evaluate
from lgcpzoo.data.pattern import PointPattern, describe_rows
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.surveys.survey import Survey, some_transects
from lgcpzoo.domains.observations.layout import Layout
from lgcpzoo.domains.observations.rows import RowCovariates, as_column
from lgcpzoo.domains.observations.stacking import Part, PeriodLayout, require_few_nodes
from lgcpzoo.domains.observations.timed_covariates import (
    Levels,
    TimedCovariates,
    for_all_periods,
    naming_period,
)
from lgcpzoo.domains.spacetime import SpaceTime, dated, has_times, period_numbers, read_spans
from lgcpzoo.errors import InputError, instance

# Makes one period's observation from the arguments of `Observation`, and returns its layout too.
Maker = Callable[..., tuple[Any, Layout]]


def _surveys(survey: Any, domain: SpaceTime, periods: Periods) -> list[Survey | None]:
    """What was searched in each period."""
    if has_times(survey, domain):
        times = read_spans(domain, "The survey's time", survey.covariates[domain.time])
        found = period_numbers(domain, times, survey.kind, may_drop=True)
        undated = replace(survey, covariates=survey.covariates.drop(columns=domain.time))
        return [some_transects(undated, found == number) for number in range(len(periods))]
    if not isinstance(survey, list | tuple):
        return [survey] * len(periods)
    if len(survey) != len(periods):
        raise InputError(
            f"There are {len(survey)} surveys for {len(periods)} periods. Give None for a period "
            "without one."
        )
    made = [one for one in survey if one is not None]
    for one in made:
        instance("A survey", one, Survey)
    if len({(one.kind, one.limits, one.bins, *sorted(one.covariates)) for one in made}) > 1:
        raise InputError("The periods' surveys must share their kind, distances and covariates.")
    return list(survey)


def _require_searched(pattern: PointPattern, found: Ints, surveys: list[Survey | None]) -> None:
    is_searched = np.array([survey is not None for survey in surveys])
    if not is_searched.any():
        raise InputError("No period has a survey.")
    if (unsearched := ~is_searched[found]).any():
        rows = describe_rows(pattern.xy, unsearched, "lie in a period without a survey")
        raise InputError(f"{rows}. Check their times, or leave them out.")


def over_periods(
    make: Maker,
    pattern: PointPattern,
    domain: SpaceTime,
    covariates: object,
    survey: Any,
    options: Mapping[str, Any],
    are_visits: bool,
) -> tuple[SpaceTime, PointPattern, Survey | None, PeriodLayout]:
    """The domain with fixed edges, the points within them, a typical survey, and their layout."""
    domain, pattern, found = dated(domain.spanning(pattern, survey=survey), pattern)
    periods = replace(domain.periods, are_visits=are_visits or has_times(survey, domain))
    surveys = _surveys(survey, domain, periods)
    if survey is not None:
        _require_searched(pattern, found, surveys)
    timed = TimedCovariates.of(as_mapping(covariates), periods, domain.time)
    counts = np.bincount(found, minlength=len(periods)) + [one is not None for one in surveys]
    busiest = int(np.argmax(counts))

    def part(number: int, options: Mapping[str, Any]) -> Part:
        rows, search = np.flatnonzero(found == number), surveys[number] or surveys[busiest]
        with naming_period(periods, number):
            made = make(
                pattern[rows], domain.space, timed.spatial(number), survey=search, **options
            )
        is_searched = survey is None or surveys[number] is not None
        return Part(*made, rows, is_searched and number not in periods.unwatched)

    with for_all_periods():
        timed.share_borders(pattern.window)
        # The period with the most points settles the quadrature for all.
        first = part(busiest, options)
        require_few_nodes(first, len(periods))
        settled = {**options, **first.layout.options}
        parts = [first if k == busiest else part(k, settled) for k in range(len(periods))]
    return domain, pattern, surveys[busiest], PeriodLayout.of(parts, timed, first.layout.options)


class DatedPlaces(NamedTuple):
    """What `Locations` keeps of its times and covariates.

    Attributes:
        domain: The SpaceTime, with its edges fixed.
        given: The checked covariates, and the times.
        sources: Those covariates that are known at other places too.
        values: Each covariate at each place.
    """

    domain: SpaceTime
    given: dict[str, Any]
    sources: dict[str, Any]
    values: dict[str, Floats]
    levels: Levels


def dated_places(
    domain: SpaceTime, xy: Any, covariates: dict[str, Any], places: PointPattern
) -> DatedPlaces:
    """Find the times among the covariates or beside a user's `xy`, and read the covariates."""
    table, count = xy.marks if isinstance(xy, PointPattern) else xy, len(places)
    column = covariates.pop(domain.time, None)
    if column is None and isinstance(table, pd.DataFrame | dict):
        column = table.get(domain.time)
    if column is None:
        raise InputError(f"The locations need times. Add {domain.time!r} to their covariates.")
    what = f"The column {domain.time!r}"
    domain, [times] = domain.in_zone_of((what, as_column(what, column, count)))
    domain = domain.around(times.starts)
    periods, found = domain.periods, period_numbers(domain, times, "locations")
    timed = TimedCovariates.of(covariates, periods, domain.time, count)

    by_period: list[RowCovariates] = []
    values = timed.at(found)
    for number in range(len(periods)):
        with naming_period(periods, number):
            read, here = (
                RowCovariates.of(timed.spatial(number), count, places.window),
                found == number,
            )
            at_places = {name: column[here] for name, column in read.values.items()}
            for name, source in read.sources.items():
                at_places[name] = (
                    evaluate(name, source, places.xy[here]) if here.any() else np.zeros(0)
                )
                if isinstance(source, TabulatedFunction):
                    source.recording = False
        if by_period and read.levels != by_period[0].levels:
            raise InputError(
                "A factor that changes with time needs the same levels in each period."
            )
        for name, column in at_places.items():
            values.setdefault(name, np.zeros(count))[here] = column
        by_period.append(read)
    given = timed.gathered([read.columns | read.sources for read in by_period])
    sources = {name: given[name] for name in given if name not in by_period[0].columns}
    given[domain.time] = pd.Series(times.starts)
    return DatedPlaces(domain, given, sources, values, by_period[0].levels | timed.levels)
