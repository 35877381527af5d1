"""The periods of some Locations, and their covariates in those."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Floats
from lgcpzoo.data.covariates import TabulatedFunction, evaluate
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.domains.observations.rows import RowCovariates, as_column
from lgcpzoo.domains.observations.timed_covariates import Levels, TimedCovariates, naming_period
from lgcpzoo.domains.spacetime import SpaceTime, period_numbers, periods_of, read_times, spanning
from lgcpzoo.errors import InputError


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
    times = read_times(domain, what, as_column(what, column, count))
    domain = spanning(domain, times)
    periods, found = periods_of(domain), period_numbers(domain, times, "locations")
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
    given[domain.time] = pd.Series(times)
    return DatedPlaces(domain, given, sources, values, by_period[0].levels | timed.levels)
