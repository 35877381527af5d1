"""Columns of text as numbers or dates, however their writer spelled them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

_BLANK = {"", "NA"}
_NO_NUMBER = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "."}
_SPACERS = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(\D|$))")
_ISO_DATE = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?"


def _number(decimal: str) -> re.Pattern[str]:
    point, group = (re.escape(mark) for mark in (decimal, ",.".replace(decimal, "")))
    return re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)({point}\d*)?|{point}\d+)([eE][-+]?\d+)?"
    )


_NUMBERS = {decimal: _number(decimal) for decimal in ".,"}


def _tidy(text: str) -> str:
    return _SPACERS.sub("", text.replace("\u2212", "-"))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks under which all that is a number under either is one. 1,234 allows both."""
    allowed = set(_NUMBERS)
    for text in texts:
        if "," in text or "." in text:
            fitting = {mark for mark, form in _NUMBERS.items() if form.fullmatch(_tidy(text))}
            allowed &= fitting or allowed
    return allowed


def as_numbers(texts: list[str], decimal: str) -> tuple[np.ndarray, int | None]:
    """The numbers, NaN where one is missing; and the first row that holds something else."""
    values, group = np.full(len(texts), np.nan), ",.".replace(decimal, "")
    for row, text in enumerate(texts):
        if _NUMBERS[decimal].fullmatch(text) or _NUMBERS[decimal].fullmatch(text := _tidy(text)):
            values[row] = float(text.replace(group, "").replace(decimal, "."))
        elif text.lower() not in _NO_NUMBER:
            return values, row
    return values, None


def as_mark(texts: list[str], decimal: str) -> pd.Series:
    """Numbers or ISO dates if all are; otherwise text. Codes such as 007 stay text."""
    values, wrong = as_numbers(texts, decimal)
    if wrong is None and not any(re.fullmatch(r"0\d+|[-+]?\d{16,}", text) for text in texts):
        whole = all(re.fullmatch(r"[-+]?\d+", text) for text in texts)
        return pd.Series(values.astype(int) if whole else values)
    column = pd.Series([None if text in _BLANK else text for text in texts], dtype=object)
    if column.dropna().str.fullmatch(_ISO_DATE).all():
        dates = pd.to_datetime(column, format="ISO8601", errors="coerce")
        return dates if dates.count() == column.count() else column
    return column
