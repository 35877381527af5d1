"""Integration over a window, by pieces whose weights are their exact areas."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.prepared import covers_xy
from lgcpzoo.data.sharing import shared
from lgcpzoo.data.tiling import Tiling, polygonal
from lgcpzoo.data.window import Window
from lgcpzoo.limits import require_within


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The pieces into which a tiling cuts a window.

    Attributes:
        tiles: The tile that each piece lies in, ascending.
        areas: The exact area of each piece.
        xy: A location inside each piece, at which an integrand is evaluated.
    """

    window: Window
    tiling: Tiling
    tiles: Ints
    areas: Floats
    xy: Floats

    @classmethod
    def over(cls, window: Window, tiling: Tiling) -> "Quadrature":
        """Cut a window by a tiling that covers it."""
        key = id(window), tiling.x_edges.tobytes(), tiling.y_edges.tobytes()
        return shared(key, lambda: cls(window, tiling, *tiling.cut(window.geometry)))

    def __len__(self) -> int:
        return len(self.tiles)

    @property
    def shapes(self) -> np.ndarray:
        """Polygons, of each of which one piece is the part in the window."""
        return np.asarray(shapely.box(*self.tiling.boxes(self.tiles).T))

    @property
    def centres(self) -> Floats:
        """A location that tells each piece from the others: the middle of its tile."""
        return self.tiling.centres(self.tiles)

    def on(self, tiling: Tiling) -> "Quadrature":
        """The same window with other tiles."""
        return Quadrature.over(self.window, tiling)

    def locate(self, xy: Floats) -> Ints:
        """The piece of each location in the window, its boundary included."""
        return self.tiling.locate_among(self.tiles, xy)

    def overlap(self, other: Tiling) -> sparse.csr_array:
        """The area that each tile of `other` (rows) shares with each piece (columns)."""
        both = Tiling.overlay([self.tiling, other], self.window.bounds)
        parts = Quadrature.over(self.window, both)
        where = other.locate(parts.xy), self.locate(parts.xy)
        return sparse.csr_array((parts.areas, where), shape=(other.size, len(self)))

    def shares(self, other: Tiling) -> tuple[Ints, Floats, sparse.csr_array]:
        """The tiles of `other` that meet the window, its area in each, and each piece's share."""
        overlap = self.overlap(other)
        tiles = np.flatnonzero(np.diff(overlap.indptr))
        areas = overlap.sum(axis=1)[tiles]
        return tiles, areas, overlap[tiles] @ sparse.diags_array(1 / self.areas)

    def cut(self, polygon: shapely.Geometry) -> tuple[Floats, Floats]:
        """The areas of the parts into which the pieces cut a polygon, and a location in each."""
        return self.tiling.cut(polygon)[1:]

    def split(self, starts: Floats, ends: Floats) -> tuple[Ints, Floats, Floats]:
        """Split segments where they leave a piece, as `Tiling.split` does."""
        return self.tiling.split(starts, ends)

    def areas_in(self, region: shapely.Geometry) -> Floats:
        """The area of each piece that lies in a polygon."""
        areas, xy = self.cut(polygonal(self.window.geometry.intersection(region)))
        return np.bincount(self.locate(xy), areas, len(self)).astype(float)

    def scatter(self, counts: Ints, rng: np.random.Generator) -> Floats:
        """Place `counts[i]` points uniformly in piece i."""
        require_few_points(counts)
        boxes = self.tiling.boxes(np.repeat(self.tiles, counts))
        xy = rng.uniform(boxes[:, :2], boxes[:, 2:])
        # A point that missed the window is drawn again from the triangles of its piece.
        for i in np.flatnonzero(~covers_xy(self.window.geometry, *xy.T)):
            xy[i] = uniform_in(self.window.geometry.intersection(shapely.box(*boxes[i])), rng)
        return xy


def require_few_points(counts: Ints) -> None:
    """Refuse to simulate so many points, if they would exhaust the memory."""
    require_within("points", np.sum(counts, dtype=float), "A simulation has", "Check the priors")


def uniform_in(polygon: shapely.Geometry, rng: np.random.Generator) -> Floats:
    """One location that is drawn uniformly from a polygon."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(polygon))
    areas = shapely.area(triangles)
    corners = shapely.get_coordinates(rng.choice(triangles, p=areas / areas.sum()))[:3]
    return np.asarray(rng.dirichlet(np.ones(3)) @ corners)


def dealt(counts: Ints, owners: Ints, areas: Floats, rng: np.random.Generator) -> Ints:
    """Deal each node's count at random among the parts that it owns, by their areas."""
    order = np.argsort(owners, kind="stable")
    ends, nodes = np.append(0, np.cumsum(areas[order])), np.repeat(np.arange(len(counts)), counts)
    first, last = (np.searchsorted(owners[order], nodes, side) for side in ("left", "right"))
    picks = np.searchsorted(ends, rng.uniform(ends[first], ends[last]), "right") - 1
    return np.bincount(order[np.minimum(picks, last - 1)], minlength=len(owners))
