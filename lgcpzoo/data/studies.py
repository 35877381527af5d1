"""Replicated patterns, and the table that has a row for each."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Ints
from lgcpzoo.data.columns import column_named, names_an_identifier
from lgcpzoo.data.labels import Labels, as_pandas, is_default
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.errors import DuplicatePointsWarning, InputError, collecting, instance, warn

# The column, the covariate and the dimension that name each replicate.
PATTERN = "pattern"

Patterns = PointPattern | Sequence[PointPattern] | Mapping[Any, PointPattern]


def rows_by_pattern(
    table: pd.DataFrame, column: str, known: Collection[Any] | None = None
) -> dict[Any, Ints]:
    """The rows of each replicate that a column names: in their names' order, or in that `known`."""
    labels = table[column_named("pattern", column, table)]
    if labels.hasnans:
        raise InputError(f"{labels.isna().sum()} of {len(labels)} rows have no {column}. Name it.")
    found = pd.Categorical(labels).remove_unused_categories()
    rows = {
        key: np.flatnonzero(found.codes == k) for k, key in enumerate(found.categories.tolist())
    }
    if known is None:
        return rows
    by_name = {str(key): own for key, own in rows.items()}
    if unknown := by_name.keys() - set(map(str, known)):
        raise InputError(
            f"There are points in the pattern {min(unknown)!r}, which is none of the {len(known)} "
            f"that are listed, such as {str(next(iter(known)))!r}. Spell their names alike."
        )
    return {key: by_name.get(str(key), np.arange(0)) for key in known}


def for_each_pattern(keys: Collection[Any], make: Callable[[Any], Any]) -> dict[Any, Any]:
    """What a function makes of each replicate's name. Errors and warnings say which it is."""
    made, warned = {}, dict[type, list[str]]()
    for key in keys:
        with collecting() as warnings:
            try:
                made[key] = make(key)
            except InputError as error:
                raise InputError(f"In the pattern {str(key)!r}: {error}") from None
        for message, kind in warnings:
            warned.setdefault(kind, []).append(f"In the pattern {str(key)!r}: {message}")
    for kind, messages in warned.items():
        # Dropped rows are never passed over, and repeated places are no loss.
        if kind is DuplicatePointsWarning and messages[1:]:
            messages = [f"{messages[0]} {len(messages) - 1} more patterns repeat locations too."]
        for message in messages:
            warn(message, kind)
    return made


def _as_frame(what: str, data: Any) -> pd.DataFrame:
    try:
        table = as_pandas(data)
    except ValueError:
        lengths = ", ".join(f"{name} has {np.size(column)}" for name, column in data.items())
        raise InputError(f"The columns of {what} must be equally long, but {lengths}.") from None
    table = table.to_frame() if isinstance(table, pd.Series) else table
    instance(what, table, pd.DataFrame)
    if table.columns.has_duplicates:
        raise InputError(
            f"{what} has two columns {table.columns[table.columns.duplicated()][0]!r}."
        )
    return pd.DataFrame(table)


@dataclass(frozen=True, eq=False)
class NamedPatterns:
    """Replicates, in a user's order.

    Attributes:
        keys: Their keys in a mapping, or their positions in a list.
    """

    keys: list[Any]
    patterns: list[PointPattern]
    is_mapping: bool

    @classmethod
    def of(cls, patterns: Any) -> Self:
        """Check a list or a mapping of patterns."""
        patterns = dict(patterns) if isinstance(patterns, pd.Series) else patterns
        if isinstance(patterns, str) or not isinstance(patterns, Sequence | Mapping):
            raise InputError(
                "pattern must be of type PointPattern, or a list or a mapping of those, not "
                f"{type(patterns).__name__}."
            )
        is_mapping = isinstance(patterns, Mapping)
        named: Any = patterns if is_mapping else dict(enumerate(patterns))
        if not named or len(set(map(str, named))) < len(named):
            raise InputError("There must be at least one pattern, and their names must differ.")
        for key, pattern in named.items():
            instance(f"The pattern {key!r}", pattern, PointPattern)
        units = {own.window.unit for own in named.values() if own.window.unit}
        if len(units) > 1:
            raise InputError(f"The patterns need one unit, not {' and '.join(sorted(units))}.")
        return cls(list(named), list(named.values()), is_mapping)

    @property
    def names(self) -> list[str]:
        """What results call them."""
        return list(map(str, self.keys))

    def __len__(self) -> int:
        return len(self.keys)

    def are_keys(self, value: object) -> bool:
        """Whether a value is a mapping by the patterns' names, some of which may be wrong."""
        return isinstance(value, Mapping) and not set(map(str, value)).isdisjoint(self.names)

    def each(self, what: str, value: Any) -> list[Any]:
        """A value for each pattern, from a list, a mapping by their names, or one for all."""
        if isinstance(value, Mapping):
            by_name = {str(key): entry for key, entry in value.items()}
            for name in [*self.names, *by_name]:
                if (name in by_name) != (name in self.names):
                    fault = "lacks" if name in self.names else "has the unknown"
                    raise InputError(
                        f"{what} must have one entry for each of the {len(self)} patterns, and "
                        f"{fault} {name!r}."
                    )
            return [by_name[name] for name in self.names]
        if not isinstance(value, list | tuple):
            return [value] * len(self)
        if len(value) != len(self):
            raise InputError(
                f"{what} must have one entry for each of the {len(self)} patterns, not "
                f"{len(value)}: a list, or a mapping by their names."
            )
        return list(value)

    def whole_marks(self, names: Collection[str]) -> dict[str, pd.Series]:
        """Those of some marks that have one value in each pattern. An empty one's is missing."""
        found = {}
        for name in sorted(names):
            columns = {k: own.marks.get(name) for k, own in enumerate(self.patterns) if len(own)}
            if columns and all(own is not None and own.nunique() == 1 for own in columns.values()):
                firsts = pd.concat([own.dropna().iloc[:1] for own in columns.values()])
                found[name] = firsts.set_axis(list(columns)).reindex(range(len(self)))
        return found

    def _labels_in(self, table: pd.DataFrame) -> pd.Index:
        """What names the rows of a table: a column, or else its index."""
        if PATTERN in table:
            return pd.Index(table[PATTERN])
        for name, column in table.items() if self.is_mapping and is_default(table.index) else ():
            is_text = pd.api.types.infer_dtype(np.asarray(column)) == "string"
            is_known = column.astype(str).str.strip().isin(self.names).mean() > 0.5
            if is_known and (is_text or names_an_identifier(name)):
                return pd.Index(column)
        return table.index

    def table(self, what: str, data: Any) -> pd.DataFrame:
        """A user's table, with its rows in the patterns' order and their names as `PATTERN`."""
        table = pd.DataFrame(index=range(len(self))) if data is None else _as_frame(what, data)
        labels = self._labels_in(table)
        is_bare = is_default(labels) and (data is None or set(self.keys) != set(labels))
        if self.is_mapping and not is_bare:
            index = pd.Index(self.names if labels.dtype.kind not in "iuf" else self.keys)
            labels = labels.to_flat_index()
            labels = labels if labels.dtype.kind in "iuf" else labels.map(str)
            rows = Labels(pd.DataFrame(index=index), "patterns").order(what, labels.rename(None))
            table = table.iloc[rows]
        elif len(table) != len(self):
            raise InputError(
                f"{what} needs a row for each of the {len(self)} patterns, not {len(table)}."
            )
        elif labels.has_duplicates:
            raise InputError(
                f"{what} has several rows for the pattern {labels[labels.duplicated()][0]}. Give "
                f"one for each; a column {PATTERN!r}, or else the index, names them."
            )
        elif (texts := list(map(str, labels))) != self.names and set(texts) == set(self.names):
            raise InputError(
                f"{what} has its rows in the order {', '.join(texts[:4])} and so on, and the "
                "patterns are a list. If those numbers are places in the list, sort the rows by "
                "them; if the rows are in the list's order, leave the numbers out, as with "
                ".reset_index(drop=True)."
            )
        return table.reset_index(drop=True).assign(**{PATTERN: self.names})
