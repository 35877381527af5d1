"""Tables of coordinates, as people and spreadsheets really save them."""

import contextlib
import functools
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from lgcpzoo.data.coordinates import DEGREES, Names, coordinate_columns, no_coordinates, tidy_label
from lgcpzoo.data.io.files import chosen_layer, from_geo_extra, read_text
from lgcpzoo.data.io.numbers import Typed, are_numbers, as_mark, as_numbers, decimal_marks
from lgcpzoo.errors import DataWarning, InputError, one_of, warn

# A row's line number, and its cells.
Row = tuple[int, list[str]]
_LINE = re.compile(r"([^\r\n]*)(?:\r\n|\r|\n|\Z)")
_BREAK = re.compile(r"\r\n|\r|\n")
# What the archive, its compression and its XML raise.
_DAMAGED_ZIP = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError
_DAMAGED_BOOK = *_DAMAGED_ZIP, LookupError, SyntaxError, TypeError, ValueError


class TextRows:
    """The rows of delimited text. A quote opens a cell only if it is closed where a cell ends.

    Downloads such as GBIF's have bare quotes in free text, and Python's `csv` then runs the rows
    between two of them into one.

    Attributes:
        strays: The lines with a quote that would have swallowed rows, and was kept as a letter.
        unclosed: The lines with a quote that begins a cell and is not closed at a cell's end.
    """

    def __init__(self, text: str, delimiter: str) -> None:
        self._text, self._delimiter = text, delimiter
        separator, spaces = re.escape(delimiter), "" if delimiter == " " else " *"
        self._quoted = re.compile(rf' *"((?:[^"]++|"")*+)"{spaces}(?={separator}|\r|\n|\Z)')
        self._bare = re.compile(rf" *([^{separator}\r\n]*)")
        self.strays: list[int] = []
        self.unclosed: list[int] = []

    def _holds_rows(self, inside: str, width: int) -> bool:
        """Whether the text between two quotes is more likely rows of the table than one cell."""
        if not _BREAK.search(inside) or inside.count(self._delimiter) < max(width - 1, 1):
            return False
        cells = _BREAK.sub(self._delimiter, inside[:10_000]).split(self._delimiter)
        with_digits = (cell for cell in cells if re.search(r"\d", cell))
        numbers = (cell for cell in with_digits if are_numbers([cell.strip()]))
        return next(numbers, None) is not None and next(numbers, None) is not None

    def _with_quotes(self, start: int, line: int, width: int) -> tuple[list[str], int]:
        """The cells of the row that begins at a position, and the position of its end."""
        text, cells = self._text, []
        while True:
            match = self._quoted.match(text, start)
            if match and not self._holds_rows(match[1], width):
                cells.append(match[1].replace('""', '"'))
            else:
                swallows, match = bool(match), self._bare.match(text, start)
                assert match is not None
                cells.append(match[1])
                if swallows:
                    self.strays.append(line)
                elif match[1].startswith('"') and match[1].count('"') % 2:
                    self.unclosed.append(line)
            if not text.startswith(self._delimiter, match.end()):
                return cells, match.end()
            start = match.end() + 1

    def __iter__(self) -> Iterator[Row]:
        text, start, line, width = self._text, 0, 1, 0
        while start < len(text):
            match: Any = _LINE.match(text, start)
            first = line
            if '"' in match[1]:
                cells, end = self._with_quotes(start, line, width)
                line += len(_BREAK.findall(text, start, end))
                match = _LINE.match(text, end)
            elif self._delimiter == " ":
                cells = [cell for cell in match[1].split(" ") if cell]
            else:
                cells = match[1].split(self._delimiter) if match[1] else []
            yield first, [tidy_label(cell) for cell in cells]
            start, line, width = match.end(), line + 1, max(width, len(cells))


def text_rows(path: Path, text: str, delimiter: str) -> list[Row]:
    """All rows of a file's text."""
    reader = TextRows(text, delimiter)
    rows = list(reader)
    # Between tabs, by the format's definition, a quote is a letter like any other.
    if reader.unclosed and delimiter != "\t":
        raise InputError(
            f"Line {reader.unclosed[0]} of {path.name} opens a quote that is never closed. Close "
            "it, or remove it."
        )
    if reader.strays:
        warn(
            f"Line {reader.strays[0]} of {path.name} opens a quote that closes only in a later "
            "row. It was kept as a letter, so that the rows between count.",
            DataWarning,
        )
    return rows


def _cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Typed(value)
    return "" if value is None else tidy_label(str(value))


def _filled_rows(sheet: Any) -> Iterator[Row]:
    """A sheet's rows that hold anything. Its stated size counts cells that are only formatted."""
    sheet.reset_dimensions()
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        if any(cells := [_cell(value) for value in values]):
            yield line, cells


def sheet_rows(path: Path, layer: str | None) -> list[Row]:
    """The rows of a workbook's named sheet, or of its only one with a table."""
    openpyxl = from_geo_extra("openpyxl", "Reading an xlsx file")
    try:
        load = functools.partial(openpyxl.load_workbook, read_only=True, data_only=True)
        with path.open("rb") as file, contextlib.closing(load(file)) as book:
            filled = [
                sheet.title
                for sheet in book.worksheets
                if any(line > 1 or len(cells) > 1 for line, cells in _filled_rows(sheet))
            ]
            rows = list(_filled_rows(book[chosen_layer(path, layer, filled or book.sheetnames)]))
    except InputError:
        raise
    except _DAMAGED_BOOK as error:
        raise InputError(f"{path.name} is not a readable xlsx file: {error}") from None
    width = max((k + 1 for _, cells in rows for k, cell in enumerate(cells) if cell), default=0)
    return [(line, (cells + [""] * width)[:width]) for line, cells in rows]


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
