"""Which of a fit's data are scored, and whether two fits have the same."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from lgcpzoo.arrays import Ints
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.surveys.survey import shapes_of
from lgcpzoo.domains.observations.observation import Observation, layout_of
from lgcpzoo.domains.observations.rows import Rows
from lgcpzoo.domains.observations.stacking import parts_in_time
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.errors import DataWarning, InputError, one_of, warn
from lgcpzoo.results.pointwise.pointwise import other_data

Sites = str | Sequence[str] | None


def point_order(obs: Observation) -> np.ndarray:
    """The points' rows in an order that does not depend on how they were listed."""
    layout, events = layout_of(obs), layout_of(obs).nodes.events
    distance = [] if layout.nodes.distance is None else [obs.distance[events]]
    return np.lexsort([layout.node_periods[events], *distance, *obs.pattern.xy.T])


def row_order(rows: Rows) -> Ints:
    """An order of the rows that does not depend on how they were listed."""
    return np.lexsort([rows.values, np.broadcast_to(rows.period, len(rows.xy)), *rows.xy.T])


def _table(rows: Rows) -> bytes:
    periods = rows.period + np.zeros(len(rows.xy))
    return np.c_[rows.xy, rows.values, periods][row_order(rows)].tobytes()


class ScoredData(NamedTuple):
    """The sites that are scored, in an order that depends on their data and not on the model.

    Attributes:
        others: The values of the sites that have no places.
    """

    patterns: dict[str, Observation]
    rows: dict[str, Rows]
    others: dict[str, np.ndarray]

    @classmethod
    def of(cls, record: Record, sites: Sites) -> "ScoredData":
        """All of a fit's sites, or those that a user names."""
        problem, others = record.problem, other_data(record.problem)
        pairs = problem.observations.items()
        patterns = {site: obs for site, obs in pairs if layout_of(obs).has_pattern}
        known = [*patterns, *record.rows, *others]
        if sites is None and (factors := problem.others.keys() - others.keys()):
            warn(
                f"The factor {min(factors)!r} is taken as a part of the prior, and is not scored. "
                "If it holds data, observe them with numpyro.sample(..., obs=). If it does not, "
                f"name the data, as in sites={known}.",
                DataWarning,
            )
        named = known if sites is None else [sites] if isinstance(sites, str) else list(sites)
        if not (names := {one_of("A name in sites", name, known) for name in named}):
            raise InputError(f"sites must name at least one of {', '.join(known)}.")

        def points(site: str) -> tuple[object, ...]:
            obs = patterns[site]
            return obs.window.bounds, obs.pattern.xy[point_order(obs)].tobytes(), known.index(site)

        rows = sorted(record.rows.items(), key=lambda pair: _table(pair[1]))
        rest = sorted(others.items(), key=lambda pair: pair[1].astype(float).tobytes())
        return cls(
            {site: patterns[site] for site in sorted(names & patterns.keys(), key=points)},
            {site: own for site, own in rows if site in names},
            {site: own for site, own in rest if site in names},
        )

    def difference(self, other: "ScoredData") -> str:
        """Why another fit's data are not these; empty if they are."""
        if [len(kind) for kind in self] != [len(kind) for kind in other]:
            ours, theirs = (
                ", ".join(site for kind in data for site in kind) for data in (self, other)
            )
            return f"one observes {ours} and the other {theirs}. Name those to score with `sites`"
        patterns = map(_difference, self.patterns.values(), other.patterns.values())
        if reason := next(filter(None, patterns), ""):
            return reason
        if list(map(_table, self.rows.values())) != list(map(_table, other.rows.values())):
            return "their marks, surveys or counts in polygons differ"
        for (site, values), same in zip(self.others.items(), other.others.values(), strict=True):
            if not np.array_equal(values.ravel(), same.ravel(), equal_nan=True):
                return f"their values of {site!r} differ"
        return ""


def require_comparable(reasons: Mapping[tuple[str, str], str]) -> None:
    """Refuse the first pair of fits, by their names, that has a reason against it."""
    for (first, second), reason in reasons.items():
        if reason:
            raise InputError(f"The fits {first!r} and {second!r} cannot be compared: {reason}.")


def _search(obs: Observation) -> tuple[object, ...] | None:
    """A fingerprint of an observation's survey, equal for equal searches; None without one."""
    survey = obs.survey
    if survey is None:
        return None
    shapes = shapes_of(survey).geometry
    if isinstance(shapes, Raster):
        return shapes.values.tobytes(), shapes.bounds
    if survey.kind == "plots":
        shapes = np.column_stack([shapely.area(shapes), shapely.bounds(shapes)])
    shapes = np.column_stack([shapes, shapes_of(survey).segment_sides()])
    distinct, which = np.unique(shapes, axis=0, return_inverse=True)
    visits = np.bincount(which.ravel(), survey.visits[shapes_of(survey).owner])
    return survey.kind, survey.limits, survey.bins, distinct.tobytes(), visits.tobytes()


def _searches(obs: Observation) -> list[object]:
    """The fingerprint of the search in each period, or of the only one."""
    parts = parts_in_time(layout_of(obs))
    return [part.is_searched and _search(part.obs) for part in parts] or [_search(obs)]


def _timing(obs: Observation) -> tuple[object, ...] | None:
    """A fingerprint of an observation's periods, and of the period of each point."""
    layout = layout_of(obs)
    if layout.periods is None:
        return None
    found = layout.node_periods[layout.nodes.events][point_order(obs)]
    return list(layout.periods.edges), layout.periods.lengths.tobytes(), found.tobytes()


def _sightings(obs: Observation) -> np.ndarray:
    """The distances (first row) and the visits (second row) of the points, in a fixed order."""
    nodes = layout_of(obs).nodes
    return np.array([obs.distance[nodes.events], nodes.visits])[:, point_order(obs)]


def _difference(first: Observation, second: Observation) -> str | None:
    """Why two observations' likelihoods cannot be compared, if they cannot."""
    if first.window != second.window:
        return f"their windows differ, {first.window} and {second.window}"
    if not np.array_equal(*(obs.pattern.xy[point_order(obs)] for obs in (first, second))):
        counts = f"{len(first.pattern)} and {len(second.pattern)}"
        return f"they were fitted to different points ({counts})"
    if _timing(first) != _timing(second):
        periods = " and ".join(str(layout_of(obs).periods or "none") for obs in (first, second))
        return f"their periods, their unit of time or the points' times differ ({periods})"
    if _searches(first) != _searches(second):
        surveys = " and ".join(str(obs.survey or "no survey") for obs in (first, second))
        return f"their likelihoods are for different searches, {surveys}"
    if layout_of(first).options.get("size") != layout_of(second).options.get("size"):
        return "they do not both model the same group sizes"
    has_distances = layout_of(first).nodes.distance is not None
    if has_distances and not np.allclose(_sightings(first), _sightings(second)):
        return "they take the points' distances or transects from different sources"
    return None
