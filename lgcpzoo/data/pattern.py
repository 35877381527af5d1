"""Points in a window, with their marks."""

import copy
import functools
from collections.abc import Mapping, Sized
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.data.columns import absences, as_marks, column_named
from lgcpzoo.data.coordinates import as_coordinates, as_table
from lgcpzoo.data.labels import Labels
from lgcpzoo.data.window import Window, describe_extent
from lgcpzoo.errors import DataWarning, DuplicatePointsWarning, InputError, instance, one_of, warn
from lgcpzoo.limits import require_within

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def describe_rows(points: Floats, chosen: Bools, fault: str) -> str:
    """Say how many points have a fault, and which is the first."""
    row = int(np.argmax(chosen))
    return (
        f"{chosen.sum()} of {len(points)} points {fault} "
        f"(first: row {row}, x={points[row, 0]:.8g}, y={points[row, 1]:.8g})"
    )


def _describe_outside(points: Floats, outside: Bools, window: Window) -> str:
    finite = points[np.isfinite(points).all(axis=1)]
    extent = describe_extent([*finite.min(axis=0), *finite.max(axis=0)])
    message = f"{describe_rows(points, outside, 'lie outside the window')}. "
    message += f"The points span {extent}; the window spans {describe_extent(window.bounds)}."
    if window.contains(finite[:, ::-1]).all():
        message += " All would be inside with x and y swapped."
    return message


def _by_label(labels: Labels, marks: Any) -> Any:
    """Marks in the order of the points' labels, where they have labels of their own."""
    if isinstance(marks, Mapping):
        return {name: labels.aligned(f"The mark {name!r}", own) for name, own in marks.items()}
    return labels.aligned("marks", marks)


def _repeated(points: Floats, keep: Bools) -> Bools:
    """Which of the points that are kept lie where an earlier one does."""
    # Sorting one number for each point is quick, and leaves few rows to compare.
    keys = np.where(keep, points[:, 0] + np.pi * np.where(keep, points[:, 1], 0), np.nan)
    ordered = np.sort(keys)
    ties = ordered[1:][ordered[1:] == ordered[:-1]]
    rows = np.flatnonzero(pd.Series(keys, copy=False).isin(ties) if len(ties) else [])
    repeated = np.zeros(len(points), bool)
    repeated[rows] = pd.DataFrame(points[rows]).duplicated()
    return repeated


class PointPattern:
    """A set of points, the window in which they were looked for, and their marks.

    `len(pattern)` counts the points. `pattern[rows]` selects by a boolean mask, indices or a
    slice, and keeps the window.

    Args:
        xy: An (n, 2) array, a table with columns such as x and y or lon and lat, or
            Shapely points. It may be empty.
        window: The study area. Points on its boundary are inside.
        marks: A DataFrame or a mapping with one value for each point. If `xy` is a table,
            they are matched to it by their index, and otherwise by their order.
        outside: "error", or "drop" to leave out points that lie outside the window.
        missing: "error", or "drop" to leave out rows whose coordinates are NaN or infinite.
        absent: "drop" leaves out, with a warning, rows that Darwin Core's `occurrenceStatus` or
            `individualCount` marks as absences. "keep" takes them as points.

    Attributes:
        xy: The (n, 2) coordinates, which cannot be changed.
        window: The study area.
    """

    def __init__(
        self,
        xy: Any,
        window: Window,
        marks: pd.DataFrame | pd.Series | Mapping[str, object] | None = None,
        *,
        outside: str = "error",
        missing: str = "error",
        absent: str = "drop",
    ) -> None:
        instance("window", window, Window)
        one_of("outside", outside, ("error", "drop"))
        one_of("missing", missing, ("error", "drop"))
        one_of("absent", absent, ("drop", "keep"))
        xy = as_table(xy)
        count = len(xy) if isinstance(xy, Sized) and getattr(xy, "shape", None) != () else 0
        require_within("points", count, "There are", "Thin them at random")
        points = as_coordinates(xy, window)
        if isinstance(xy, pd.DataFrame | pd.Series) and len(xy) == len(points):
            marks = _by_label(Labels.of(xy, "points"), marks)
        table = as_marks(marks, len(points))

        absence = (absences(table, len(points)) | absences(xy, len(points))) & (absent == "drop")
        if absence.any():
            message = describe_rows(points, absence, "are records of an absence")
            remedy = "Pass absent='keep' if you mean to count them as points."
            warn(f"{message} and were dropped. {remedy}", DataWarning)
        blank = ~(np.isfinite(points[:, 0]) & np.isfinite(points[:, 1])) & ~absence
        if blank.any():
            message = describe_rows(points, blank, "have a missing or infinite coordinate")
            if missing == "error":
                raise InputError(f"{message}. Correct them, or pass missing='drop'.")
            warn(f"{message} and were dropped.", DataWarning)
        if (stray := ~blank & ~absence & ~window.contains(points)).any():
            message = _describe_outside(points, stray, window)
            if outside == "error":
                remedy = "Check the units, or pass outside='drop'."
                if not window.contains(points).any():
                    remedy = (
                        "Check the units and the CRS, and that x is the easting or longitude. A "
                        "table without a CRS is taken to be in the window's. If it is in another, "
                        "name that, as in lz.read_points(path, window, crs='EPSG:4326'), or with "
                        "--data-crs."
                    )
                raise InputError(f"{message} {remedy}")
            warn(f"{message} They were dropped.", DataWarning)

        keep = ~(blank | stray | absence)
        repeated = _repeated(points, keep)
        if repeated.any():
            message = describe_rows(points, repeated, "repeat an earlier location")
            remedy = "Each counts as a point of its own; remove them if they are double entries."
            warn(f"{message}. {remedy}", DuplicatePointsWarning)
        self.window = window
        self._select(points, table, slice(None) if keep.all() else np.flatnonzero(keep))

    @functools.cached_property
    def marks(self) -> pd.DataFrame:
        """A table with a row for each point, and no columns if there are no marks."""
        return as_marks(None, len(self))  # only `unchecked_pattern` leaves this unset

    def _select(self, points: Floats, marks: pd.DataFrame, rows: Ints | slice) -> None:
        self.xy: Floats = np.ascontiguousarray(points[rows])
        self.xy.flags.writeable = False
        self.marks = marks.iloc[rows].reset_index(drop=True)

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, rows: Any) -> "PointPattern":
        subset = copy.copy(self)
        subset._select(self.xy, self.marks, np.atleast_1d(np.arange(len(self))[rows]))
        return subset

    def split(self, mark: str) -> dict[Any, "PointPattern"]:
        """A pattern for each value of a mark, each in this window, as models take replicates.

        A Categorical keeps its order, and gives an empty pattern for a value without points.
        """
        labels = pd.Categorical(named_mark(self, "mark", mark))
        if (blank := labels.codes < 0).any():
            raise InputError(f"{describe_rows(self.xy, blank, f'have no {mark}')}. Give them one.")
        return {
            label: self[labels.codes == k] for k, label in enumerate(labels.categories.tolist())
        }

    def plot(self, ax: "Axes | None" = None, *, mark: str | None = None, **style: Any) -> "Axes":
        """Draw the points in their window, coloured by `mark`, and return the Matplotlib axes."""
        from lgcpzoo.display.patterns import plot_pattern

        return plot_pattern(self, ax, mark, style)

    def _repr_html_(self) -> str:
        from lgcpzoo.display.patterns import pattern_html

        return pattern_html(self)

    def __repr__(self) -> str:
        names = ", ".join(map(str, self.marks.columns))
        marks = f", marks {names}" if names else ""
        return f"PointPattern({len(self)} points{marks}, {self.window})"


def superposed(patterns: dict[str, PointPattern], mark: str) -> PointPattern:
    """The union of some patterns in the same window, unchecked, with their names as a mark."""
    parts = list(patterns.values())
    whole = unchecked_pattern(np.concatenate([part.xy for part in parts]), parts[0].window)
    codes = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    marks = pd.concat([part.marks for part in parts if len(part)] or [parts[0].marks])
    whole.marks = marks.reset_index(drop=True)
    whole.marks.insert(0, mark, pd.Categorical.from_codes(codes, list(patterns)))
    return whole


def unchecked_pattern(xy: Floats, window: Window) -> PointPattern:
    """An unmarked pattern of points that are known to lie in the window, as simulated ones do."""
    pattern = PointPattern.__new__(PointPattern)
    pattern.window, pattern.xy = window, xy
    xy.flags.writeable = False
    return pattern


def with_mark(pattern: PointPattern, name: str, values: Any) -> PointPattern:
    """A copy of a pattern with one mark set, from a value for each point."""
    marked = copy.copy(pattern)
    marked.marks = pattern.marks.assign(**{name: np.asarray(values)})
    return marked


def named_mark(pattern: PointPattern, argument: str, name: object) -> pd.Series:
    """The mark `name`. If there is none, the error blames the user's `argument`."""
    return pattern.marks[column_named(argument, name, pattern.marks)]
