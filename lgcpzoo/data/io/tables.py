"""Tables of coordinates, as people and spreadsheets really save them."""

import re
from itertools import islice
from pathlib import Path

import pandas as pd

from lgcpzoo.data.columns import DEGREES, Names, coordinate_columns, no_coordinates
from lgcpzoo.data.io.files import read_text
from lgcpzoo.data.io.numbers import Typed, are_numbers, as_mark, as_numbers, decimal_marks
from lgcpzoo.data.io.rows import Row, TextRows, sheet_rows, text_rows
from lgcpzoo.errors import InputError, one_of

TABLE_ENDINGS = ".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm"
_DELIMITERS, _DEEPEST_HEADER = ",;\t| ", 50


def _header(splits: dict[str, list[Row]], names: Names) -> tuple[str, int] | None:
    """The delimiter and the header's row, from a file's first rows as split by each delimiter.

    A title that mentions x and y is told from the header by having no numbers below it.
    """
    candidates = [
        (delimiter, i, pair)
        for delimiter, rows in splits.items()
        for i, (_, cells) in enumerate(rows)
        if (pair := coordinate_columns(cells, names))
    ]
    for delimiter, i, pair in candidates:
        table = [cells for _, cells in splits[delimiter]]
        below = next(filter(any, table[i + 1 :]), [])
        if all(k < len(below) and re.search(r"\d", below[k]) for k in pair):
            # The header may be repeated, as where files were joined.
            return delimiter, table.index(table[i])
    # With no numbers to go by, a title is what has another header next below it.
    lines = {splits[delimiter][i][0] for delimiter, i, _ in candidates}
    for delimiter, i, _ in candidates:
        (_, header), *rest = splits[delimiter][i:]
        following = (line for line, cells in rest if any(cells) and cells != header)
        if next(following, None) not in lines:
            return delimiter, i
    return candidates[0][:2] if candidates else None


def _is_comment(cells: list[str], header: list[str], pair: tuple[int, int]) -> bool:
    """Whether a row is a remark, and not a point whose first value is #12 or #N/A."""
    if not cells[0].startswith("#") or sum(map(bool, cells)) >= sum(map(bool, header)):
        return False
    coordinates = [cells[k] for k in pair] if max(pair) < len(cells) else []
    return not (any(coordinates) and are_numbers(coordinates))


def _squared(
    path: Path, header: list[str], body: list[Row], names: Names
) -> tuple[list[str], list[Row]]:
    """The header and the rows, without blank rows, comments or repeats of the header."""
    pair = coordinate_columns(header, names)
    assert pair is not None
    body = [
        (line, cells)
        for line, cells in body
        if any(cells) and cells != header and not _is_comment(cells, header, pair)
    ]
    # R's write.table puts its row names under no heading.
    if body and all(len(cells) == len(header) + 1 and cells[-1] and cells[0] for _, cells in body):
        row_names = {cells[0] for _, cells in body}
        if len(row_names) < len(body) or not all(map(str.isdigit, row_names)):
            raise InputError(
                f"Every row of {path.name} has one more value than its header has names. Name the "
                "column, or quote numbers with decimal commas."
            )
        header = ["", *header]
    for line, cells in body:
        if any(cells[len(header) :]):
            raise InputError(
                f"Line {line} of {path.name} has {len(cells)} values for {len(header)} columns. "
                "Quote any value that holds the separator, such as a decimal comma."
            )
    return header, [(line, cells + [""] * (len(header) - len(cells))) for line, cells in body]


def _decimal(path: Path, delimiter: str, columns: list[list[str]], pair: tuple[int, int]) -> str:
    """A table's decimal mark, judged by its coordinates and then by its other numbers."""
    coordinates = [text for k in pair for text in columns[k]]
    allowed = decimal_marks(coordinates)
    if not allowed:
        raise InputError(
            f"The coordinates in {path.name} have both decimal points and decimal commas. Use one."
        )
    if len(allowed) == 1:
        return allowed.pop()
    numeric = [text for column in columns if are_numbers(column) for text in column]
    allowed = decimal_marks(numeric) or allowed
    # Between commas, a mark such as "1,5" may be a list, and must not turn 1.234 into 1234.
    if allowed == {","} and delimiter == ",":
        doubtful = next((text for text in coordinates if "." in text), None)
    elif len(allowed) > 1:
        signs = ",." if delimiter == ";" else ","
        signed = (text for text in numeric if set(text) & set(signs) and text != ".")
        doubtful = next((text for text in signed if len(decimal_marks([text])) > 1), None)
    else:
        doubtful = None
    if doubtful:
        raise InputError(
            f"In {path.name}, {doubtful} may have a decimal mark or a thousands mark. Pass "
            "decimal='.' or decimal=','."
        )
    return "." if "." in allowed else ","


def read_table(
    path: Path,
    names: Names,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    layer: str | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A CSV, TSV or xlsx file's coordinates, as x and y, and its other columns."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        rows = sheet_rows(path, layer)
        splits = {"": rows[:_DEEPEST_HEADER]}
    elif layer is not None:
        raise InputError(f"{path.name} is a text table, which has no layers. Leave out `layer`.")
    else:
        text = read_text(path, encoding)
        splits = {sep: list(islice(TextRows(text, sep), _DEEPEST_HEADER)) for sep in _DELIMITERS}
    if (layout := _header(splits, names)) is None:
        firsts = [cells for start in splits.values() for _, cells in start if any(cells)]
        degrees = next((cells for cells in firsts if coordinate_columns(cells, DEGREES)), None)
        raise no_coordinates(path.name, degrees or (firsts or [[]])[0], names)
    delimiter, first = layout
    rows = text_rows(path, text, delimiter) if delimiter else rows
    header, body = _squared(path, rows[first][1], rows[first + 1 :], names)
    pair = coordinate_columns(header, names)
    columns = [[cells[k] for _, cells in body] for k in range(len(header))]
    assert pair is not None
    typed = any(isinstance(cell, Typed) for k in pair for cell in columns[k])
    if decimal is None:
        # Text beside a workbook's own numbers says nothing about the marks in other columns.
        evidence = [
            [cell for cell in column if not isinstance(cell, Typed)]
            if k in pair or not typed or any(isinstance(cell, Typed) for cell in column)
            else []
            for k, column in enumerate(columns)
        ]
        decimal = _decimal(path, delimiter, evidence, pair)
    one_of("decimal", decimal, (".", ","))

    xy = {}
    for axis, k in zip("xy", pair, strict=True):
        xy[axis], row = as_numbers(columns[k], decimal)
        if row is not None:
            raise InputError(
                f"Line {body[row][0]} of {path.name} has {columns[k][row]!r} for {header[k]}, "
                "which is not a number. Correct the line, or remove it."
            )
    marks = {}
    for k, (name, column) in enumerate(zip(header, columns, strict=True)):
        if k in pair or not (name or (k and any(column))):
            continue
        if (name := str(name) or f"column_{k + 1}") in marks:
            raise InputError(f"{path.name} has two columns named {name!r}. Rename one.")
        marks[name] = as_mark(name, column, decimal, typed=typed)
    return pd.DataFrame(xy), pd.DataFrame(marks, index=pd.RangeIndex(len(body)))
