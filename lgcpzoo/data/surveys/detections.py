"""What a survey recorded of each detection: its transect, its distance and its group's size."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.data.columns import plain, tidy_label
from lgcpzoo.data.pattern import PointPattern, describe_rows, named_mark
from lgcpzoo.data.surveys.survey import Survey, shapes_of, transect_kinds
from lgcpzoo.errors import DataWarning, InputError, warn

_NODES_IN_A_BIN = 6
# With a recorded distance, a location need only be within this many half-widths of its transect.
_REACH = 1.5


class Sightings(NamedTuple):
    """The ways in which the points may have been seen: first one for each point, in order, and
    then any others. Where strips overlap and no transect is named, there are several."""

    point: Ints
    transect: Ints
    distance: Floats
    visits: Floats


def find_sightings(
    survey: Survey, pattern: PointPattern, distance: str | None, transect: str | None
) -> Sightings:
    """Match points to a survey. `distance` and `transect` name marks, or are None."""
    xy, count = pattern.xy, len(pattern)
    shapes = shapes_of(survey)
    if survey.limits is None:
        if distance is not None or transect is not None:
            raise InputError("`distance` and `transect` need a survey of lines or points.")
        visits = shapes.visits_at(xy)
        if (unsearched := visits == 0).any():
            rows = describe_rows(xy, unsearched, "lie where the survey did not search")
            raise InputError(f"{rows}. Check the units, or leave them out.")
        return Sightings(np.arange(count), np.zeros(count, dtype=int), np.zeros(count), visits)

    near, far = survey.limits
    pairs = _pairs(survey, xy, _REACH * far)
    target = "any transect"
    if transect is not None:
        target = "their own transect"
        pairs = _on_own_transects(survey, xy, pairs, mark_of(pattern, "transect", transect))

    if distance is None:
        pairs = pairs[pairs["abreast"] & within_limits(survey, pairs["distance"].to_numpy())]
        side = ", on a side that was searched" if shapes.sides is not None else ""
        fault = f"are not abreast of {target} at a distance of {near:g} to {far:g}{side}"
        measured = pairs["distance"].to_numpy()
        warn_of_an_unnamed_mark(survey, pattern, pairs["point"].to_numpy(), measured)
    else:
        recorded = recorded_distances(survey, pattern, distance)
        measured = pairs.groupby("point")["distance"].min().reindex(range(count), fill_value=0)
        warn_of_doubtful_distances(survey, distance, recorded, measured.to_numpy())
        nearest = pairs.groupby("point")["distance"].transform("min")
        pairs = pairs[pairs["distance"] <= nearest + SLACK * far]
        pairs = pairs.drop_duplicates(["point", "transect"])
        pairs = pairs.assign(distance=recorded[pairs["point"]])
        fault = f"are farther than {_REACH * far:g} from {target}"
    if (lost := ~np.isin(np.arange(count), pairs["point"])).any():
        raise InputError(f"{describe_rows(xy, lost, fault)}. Check the units, or leave them out.")

    visits, kind = survey.visits[pairs["transect"]], transect_kinds(survey)[pairs["transect"]]
    pairs = pairs.assign(visits=visits, kind=kind, rounded=(pairs["distance"] / far).round(7))
    groups = pairs.groupby(["point", "rounded", "kind"], as_index=False)
    ways = groups.agg({"transect": "first", "distance": "first", "visits": "sum"})
    ways = ways.iloc[np.argsort(ways["point"].duplicated().to_numpy(), kind="stable")]
    sightings = Sightings(*(ways[name].to_numpy() for name in Sightings._fields))
    return sightings if survey.bins is None else _in_bins(survey, sightings)


def _on_own_transects(
    survey: Survey, xy: Floats, pairs: pd.DataFrame, names: pd.Series
) -> pd.DataFrame:
    """The pairs of a point with a transect of the name that it gives.

    A name that the survey does not spell alike, or that was read as a number, is compared as a
    number. So 7 is "007", and 1.1 is "1.1" or "1.10", whichever of those the point is near.
    """
    ids = survey.ids.to_series()
    given, known = (np.array([tidy_label(str(n)) for n in own], str) for own in (names, ids))
    numbers, id_numbers = _as_numbers(names), _as_numbers(ids)
    spelt = np.isin(given, known) & (names.dtype.kind not in "iuf")
    if (unknown := ~spelt & ~np.isin(numbers, id_numbers)).any():
        raise InputError(
            f"{describe_rows(xy, unknown, 'name a transect that the survey lacks')}: "
            f"{names[unknown].iloc[0]}. Pass the transects' names to the Survey as ids=."
        )
    point, line = pairs["point"].to_numpy(), pairs["transect"].to_numpy()
    own = np.where(spelt[point], given[point] == known[line], numbers[point] == id_numbers[line])
    readings = pd.Series(known[line[own]]).groupby(point[own]).nunique()
    if (doubtful := np.isin(np.arange(len(xy)), readings.index[readings > 1])).any():
        both = " and ".join(np.unique(known[line[own & (point == doubtful.argmax())]]))
        raise InputError(
            f"{describe_rows(xy, doubtful, 'name a transect by a number that fits several')}: "
            f"{both}. Give the names as text, which a table's column named transect_id keeps."
        )
    return pairs[own]


def _in_bins(survey: Survey, sightings: Sightings) -> Sightings:
    """Split each sighting into several, at Gauss-Legendre distances across its bin."""
    edges = np.array(survey.bins)
    number = np.searchsorted(edges[1:-1], sightings.distance - 1e-9 * edges[-1])
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_IN_A_BIN)
    distances = edges[number] + np.diff(edges)[number] * (nodes[:, None] + 1) / 2
    # Around a point, the area at a distance grows with that distance.
    shares = weights[:, None] * (distances if survey.kind == "points" else np.ones_like(distances))
    visits = sightings.visits * shares / shares.sum(axis=0)
    point, transect = (np.tile(column, _NODES_IN_A_BIN) for column in sightings[:2])
    return Sightings(point, transect, distances.ravel(), visits.ravel())


def _pairs(survey: Survey, xy: Floats, reach: float) -> pd.DataFrame:
    """Each point with each segment or centre within reach, and whether it is abreast of it."""
    shapes = shapes_of(survey)
    tree = shapely.STRtree(shapes.cores())
    point, shape = tree.query(shapely.points(xy), "dwithin", distance=reach)
    order = np.lexsort((shape, point))
    point, shape = point[order], shape[order]
    cores, transect = shapes.geometry[shape], shapes.owner[shape]
    offset, abreast = xy[point] - cores[:, :2], np.ones(len(point), dtype=bool)
    if survey.kind == "lines":
        along = cores[:, 2:] - cores[:, :2]
        share = np.sum(offset * along, axis=1) / np.sum(along**2, axis=1)
        offset -= share.clip(0, 1)[:, None] * along
        abreast = np.abs(share - 0.5) <= 0.5 + 1e-7
        # Outside a bend, a point is beyond the ends of two segments of one transect that meet.
        x, y = np.where(share[:, None] < 0, cores[:, :2], cores[:, 2:]).T
        heading = np.round(np.arctan2(*(along * np.sign(share)[:, None]).T), 9)
        ends = pd.DataFrame({"point": point, "id": survey.ids[transect], "x": x, "y": y})[~abreast]
        distinct = ends[~ends.assign(heading=heading[~abreast]).duplicated()]
        abreast[distinct.index[distinct.duplicated()]] = True
        leftward = (along[:, 0] * offset[:, 1] - along[:, 1] * offset[:, 0]) / np.hypot(*along.T)
        abreast &= shapes.segment_sides()[shape] * leftward >= -SLACK * reach
    columns = {"point": point, "transect": transect, "abreast": abreast}
    return pd.DataFrame({**columns, "distance": np.hypot(*offset.T)})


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
