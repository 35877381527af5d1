"""The marks that cases and controls share, joined by their names, types and levels."""

from collections.abc import Collection
from itertools import chain

import numpy as np
import pandas as pd

from lgcpzoo.data.labels import shown
from lgcpzoo.errors import DataWarning, InputError, warn
from lgcpzoo.limits import are_data_trusted

_GROUPS = "cases", "controls"
# Whole numbers with no more values than this may be the codes of classes.
_MAX_CODES = 12
# A level is missed in one group if so many of its people were due there.
_DUE = 5


def _of_one_type(name: str, columns: list[pd.Series]) -> list[pd.Series]:
    """Both groups' columns as numbers, if either is numbers."""
    are_numbers = [pd.api.types.is_numeric_dtype(column.infer_objects()) for column in columns]
    if not any(are_numbers):
        return columns
    numbers = [pd.to_numeric(column.astype(object), errors="coerce") for column in columns]
    for k, (column, read) in enumerate(zip(columns, numbers, strict=True)):
        if (words := read.isna() & column.notna()).any():
            raise InputError(
                f"The mark {name!r} is numbers for the {_GROUPS[1 - k]}, and text for the "
                f"{_GROUPS[k]}, such as {shown(column[words].iloc[0])} in row {np.argmax(words)}. "
                "Correct that, or leave those rows out."
            )
    declared = [column.dtype for column in columns if column.dtype == "category"]
    if declared:
        levels = pd.CategoricalDtype(
            pd.to_numeric(declared[0].categories, errors="coerce").dropna()
        )
        return [
            read.astype(levels) if column.dtype == "category" else read
            for column, read in zip(columns, numbers, strict=True)
        ]
    return numbers if numbers[0].dtype == numbers[1].dtype else [one * 1.0 for one in numbers]


def _compare_levels(name: str, columns: list[pd.Series]) -> None:
    """Point out the levels that only one group has."""
    counts = [column.astype(object).value_counts() for column in columns]
    alone = [own[~own.index.isin(other.index)] for own, other in (counts, counts[::-1])]
    is_text = not pd.api.types.is_numeric_dtype(columns[0])
    if not is_text and max(map(len, counts)) > _MAX_CODES:
        return
    spellings = [{str(level).strip().casefold(): level for level in one.index} for one in alone]
    twins = sorted(spellings[0].keys() & spellings[1].keys())
    if is_text and (twins or len(alone[0]) == len(counts[0])):
        pair = [one[twins[0]] for one in spellings] if twins else [one.index[0] for one in counts]
        raise InputError(
            f"The mark {name!r} has the level {shown(pair[0])} only among the cases, and "
            f"{shown(pair[1])} only among the controls"
            f"{'' if twins else ', and no level among both'}. Give both groups the same labels."
        )
    for k, lone in enumerate(alone):
        if len(lone) and lone.iloc[0] * len(columns[1 - k]) / len(columns[k]) >= _DUE:
            warn(
                f"The mark {name!r} is {shown(lone.index[0])} for {lone.iloc[0]} {_GROUPS[k]} and "
                f"for no {_GROUPS[1 - k]}, so its effect rests on the prior. Check that both "
                "groups are coded alike.",
                DataWarning,
            )


def _joined(name: str, columns: list[pd.Series]) -> pd.Series:
    """One mark of both groups. The longer list of declared levels sets their order."""
    columns = _of_one_type(name, columns)
    if not are_data_trusted():
        _compare_levels(name, columns)
    declared = [list(column.cat.categories) for column in columns if column.dtype == "category"]
    if not declared:
        return pd.concat(columns, ignore_index=True)
    values = pd.concat([column.astype(object) for column in columns], ignore_index=True)
    lists = *sorted(declared, key=len, reverse=True), sorted(values.dropna().unique(), key=str)
    return pd.Series(pd.Categorical(values, list(dict.fromkeys(chain(*lists)))))


def shared_marks(
    cases: pd.DataFrame, controls: pd.DataFrame, names: Collection[str]
) -> dict[str, pd.Series]:
    """Those of some names that are marks, each with the cases' values and then the controls'."""
    tables = cases, controls
    for name in names:
        if (name in cases) != (name in controls) and name not in ("x", "y"):
            has, lacks = (0, 1) if name in cases else (1, 0)
            others = ", ".join(map(repr, tables[lacks].columns)) or "none"
            raise InputError(
                f"The {_GROUPS[has]} have the mark {name!r}, and the {_GROUPS[lacks]} do not; they "
                f"have {others}. Give it to both under one name, or take it out of the formula."
            )
    both = (name for name in names if name in cases and name in controls)
    return {name: _joined(name, [cases[name], controls[name]]) for name in both}
