"""A dated pattern and its survey, dealt into periods."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lgcpzoo.arrays import Ints
from lgcpzoo.data.covariates import as_mapping
from lgcpzoo.data.pattern import PointPattern, describe_rows
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.surveys.survey import Survey, some_transects
from lgcpzoo.domains.observations.layout import Layout
from lgcpzoo.domains.observations.stacking import Part, PeriodLayout, require_few_nodes
from lgcpzoo.domains.observations.timed_covariates import (
    TimedCovariates,
    for_all_periods,
    naming_period,
)
from lgcpzoo.domains.spacetime import (
    SpaceTime,
    dated,
    period_numbers,
    periods_of,
    read_times,
    spanning,
    times_of,
)
from lgcpzoo.errors import InputError, instance

# Makes one period's observation from the arguments of `Observation`, and returns its layout too.
Maker = Callable[..., tuple[Any, Layout]]


def has_times(survey: object, domain: SpaceTime) -> bool:
    """Whether a survey says when each of its transects or plots was visited."""
    return isinstance(survey, Survey) and domain.time in survey.covariates


def with_edges(domain: SpaceTime, pattern: PointPattern, survey: Any) -> SpaceTime:
    """The domain with its edges fixed, if need be to span the survey's times or the points'."""
    if has_times(survey, domain):
        return spanning(
            domain, read_times(domain, "The survey's time", survey.covariates[domain.time])
        )
    return spanning(domain, times_of(domain, pattern))


def _surveys(survey: Any, domain: SpaceTime, periods: Periods) -> list[Survey | None]:
    """What was searched in each period."""
    if has_times(survey, domain):
        times = read_times(domain, "The survey's time", survey.covariates[domain.time])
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
) -> tuple[SpaceTime, PointPattern, Survey | None, PeriodLayout]:
    """The domain with fixed edges, the points within them, a typical survey, and their layout."""
    domain, pattern, found = dated(with_edges(domain, pattern, survey), pattern)
    periods = replace(periods_of(domain), are_visits=has_times(survey, domain))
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
        return Part(*made, rows, survey is None or surveys[number] is not None)

    with for_all_periods():
        # The period with the most points settles the quadrature for all.
        first = part(busiest, options)
        require_few_nodes(first, len(periods))
        settled = {**options, **first.layout.options}
        parts = [first if k == busiest else part(k, settled) for k in range(len(periods))]
    return domain, pattern, surveys[busiest], PeriodLayout.of(parts, timed, first.layout.options)
