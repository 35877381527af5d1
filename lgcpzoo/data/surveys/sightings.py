"""Which transect each point was seen from, and how far away it was."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.pattern import PointPattern, describe_rows
from lgcpzoo.data.surveys.detections import (
    SLACK,
    mark_of,
    recorded_distances,
    warn_of_an_unnamed_mark,
    warn_of_doubtful_distances,
    within_limits,
)
from lgcpzoo.data.surveys.survey import Survey, shapes_of, transect_kinds
from lgcpzoo.errors import InputError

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
        target, ids = "their own transect", mark_of(pattern, "transect", transect)
        if (unknown := ~ids.isin(survey.ids).to_numpy()).any():
            raise InputError(
                f"{describe_rows(xy, unknown, 'name a transect that the survey lacks')}: "
                f"{ids[unknown].iloc[0]}. Pass the transects' names to the Survey as ids=."
            )
        pairs = pairs[ids.to_numpy()[pairs["point"]] == survey.ids.to_numpy()[pairs["transect"]]]

    if distance is None:
        pairs = pairs[pairs["abreast"] & within_limits(survey, pairs["distance"].to_numpy())]
        side = ", on a side that was searched" * (shapes.sides is not None)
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
