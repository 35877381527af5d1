"""What observations with a value in each row share: their layout, and checks of their columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.data.columns import refuse_stray_words
from lgcpzoo.data.covariates import (
    Covariate,
    TabulatedFunction,
    as_covariate,
    as_mapping,
    levels_in,
)
from lgcpzoo.data.sentinels import undeclared_missing
from lgcpzoo.data.window import Window
from lgcpzoo.domains.observations.layout import Layout
from lgcpzoo.errors import InputError, collecting
from lgcpzoo.limits import are_data_trusted


class Rows(NamedTuple):
    """Observed values, each with a likelihood of its own, and where they were observed.

    Attributes:
        period, periods: On a SpaceTime, the number of each row's period, and how many there are.
        bounds: For counts in polygons, the least and the greatest that each may be. Where those
            differ, the value is NaN.
    """

    xy: Floats
    values: np.ndarray
    window: Window
    period: Ints | int = 0
    periods: int = 0
    bounds: Floats | None = None


@dataclass(frozen=True, eq=False)
class RowLayout(Layout):
    """The layout of nodes among which no event of a point pattern lies."""

    @property
    def has_pattern(self) -> bool:
        return False

    @cached_property
    def guards(self) -> Floats:
        return np.zeros(len(self.nodes.xy))

    def events_and_hosts(self) -> tuple[Ints, Ints]:
        return self.nodes.events, self.nodes.events

    def node_tiles(self) -> Ints:
        return self.map.locate(self.nodes.xy)


def refuse_rows(what: str, faulty: Bools, fault: str, remedy: str) -> None:
    """Raise an error that counts the faulty rows and names the first, if there are any."""
    if faulty.any():
        where = f"{faulty.sum()} of {len(faulty)} rows (first: row {np.argmax(faulty)})"
        raise InputError(f"{what} {fault} in {where}. {remedy}")


def as_column(what: str, values: Any, count: int) -> pd.Series:
    """A user's values as a column, checked to have one in each of `count` rows."""
    if np.shape(values) != (count,):
        raise InputError(f"{what} needs {count} values, one for each row, not {np.shape(values)}.")
    column = pd.Series(values).reset_index(drop=True).infer_objects()
    refuse_rows(what, column.isna().to_numpy(), "is missing", "Fill them in, or leave them out.")
    return column


def as_numbers(what: str, values: Any, count: int) -> Floats:
    """A user's values as finite numbers, one for each row."""
    column = as_column(what, values, count)
    if not pd.api.types.is_numeric_dtype(column):
        row = pd.to_numeric(column.astype(str), errors="coerce").isna().argmax()
        raise InputError(f"{what} must be numbers, and row {row} has {column[row]!r}.")
    numbers = column.to_numpy(float)
    refuse_rows(what, np.isinf(numbers), "is infinite", "Correct them.")
    return numbers


def as_counts(what: str, values: Any, count: int) -> Floats:
    """A user's values as whole numbers that are not negative, one for each row."""
    counts = as_numbers(what, values, count)
    refuse_rows(what, counts < 0, "is negative", "If that is a code for missing, leave them out.")
    refuse_rows(what, counts % 1 > 0, "is fractional", "Give counts, and not rates or weights.")
    return counts


def as_columns(covariates: Any) -> dict[str, Any]:
    """A user's table or mapping of covariates, by name and not yet checked."""
    return as_mapping(
        dict(covariates.items()) if isinstance(covariates, pd.DataFrame) else covariates
    )


def _refuse_codes(what: str, column: pd.Series) -> None:
    """Refuse a column in which a word or a number such as -9999 stands for a missing value."""
    refuse_stray_words(what, column)
    if pd.api.types.is_numeric_dtype(column):
        numbers = column.to_numpy(float)
        try:
            with collecting():
                is_code = undeclared_missing(numbers, what)
        except InputError:  # the greatest value may be true or not
            is_code = numbers == numbers.max()
        fault = f"is {numbers[is_code.argmax()]:g}, which looks like a code for a missing value,"
        remedy = "Fill them in, or leave them out; or if that value is true, rescale the column."
        refuse_rows(what, is_code, fault, remedy)


class RowCovariates(NamedTuple):
    """The covariates of an observation with rows.

    Attributes:
        columns: Those that were given with a value for each row.
        values: The same as numbers; for a factor, its codes.
        sources: Those that are rasters or functions.
        levels: The level names of each factor of either kind.
    """

    columns: dict[str, pd.Series]
    values: dict[str, Floats]
    sources: dict[str, Covariate]
    levels: dict[str, tuple[str, ...]]

    @classmethod
    def of(cls, covariates: Any, count: int, window: Window) -> "RowCovariates":
        """Check a user's mapping or table of covariates."""
        read = cls({}, {}, {}, {})
        for name, value in as_columns(covariates).items():
            what = f"The covariate {name!r}"
            if callable(value) or np.ndim(value) > 1:
                source = TabulatedFunction.of(name, as_covariate(name, value, window))
                read.sources[name] = source
                read.levels.update(levels_in({name: source}))
                continue
            column = read.columns[name] = as_column(what, value, count)
            if not are_data_trusted():
                _refuse_codes(what, column.rename(name))
            if pd.api.types.is_numeric_dtype(column):
                read.values[name] = as_numbers(what, column, count)
            else:
                factor = pd.Categorical(column).remove_unused_categories()
                read.values[name] = factor.codes.astype(float)
                read.levels[name] = tuple(map(str, factor.categories))
        return read
