"""A file's header and its cells, as pandas reads them from delimited text or from a workbook."""

import csv
import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.data.columns import tidy_label
from lgcpzoo.data.coordinates import Names, coordinate_columns
from lgcpzoo.data.extras import from_geo_extra
from lgcpzoo.data.io.files import chosen_layer, read_utf8
from lgcpzoo.data.io.numbers import as_values, decimal_marks, marked_texts
from lgcpzoo.errors import InputError, collecting, filtering
from lgcpzoo.limits import require_within

_HEAD_BYTES, _HEAD_ROWS, _SAMPLE_ROWS = 100_000, 50, 300
_DAMAGED = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError
_DAMAGED_BOOK = *_DAMAGED, LookupError, SyntaxError, TypeError, ValueError
_BARE_QUOTE = re.compile(rb'"(?<![^\t\n]")(?!(?:[^"\t]|"")*+" *(?:[\t\r\n]|\Z))')


def texts(cells: Any) -> list[str]:
    """A row's cells as they look."""
    return [tidy_label(str(cell)) if cell == cell else "" for cell in cells]


def _header(splits: dict[str, list[list[str]]], names: Names) -> tuple[str, int]:
    """The delimiter and the header's row, from a file's first rows as each delimiter splits them.

    The header names the coordinates and, unlike a title, has numbers below them. A table without
    coordinates begins at the first row that is as wide as most.
    """
    named = []
    for delimiter, rows in splits.items():
        for i, cells in enumerate(rows):
            if len(cells) > 1 and (pair := coordinate_columns(cells, names)):
                below = next((row for row in rows[i:] if any(row) and row != cells), [])
                if all(k < len(below) and re.search(r"\d", below[k]) for k in pair):
                    return delimiter, rows.index(cells)  # joined files repeat it
                named.append((delimiter, i))
    if named:
        return max(named, key=lambda layout: layout[1])
    widths = {d: Counter(len(row) for row in rows if len(row) > 1) for d, rows in splits.items()}
    delimiter = max(widths, key=lambda d: max(widths[d].values(), default=0))
    rows = splits[delimiter]
    filled = [sum(map(bool, row)) for row in rows]
    width = max(filled, key=lambda count: filled.count(count) * (count > 1) + count / 1e6)
    first = next(i for i, count in enumerate(filled) if count >= width)
    if any(decimal_marks(cell) for cell in rows[first] if cell):  # the header may lack a name
        return delimiter, first - (first > 0 and filled[first - 1] > max(width / 2, 1))
    return delimiter, first


def sheet_cells(path: Path, names: Names, layer: str | None) -> tuple[list[str], pd.DataFrame]:
    """The header and the rows of a workbook's named sheet, or of its only one with a table."""
    from_geo_extra("openpyxl", "Reading an xlsx file")
    options = {"header": None, "dtype": object, "keep_default_na": False, "na_values": [""]}
    try:
        sheets = pd.read_excel(path, None, engine="openpyxl", **options)
    except _DAMAGED_BOOK as error:
        raise InputError(f"{path.name} is not a readable xlsx file: {error}") from None
    filled = [name for name, sheet in sheets.items() if sheet.size > 1]
    cells = sheets[chosen_layer(path, layer, filled or list(sheets))]
    cells = cells.map(lambda cell: cell if type(cell) in (int, float) else str(cell))
    rows = [texts(row) for row in cells[:_HEAD_ROWS].to_numpy(object)] or [[]]
    first = _header({"": rows}, names)[1]
    return rows[first], cells.set_axis(cells.index + 1)[first + 1 :].astype(object)


def _parsed(path: Path, data: bytes, start: int, line: int, **options: Any) -> pd.DataFrame:
    """The rows from byte `start` on, which follows so many lines, with NaN for empty cells."""
    options |= {"skipinitialspace": True, "skip_blank_lines": False, "index_col": False}
    (file := io.BytesIO(data)).seek(start)
    try:
        with filtering("ignore", pd.errors.DtypeWarning):
            return pd.read_csv(file, keep_default_na=False, na_values=[""], **options)
    except pd.errors.ParserError as error:
        if quote := re.search(r"inside string starting at row (\d+)", str(error)):
            fault = f"Line {line + int(quote[1]) + 1} of {path.name} opens a quote that is never"
            raise InputError(f"{fault} closed. Close it, or remove it.") from None
        cause = re.sub(r"(?<=line )\d+", lambda at: str(line + int(at[0])), str(error).strip())
        remedy = "Quote any value that holds the separator, such as a decimal comma."
        raise InputError(f"{path.name} has a row that is too long ({cause}). {remedy}") from None


def _lines(
    path: Path, cells: pd.DataFrame, line: int, delimiter: str, width: int, least: int
) -> pd.Index:
    """Each row's line, where cells hold several.

    A cell with the delimiters of a row and `least` numbers is rows between two stray quotes.
    """
    breaks = np.zeros(len(cells), int)
    for _, column in cells.items():
        for row, cell in enumerate(column.to_numpy() if column.dtype.kind == "O" else ()):
            if isinstance(cell, str) and "\n" in cell:
                parts = re.split(f"[\r\n{delimiter}]", cell)
                numbers = sum(bool(re.fullmatch(r" *-?\d[\d.,]* *", part)) for part in parts)
                if cell.count(delimiter) >= width - 1 and numbers >= least:
                    raise InputError(
                        f"Line {line + row + breaks[:row].sum() + 1} of {path.name} opens a quote "
                        "that closes only in a later row. Close it, or remove it."
                    )
                breaks[row] += cell.count("\n")
    return cells.index + line + 1 + np.cumsum(breaks) - breaks


def _measurements(
    sample: pd.DataFrame, header: list[str], pair: Sequence[int], data: bytes, decimal: str
) -> list[int]:
    """The columns that pandas may read as numbers, since their spelling holds no code."""
    with collecting():
        read = {
            k: as_values(header[k], sample[k], decimal) for k in range(len(header)) if k not in pair
        }
    varied = [k for k, column in read.items() if column.nunique() > len(sample) / 3]
    numeric = [k for k in varied if read[k].dtype.kind in "if"]
    whole = [k for k in numeric if not (read[k] % 1).any()]
    if whole and re.search(rb'0(?<=[\n\t;,| "]0)\d+(?![\d:])', data):
        numeric = [k for k in numeric if k not in whole]
    return [*pair, *numeric]


def text_cells(
    path: Path, names: Names, encoding: str | None, decimal: str | None
) -> tuple[list[str], pd.DataFrame, str, str | None]:
    """A text table's header, rows and delimiter, and its decimal mark if that is known by now."""
    data = read_utf8(path, encoding).replace(b"\0", b" ")
    data = re.sub(b"\r(?!\n)", b"\n", data) if b"\r" in data else data
    lines = [line.decode(errors="ignore") for line in io.BytesIO(data[:_HEAD_BYTES])] or [""]
    heads = {}
    for delimiter in "\t;,| ":
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        heads[delimiter] = [(reader.line_num, texts(row)) for row in islice(reader, _HEAD_ROWS)]
    delimiter, first = _header({d: [row for _, row in head] for d, head in heads.items()}, names)
    line, header = heads[delimiter][first]
    start = len("".join(lines[:line]).encode())
    count = data.count(b"\n", start) + (not data.endswith(b"\n"))
    require_within("points", count, f"{path.name} has lines for", "Thin them at random")
    # A column to spare shows the rows that are too long.
    columns = range(max(len(row) for _, row in heads[delimiter]) + 1)
    # Between tabs a quote may be a letter like any other, as it is in GBIF's downloads, unless a
    # line then has too many cells.
    is_bare = delimiter == "\t" and bool(_BARE_QUOTE.search(data))
    is_bare = is_bare and not re.search(rb"(?m)^(?:[^\t\n]*+\t){%d}" % columns[-1], data)
    quoting = csv.QUOTE_NONE if is_bare else 0
    parse = partial(_parsed, path, data, start, line, sep=delimiter, names=columns, quoting=quoting)
    cells = parse(dtype=object, nrows=_SAMPLE_ROWS)
    pair = coordinate_columns(header, names) or ()
    if len(cells) == _SAMPLE_ROWS:
        shown = (text for k in pair or columns for text in marked_texts(cells[k][:_HEAD_ROWS]))
        marks = set(".,").intersection(*map(decimal_marks, shown))
        decimal = decimal or (min(marks) if len(marks) == 1 and marks != {delimiter} else None)
        numeric = _measurements(cells, header, pair, data, decimal or ".")
        numeric = [] if cells[len(header)].any() else [*numeric, *columns[len(header) :]]
        # Until the mark is known, a number that has one stays text.
        mark = "\1" if decimal in (None, delimiter) else decimal
        cells = parse(dtype={k: object for k in columns if k not in numeric}, decimal=mark)
    if len(cells) < count:
        cells.index = _lines(path, cells, line, delimiter, len(header), len(pair) or 1)
    else:
        cells.index += line + 1
    return header, cells, delimiter, decimal
