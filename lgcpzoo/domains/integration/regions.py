"""Polygons that share out a study area, and the parts into which a quadrature cuts them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.covariates import Covariate, as_covariate
from lgcpzoo.data.crs import CRSLike
from lgcpzoo.data.mending import without_slivers
from lgcpzoo.data.prepared import prepared_copy
from lgcpzoo.data.projecting import in_plane_of
from lgcpzoo.data.raster import Raster
from lgcpzoo.data.sharing import shared
from lgcpzoo.data.warping import totals_in
from lgcpzoo.data.window import Window, as_polygon, restored_window
from lgcpzoo.data.zones import Overlaps, inner_points
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.domains.integration.zoned import ZonedQuadrature
from lgcpzoo.errors import InputError


class Parts(NamedTuple):
    """Where each polygon meets each piece of a quadrature, polygon after polygon."""

    polygon: Ints
    piece: Ints
    shapes: np.ndarray
    xy: Floats


@dataclass(frozen=True, eq=False)
class Regions:
    """Valid polygons that do not overlap, and the window that they make up."""

    shapes: np.ndarray
    window: Window

    @classmethod
    def of(cls, polygons: Any, within: Window | None = None) -> "Regions":
        """Check and mend a user's GeoDataFrame, or sequence of polygons.

        They are brought to the CRS of a window that they lie `within`, or else to a sound one.
        """
        if isinstance(polygons, Regions):
            return polygons
        if isinstance(polygons, str | Window) or not isinstance(polygons, Iterable):
            raise InputError("The polygons must be a list of Shapely polygons, or a GeoDataFrame.")
        given = list(getattr(polygons, "geometry", polygons))
        if not given:
            raise InputError("There are no polygons.")
        names = (
            list(polygons.index)
            if isinstance(polygons, pd.DataFrame | pd.Series)
            else range(len(given))
        )

        def checked(shapes: Iterable[Any]) -> np.ndarray:
            named = zip(names, shapes, strict=True)
            return np.array([as_polygon(shape, f"Polygon {name}") for name, shape in named])

        stated = getattr(polygons, "crs", None)
        # Polygons in degrees may cross the date line, and are valid only once they are projected.
        shapes = checked(given) if stated is None or None in given else np.array(given)
        if stated is not None and (within is None or within.crs is None):
            within = Window(polygons)
        if within is not None:
            shapes = checked(in_plane_of(within, shapes, "the polygons", stated))
        planes = (None,) if within is None else (within.crs, within.source_crs, within.unit)
        return cls.restored(without_slivers(shapes, names), *planes)

    @classmethod
    def restored(
        cls, polygons: Any, crs: CRSLike, source_crs: CRSLike = None, unit: str | None = None
    ) -> "Regions":
        """Polygons just as they are, as a saved fit needs them."""
        shapes = np.array(polygons)
        return cls(shapes, restored_window(shapely.union_all(shapes), crs, source_crs, unit))

    def __len__(self) -> int:
        return len(self.shapes)

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.shapes)

    @cached_property
    def centres(self) -> Floats:
        """A location inside each polygon."""
        return shapely.get_coordinates(shapely.point_on_surface(self.shapes))

    def people(self, population: Any) -> tuple[Floats | None, Covariate]:
        """A map of people in the window's CRS; and first, each polygon's if it was projected.

        Those totals come from the original pixels, so that nobody is moved across a border.
        """
        spread = as_covariate("population", population, self.window, counts=True)
        return totals_in(self.shapes, spread) if isinstance(spread, Raster) else None, spread

    def locate(self, x: Floats, y: Floats) -> Ints:
        """The polygon that holds each location, or else the nearest."""
        return self._tree.nearest(shapely.points(x, y))

    def cut(self, pieces: Quadrature) -> Parts:
        """The parts into which a quadrature of the window cuts the polygons."""
        return shared((id(self), id(pieces)), lambda: self._cut(pieces))

    def _cut(self, pieces: Quadrature) -> Parts:
        polygon, piece, shapes = Overlaps.of(self.shapes, pieces.shapes)
        # Where only tiles cut the polygons, a part's centroid lies in its tile in any case.
        within = (
            None if isinstance(pieces, ZonedQuadrature) else prepared_copy(self.shapes)[polygon]
        )
        return Parts(polygon, piece, shapes, inner_points(shapes, within))
