"""Tables of coordinates, as people and spreadsheets really save them."""

import re
from itertools import islice
from pathlib import Path

import pandas as pd

from lgcpzoo.errors import InputError, one_of
from lgcpzoo.geometry.columns import DEGREES, Names, coordinate_columns, no_coordinates
from lgcpzoo.io.files import read_text
from lgcpzoo.io.numbers import Typed, as_mark, as_numbers, decimal_marks
from lgcpzoo.io.rows import Row, TextRows, sheet_rows, text_rows

TABLE_ENDINGS = ".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm"
_DELIMITERS, _DEEPEST_HEADER = ",;\t| ", 50


def _header(ways: dict[str, list[Row]], names: Names) -> tuple[str, int] | None:
    """The delimiter and the header's row. A title that mentions x and y has no numbers below it."""
    found = [
        (way, i, pair)
        for way, rows in ways.items()
        for i, (_, cells) in enumerate(rows)
        if (pair := coordinate_columns(cells, names))
    ]
    for way, i, pair in found:
        below = next((cells for _, cells in ways[way][i + 1 :] if any(cells)), [])
        if all(k < len(below) and re.search(r"\d", below[k]) for k in pair):
            # The header may be repeated, as where files were joined.
            return way, [cells for _, cells in ways[way]].index(ways[way][i][1])
    # With no numbers to go by, a title is what has another header next below it.
    lines = {ways[way][i][0] for way, i, _ in found}
    for way, i, _ in found:
        following = (
            line for line, cells in ways[way][i + 1 :] if any(cells) and cells != ways[way][i][1]
        )
        if next(following, None) not in lines:
            return way, i
    return found[0][:2] if found else None


def _is_comment(cells: list[str], header: list[str], pair: tuple[int, int]) -> bool:
    """Whether a row is a remark, and not a point whose first value is #12 or #N/A."""
    return (
        cells[0].startswith("#")
        and len(list(filter(None, cells))) < len(list(filter(None, header)))
        and not (
            max(pair) < len(cells)
            and any(cells[k] for k in pair)
            and any(as_numbers([cells[k] for k in pair], mark)[1] is None for mark in ".,")
        )
    )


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
        if len({cells[0] for _, cells in body}) < len(body) or not all(
            cells[0].isdigit() for _, cells in body
        ):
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
    coordinates = [text for k in pair for text in columns[k]]
    allowed = decimal_marks(coordinates)
    if not allowed:
        raise InputError(
            f"The coordinates in {path.name} have both decimal points and decimal commas. Use one."
        )
    if len(allowed) == 1:
        return allowed.pop()
    numeric = [
        text
        for column in columns
        if any(as_numbers(column, mark)[1] is None for mark in ".,")
        for text in column
    ]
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
        ways = {"": rows[:_DEEPEST_HEADER]}
    elif layer is not None:
        raise InputError(f"{path.name} is a text table, which has no layers. Leave out `layer`.")
    else:
        text = read_text(path, encoding)
        ways = {way: list(islice(TextRows(text, way), _DEEPEST_HEADER)) for way in _DELIMITERS}
    if (found := _header(ways, names)) is None:
        firsts = [cells for start in ways.values() for _, cells in start if any(cells)]
        degrees = next((cells for cells in firsts if coordinate_columns(cells, DEGREES)), None)
        raise no_coordinates(path.name, degrees or (firsts or [[]])[0], names)
    delimiter, first = found
    rows = text_rows(path, text, delimiter) if delimiter else rows
    header, body = _squared(path, rows[first][1], rows[first + 1 :], names)
    pair = coordinate_columns(header, names)
    columns = [[cells[k] for _, cells in body] for k in range(len(header))]
    assert pair is not None
    typed = any(isinstance(cell, Typed) for k in pair for cell in columns[k])
    if decimal is None:
        # Text beside a workbook's own numbers says nothing about the marks in other columns.
        telling = [
            [cell for cell in column if not isinstance(cell, Typed)]
            if k in pair or not typed or any(isinstance(cell, Typed) for cell in column)
            else []
            for k, column in enumerate(columns)
        ]
        decimal = _decimal(path, delimiter, telling, pair)
    one_of("decimal", decimal, (".", ","))

    xy = {}
    for axis, k in zip("xy", pair, strict=True):
        xy[axis], wrong = as_numbers(columns[k], decimal)
        if wrong is not None:
            raise InputError(
                f"Line {body[wrong][0]} of {path.name} has {columns[k][wrong]!r} for {header[k]}, "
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
