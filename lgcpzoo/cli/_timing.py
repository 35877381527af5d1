"""From flags to a SpaceTime."""

from __future__ import annotations

import argparse
from typing import Any

import lgcpzoo as lz
from lgcpzoo.cli._common import given_flags

_OPTIONS = "dynamics", "lasting", "unit", "dates", "zone"


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that make a field change with time."""
    about = "Give --time and --period to let the intensity change from period to period."
    add = parser.add_argument_group("time", about).add_argument
    add("--time", metavar="COLUMN", help="The column that holds each point's date or time.")
    add(
        "--period",
        nargs="+",
        help="How time is cut into periods. For dates, give a frequency such as year, month, week "
        "or 28D. For numbers, give a length. For either, you may list the periods' edges.",
    )
    hint = "How the field changes from one period to the next. The default is ar1."
    add("--dynamics", choices=["ar1", "random_walk", "independent"], help=hint)
    hint = "Add a second field that is the same in all periods."
    add("--lasting", action="store_const", const=True, help=hint)
    add("--unit", help="The unit of time in intensities. For dates the default is day.")
    hint = (
        "How the dates are written: day-first, month-first, excel, or a format such as %%Y%%m%%d."
    )
    add("--dates", help=hint)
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
