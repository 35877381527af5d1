"""The geometry of what a survey searched."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.crs import Bounds


@dataclass(frozen=True, eq=False)
class SurveyShapes:
    """The segments, centres, polygons or raster of a `Survey`.

    Attributes:
        kind, limits, visits: The survey's attributes of the same names.
        geometry: Rows of x0, y0, x1, y1 for lines; rows of x, y for points; Shapely polygons for
            plots; or the Raster of effort.
        owner: The transect or plot that each shape belongs to.
        sides: For each line 1, -1 or 0, if its left, its right or both were searched. It is None
            if all were searched on both sides.
    """

    kind: str
    limits: tuple[float, float] | None
    visits: Floats
    geometry: Any
    owner: Ints
    sides: Floats | None

    def cores(self) -> np.ndarray:
        """The segments or the centres of transects, as Shapely geometries."""
        if self.kind == "lines":
            return shapely.linestrings(self.geometry.reshape(-1, 2, 2))
        return shapely.points(self.geometry)

    def footprints(self) -> np.ndarray:
        """The polygon that each shape searches. Circles are polygons of 256 sides."""
        if self.limits is None:
            return self.geometry
        cores = self.cores()
        style = "flat" if self.kind == "lines" else "round"
        near, far = (shapely.buffer(cores, d, quad_segs=64, cap_style=style) for d in self.limits)
        strips, signs = shapely.difference(far, near), self.segment_sides()
        if signs.any():
            ends = self.geometry[signs != 0].reshape(-1, 2, 2)
            along = ends[:, 1] - ends[:, 0]
            outward = along[:, ::-1] * (-1, 1) * (signs[signs != 0] / np.hypot(*along.T))[:, None]
            inner, outer = (ends + distance * outward[:, None] for distance in self.limits)
            strips[signs != 0] = shapely.polygons(np.hstack([inner, outer[:, ::-1]]))
        return strips

    def segment_sides(self) -> Floats:
        """For each segment 1, -1 or 0, if its left, its right or both were searched."""
        return np.zeros(len(self.owner)) if self.sides is None else self.sides[self.owner]

    def bounds(self) -> Bounds | Floats:
        """The bounding box of all that was searched."""
        if self.kind == "effort":
            return self.geometry.bounds
        return shapely.total_bounds(self.footprints())

    def visits_at(self, xy: Floats) -> Floats:
        """How many times each location was searched."""
        if self.kind == "effort":
            # On the edge between two pixels, the greater effort counts.
            nudges = 1e-6 * np.multiply(self.geometry.pixel, [(-1, -1), (-1, 1), (1, -1), (1, 1)])
            efforts = [np.nan_to_num(self.geometry(*(xy + nudge).T)) for nudge in nudges]
            return np.max(efforts, axis=0)
        x0, y0, x1, y1 = self.bounds()
        slack = 1e-9 * max(x1 - x0, y1 - y0)
        footprints = shapely.buffer(self.footprints(), slack, join_style="mitre")
        shape, point = shapely.STRtree(shapely.points(xy)).query(footprints, "intersects")
        return np.bincount(point, self.visits[self.owner[shape]], len(xy)).astype(float)
