"""Times as people save them: numbers, ISO dates, Excel's day numbers, and dates in either order."""

import re
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lgcpzoo.errors import InputError

# Numbers, or dates by the local clock.
Times: TypeAlias = pd.Index

_ORDERS = "day-first", "month-first"
_EPOCHS = {
    "excel": ("1899-12-30", 86400),
    "excel-1904": ("1904-01-01", 86400),
    "unix": ("1970-01-01", 1),
}
_YEAR_LAST = r"^(\d{1,2})[-/. ] ?(\d{1,2})[-/. ] ?(\d{4}|\d{2})(?:,?[ T](.*))?$"
_OFFSET = r"^(.*\d:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?) ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$"
# Text with a year first, or with a month's name and a year. Any other would get today's parts.
_COMPLETE = r"\d{4}\b|.*[^\W\d]{3}.*\d{4}|\d{1,2}[- ][^\W\d]{3,}[- ]\d\d\b"


def _refuse(what: str, column: pd.Series, faulty: Any, fault: str, remedy: str) -> None:
    if (count := int(np.sum(faulty))) > 0:
        row = int(np.argmax(faulty))
        where = f"{count} of {len(column)} rows (first: row {row}, {str(column.iloc[row])!r})"
        raise InputError(f"{what} {fault} in {where}. {remedy}")


def _minutes(offset: str) -> int:
    digits = re.sub(r"\D", "", offset).ljust(4, "0")
    return (-1 if offset[0] == "-" else 1) * (60 * int(digits[:2]) + int(digits[2:]))


@dataclass(frozen=True)
class TimeReader:
    """Reads columns of times. `dates` and `zone` are the options of `SpaceTime`."""

    dates: str | None = None
    zone: str | None = None

    def __post_init__(self) -> None:
        named = None, *_ORDERS, *_EPOCHS
        if not (self.dates in named or (isinstance(self.dates, str) and "%" in self.dates)):
            choices = ", ".join(map(repr, named[1:]))
            raise InputError(
                f"dates must be one of {choices}, or a format such as '%Y%m%d', not {self.dates!r}."
            )
        try:
            pd.Timestamp(0, tz=self.zone)
        except (LookupError, OSError, TypeError, ValueError):
            raise InputError(
                f"zone must name a time zone, such as 'Europe/Madrid' or 'UTC', not {self.zone!r}."
            ) from None

    def __call__(self, what: str, values: Any) -> Times:
        """A column as numbers, or as dates without a zone. `what` names it in an error."""
        column = pd.Series(values).reset_index(drop=True)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        _refuse(what, column, column.isna(), "is missing", "Fill them in, or leave them out.")
        if pd.api.types.is_datetime64_any_dtype(column):
            return self._by_the_clock(pd.DatetimeIndex(column))
        if self.dates and "%" in self.dates:
            text = column.astype(str).str.strip().str.removesuffix(".0")
            zoned = "%z" in self.dates
            read = pd.to_datetime(text, format=self.dates, errors="coerce", utc=zoned)
            _refuse(what, column, read.isna(), f"is no date like {self.dates}", "Correct them.")
            return self._by_the_clock(pd.DatetimeIndex(read))
        numbers = pd.to_numeric(column, errors="coerce")
        if numbers.notna().all():
            _refuse(what, column, np.isinf(numbers), "is infinite", "Correct them.")
            return self._from_numbers(what, numbers.astype(float))
        text = column.astype(str).str.strip()
        if self.dates in _EPOCHS and (counted := numbers.notna()).any():
            # A spreadsheet keeps as text the dates that it does not recognise.
            text[counted] = self._from_numbers(what, numbers[counted]).astype(str)
        elif numbers.notna().mean() > 0.5:
            _refuse(what, column, numbers.isna(), "is no number", "Correct them.")
        return self._from_text(what, text)

    def _by_the_clock(self, dates: pd.DatetimeIndex) -> Times:
        if dates.tz is not None and self.zone:
            dates = dates.tz_convert(self.zone)
        return dates.tz_localize(None).as_unit("us").rename(None)

    def _from_numbers(self, what: str, numbers: pd.Series) -> Times:
        if self.dates not in _EPOCHS:
            return pd.Index(numbers.to_numpy())
        origin, seconds = _EPOCHS[self.dates]
        remedy = f"Check dates={self.dates!r}."
        _refuse(what, numbers, numbers.abs() * seconds > 9e9, "is centuries away", remedy)
        elapsed = np.round(numbers.to_numpy() * seconds).astype("timedelta64[s]")
        dates = pd.DatetimeIndex(np.datetime64(origin) + elapsed)
        return self._by_the_clock(dates.tz_localize("UTC") if self.dates == "unix" else dates)

    def _from_text(self, what: str, text: pd.Series) -> Times:
        zoned = text.str.extract(_OFFSET)
        clock = self._year_first(what, zoned[0].fillna(text))
        dates = pd.to_datetime(clock, format="ISO8601", errors="coerce").astype("datetime64[us]")
        if (odd := dates.isna() & clock.str.match(_COMPLETE)).any():
            dates[odd] = pd.to_datetime(
                clock[odd], format="mixed", errors="coerce", yearfirst=False
            )
        remedy = "Correct them, or give their format, as in dates='%Y%m%d' (--dates)."
        _refuse(what, text, dates.isna(), "is no date", remedy)
        offsets = zoned[1].dropna().map(_minutes)
        if self.zone and len(offsets):
            instants = dates[offsets.index] - pd.to_timedelta(offsets, unit="min")
            dates[offsets.index] = self._by_the_clock(pd.DatetimeIndex(instants, tz="UTC"))
        elif offsets.nunique() > 1:
            raise InputError(
                f"{what} has several offsets from UTC, so it is unclear when its days begin. Name "
                "the place's time zone, as in zone='Europe/Madrid' (--zone), or zone='UTC'."
            )
        return self._by_the_clock(pd.DatetimeIndex(dates))

    def _year_first(self, what: str, text: pd.Series) -> pd.Series:
        """The column, with dates such as 31/01/2020 rewritten as 2020-01-31."""
        parts = text.str.extract(_YEAR_LAST).dropna(subset=0)
        if not len(parts):
            return text
        first, second, year = (parts[column].astype(int) for column in range(3))
        order = self.dates if self.dates in _ORDERS else None
        possible = [
            name for name, month in zip(_ORDERS, (second, first), strict=True) if month.max() <= 12
        ]
        if order is None and not possible:
            examples = " and ".join(repr(text[column.idxmax()]) for column in (first, second))
            raise InputError(f"{what} mixes two orders of day and month, as in {examples}.")
        if order is None and len(possible) > 1 and (first != second).any():
            raise InputError(
                f"{what} is ambiguous: {text[(first != second).idxmax()]!r} may begin with the day "
                "or with the month. Pass dates='day-first' or dates='month-first' (--dates)."
            )
        day, month = (first, second) if (order or possible[0]) == _ORDERS[0] else (second, first)
        months = month.reindex(text.index, fill_value=1)
        _refuse(what, text, months > 12, "has no such month", f"Check dates={order!r}.")
        # Years of two digits run from 1969 to 2068, as in POSIX.
        year += np.select([year < 69, year < 100], [2000, 1900])
        year, month, day = (part.astype(str).str.zfill(2) for part in (year, month, day))
        rewritten = (year + "-" + month + "-" + day + " " + parts[3].fillna("")).str.strip()
        return rewritten.reindex(text.index).fillna(text)


def show_time(time: Any) -> str:
    """A number or a date, without needless digits."""
    return f"{time}".removesuffix(" 00:00:00") if isinstance(time, pd.Timestamp) else f"{time:.10g}"
