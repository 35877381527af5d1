"""What a survey recorded of each detection: its distance or class, and its group's size."""

import re

import numpy as np
import pandas as pd

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.data.columns import plain
from lgcpzoo.data.pattern import PointPattern, describe_rows, named_mark
from lgcpzoo.data.surveys.survey import Survey
from lgcpzoo.errors import DataWarning, InputError, warn

# The share of the greatest distance by which rounding may put a point beyond a limit.
SLACK = 1e-5
_DISTANCE_NAME = re.compile(r"(perp(endicular)?|radial)?dist(ance)?(m|km)?|perp")
# From so many detections on, this few distinct distances are classes and not measurements.
_MANY, _FEW_DISTINCT = 20, 6
_NARROWEST = 0.02


def mark_of(pattern: PointPattern, argument: str, name: str) -> pd.Series:
    """The mark that an argument names. An empty pattern need not have it."""
    if not len(pattern):
        return pd.Series([], dtype=float)
    return named_mark(pattern, f"{argument}, the name of a mark,", name)


def _as_numbers(column: pd.Series) -> Floats:
    return pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)


def within_limits(survey: Survey, distances: Floats) -> Bools:
    """Which distances a survey can have recorded."""
    near, far = survey.limits or (0, 0)
    return (distances >= near - SLACK * far) & (distances <= far * (1 + SLACK))


def recorded_distances(survey: Survey, pattern: PointPattern, name: str) -> Floats:
    """The distances in a mark. An ordered class of a survey with bins gives its bin's middle."""
    marked, bins = mark_of(pattern, "distance", name), survey.bins
    near, far = survey.limits or (0, 0)
    if marked.isna().any():
        fault = f"have no {name}, which counts as outside the limits {near:g} to {far:g}"
        rows = describe_rows(pattern.xy, marked.isna().to_numpy(), fault)
        raise InputError(f"{rows}. Fill it in, or leave them out.")
    ordered = getattr(marked.dtype, "ordered", False)
    if bins and ordered and len(marked.cat.categories) == len(bins) - 1:
        return np.convolve(bins, [0.5, 0.5], "valid")[marked.cat.codes]
    recorded = _as_numbers(marked)
    if np.isnan(recorded).any():
        raise InputError(
            f"The mark {name!r} holds {marked[np.isnan(recorded)].iloc[0]!r}, which is no number. "
            "For distance classes, give the Survey their edges as bins=, and make the mark an "
            "ordered pandas Categorical with a category for each bin, or each bin's middle."
        )
    if (wrong := ~within_limits(survey, recorded)).any():
        fault = f"have a distance outside the limits {near:g} to {far:g}"
        raise InputError(
            f"{describe_rows(pattern.xy, wrong, fault)}: {recorded[wrong][0]:g}. Distances must be "
            "unsigned and in the coordinates' units. Leave out the points beyond the truncation."
        )
    return recorded


def warn_of_doubtful_distances(
    survey: Survey, name: str, recorded: Floats, measured: Floats
) -> None:
    """Warn of recorded distances that are classes, or in other units than the coordinates."""
    near, far = survey.limits or (0, 0)
    count, start = len(recorded), f"The distances in {name!r}"
    classes = np.searchsorted(survey.bins, recorded) if survey.bins else recorded
    distinct = len(np.unique(classes))
    varied = count >= 10 and min(distinct, len(np.unique(measured))) > _FEW_DISTINCT
    related = varied and np.corrcoef(recorded, measured)[0, 1] > 0.95
    if related and not 0.8 < (ratio := recorded.sum() / measured.sum()) < 1.25:
        message = f"{start} are {ratio:.3g} times those of the coordinates. Convert their units."
    elif count >= 5 and distinct > 1 and recorded.max() - near < _NARROWEST * (far - near):
        message = (
            f"{start} reach only {recorded.max():.3g}, and the survey's limit is {far:g}. If they "
            "are in other units than the coordinates, convert them. If not, lower the limit."
        )
    elif count >= 5 and distinct == 1:
        message = (
            f"{start} are all in one class, so they say nothing of how detection falls with "
            "distance, and the abundance rests on the form of the function. Give each detection "
            "its own distance or class, or use lz.detection.Known."
        )
    elif count >= _MANY and distinct <= _FEW_DISTINCT and not survey.bins:
        message = (
            f"{start} take only {distinct} values, and are treated as exact. If they stand for "
            "classes, give the Survey their edges as bins=."
        )
    else:
        return
    warn(message, DataWarning)


def warn_of_an_unnamed_mark(
    survey: Survey, pattern: PointPattern, point: Ints, measured: Floats
) -> None:
    """Warn of a mark that seems to hold distances, and differs from those of the coordinates."""
    far = (survey.limits or (0, 0))[1]
    for name in pattern.marks.columns:
        if _DISTANCE_NAME.fullmatch(plain(name)):
            gaps = np.abs(_as_numbers(pattern.marks[name])[point] - measured)
            if len(np.unique(point[gaps <= 0.01 * far])) < len(pattern):
                fault = "Distances were measured from the coordinates, and differ from the mark"
                warn(f"{fault} {name!r}. Pass distance={name!r} to use the mark.", DataWarning)


def group_sizes(pattern: PointPattern, name: str) -> Floats:
    """The number of individuals in each detected group."""
    marked = mark_of(pattern, "size", name)
    sizes = _as_numbers(marked)
    if (wrong := ~((sizes >= 1) & (sizes == np.round(sizes)) & np.isfinite(sizes))).any():
        fault = describe_rows(pattern.xy, wrong, f"have no whole {name} of at least 1")
        raise InputError(f"{fault}: {marked[wrong].iloc[0]}. Correct or round them.")
    return sizes
