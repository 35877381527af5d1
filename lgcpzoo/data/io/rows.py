"""The rows of a text table or a workbook, as cells of text."""

import contextlib
import functools
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lgcpzoo.data.coordinates import tidy_label
from lgcpzoo.data.io.files import chosen_layer, from_geo_extra
from lgcpzoo.data.io.numbers import Typed, are_numbers
from lgcpzoo.errors import DataWarning, InputError, warn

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
