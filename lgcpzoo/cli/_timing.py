"""From flags to a SpaceTime."""

from __future__ import annotations

import argparse
from typing import Any

import lgcpzoo as lz
from lgcpzoo.cli._common import given_flags

_OPTIONS = "dynamics", "lasting", "unit", "dates", "zone"


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that make a field change with time."""
    add = parser.add_argument_group("time").add_argument
    add("--time", metavar="COLUMN", help="The column that holds each point's date or time.")
    add(
        "--period",
        nargs="+",
        help="For dates, a frequency such as year, month, week or 28D. For numbers, a length. For "
        "either, the list of the periods' edges.",
    )
    hint = "How the field changes from one period to the next. The default is ar1."
    add("--dynamics", choices=["ar1", "random_walk", "independent"], help=hint)
    add("--lasting", action="store_const", const=True, help="Add a field that never changes.")
    add("--unit", help="The unit of time in intensities. For dates the default is day.")
    add("--dates", help="How dates are written: day-first, month-first, excel, or as in %%Y%%m%%d.")
    add("--zone", help="The time zone whose clock the periods follow, such as Europe/Madrid.")


def _edges(texts: list[str], has_dates: bool) -> Any:
    try:
        values: list[Any] = texts if has_dates else list(map(float, texts))
    except ValueError:
        values = texts
    return values if len(values) > 1 else values[0]


def space_time(options: argparse.Namespace, space: lz.Grid | None) -> lz.SpaceTime | None:
    """The domain that the flags describe, if they ask for periods."""
    given, columns = given_flags(options, _OPTIONS), (options.counts or "").count(",") + 1
    if columns > 1:
        edges = _edges(options.period, False) if options.period else range(columns + 1)
        return lz.SpaceTime(space, options.time or "period", edges, **given)
    if options.time is None and options.period is None and not given:
        return None
    if options.time is None or options.period is None:
        raise lz.InputError(
            "Periods need both --time and --period, as in --time date --period year."
        )
    edges = _edges(options.period, options.dates is not None)
    return lz.SpaceTime(space, options.time, edges, **given, **given_flags(options, ["outside"]))
