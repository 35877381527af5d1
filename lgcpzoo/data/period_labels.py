"""Labels that name times, such as a table's columns or a Series's index, matched to periods."""

import re
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Ints
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.times import Spans, Times
from lgcpzoo.errors import InputError

# The time in a name such as "cases_2012", or R's "X2012.03".
_IN_A_NAME = r"^\D*(\d{4}(?:[-_.]\d\d){0,2})\D*$"


def _in_years(dates: Times) -> Times:
    days = dates.day_of_year - 1 + (dates - dates.normalize()) / pd.Timedelta(days=1)
    return pd.Index(dates.year + days / (365 + dates.is_leap_year))


def _read(what: str, labels: pd.Index, periods: Periods) -> Spans:
    read = periods.reader
    if isinstance(labels, pd.IntervalIndex):
        return Spans(
            *(
                read(what, end, years=periods.are_dates).starts
                for end in (labels.left, labels.right)
            )
        )
    try:
        return read(what, labels, years=periods.are_dates)
    except InputError:
        parts = labels.astype(str).str.extract(_IN_A_NAME, expand=False)
        if parts.hasnans or not parts.is_unique:
            raise
        return read(what, parts.str.replace(r"[_.]", "-", regex=True), years=periods.are_dates)


def _names_a_time(label: object) -> bool:
    """Whether a label has a year, or three numbers. Such labels must all be read."""
    return bool(re.search(r"(?<!\d)(1[5-9]|2[01])\d\d(?!\d)|\d\W\w+\W\d\d", str(label)))


def spans_of_labels(what: str, labels: Any, periods: Periods) -> Spans | None:
    """The times that some labels name, on the periods' own scale; None if they name none.

    A default index names none. Where the periods are numbers, dates count in years.
    """
    labels = pd.Index(labels)
    is_default = labels.equals(pd.RangeIndex(len(labels)))
    if is_default and (periods.are_dates or isinstance(labels, pd.RangeIndex)):
        return None
    try:
        spans = _read(f"{what}: a label", labels, periods)
    except InputError:
        if any(map(_names_a_time, labels)):
            raise
        return None
    if isinstance(spans.starts, pd.DatetimeIndex) and not periods.are_dates:
        return Spans(_in_years(spans.starts), _in_years(spans.ends))
    if periods.are_dates and not isinstance(spans.starts, pd.DatetimeIndex):
        raise InputError(
            f"{what}: the labels are numbers, such as {labels[0]}, and the periods are dates. "
            "Label them with dates or years; or if they are in order, use `.to_numpy()`."
        )
    return spans


def periods_of_labels(what: str, labels: Any, periods: Periods) -> Ints | None:
    """The period within which each label lies; None if the labels name no times."""
    if (spans := spans_of_labels(what, labels, periods)) is None:
        return None
    found = periods.locate(spans.starts)
    if (astray := (found < 0) | periods.straddled(spans)).any():
        raise InputError(
            f"{what}: the label {str(pd.Index(labels)[np.argmax(astray)])!r} does not lie within "
            f"one of the {periods}. Change the edges, or leave it out."
        )
    return found


def in_period_order(what: str, labels: Any, periods: Periods) -> Ints | None:
    """The position of each period's one label; None if the labels name no times."""
    if (found := periods_of_labels(what, labels, periods)) is None:
        return None
    counts = np.bincount(found, minlength=len(periods))
    if (counts != 1).any():
        number = int(np.argmax(counts != 1))
        named = " and ".join(repr(str(one)) for one in pd.Index(labels)[found == number][:2])
        raise InputError(
            f"{what}: the period {periods.labels()[number]} needs one label, and has "
            f"{named or 'none'}. Change the edges, or the labels."
        )
    return np.argsort(found)
