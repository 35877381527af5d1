"""Tables of coordinates, as people and spreadsheets really save them."""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from lgcpzoo.errors import InputError, one_of
from lgcpzoo.geometry.crs import refuse_degree_names
from lgcpzoo.io.files import chosen_layer, from_geo_extra, read_text
from lgcpzoo.io.numbers import as_mark, as_numbers, decimal_marks

# Pairs of column names that are taken for the coordinates.
PLANAR = (
    ("x", "y"),
    ("easting", "northing"),
    ("east", "north"),
    ("xcoord", "ycoord"),
    ("pointx", "pointy"),
)
DEGREES = (
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("decimallongitude", "decimallatitude"),
)
Names = Sequence[tuple[str, str]]
Row = tuple[int, list[str]]
_DELIMITERS, _DEEPEST_HEADER = ",;\t| ", 50
# What the archive, its compression and its XML raise.
_DAMAGED_BOOK = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    SyntaxError,
    ValueError,
)


def _plain(name: Any) -> str:
    """A name without its case, its punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[].*[)\]]\s*$", "", str(name))).casefold()


def coordinate_columns(header: Sequence[Any], names: Names) -> tuple[int, int] | None:
    """The positions of the first pair of names that a header has."""
    plain = [_plain(name) for name in header]
    for pair in names:
        # An exact name wins, as R's x does beside the X that it calls its row numbers.
        found = [
            [i for i, own in enumerate(header) if own == name]
            or [i for i, own in enumerate(plain) if own == _plain(name)]
            for name in pair
        ]
        if all(found):
            if len(twice := max(found, key=len)) > 1:
                raise InputError(
                    f"The columns {' and '.join(repr(header[i]) for i in twice)} could both be a "
                    "coordinate. Rename one, or name yours with x= and y=."
                )
            return found[0][0], found[1][0]
    return None


def no_coordinates(where: str, header: Sequence[Any], names: Names) -> InputError:
    """The error for a table without the columns."""
    if names is PLANAR and (degrees := coordinate_columns(header, DEGREES)):
        refuse_degree_names([re.sub("^decimal", "", _plain(header[i])) for i in degrees])
    wanted = " or ".join(" and ".join(pair) for pair in names[:2])
    seen = ", ".join(map(str, header))[:200]
    return InputError(
        f"{where} has no columns {wanted}; it begins with: {seen or 'nothing'}. Name the "
        "coordinates' columns with x= and y=, or add a header."
    )


def _rows(text: str, delimiter: str) -> Iterable[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _all_rows(path: Path, text: str, delimiter: str) -> list[Row]:
    # A blank last line stays a row of its own, unless an open quote has swallowed it.
    *rows, (_, last) = _rows(text + "\n\n", delimiter)
    if last:
        raise InputError(
            f"Line {rows[-1][0] + 1 if rows else 1} of {path.name} opens a quote that is never "
            "closed. Close it, or remove it."
        )
    return rows


def _sheet(path: Path, layer: str | None) -> list[Row]:
    openpyxl = from_geo_extra("openpyxl", "Reading an xlsx file")
    try:
        book = openpyxl.load_workbook(path, data_only=True)
    except _DAMAGED_BOOK as error:
        raise InputError(f"{path.name} is not a readable xlsx file: {error}") from None
    filled = [sheet.title for sheet in book if sheet.max_row > 1 or sheet.max_column > 1]
    sheet = book[chosen_layer(path, layer, filled or book.sheetnames)]
    return [
        (line, ["" if cell is None else str(cell).strip() for cell in cells])
        for line, cells in enumerate(sheet.values, start=1)
    ]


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
    try:
        if path.suffix.lower() in (".xlsx", ".xlsm"):
            rows = _sheet(path, layer)
            ways = {"": rows[:_DEEPEST_HEADER]}
        elif layer is not None:
            raise InputError(
                f"{path.name} is a text table, which has no layers. Leave out `layer`."
            )
        else:
            text = read_text(path, encoding)
            ways = {
                way: list(islice(_rows(text[:100_000], way), _DEEPEST_HEADER))
                for way in _DELIMITERS
            }
        if (found := _header(ways, names)) is None:
            firsts = [cells for own in ways.values() for _, cells in own if any(cells)]
            degrees = next((cells for cells in firsts if coordinate_columns(cells, DEGREES)), None)
            raise no_coordinates(path.name, degrees or (firsts or [[]])[0], names)
        delimiter, first = found
        rows = _all_rows(path, text, delimiter) if delimiter else rows
    except csv.Error as error:
        raise InputError(f"{path.name} is not a table of text: {error}.") from None
    header, body = _squared(path, rows[first][1], rows[first + 1 :], names)
    pair = coordinate_columns(header, names)
    columns = [[cells[k] for _, cells in body] for k in range(len(header))]
    assert pair is not None
    decimal = (
        _decimal(path, delimiter, columns, pair)
        if decimal is None
        else one_of("decimal", decimal, (".", ","))
    )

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
        if (name := name or f"column_{k + 1}") in marks:
            raise InputError(f"{path.name} has two columns named {name!r}. Rename one.")
        marks[name] = as_mark(column, decimal)
    return pd.DataFrame(xy), pd.DataFrame(marks, index=pd.RangeIndex(len(body)))
