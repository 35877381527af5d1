"""Columns of cells as numbers, dates or text. A cell is text, or a number that is already read."""

import contextlib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.data.columns import names_an_identifier, tidy_label
from lgcpzoo.errors import DataWarning, warn

_NO_NUMBER = re.compile(r"(?i)|na|#?n/a|nan|[-+]?inf|<?null>?|none|-|\.|#[a-z/0]+[!?]")
_SIGNS = str.maketrans("\u2212\uff0d\uff0e", "--.")
_SPACERS = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))")
# Text that is a number only by chance: 007, a long serial number, or a quadrat such as 1E2.
_CODE = re.compile(r"0\d+|[-+]?\d{16,}|\d+E\d+")
_NUMBERS = {
    point: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}]\d{{3}})+)([{point}]\d*)?|[{point}]\d+)([eE][-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}


def number(cell: Any, decimal: str) -> float | None:
    """A cell's number, which is NaN if it is missing; or None if it holds something else."""
    if not isinstance(cell, str):
        return float(cell)
    form = _NUMBERS[decimal]
    if form.fullmatch(cell) or form.fullmatch(
        cell := _SPACERS.sub("", tidy_label(cell).translate(_SIGNS))
    ):
        return float(cell.replace(",.".replace(decimal, ""), "").replace(decimal, "."))
    return np.nan if _NO_NUMBER.fullmatch(cell) else None


def decimal_marks(cell: Any) -> set[str]:
    """The decimal marks with which a cell is a number, or is missing. 1,234 allows both."""
    return {mark for mark in _NUMBERS if number(cell, mark) is not None}


def marked_texts(column: Iterable[Any]) -> list[str]:
    """The texts with a point or a comma in a column of numbers; none if it holds other things."""
    texts = [cell for cell in column if isinstance(cell, str)]
    return [t for t in texts if re.search(r"\d[.,]|[.,]\d", t)] * all(map(decimal_marks, texts))


def _are_codes(name: str, cells: list[Any], values: np.ndarray) -> bool:
    """Whether text that reads as numbers would lose something by that."""
    written = {c: v for c, v in zip(cells, values, strict=True) if isinstance(c, str) and v == v}
    dotted = [text for text, value in written.items() if not value.is_integer()]
    if any(map(_CODE.fullmatch, written)) or (dotted and names_an_identifier(name)):
        return True
    # 1.1 beside 1.10 numbers the parts of something, unless 1.05 or 1.0 shows that it measures.
    twins = [text for text in dotted if f"{text}0" in written]
    if twins and all(re.fullmatch(r"\d+\.[1-9]\d*", text) for text in written):
        warn(
            f"The column {name!r} has both {twins[0]} and {twins[0]}0, and was kept as text. If "
            f"they are one number, write them alike. If they are codes, name it {name}_id.",
            DataWarning,
        )
        return True
    return False


def _as_dates(column: pd.Series) -> pd.Series | None:
    """A column's dates, if each cell that is filled is a whole ISO date without a zone."""
    first = next((cell for cell in column.to_numpy() if isinstance(cell, str)), "")
    if not re.match(r"\d{4}-\d\d-\d\d", first):
        return None
    with contextlib.suppress(TypeError, ValueError):
        dates = pd.to_datetime(column, format="ISO8601")
        # pandas would take a year or a month for its first day.
        if dates.dtype.kind == "M" and dates.dt.tz is None:
            return dates if min(map(len, column.to_numpy()[dates.notna()])) >= 10 else None
    return None


def as_values(name: str, column: pd.Series, decimal: str, text: bool = False) -> pd.Series:
    """A column as numbers or ISO dates if all its cells are, and otherwise as text.

    Codes such as 007 stay text. With `text`, so do all numbers.
    """
    if column.dtype.kind == "O":
        rows, distinct = pd.factorize(column.to_numpy())
        if (dates := _as_dates(pd.Series(distinct, dtype=object))) is not None:
            return pd.Series(dates.array.take(rows, allow_fill=True), column.index)
        cells = [tidy_label(cell) if isinstance(cell, str) else cell for cell in distinct]
        numeric = not text and all(number(cell, decimal) is not None for cell in cells)
        values = np.array([number(cell, decimal) for cell in cells] if numeric else [], float)
        if not numeric or _are_codes(name, cells, values):
            labels = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]
            known = [None if label in ("", "NA") else label for label in [*labels, ""]]
            return pd.Series(np.array(known, object)[rows], column.index, dtype=object)
        column = pd.Series(np.append(values, np.nan)[rows], column.index)
    whole = column.dtype.kind == "f" and ((column == column.round()) & (column.abs() < 1e15)).all()
    return column.astype(int) if whole else column


def with_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """A GIS file's attributes, with the numbers that it stores as text. Identifiers stay text."""
    for name, column in table.items():
        if pd.api.types.infer_dtype(column) == "string" and not names_an_identifier(name):
            shown = marked_texts(column.unique())
            marks = set(".,").intersection(*map(decimal_marks, shown))
            if len(marks) == 1 or (marks and "," not in "".join(shown)):
                table[name] = as_values(name, column.astype(object), max(marks))
    return table
