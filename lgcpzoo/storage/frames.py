"""The plain form of pandas tables."""

from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.storage.codec import register


def _item(value: Any) -> Any:
    if isinstance(value, np.generic | bool | int | float | str):
        return value
    return None if value is None or value is pd.NA or value is pd.NaT else str(value)


def _column_parts(column: pd.Series) -> dict[str, Any]:
    kind = column.dtype
    if isinstance(kind, pd.CategoricalDtype):
        levels = pd.Series(kind.categories)
        return {"values": column.cat.codes.to_numpy(), "levels": levels, "ordered": kind.ordered}
    if isinstance(kind, pd.DatetimeTZDtype):
        return {"values": column.dt.tz_convert(None).to_numpy(), "zone": str(kind.tz)}
    if isinstance(kind, np.dtype) and kind.kind in "biufmM":
        return {"values": column.to_numpy()}
    if pd.api.types.infer_dtype(column) in ("string", "integer", "floating", "boolean"):
        return {"values": [_item(value) for value in column], "dtype": str(kind)}
    return {"values": [_item(value) for value in column], "dtype": "object"}


def _column(
    values: Any, dtype: Any = None, levels: Any = None, ordered: bool = False, zone: Any = None
) -> pd.Series:
    if levels is not None:
        return pd.Series(pd.Categorical.from_codes(values, pd.Index(levels), ordered))
    column = pd.Series(values, dtype=dtype)
    return column if zone is None else column.dt.tz_localize("UTC").dt.tz_convert(zone)


def _table_parts(table: pd.DataFrame) -> dict[str, Any]:
    counted = table.index.equals(pd.RangeIndex(len(table)))
    return {
        "rows": len(table) if counted else pd.Series(table.index),
        "names": [_item(name) for name in table.columns],
        "columns": [column for _, column in table.items()],
    }


def _table(rows: Any, names: list[Any], columns: list[pd.Series]) -> pd.DataFrame:
    index = pd.RangeIndex(rows) if isinstance(rows, int) else pd.Index(rows)
    return pd.DataFrame(
        {name: own.set_axis(index) for name, own in zip(names, columns, strict=True)}, index
    )


register("column", pd.Series, _column_parts, _column)
register("table", pd.DataFrame, _table_parts, _table)
