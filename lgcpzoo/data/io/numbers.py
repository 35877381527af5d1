"""Columns of text as numbers or dates, however their writer spelled them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from lgcpzoo.errors import DataWarning, warn

_BLANK = {"", "NA"}
_NO_NUMBER = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "."}
_SPACERS = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(\D|$))")
# Text that is a number only by chance: 007, a long serial number, or a quadrat such as 1E2.
_CODE = re.compile(r"0\d+|[-+]?\d{16,}|\d+E\d+")
_CODE_NAME = re.compile(r"(^|[\W_])(id|no|code|key|plot|subplot|quadrat|tag|label|name)([\W_]|$)")
_ISO_DATE = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?"


class Typed(str):
    """A workbook's number, as text that no guess at a decimal mark may read otherwise."""


def _number(decimal: str) -> re.Pattern[str]:
    point, group = (re.escape(mark) for mark in (decimal, ",.".replace(decimal, "")))
    return re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)({point}\d*)?|{point}\d+)([eE][-+]?\d+)?"
    )


_NUMBERS = {decimal: _number(decimal) for decimal in ".,"}


def _tidy(text: str) -> str:
    return _SPACERS.sub("", text.replace("\u2212", "-"))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks with which every number among the texts can be read.

    1,234 allows both marks. Text that is a number under neither is ignored.
    """
    allowed = set(_NUMBERS)
    for text in texts:
        if ("," in text or "." in text) and not isinstance(text, Typed):
            fitting = {mark for mark, form in _NUMBERS.items() if form.fullmatch(_tidy(text))}
            allowed &= fitting or allowed
    return allowed


def as_numbers(texts: list[str], decimal: str) -> tuple[np.ndarray, int | None]:
    """The texts as numbers, NaN where missing, and the first row that is no number (or None)."""
    values, group = np.full(len(texts), np.nan), ",.".replace(decimal, "")
    for row, text in enumerate(texts):
        if isinstance(text, Typed):
            values[row] = float(text)
        elif _NUMBERS[decimal].fullmatch(text) or _NUMBERS[decimal].fullmatch(text := _tidy(text)):
            values[row] = float(text.replace(group, "").replace(decimal, "."))
        elif text.lower() not in _NO_NUMBER:
            return values, row
    return values, None


def are_numbers(texts: list[str]) -> bool:
    """Whether every text is a number or missing, under one of the two decimal marks."""
    return any(as_numbers(texts, mark)[1] is None for mark in ".,")


def _are_codes(name: str, texts: list[str], values: np.ndarray) -> bool:
    """Whether text that reads as numbers would lose something by that."""
    written = {text: value for text, value in zip(texts, values, strict=True) if value == value}
    if any(_CODE.fullmatch(text) for text in written if not isinstance(text, Typed)):
        return True
    spellings: dict[float, str] = {}
    for text, value in written.items():
        if (twin := spellings.setdefault(value, text)) != text:
            if _CODE_NAME.search(re.sub("([a-z])([A-Z])", r"\1_\2", name).lower()):
                return True
            # 1.1 beside 1.10 may be two codes, where 7 beside 7.0 is only untidy.
            if value % 1 and not isinstance(twin, Typed) and not isinstance(text, Typed):
                warn(
                    f"The column {name!r} has both {twin} and {text}, which were read as one "
                    f"number. If they are codes, name the column {name}_id, and they stay text.",
                    DataWarning,
                )
                break
    return False


def as_mark(name: str, texts: list[str], decimal: str, *, typed: bool = False) -> pd.Series:
    """A column as numbers or ISO dates if all its cells are, or else as text.

    Codes such as 007 stay text.
    With `typed`, the table stores its numbers as such, so a column with none is not of numbers.
    """
    values, bad_row = as_numbers(texts, decimal)
    is_text = typed and not any(isinstance(text, Typed) for text in texts) and any(texts)
    if bad_row is None and not is_text and not _are_codes(name, texts, values):
        whole = all(re.fullmatch(r"[-+]?\d{1,18}", text) for text in texts)
        return pd.Series(values.astype(int) if whole else values)
    column = pd.Series([None if text in _BLANK else str(text) for text in texts], dtype=object)
    if column.dropna().str.fullmatch(_ISO_DATE).all():
        dates = pd.to_datetime(column, format="ISO8601", errors="coerce")
        return dates if dates.count() == column.count() else column
    return column
