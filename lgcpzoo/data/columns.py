"""A table's columns: their names, their labels, and what tells measurements from identifiers."""

import contextlib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Bools
from lgcpzoo.data.sentinels import undeclared_missing
from lgcpzoo.errors import DataWarning, InputError, instance, one_of, warn

_IDENTIFIER = re.compile(
    r"(.*[\W_])?(id|code|key|tag|label|name|fips|geoid|zip)|(id|code)[\W_].*"
    r"|line|transect|route|strip|plot|subplot|quadrat|site|station|district|tract"
)
# Text with more whole numbers than this is not a list of classes.
_MAX_CLASSES = 12
_ODD_SPACES = re.compile("[\u00a0\u2007\u2009\u202f]")
_INVISIBLE = re.compile("[\u00ad\u200b\u2060\ufeff]")


def plain(name: object) -> str:
    """A name without its case, its punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[].*[)\]]\s*$", "", str(name))).casefold()


def column_named(argument: str, name: object, columns: Iterable[Any]) -> Any:
    """The column with a name, or else the only one that differs from it by its case."""
    columns = list(columns)
    alike = [column for column in columns if str(column).casefold() == str(name).casefold()]
    return alike[0] if len(alike) == 1 else one_of(argument, name, list(map(str, columns)))


def names_an_identifier(name: object) -> bool:
    """Whether a column is named as identifiers are, such as plot_id, SiteCode or transect."""
    return bool(_IDENTIFIER.fullmatch(re.sub("([a-z])([A-Z])", r"\1_\2", str(name)).lower()))


def refuse_stray_words(what: str, column: pd.Series) -> None:
    """Refuse to make a factor of measurements that are text only because of some odd cells."""
    if column.dtype.kind != "O" or column.dtype == "category" or names_an_identifier(column.name):
        return
    cells = column.dropna()
    numbers = pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce")
    varied = numbers.nunique() > (2 if (numbers % 1 > 0).any() else _MAX_CLASSES)
    if varied and len(cells) / 3 <= numbers.count() < len(cells):
        raise InputError(
            f"{what} holds {numbers.count()} numbers, but also {cells[numbers.isna()].iloc[0]!r}. "
            "Correct that to fit a slope, or make the column a pandas Categorical to fit classes."
        )


def tidy_label(text: str) -> str:
    """A label as it looks: with plain spaces, composed accents, and nothing unseen around it."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", _ODD_SPACES.sub(" ", text))).strip()


def _untidy_labels(column: pd.Series) -> list[str]:
    """A column's distinct labels, if any is not tidy."""
    labels = []
    with contextlib.suppress(TypeError):  # lists and mappings are no labels
        distinct = set(np.asarray(column)) if column.dtype.kind == "O" else ()
        labels = [value for value in distinct if isinstance(value, str)]
    return [] if labels == list(map(tidy_label, labels)) else labels


def without_fill_codes(name: object, column: pd.Series) -> pd.Series:
    """A column in which a code such as -9999, far from its other numbers, is missing."""
    if column.dtype.kind not in "if" or names_an_identifier(name):
        return column
    is_code = undeclared_missing(
        column.to_numpy(float, na_value=np.nan), f"The column {name!r}", table=True
    )
    return column.mask(is_code) if is_code.any() else column


def cleaned(table: pd.DataFrame) -> pd.DataFrame:
    """A table in which labels that look the same are the same, and fill codes are missing."""
    table = table.copy()
    for name in table.columns[~table.columns.duplicated(keep=False)]:
        if labels := _untidy_labels(table[name]):
            table[name] = table[name].astype(object).replace({k: tidy_label(k) for k in labels})
        table[name] = without_fill_codes(name, table[name])
    return table


def as_marks(
    marks: pd.DataFrame | pd.Series | Mapping[str, object] | None, count: int
) -> pd.DataFrame:
    """The marks as a table, checked to have a row for each of `count` points."""
    if marks is None:
        return pd.DataFrame(index=pd.RangeIndex(count))
    if isinstance(marks, pd.Series):
        marks = marks.to_frame("mark" if marks.name is None else marks.name)
    instance("marks", marks, pd.DataFrame, Mapping)
    columns = {name: pd.Series(marks[name]).reset_index(drop=True) for name in marks}
    for name, column in columns.items():
        if len(column) != count:
            raise InputError(f"The mark {name!r} has {len(column)} values for {count} points.")
        seen: dict[str, str] = {}
        for label in sorted(_untidy_labels(column)):
            if (twin := seen.setdefault(tidy_label(label), label)) != label:
                warn(
                    f"The mark {name!r} has the labels {twin!a} and {label!a}, which look the same "
                    "and count as two. lz.read_points, given the table, makes them one.",
                    DataWarning,
                )
                break
    return pd.DataFrame(columns, index=pd.RangeIndex(count), copy=False)


def absences(table: object, count: int) -> Bools:
    """The rows that Darwin Core's terms mark as a search that found nothing."""
    absent = np.zeros(count, dtype=bool)
    if isinstance(table, pd.DataFrame) and len(table) == count:
        for position, name in enumerate(map(plain, table.columns)):
            column = table.iloc[:, position]
            if name == "occurrencestatus":
                words = column.astype(str).str.strip().str.casefold()
                words = words.str.replace(r"[\W_]", "", regex=True)
                absent |= words.isin(["absent", "notdetected"]).to_numpy()
            elif name == "individualcount":
                counts = pd.to_numeric(column, errors="coerce")
                absent |= counts.to_numpy(float, na_value=np.nan) == 0
    return absent
