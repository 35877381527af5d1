"""The labels of some rows, such as polygons or places, and values that are matched to them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lgcpzoo.arrays import Ints
from lgcpzoo.data.columns import names_an_identifier
from lgcpzoo.data.coordinates import as_table
from lgcpzoo.errors import InputError

_BY_POSITION = "if the values are in the same order, pass them bare, with .to_numpy()"


def as_pandas(value: Any) -> Any:
    """A mapping, or a DataArray with one dimension, as pandas has it. All else stays as it is."""
    if isinstance(value, Mapping):
        return pd.DataFrame(value) if any(map(_is_column, value.values())) else pd.Series(value)
    if isinstance(value, xr.DataArray) and value.ndim == 1:
        return value.to_series() if value.indexes else value.to_numpy()
    return value


def _is_column(value: Any) -> bool:
    return isinstance(value, Mapping) or np.ndim(value) == 1


def is_default(index: pd.Index) -> bool:
    """Whether an index is the one that pandas gives to values without labels."""
    return index.name is None and index.dtype.kind in "iu" and index.equals(_numbers(index))


def _numbers(rows: Any) -> pd.Index:
    return pd.RangeIndex(len(rows))


def _plain(index: pd.Index) -> pd.Index:
    return pd.Index(np.asarray(index)) if isinstance(index, pd.CategoricalIndex) else index


def _positions(key: pd.Index, labels: pd.Index) -> Ints:
    """Where each label is in a key, or -1. Beside numbers, the text "01001" is 1001."""
    key, labels = _plain(key), _plain(labels)
    if key.nlevels == labels.nlevels == 1 and (key.dtype.kind in "iuf") != (
        labels.dtype.kind in "iuf"
    ):
        key, labels = (pd.to_numeric(one.astype(str), errors="coerce") for one in (key, labels))
    usable = np.flatnonzero(~key.duplicated(keep=False))
    if key.nlevels != labels.nlevels or not len(usable):
        return np.full(len(labels), -1)
    found = key[usable].get_indexer(labels)
    is_blank = labels.to_frame().isna().any(axis=1).to_numpy()
    return np.where((found < 0) | is_blank, -1, usable[found])


def shown(label: object) -> str:
    """A label as a message has it."""
    return repr(label.item() if isinstance(label, np.generic) else label)


@dataclass(frozen=True, eq=False)
class Labels:
    """What names some rows: a table's index, and its columns of identifiers.

    Attributes:
        noun: What the rows are, in the plural.
        has_index: False for a bare sequence, whose `table` only counts the rows.
    """

    table: pd.DataFrame
    noun: str = "rows"
    has_index: bool = True

    @classmethod
    def of(cls, rows: Any, noun: str = "rows") -> "Labels":
        """The labels of a DataFrame or a Series, or the lack of them in any other sequence."""
        if isinstance(rows, pd.DataFrame):
            return cls(pd.DataFrame(rows), noun)
        is_series = isinstance(rows, pd.Series)
        return cls(pd.DataFrame(index=rows.index if is_series else _numbers(rows)), noun, is_series)

    @classmethod
    def beside(cls, xy: Any, count: int, noun: str) -> "Labels":
        """The labels of some coordinates. A pattern has no index, but marks may be identifiers."""
        if isinstance(marks := getattr(xy, "marks", None), pd.DataFrame):
            return cls(marks, noun, has_index=False)
        table = as_table(xy)
        return cls.of(table if isinstance(table, pd.DataFrame | pd.Series) else range(count), noun)

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def identifiers(self) -> pd.DataFrame:
        """The index's named levels, and the columns of text or whole numbers that never repeat."""
        index, table = self.table.index, self.table
        kinds = "string", "integer", "categorical"
        columns = {
            name: column.array
            for name, column in table.items()
            if pd.api.types.infer_dtype(column) in kinds and column.is_unique
        }
        levels = {name: index.get_level_values(name) for name in index.names if name is not None}
        return pd.DataFrame(columns | levels, _numbers(table))

    def named(self, names: Any) -> pd.Index | None:
        """The rows' labels under the names of an index's levels; None if they have none such."""
        index = self.table.index
        known = {str(name).casefold(): column for name, column in self.table.items()}
        known |= {
            str(name).casefold(): index.get_level_values(name) for name in index.names if name
        }
        if not all(name is not None and str(name).casefold() in known for name in names):
            return None
        levels = [known[str(name).casefold()] for name in names]
        return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])

    def _key(self, labels: pd.Index) -> pd.Index | None:
        """The rows' labels that some others are meant to match; None if the rows have none."""
        if (key := self.named(labels.names)) is not None and key.is_unique:
            return key
        keys = [self.table.index] if self.has_index else []
        # A run of whole numbers may count the rows in any order, so only its name can match it.
        keys += [
            pd.Index(column)
            for _, column in self.identifiers.items()
            if column.dtype.kind not in "iu" or column.max() - column.min() >= len(column)
        ]
        partners = [(_positions(key, labels) >= 0).sum() for key in keys]
        if not self.has_index and max(partners, default=0) <= len(labels) / 2:
            return None
        return keys[int(np.argmax(partners))]

    def shown(self, position: int) -> str:
        """A row as a message names it: by its label, or by its first identifier."""
        is_labelled = not is_default(self.table.index) or self.identifiers.empty
        return shown((self.table.index if is_labelled else self.identifiers.iloc[:, 0])[position])

    def share_known(self, labels: pd.Index) -> float:
        """The share of some labels that name one of the rows."""
        key = self._key(labels := labels.unique())
        return float(np.mean(_positions(self.table.index if key is None else key, labels) >= 0))

    def order(self, what: str, labels: pd.Index) -> Ints:
        """For each row, the position of its label among some. All must have a partner."""
        index = self.table.index
        is_own = labels.names == index.names or self.named(labels.names) is None
        if is_own and labels.equals(index):
            return np.arange(len(self))
        if (key := self._key(labels)) is None:
            if labels.name is None and labels.dtype.kind in "iu":
                return self._by_position(what, labels)
            key = index
        remedy = (
            f"Label the {self.noun} and the values alike, as with set_index; or {_BY_POSITION}."
        )
        if not key.is_unique:
            twice = shown(key[key.duplicated()][0])
            raise InputError(f"{what} has labels, and several {self.noun} are {twice}. {remedy}")
        found = _positions(key, labels)
        if (strangers := found < 0).any():
            theirs = f"theirs are such as {shown(key[0])}" if self.has_index else "they have none"
            raise InputError(
                f"{what} has the label {shown(labels[strangers][0])}, which none of the "
                f"{self.noun} has ({strangers.sum()} such labels; {theirs}). {remedy}"
            )
        counts = np.bincount(found, minlength=len(self))
        if (counts > 1).any():
            raise InputError(
                f"{what} has {counts.max()} values for {shown(key[counts.argmax()])}. Keep one, or "
                "add them up with groupby."
            )
        if (lacking := counts == 0).any():
            raise InputError(
                f"{what} has no value for {lacking.sum()} of the {len(self)} {self.noun} (first: "
                f"{shown(key[lacking][0])}). Add them; if they are zero, as with "
                ".reindex(labels, fill_value=0)."
            )
        return np.argsort(found)

    def _by_position(self, what: str, labels: pd.Index) -> Ints:
        """Beside bare rows, unnamed numbers are what selecting from a table has left."""
        if len(labels) != len(self):
            raise InputError(
                f"{what} needs {len(self)} values, one for each row, not {len(labels)}."
            )
        if labels.sort_values().equals(_numbers(self)):
            raise InputError(
                f"{what} has its index in the order {', '.join(map(str, labels[:4]))} and so on, "
                f"and the {self.noun} have no labels. If the index numbers them, use "
                f".sort_index(); {_BY_POSITION}."
            )
        return np.arange(len(self))

    def aligned(self, what: str, value: Any) -> Any:
        """A labelled value in the rows' order, with a default index. Any other stays as it is."""
        value = as_pandas(value)
        if not isinstance(value, pd.Series | pd.DataFrame):
            return value
        return value.iloc[self.order(what, value.index)].reset_index(drop=True)

    def key_column(self, table: pd.DataFrame) -> Any:
        """The column that names the rows in a table whose index does not; None if it has none."""
        index = table.index
        if any(index.names) or (not is_default(index) and index.equals(self.table.index)):
            return None
        for name, column in table.items():
            labels, key = pd.Index(column), self.named([name])
            is_text = pd.api.types.infer_dtype(np.asarray(column)) == "string"
            if key is None:
                is_key = is_text and labels.nunique() == len(self) and self.share_known(labels) == 1
            else:
                is_key = is_text or names_an_identifier(name) or name in self.table.index.names
                is_key = is_key and key.is_unique
            if is_key:
                return name
        return None

    def by_row(self, table: Any) -> Any:
        """A table indexed by any column that names the rows. Anything else stays as it is."""
        if isinstance(table, pd.DataFrame) and (name := self.key_column(table)) is not None:
            return table.set_index(name, drop=False)
        return table
