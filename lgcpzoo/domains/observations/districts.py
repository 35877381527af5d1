"""Polygons with their labels, by which counts, populations and covariates are matched to them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.data.labels import Labels
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.polygon_maps import as_polygon_map
from lgcpzoo.domains.domain import Domain, as_domain
from lgcpzoo.domains.integration.regions import Regions
from lgcpzoo.domains.observations.rows import as_columns
from lgcpzoo.domains.observations.tables import (
    as_table_or_column,
    in_order,
    indexed,
    is_sequence,
    time_column,
)

# The name under which a formula, or an index, has each polygon's number.
REGION = "region"
# The same for a long table, whose own columns may have that name.
_NUMBER = "(region)"


def _in_short(long: pd.DataFrame, time: Any) -> tuple[pd.DataFrame, pd.MultiIndex]:
    """A table that repeats each polygon in each period, with each once; and what its rows are."""
    numbers = pd.factorize(shapely.to_wkb(shapely.normalize(np.asarray(long.geometry))))[0]
    firsts = np.unique(numbers, return_index=True)[1]

    def is_steady(values: Any) -> bool:
        codes = pd.factorize(values)[0]
        return bool((codes == codes[firsts][numbers]).all())

    shape = long.geometry.name
    kept = [name for name in long if name == shape or (name != time and is_steady(long[name]))]
    short = long[kept].iloc[firsts]
    short = (
        short if any(long.index.names) and is_steady(long.index) else short.reset_index(drop=True)
    )
    short = short.assign(**{_NUMBER: range(len(short))})
    return short, pd.MultiIndex.from_arrays([numbers, long[time]], names=[_NUMBER, time])


@dataclass(frozen=True, eq=False)
class Districts:
    """Some regions, and what names them.

    Attributes:
        columns: Those of a user's table, each as a value that `read` takes.
        is_read: Whether the values that come with them are in their order already.
        long: For a table with a row for each polygon in each period, its index and what that means.
    """

    regions: Regions
    labels: Labels
    columns: dict[Any, pd.Series] = field(default_factory=dict)
    is_read: bool = False
    long: tuple[pd.Index, pd.MultiIndex] | None = None

    @classmethod
    def of(cls, polygons: Any, domain: Domain | None) -> "Districts":
        """Check a user's GeoDataFrame, or sequence or mapping of polygons."""
        if isinstance(polygons, Districts):
            return polygons
        if isinstance(polygons, Regions):
            return cls.restored(polygons)
        space, time = as_domain(domain).space, as_domain(domain).time or ""
        polygons = pd.Series(polygons) if isinstance(polygons, Mapping) else polygons
        columns, long = {}, None
        if isinstance(polygons, pd.DataFrame) and hasattr(polygons, "geometry"):
            names = (name for name in polygons.index.names if name and name not in polygons)
            levels = {str(name): polygons.index.get_level_values(name) for name in names}
            polygons = polygons.assign(**levels)
            columns, when = dict(polygons.items()), time_column(polygons, time)
            if when is not None and polygons.geometry.duplicated().any():
                index, (polygons, rows) = polygons.index, _in_short(polygons, when)
                long = index, rows
                columns = {name: columns[name].set_axis(rows) for name in columns if name != when}
        regions = Regions.of(polygons, space.window if space else None)
        labels = Labels.of(polygons, "polygons")
        if labels.named([REGION]) is None:
            labels = replace(labels, table=labels.table.assign(**{REGION: range(len(regions))}))
        return cls(regions, labels, columns, long=long)

    @classmethod
    def restored(cls, regions: Regions, labels: Any = None, has_index: bool = False) -> "Districts":
        """The districts of a saved fit."""
        if labels is None:
            labels = pd.DataFrame({REGION: range(len(regions))})
        return cls(regions, Labels(labels, "polygons", has_index), is_read=True)

    def __len__(self) -> int:
        return len(self.regions)

    def table_or_column(self, what: str, value: Any, time: str) -> Any:
        """A value in any labelled form as a Series, or as a table with a column for each time."""
        if self.long and isinstance(value, pd.Series) and value.index.equals(self.long[0]):
            value = value.set_axis(self.long[1])
        are_counts = what == describe_value("counts")
        return as_table_or_column(what, value, self.labels, time, are_counts=are_counts)

    def covariates(self, covariates: Any, time: str) -> dict[str, Any]:
        """A user's table or mapping of covariates by name, each with any labels that it has."""
        is_table = isinstance(covariates, pd.DataFrame)
        return as_columns(indexed(covariates, self.labels, time) if is_table else covariates)

    def with_periods(self, domain: Any, counts: Any) -> Any:
        """The domain with its edges fixed, if need be from the times that label the counts."""
        if not (time := as_domain(domain).time) or self.is_read:
            return domain
        table = self.table_or_column(what := describe_value("counts"), counts, time)
        is_table = isinstance(table, pd.DataFrame)
        return domain.around_labels(what, table.columns) if is_table else domain

    def read(self, name: str, value: Any, periods: Periods | None, time: str | None) -> Any:
        """A user's "counts", "population", "density" or covariate, in the order of the polygons.

        What changes with time is in the order of the periods too. One number for the population is
        that of each polygon. A map stays as it is.
        """
        what, time = describe_value(name), time or ""
        value = value if name == "counts" else as_polygon_map(name, value)
        if name == "population" and isinstance(value, int | float | np.number):
            return np.full(len(self), value)
        value = self.table_or_column(what, value, time)
        if name in ("counts", "population") and is_sequence(value):
            periods = None  # the polygons cannot share one value in each period
        return in_order(what, value, self.labels, periods, time, adds=name == "counts")


def describe_value(name: str) -> str:
    """What a message calls one of the values of some polygons."""
    own = {
        "counts": "The table of counts",
        "population": "The population",
        "density": "The density",
    }
    return own.get(name, f"The covariate {name!r}")
