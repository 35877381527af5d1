"""Integration over what a survey searched.

A transect's strip is integrated across by Gauss-Legendre in the distance, and along by cutting
each line of constant distance exactly at the edges of the window's pieces. So a strip may be
any amount narrower or wider than a piece.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from lgcpzoo.arrays import Bools, Floats, Ints
from lgcpzoo.data.prepared import prepared
from lgcpzoo.data.surveys.survey import Survey, shapes_of, transect_kinds
from lgcpzoo.data.tiling import Tiling, cells_across, polygonal, subdivide
from lgcpzoo.data.window import Window, describe_extent
from lgcpzoo.domains.integration.quadrature import Quadrature, dealt
from lgcpzoo.errors import InputError

# The edges of the panels across a strip, as shares of its width, before any is halved.
COARSE_PANELS = 0, 0.1, 0.25, 0.4, 0.6, 0.8, 1
# The greatest share of the detections in the panel at the transect, and in any other.
_FIRST_SHARE, _OTHER_SHARE = 1 / 8, 1 / 4
_MAX_HALVINGS = 10
_FEW_DETECTIONS = 20
_CHORDS = 48


def panels_for(distances: Floats, limits: tuple[float, float]) -> Floats:
    """Edges of panels, as shares of the width, that are narrow where the detections crowd.

    A detection function changes fastest there. Too few detections cannot show where that is,
    and the panels then narrow towards the transect.
    """
    edges = np.array(COARSE_PANELS, dtype=float)
    if len(distances) < _FEW_DETECTIONS:
        return np.union1d(edges, edges[1] * np.append(1.6, 0.5 ** np.arange(6)))
    # The small offset keeps a change of units from tipping a round distance over an edge.
    across = np.clip((distances - limits[0]) / (limits[1] - limits[0]) + 1e-9, 0, 1)
    for halvings in range(_MAX_HALVINGS):
        shares = np.histogram(across, edges)[0] / len(across)
        # Distances that were rounded heap up, and no halving would spread them.
        crowded = (shares > _OTHER_SHARE) & (halvings < 2)
        crowded[0] = shares[0] > _FIRST_SHARE
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[crowded] / 2)
    return edges


def checked_panels(panels: ArrayLike) -> Floats:
    """A user's edges of panels, if they rise from 0 to 1."""
    edges = np.asarray(panels)
    numeric = edges.ndim == 1 and len(edges) > 1 and edges.dtype.kind in "iuf"
    if not (numeric and edges[0] == 0 and edges[-1] == 1 and (np.diff(edges) > 0).all()):
        raise InputError(f"panels must rise from 0 to 1, as (0, 0.1, 0.5, 1) does, not {panels!r}.")
    return edges.astype(float)


class _Rows(NamedTuple):
    """Small parts of the search, each within one piece and at one distance from one transect.

    Attributes:
        shape: The segment, centre or plot that the part belongs to.
        xy: The middle of the part.
        area: Its area, counted once, whatever the visits.
        band: The least and the greatest distance that the part stands for.
        along: The vector from the part's one end to its other.
    """

    shape: Ints
    xy: Floats
    area: Floats
    distance: Floats
    band: Floats
    along: Floats

    def take(self, which: Ints | Bools) -> "_Rows":
        """The rows that some indices or a mask select."""
        columns: list[Any] = [column[which] for column in self]
        return _Rows(*columns)


def _across(breaks: Floats, longest: float) -> tuple[Floats, Floats]:
    """Gauss-Legendre distances between some breaks, and the band that each stands for."""
    edges = subdivide(breaks, 1.5 * longest)
    nodes, weights = np.polynomial.legendre.leggauss(3)
    middle, half = (edges[1:, None] + edges[:-1, None]) / 2, np.diff(edges)[:, None] / 2
    ends = np.cumsum([edges[0], *(half * weights).ravel()])
    return (middle + half * nodes).ravel(), np.column_stack([ends[:-1], ends[1:]])


def _normals(segments: Floats) -> Floats:
    """The unit vector to the left of each segment, given as a row of x0, y0, x1, y1."""
    along = segments[:, 2:] - segments[:, :2]
    return along[:, ::-1] * (-1, 1) / np.hypot(*along.T)[:, None]


def _line_tracks(survey: Survey, tiling: Tiling, breaks: Floats, longest: float) -> list[_Rows]:
    """Whole lines of constant distance, on the searched sides of each segment."""
    tracks, usual = [], _across(breaks, longest)
    slack = 1e-7 * breaks[-1]
    shapes = shapes_of(survey)
    segments = zip(shapes.geometry, _normals(shapes.geometry), shapes.segment_sides(), strict=True)
    for shape, (segment, normal, sign) in enumerate(segments):
        along, axis = segment[2:] - segment[:2], int(np.argmax(np.abs(normal)))
        for side in [sign * normal] if sign else [normal, -normal]:
            distances, bands = usual
            if abs(along[axis]) < slack:
                # The integrand jumps at the edges that run along the strip.
                jumps = ((tiling.x_edges, tiling.y_edges)[axis] - segment[axis]) * side[axis]
                jumps = jumps[(jumps > breaks[0]) & (jumps < breaks[-1])]
                jumps = jumps[np.abs(jumps[:, None] - breaks).min(axis=1) > slack]
                if len(jumps):
                    distances, bands = _across(np.union1d(breaks, jumps), longest)
            xy = segment[:2] + along / 2 + np.outer(distances, side)
            areas, count = np.hypot(*along) * np.diff(bands)[:, 0], len(distances)
            vectors = np.tile(along, (count, 1))
            tracks.append(_Rows(np.full(count, shape), xy, areas, distances, bands, vectors))
    return tracks


def _circle_tracks(survey: Survey, breaks: Floats, longest: float) -> list[_Rows]:
    """Chords of circles about each centre, weighted as their arcs."""
    distances, bands = _across(breaks, longest)
    chords = max(_CHORDS, 4 * cells_across(breaks[-1], longest))
    angles = 2 * np.pi * np.arange(chords + 1) / chords
    rings = distances[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    along = np.diff(rings, axis=1).reshape(-1, 2)
    xy = rings[:, :-1].reshape(-1, 2) + along / 2
    areas = 2 * np.pi * distances * np.diff(bands)[:, 0] / chords
    areas, distances, bands = (np.repeat(ring, chords, 0) for ring in (areas, distances, bands))
    circle = _Rows(np.zeros(len(xy), dtype=int), xy, areas, distances, bands, along)
    centres = enumerate(shapes_of(survey).geometry)
    return [circle._replace(shape=circle.shape + i, xy=centre + xy) for i, centre in centres]


def _joined(parts: list[_Rows]) -> _Rows:
    return _Rows(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def _parts(rows: _Rows, which: Ints, starts: Floats, ends: Floats) -> _Rows:
    """Stretches of some rows, with their share of the area."""
    whole = rows.take(which)
    share = np.hypot(*(ends - starts).T) / np.hypot(*whole.along.T)
    parts = whole._replace(xy=(starts + ends) / 2, along=ends - starts, area=whole.area * share)
    return parts.take(share > 1e-9)


def _cut(rows: _Rows, region: shapely.Geometry, pieces: Quadrature) -> _Rows:
    """Clip tracks to a region, and split them where they leave a piece."""
    half = rows.along / 2
    lines = shapely.linestrings(np.stack([rows.xy - half, rows.xy + half], axis=1))
    crossing = ~shapely.covers(prepared(region), lines)
    lines[crossing] = shapely.intersection(lines[crossing], region)
    lines, which = shapely.get_parts(lines, return_index=True)
    lines, which = lines[shapely.length(lines) > 0], which[shapely.length(lines) > 0]
    starts, ends = (shapely.get_coordinates(shapely.get_point(lines, i)) for i in (0, -1))
    segment, starts, ends = pieces.split(starts, ends)
    return _parts(rows, which[segment], starts, ends)


def _flat_rows(shape: int, xy: Floats, areas: Floats) -> _Rows:
    """Rows for the parts of a plot or of an effort raster, which have no distances."""
    return _Rows(np.full(len(xy), shape), xy, areas, 0 * areas, 0 * xy, 0 * xy)


def _rows(survey: Survey, pieces: Quadrature, panels: Any, region: shapely.Geometry) -> _Rows:
    """The parts into which the pieces cut what a survey searched within a region."""
    tiling = pieces.tiling
    if survey.limits is not None:
        near, far = survey.limits
        breaks = near + (far - near) * panels
        longest = min(np.quantile(np.diff(axis), 0.9) for axis in (tiling.x_edges, tiling.y_edges))
        if survey.kind == "lines":
            return _cut(_joined(_line_tracks(survey, tiling, breaks, longest)), region, pieces)
        return _cut(_joined(_circle_tracks(survey, breaks, longest)), region, pieces)
    plots = shapes_of(survey).geometry
    shapes = [region] if survey.kind == "effort" else shapely.intersection(plots, region)
    cuts = [pieces.cut(polygonal(shape)) for shape in shapes]
    return _joined([_flat_rows(i, xy, areas) for i, (areas, xy) in enumerate(cuts)])


class Coverage:
    """The nodes that integrate over a survey. Parts that agree in all that a model can see of
    them (piece, distance and the transect's covariates) share a node.

    Attributes:
        piece, xy, distance: Where each node is.
        transect: A transect that each node belongs to.
        effort: The area that it stands for, counted for every visit.
        spans: Along x and y, the square of the share of its piece's side that it runs over.
    """

    def __init__(self, survey: Survey, pieces: Quadrature, panels: Floats | None) -> None:
        """`panels` are the edges of the panels across a strip, and None without strips."""
        self.survey, self._pieces, self._panels = survey, pieces, panels
        self._rows, self._efforts, keys = self._search(survey, pieces.window.geometry)
        shapes = shapes_of(survey)
        if not len(keys):
            raise InputError(
                f"The survey spans {describe_extent(shapes.bounds())} and searches none of the "
                f"window, which spans {describe_extent(pieces.window.bounds)}."
            )
        self._node, self._keys = keys.factorize()
        first = np.unique(self._node, return_index=True)[1]
        self.piece = keys.get_level_values(0).to_numpy()[first]
        self.distance = self._rows.distance[first]
        self.transect = shapes.owner[self._rows.shape[first]]
        self.effort = np.bincount(self._node, self._efforts).astype(float)
        self.xy = self._means(self._rows.xy)
        stray = ~pieces.window.contains(self.xy) | (pieces.locate(self.xy) != self.piece)
        self.xy[stray] = self._rows.xy[first[stray]]
        boxes = pieces.tiling.boxes(pieces.tiles[self.piece])
        self.spans = np.ones_like(self.xy)
        if survey.limits is not None:
            self.spans = self._means(self._rows.along**2) / (boxes[:, 2:] - boxes[:, :2]) ** 2

    def _means(self, pairs: Floats) -> Floats:
        """Each node's mean, by effort, of a pair of numbers for each row."""
        sums = [np.bincount(self._node, self._efforts * column) for column in pairs.T]
        return np.column_stack(sums) / self.effort[:, None]

    def nearest(self, xy: Floats, distance: Floats) -> Ints:
        """The node for each detection: that of its piece and distance, or else a close one."""
        tiling = self._pieces.tiling
        centres = self._pieces.centres
        # The distance weighs too little to take a detection out of a piece that has a node.
        weight = 1e-3 * np.median(np.diff(tiling.x_edges)) / (self.survey.limits or (0, 1))[1]
        tree = KDTree(np.column_stack([centres[self.piece], weight * self.distance]))
        return tree.query(np.column_stack([centres[self._pieces.locate(xy)], weight * distance]))[1]

    def _search(
        self, survey: Survey, region: shapely.Geometry
    ) -> tuple[_Rows, Floats, pd.MultiIndex]:
        """The searched rows in a region, the effort of each, and the key of each row's node."""
        rows, shapes = _rows(survey, self._pieces, self._panels, region), shapes_of(survey)
        if survey.kind == "effort":
            visits = shapes.visits_at(rows.xy)
        else:
            visits = survey.visits[shapes.owner[rows.shape]]
        rows, visits = rows.take(visits > 0), visits[visits > 0]
        scale = survey.limits[1] if survey.limits else 1
        distances = np.round(rows.distance / scale * 1e7).astype(int)
        kinds = transect_kinds(survey)[shapes.owner[rows.shape]]
        keys = [self._pieces.locate(rows.xy), distances, kinds]
        return rows, rows.area * visits, pd.MultiIndex.from_arrays(keys)

    def effort_in(self, region: shapely.Geometry, *, once: bool = False) -> Floats:
        """Each node's effort within a region of the window.

        With `once`, places that were searched several times count as searched once.
        """
        survey = self.survey
        if once and survey.kind == "plots":
            survey = Survey.plots(shapely.union_all(shapes_of(survey).geometry))
        rows, efforts, keys = self._search(survey, region)
        if once:
            efforts = efforts / np.maximum(shapes_of(survey).visits_at(rows.xy), 1)
        nodes = self._keys.get_indexer(keys)
        return np.bincount(nodes[nodes >= 0], efforts[nodes >= 0], len(self.effort)).astype(float)

    def scatter(self, rates: Floats, rng: np.random.Generator) -> tuple[Floats, dict[str, Any]]:
        """The locations and marks of Poisson detections, given their intensity at each node."""
        return self._placed(rng.poisson(self._efforts * rates[self._node]), rng)

    def place(self, counts: Ints, rng: np.random.Generator) -> tuple[Floats, dict[str, Any]]:
        """The same for a given number of detections at each node."""
        return self._placed(dealt(counts, self._node, self._efforts, rng), rng)

    def _placed(self, counts: Ints, rng: np.random.Generator) -> tuple[Floats, dict[str, Any]]:
        survey, window = self.survey, self._pieces.window
        shapes = shapes_of(survey)
        rows = self._rows.take(np.repeat(np.arange(len(counts)), counts))
        if survey.limits is None:
            xy = np.empty_like(rows.xy)
            for shape in np.unique(rows.shape):
                plot = window.geometry if survey.kind == "effort" else shapes.geometry[shape]
                searched = Window(polygonal(plot.intersection(window.geometry)))
                pieces = Quadrature.over(searched, self._pieces.tiling)
                chosen = rows.shape == shape
                piece = pieces.locate(rows.xy[chosen])
                xy[chosen] = pieces.scatter(np.bincount(piece, minlength=len(pieces)), rng)
            return xy, {}

        track = rows.xy + rows.along * rng.uniform(-0.5, 0.5, (len(rows.xy), 1))
        cores = shapes.geometry[rows.shape]
        outward = track - cores[:, :2]
        if survey.kind == "lines":
            outward = _normals(cores) * np.sum(outward * _normals(cores), axis=1, keepdims=True)
        offset, distance = np.hypot(*outward.T), np.array(rng.uniform(*rows.band.T))
        xy = track + outward * (distance / offset - 1)[:, None]
        stray = ~window.contains(xy)
        xy[stray], distance[stray] = track[stray], rows.distance[stray]
        return xy, {"distance": distance, "transect": survey.ids[shapes.owner[rows.shape]]}
