"""A table of counts, joined to the polygons that its rows name."""

from typing import Any

import numpy as np
import pandas as pd

from lgcpzoo.data.columns import column_named
from lgcpzoo.data.labels import Labels
from lgcpzoo.domains.observations.rows import refuse_rows
from lgcpzoo.errors import InputError


def _shared_identifier(polygons: Any, table: pd.DataFrame, time: str | None) -> str:
    """The one column that both have, and whose values tell the polygons apart."""
    theirs = {str(name).casefold() for name in table} - {str(time).casefold()}
    own = polygons.drop(columns=polygons.geometry.name)
    shared = [str(name) for name in own if str(name).casefold() in theirs and own[name].is_unique]
    if len(shared) != 1:
        raise InputError(
            f"The polygons and --table share {' and '.join(shared) or 'no column of names'}. Name "
            f"the columns to join with --id: first one of the polygons' ({', '.join(own)}), then "
            f"one of the table's ({', '.join(table)})."
        )
    return shared[0]


def joined(polygons: Any, table: pd.DataFrame, ids: list[str] | None, time: str | None) -> Any:
    """A GeoDataFrame with a row for each of a table's, whose columns replace the polygons' own.

    Every polygon must have a row, and every row a polygon.
    """
    ids = ids or [_shared_identifier(polygons, table, time)]
    if len(ids) > 2:
        raise InputError("--id takes a column of the polygons, and at most one more of --table.")
    key = column_named("--id, a column of the polygons,", ids[0], polygons)
    column = column_named("--id, a column of --table,", ids[-1], table)
    rows, names = pd.factorize(table[column])
    refuse_rows(f"In --table, {column}", rows < 0, "is missing", "Fill it in, or remove the rows.")
    if time is None and len(names) < len(table):
        raise InputError(
            f"--table has several rows for {table[column][table[column].duplicated()].iloc[0]}. "
            "If they are periods, name their column and their length, as in --time year --period 1."
        )
    polygons = polygons.set_index(key)
    labels = Labels.of(polygons.index.to_series(), "polygons")
    owner = np.argsort(labels.order(f"The column {column!r} of --table", names.rename(key)))[rows]
    order = np.argsort(owner, kind="stable")
    values = table.drop(columns=column).iloc[order]
    replaced = {str(name).casefold() for name in values} - {polygons.geometry.name}
    kept = polygons[[name for name in polygons if str(name).casefold() not in replaced]]
    return kept.iloc[owner[order]].assign(**{name: own.array for name, own in values.items()})
