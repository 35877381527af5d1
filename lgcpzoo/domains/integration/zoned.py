"""A quadrature whose pieces each lie in one polygon of every map that is made of polygons."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.sharing import shared
from lgcpzoo.data.tiling import Tiling
from lgcpzoo.data.zones import Borders, Overlaps, Zones, inner_points, nudged
from lgcpzoo.domains.integration.quadrature import Quadrature, require_few_points, uniform_in

# Points are tried so many times in their piece's bounding box, and then drawn from its triangles.
_TRIALS = 12


@dataclass(frozen=True, eq=False)
class ZonedQuadrature(Quadrature):
    """The parts into which tiles and polygons cut a window. A tile may have several.

    Attributes:
        parts: The shape of each piece.
        zones: The parts of the window in which no polygon's value changes.
    """

    parts: np.ndarray
    zones: np.ndarray

    @classmethod
    def of(cls, pieces: Quadrature, zones: np.ndarray) -> "ZonedQuadrature":
        """The pieces of a plain quadrature, cut by some parts of its window."""
        _, piece, shapes = Overlaps.of(zones, pieces.shapes)
        order = np.argsort(piece, kind="stable")
        tiles, shapes = pieces.tiles[piece[order]], shapes[order]
        measures = shapely.area(shapes), inner_points(shapes)
        return cls(pieces.window, pieces.tiling, tiles, *measures, shapes, zones)

    @property
    def shapes(self) -> np.ndarray:
        return self.parts

    @property
    def centres(self) -> Floats:
        return self.xy

    def on(self, tiling: Tiling) -> Quadrature:
        plain = super().on(tiling)
        return shared((id(plain), id(self)), lambda: self.of(plain, self.zones))

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.parts)

    def locate(self, xy: Floats) -> Ints:
        tiles, firsts, counts = np.unique(self.tiles, return_index=True, return_counts=True)
        tile = self.tiling.locate_among(tiles, xy)
        found, is_cut = firsts[tile], counts[tile] > 1
        found[is_cut] = self._tree.nearest(nudged(xy[is_cut], self.window.size))
        return found

    def overlap(self, other: Tiling) -> sparse.csr_array:
        bounds = shapely.bounds(self.parts)
        slack = 1e-8 * (self.window.size + np.ptp(self.window.bounds[::2]))
        tiles = other.locate(self.xy)
        boxes = other.boxes(tiles) + slack * np.array([-1, -1, 1, 1])
        is_held = ((boxes[:, :2] <= bounds[:, :2]) & (bounds[:, 2:] <= boxes[:, 2:])).all(axis=1)
        held, cut = np.flatnonzero(is_held), np.flatnonzero(~is_held)
        squares = shapely.box(*other.boxes(np.arange(other.size if len(cut) else 0)).T)
        piece, tile, shapes = Overlaps.of(self.parts[cut], squares)
        where = np.append(tiles[held], tile), np.append(held, cut[piece])
        areas = np.append(self.areas[held], shapely.area(shapes))
        return sparse.csr_array((areas, where), shape=(other.size, len(self)))

    def cut(self, polygon: shapely.Geometry) -> tuple[Floats, Floats]:
        shapes = Overlaps.of(np.array([polygon]), self.parts).shapes
        return shapely.area(shapes), inner_points(shapes)

    def split(self, starts: Floats, ends: Floats) -> tuple[Ints, Floats, Floats]:
        lines = shapely.linestrings(np.stack([starts, ends], axis=1))
        borders = shapely.boundary(self.zones)
        border, line = shapely.STRtree(lines).query(borders, "intersects")
        crossings = shapely.intersection(lines[line], borders[border])
        xy, pair = shapely.get_coordinates(crossings, return_index=True)
        shares = shapely.line_locate_point(lines[line[pair]], shapely.points(xy), normalized=True)
        return self.tiling.split(starts, ends, (line[pair], shares))

    def areas_in(self, region: shapely.Geometry) -> Floats:
        _, piece, shapes = Overlaps.of(np.array([region]), self.parts)
        return np.bincount(piece, shapely.area(shapes), len(self)).astype(float)

    def scatter(self, counts: Ints, rng: np.random.Generator) -> Floats:
        require_few_points(counts)
        shapes = np.repeat(self.parts, counts)
        boxes, xy, missed = (
            shapely.bounds(shapes),
            np.empty((len(shapes), 2)),
            np.arange(len(shapes)),
        )
        for _ in range(_TRIALS):
            xy[missed] = rng.uniform(boxes[missed, :2], boxes[missed, 2:])
            missed = missed[~shapely.intersects(shapes[missed], shapely.points(xy[missed]))]
        for row in missed:
            xy[row] = uniform_in(shapes[row], rng)
        return xy


def _borders_of(covariates: Iterable[object]) -> dict[bytes, Borders]:
    return {one.borders.key: one.borders for one in covariates if isinstance(one, Zones)}


def cut_all_by(covariates: Iterable[object]) -> None:
    """Within `sharing`, let every quadrature be cut by the polygons of some covariates too."""
    shared(cut_all_by, dict[bytes, Borders]).update(_borders_of(covariates))


def zoned(pieces: Quadrature, covariates: Iterable[object]) -> Quadrature:
    """The pieces, cut along the borders of any covariates that are given by polygons."""
    borders, window = _borders_of(covariates) | shared(cut_all_by, dict), pieces.window

    def cut() -> Quadrature:
        zones = np.array([window.geometry])
        for key in sorted(borders):
            polygons = np.append(
                borders[key].shapes, shapely.get_parts(borders[key].gap_in(window))
            )
            zones = Overlaps.of(zones, polygons).shapes
        return ZonedQuadrature.of(pieces, zones)

    return shared((id(pieces), *sorted(borders)), cut) if borders else pieces
