"""Tables as people and spreadsheets really save them."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from lgcpzoo.data.columns import plain, without_fill_codes
from lgcpzoo.data.coordinates import Names, coordinate_columns
from lgcpzoo.data.io.cells import sheet_cells, text_cells, texts
from lgcpzoo.data.io.files import Source, opened
from lgcpzoo.data.io.numbers import as_values, decimal_marks, marked_texts, number
from lgcpzoo.errors import InputError, one_of

TABLE_ENDINGS = ".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm"
_TOTALS = "total", "totals", "grandtotal"


def _is_record(row: list[str], header: list[str], pair: Sequence[int]) -> bool:
    """Whether a row is not blank or dashes, a repeat of the header or a remark."""
    if not row[0].startswith(("#", "```")):
        return any(cell.strip("-") for cell in row) and row[: len(header)] != header
    # #12 and #N/A may begin a record.
    values = [row[k] for k in pair] if pair else row[1:]
    has_numbers = any(values) and (all if pair else any)(map(decimal_marks, filter(None, values)))
    return has_numbers or sum(map(bool, row)) >= sum(map(bool, header))


def _records(
    path: Path, header: list[str], cells: pd.DataFrame, pair: Sequence[int]
) -> tuple[list[str], pd.DataFrame]:
    """The header and the rows that hold data, which are checked to be no longer than it."""
    doubtful = cells[cells.select_dtypes("number").isna().all(axis=1)]
    rows = zip(doubtful.index, doubtful.to_numpy(object), strict=True)
    if idle := [line for line, row in rows if not _is_record(texts(row), header, pair)]:
        cells = cells.drop(idle)
    if len(cells) and plain(next(filter(None, texts(cells.iloc[-1])))) in _TOTALS:
        raise InputError(f"Line {cells.index[-1]} of {path.name} is a row of totals. Remove it.")
    beyond = cells.iloc[:, len(header) :].dropna(how="all")
    ends = {line: texts(row) for line, row in zip(beyond.index, beyond.to_numpy(), strict=True)}
    if not (long := {line: row for line, row in ends.items() if any(row)}):
        return header, cells
    if len(long) < len(cells) or any(any(row[1:]) for row in long.values()):
        line = min(long)
        raise InputError(
            f"Line {line} of {path.name} has {len(header) + sum(map(bool, long[line]))} values for "
            f"{len(header)} columns. Quote any value that holds the separator, such as a decimal "
            "comma."
        )
    # R's write.table puts its row names under no heading.
    if not (cells[0].is_unique and all(map(str.isdigit, texts(cells[0])))):
        raise InputError(
            f"Every row of {path.name} has one more value than its header has names. Name the "
            "column, or quote numbers with decimal commas."
        )
    return ["", *header], cells


def _decimal(path: Path, delimiter: str, columns: list[pd.Series], pair: Sequence[int]) -> str:
    """A table's decimal mark, judged by its coordinates and then by its other numbers."""
    shown = [marked_texts(own.unique()) if own.dtype.kind == "O" else [] for own in columns]
    coordinates = [text for k in pair for text in shown[k]]
    if not (marks := set(".,").intersection(*map(decimal_marks, coordinates))):
        raise InputError(
            f"The coordinates in {path.name} have both decimal points and decimal commas. Use one."
        )
    if len(marks) == 1:
        return marks.pop()
    numbers = [text for column in shown for text in column]
    marks = marks.intersection(*map(decimal_marks, numbers)) or marks
    signs = {","} if len(marks) > 1 else set()
    # Between commas, a mark such as "1,5" may be a list, and must not turn 1.234 into 1234.
    if (len(marks) > 1 and delimiter == ";") or marks == {","} == {delimiter}:
        signs.add(".")
    for text in numbers:
        if signs & set(text) and len(decimal_marks(text)) > 1:
            raise InputError(
                f"In {path.name}, {text} may have a decimal mark or a thousands mark. Pass "
                "decimal='.' or decimal=','."
            )
    return max(marks)


def _coordinate(path: Path, name: str, column: pd.Series, decimal: str) -> pd.Series:
    if column.dtype.kind != "O":
        return column
    values = [number(cell, decimal) for cell in column]
    if None in values:
        line = column.index[values.index(None)]
        raise InputError(
            f"Line {line} of {path.name} has {column[line]!r} for {name}, which is not a number. "
            "Correct the line, or remove it."
        )
    return pd.Series(values, column.index, float)


def file_table(
    path: Path,
    names: Names,
    layer: str | None,
    encoding: str | None,
    decimal: str | None,
    keep_codes: bool = False,
) -> pd.DataFrame:
    """The table in a file. If it has a pair of columns in `names`, those must hold numbers."""
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        (header, cells), delimiter = sheet_cells(path, names, layer), ""
    elif layer is not None:
        raise InputError(f"{path.name} is a text table, which has no layers. Leave out `layer`.")
    else:
        header, cells, delimiter, decimal = text_cells(path, names, encoding, decimal)
    header, cells = _records(path, header, cells, coordinate_columns(header, names) or ())
    pair, columns = coordinate_columns(header, names) or (), [cells[k] for k in range(len(header))]
    # Where a workbook stores its coordinates as numbers, a column with none is text on purpose.
    stored = [not delimiter and any(map(pd.api.types.is_number, own.dropna())) for own in columns]
    is_text = [any(stored[k] for k in pair) and not own for own in stored]
    evidence = [own[:0] if text else own for own, text in zip(columns, is_text, strict=True)]
    decimal = decimal or _decimal(path, delimiter, evidence, pair)
    table: dict[str, pd.Series] = {}
    for k, (name, column) in enumerate(zip(header, columns, strict=True)):
        if not name and ((pair and k == 0) or not any(texts(column))):
            continue
        if (name := name or f"column_{k + 1}") in table:
            raise InputError(f"{path.name} has two columns named {name!r}. Rename one.")
        if k in pair:
            table[name] = _coordinate(path, name, column, decimal)
        else:
            values = as_values(name, column, decimal, is_text[k])
            table[name] = values if keep_codes else without_fill_codes(name, values)
    return pd.DataFrame(table, cells.index, copy=False).reset_index(drop=True)


def read_table(
    path: Source,
    *,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A CSV, TSV or xlsx file that needs no coordinates, such as counts by district and year.

    Its columns are read as the marks of `read_points` are, and the options are that function's.
    """
    with opened(path, TABLE_ENDINGS, layer) as (file, layer):
        table = file_table(file, (), layer, encoding, decimal)
    if not len(table):
        raise InputError(f"{file.name} has no rows below its header. Export it again.")
    return table
