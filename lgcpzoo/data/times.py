"""Times as people save them. A year, a month, a week, a day or a range is an interval."""

import contextlib
import datetime
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lgcpzoo.errors import InputError, filtering

# Numbers, or dates by the local clock.
Times: TypeAlias = pd.Index

ORDERS = {"day-first": "%d %m %Y", "month-first": "%m %d %Y", "year-first": "%Y %m %d"}
_EPOCHS = {"excel": ("1899-12-30", 86400), "excel-1904": ("1904", 86400), "unix": ("1970", 1)}
# How long a date lasts, by the finest field that its format has.
_LASTS = {"HIMSXTRc": None, "dejxDFuw": "days", "VUW": "weeks", "mbB": "months", "YyG": "years"}
_DAY, _YEARS = pd.Timedelta(days=1), range(1500, 2200)
_OFFSET = r"(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?\b)"
_CLOCK = rf"(?i)T?((?<!\d)\d\d?:[\d:]+(?:[.,]\d+)?(?: ?[AP]M)?|(?<=\dT)\d+) ?{_OFFSET}?"
_RANGE = r"^(\d{4}(?:-[^/]+|(?=[-/]\d{4}$)))(?:/|(?<=^\d{4})-)([^/]+)$"


class Spans(NamedTuple):
    """Intervals that hold their starts and not their ends. An instant ends where it starts.

    Attributes:
        zone: The time zone by whose clock they are given, if that is known.
    """

    starts: Times
    ends: Times
    zone: str | None = None


def _refuse(what: str, column: Any, faulty: Any, fault: str, remedy: str) -> None:
    """Name the first of a column's faulty rows, if it has any."""
    if (count := int(np.sum(faulty))) > 0:
        row = int(np.argmax(faulty))
        where = f"{count} of {len(column)} rows (first: row {row}, {str(pd.array(column)[row])!r})"
        raise InputError(f"{what} {fault} in {where}. {remedy}")


def is_zone(name: object) -> bool:
    """Whether pandas knows a time zone by some name."""
    with contextlib.suppress(LookupError, OSError, TypeError, ValueError):
        return bool(pd.Timestamp(0, tz=name).tz)
    return False


@dataclass(frozen=True)
class TimeReader:
    """Reads columns of times. `dates` and `zone` are the options of `SpaceTime`.

    Attributes:
        last_year: The latest year that two digits can stand for.
        is_former: Whether to read as for a fit of format 2, which guessed at some dates.
    """

    dates: str | None = None
    zone: str | None = None
    last_year: int = field(default_factory=lambda: datetime.date.today().year)
    is_former: bool = False

    def __post_init__(self) -> None:
        if self.dates not in (None, *ORDERS, *_EPOCHS) and "%" not in str(self.dates):
            choices = f"{', '.join(map(repr, ORDERS | _EPOCHS))}, or a format such as '%Y%m%d'"
            raise InputError(f"dates must be one of {choices}, not {self.dates!r}.")
        if not (self.zone is None or is_zone(self.zone)):
            examples = "such as 'Europe/Madrid' or 'UTC'"
            raise InputError(f"zone must name a time zone, {examples}, not {self.zone!r}.")

    def __call__(self, what: str, values: Any, *, years: bool = False) -> Spans:
        """A column as numbers or dates. With `years`, numbers such as 2021 are dates too."""
        column = pd.Series(values)
        _refuse(what, column, column.isna(), "is missing", "Fill them in, or leave them out.")
        codes, distinct = pd.factorize(column)
        is_factor = isinstance(distinct, pd.CategoricalIndex)
        read = self._read(what, pd.Index(list(distinct)) if is_factor else distinct, years)
        fault = "is no date" if isinstance(read.starts, pd.DatetimeIndex) else "is no finite number"
        remedy = "Correct them, or give their format, as in dates='%Y%m%d' (--dates)."
        if self.dates in ORDERS | _EPOCHS:
            cause = "have no such month or day" if self.dates in ORDERS else "be centuries away"
            remedy = f"With dates={self.dates!r} they may {cause}. {remedy}"
        _refuse(what, column, ~(read.ends >= read.starts)[codes], fault, remedy)
        return Spans(read.starts[codes], read.ends[codes], read.zone)

    def _read(self, what: str, values: pd.Index, years: bool) -> Spans:
        if isinstance(values, pd.PeriodIndex):
            return Spans(values.start_time.as_unit("us"), (values + 1).start_time.as_unit("us"))
        if isinstance(values, pd.DatetimeIndex):
            return self._by_the_clock(values)
        if self.dates and "%" in self.dates:
            return self._in_format(_as_text(values), self.dates)
        numbers = pd.to_numeric(values, errors="coerce").astype(float)
        if self.dates in _EPOCHS:
            origin, unit = _EPOCHS[self.dates]
            seconds = (numbers * unit).where(abs(numbers * unit) < 9e9).round()
            dates = pd.Timestamp(origin) + pd.to_timedelta(seconds, unit="s")
            if not numbers.hasnans:
                return self._by_the_clock(dates.tz_localize("UTC") if unit == 1 else dates)
            # A spreadsheet keeps as text the dates that it does not recognise.
            values = values.astype(str).where(dates.isna(), dates.astype(str) + "Z" * (unit == 1))
        elif numbers.notna().any() and not (
            years and (numbers.hasnans or numbers.isin(_YEARS).all())
        ):
            return Spans(*[numbers.where(np.isfinite(numbers))] * 2)
        return self._from_text(what, pd.Series(_as_text(values)))

    def _by_the_clock(self, dates: pd.DatetimeIndex) -> Spans:
        dates = dates.tz_convert(self.zone) if dates.tz and self.zone else dates
        clock = dates.tz_localize(None).as_unit("us").rename(None)
        return Spans(clock, clock, str(dates.tz) if dates.tz and is_zone(str(dates.tz)) else None)

    def _in_century(self, dates: pd.Series) -> pd.Series:
        """Dates whose years had two digits, in the hundred years up to the last."""
        centuries = (self.last_year - dates.dt.year) // 100
        for count in centuries.dropna().unique():
            dates = dates.mask(centuries == count, dates + pd.DateOffset(years=100 * int(count)))
        return dates

    def _in_format(self, text: pd.Index, form: str) -> Spans:
        if not re.search("%[YyGcxDF]", form):
            raise InputError(f"dates={form!r} has no year.")
        lasts = next(unit for codes, unit in _LASTS.items() if re.search(f"%[{codes}]", form))
        if (sample := pd.Timestamp("2000-10-10").strftime(form)).isdigit() and not self.is_former:
            text = text.where(text.str.len() != len(sample) - 1, "0" + text)  # lost by a number
        if lasts == "weeks":
            text, form = text + (" 0" if "%U" in form else " 1"), form + " %w"
        try:
            read = pd.Series(pd.to_datetime(text, format=form, errors="coerce", utc="%z" in form))
        except (ValueError, re.error) as error:
            raise InputError(f"dates={self.dates!r} is no format: {error}") from None
        read = self._in_century(read) if "%y" in form else read
        found = self._by_the_clock(pd.DatetimeIndex(read))
        return found._replace(ends=found.starts + pd.DateOffset(**{lasts: 1})) if lasts else found

    def _from_text(self, what: str, text: pd.Series) -> Spans:
        if text.str.len().min() >= len("2021-03-04T12:30"):
            with contextlib.suppress(ValueError, FutureWarning), filtering("error", FutureWarning):
                return self._by_the_clock(pd.to_datetime(pd.Index(text), format="ISO8601"))
        ranges = text.str.extract(_RANGE).dropna()
        # The end of a range may leave out what it shares with the start, as in 2020-06-01/30.
        lasts = [b if re.match(r"\d{4}", b) else a[: -len(b)] + b for a, b in ranges.to_numpy()]
        both = pd.Series([*ranges[0].reindex(text.index).fillna(text), *lasts])
        parts = both.str.split(_CLOCK, n=1, regex=True, expand=True).reindex(columns=range(4))
        before, clock, offset, after = parts.astype(object).fillna("").to_numpy().T
        codes, days = pd.factorize(before + after)
        days = self._days(what, pd.Series(days).str.strip(" ,:"))
        starts, ends = (part.to_numpy()[codes] for part in days)
        timed, zoned, zone = clock != "", offset != "", None
        starts[timed] += _since_midnight(clock[timed])
        if zoned.any():
            behind = _since_midnight("00:00" + offset[zoned])
            if len(np.unique(behind)) > 1 and not self.zone:
                raise InputError(
                    f"{what} has several offsets from UTC, so it is unclear when its days begin. "
                    "Name the place's time zone, as in zone='Europe/Madrid' (--zone), or 'UTC'."
                )
            instants = pd.DatetimeIndex(starts[zoned] + behind, tz="UTC")
            own = datetime.timezone(-behind[0].item()) if pd.notna(behind[0]) else "UTC"
            starts[zoned], _, zone = self._by_the_clock(instants.tz_convert(own))
        ends[timed] = starts[timed]
        ends[ranges.index] = ends[len(text) :]
        return Spans(pd.Index(starts[: len(text)]), pd.Index(ends[: len(text)]), zone)

    def _days(self, what: str, text: pd.Series) -> tuple[pd.Series, pd.Series]:
        """The starts and ends of dates without a time of day."""
        spaced = text.str.replace(r"[-/., ]+", " ", regex=True)
        days = _parsed(spaced, "%Y %m %d").fillna(_parsed(text.str.replace("-", ""), "%GW%V%u"))
        is_numeric = spaced.str.fullmatch(r"\d\d? \d\d? \d+")
        days = days.fillna(self._in_order(what, text[is_numeric], spaced[is_numeric]))
        weeks = _parsed(text.str.replace("-", "") + " 1", "%GW%V %u")
        starts, ends = weeks.fillna(days), (weeks + 7 * _DAY).fillna(days + _DAY)
        for row, words in text[starts.isna() & ~is_numeric].items():
            with contextlib.suppress(ValueError, OverflowError):
                # Without a year, pandas gives the year 1. Bare digits have no sure order.
                if (period := pd.Period(words)).year > 1 and not re.fullmatch(r"\d{5,7}", words):
                    starts[row], ends[row] = period.start_time, (period + 1).start_time
        short = ~text.str.contains(r"\d{4}")
        moved = starts.mask(short, self._in_century(starts[short]))
        return moved, moved + (ends - starts)

    def _in_order(self, what: str, text: pd.Series, spaced: pd.Series) -> pd.Series:
        """Dates of three numbers, in the one order that fits them all."""
        readings = {
            name: _parsed(spaced, form).fillna(_parsed(spaced, form.replace("Y", "y")))
            for name, form in ORDERS.items()
            if name == self.dates or self.dates not in ORDERS
        }
        table = pd.DataFrame(readings)
        if len(readings) > 1:
            # Year-first only rivals another order. Days would make future years, or 28 of them.
            years, fits = table["year-first"].dt.year, table.notna().all()
            is_rival = fits["year-first"] and fits.sum() > 1 and not self.is_former
            if not is_rival or years.max() > self.last_year or years.nunique() >= 28:
                del table["year-first"]
        fitting = table.loc[:, table.notna().all()]
        if (differs := fitting.nunique(axis=1) > 1).any():
            row = differs.idxmax()
            ways = (f"{day:%Y-%m-%d} with dates={name!r}" for name, day in fitting.loc[row].items())
            raise InputError(
                f"{what} is ambiguous: {text[row]!r} may begin with more than one part. It is "
                f"{', and '.join(ways)}. Pass one of those (--dates)."
            )
        if fitting.columns.empty and table.notna().any(axis=1).all():
            examples = " and ".join(repr(text[row]) for row in table.isna().idxmax())
            raise InputError(f"{what} mixes two orders of day and month, as in {examples}.")
        return table[table.count().idxmax()]


def _as_text(values: pd.Index) -> pd.Index:
    return values.astype(str).str.strip().str.removesuffix(".0")


def _since_midnight(clock: np.ndarray) -> np.ndarray:
    codes, text = pd.factorize(clock)
    times = pd.to_datetime("1970-01-01T" + text, format="mixed", errors="coerce", utc=True)
    return (times.tz_localize(None) - pd.Timestamp(0)).to_numpy("timedelta64[us]")[codes]


def _parsed(text: pd.Series, form: str) -> pd.Series:
    dates = pd.to_datetime(text.where(text.str.match(r"\d")), format=form, errors="coerce")
    return dates.astype("datetime64[us]")


def show_time(time: Any) -> str:
    """A number or a date, without needless digits."""
    return f"{time}".removesuffix(" 00:00:00") if isinstance(time, pd.Timestamp) else f"{time:.10g}"
