"""The small faults of polygons that were drawn, rounded or simplified, and their repair."""

from collections.abc import Sequence

import numpy as np
import shapely

from lgcpzoo.errors import DataWarning, InputError, warn

# A repair that changes an area by no more than this share goes unremarked.
_SLIGHT = 0.01
# An overlap is a sliver up to this share of the smaller polygon.
_SLIVER = 0.05
# So is a thin one up to this share, if it is a slight part of the larger polygon.
_THIN_SLIVER = 0.25


def valid(polygon: shapely.Geometry, what: str) -> shapely.Geometry:
    """A polygon whose rings are repaired, if that hardly changes the area that they enclose."""
    if polygon.is_valid:
        return polygon
    if np.isfinite(shapely.get_coordinates(polygon)).all():
        repaired = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
        if abs(repaired.area - polygon.area) < _SLIGHT * repaired.area:
            return repaired
    raise InputError(
        f"{what} is not a valid polygon: {shapely.is_valid_reason(polygon)}. Correct the "
        "vertices at that place, or repair the polygon with shapely.make_valid."
    )


def without_slivers(
    polygons: np.ndarray,
    names: Sequence[object],
    harm: str = "a point there would be counted twice",
) -> np.ndarray:
    """Valid polygons, with each sliver where two overlap left to the smaller of them alone.

    A larger overlap is refused, for the `harm` that it would do.
    """
    areas = shapely.area(polygons)
    # Ties go by place, so that the order of the rows changes nothing.
    rank = np.argsort(np.lexsort((*shapely.bounds(polygons).T, areas)))
    pairs = shapely.STRtree(polygons).query(polygons, "intersects")
    small, large = pairs[:, rank[pairs[0]] < rank[pairs[1]]]
    overlaps = shapely.intersection(polygons[small], polygons[large])
    shared = shapely.area(overlaps)
    shares = shared / areas[small]
    is_thin = (40 * shared < shapely.length(overlaps) ** 2) & (shared <= _SLIGHT * areas[large])
    too_large = shares > np.where(is_thin, _THIN_SLIVER, _SLIVER)
    if (shares > _SLIGHT).any():
        worst = np.lexsort((shares, too_large))[-1]
        first, second = (names[row] for row in sorted((small[worst], large[worst])))
        fault = (
            f"Polygons {first} and {second} overlap, on {100 * shares[worst]:.3g}% of the "
            "smaller one"
        )
        if too_large[worst]:
            raise InputError(
                f"{fault}, so {harm}. Cut the overlap out of one, or merge the two and add up "
                "any counts."
            )
        warn(f"{fault}. Each such sliver was given to the smaller polygon.", DataWarning)
    mended, matters = polygons.copy(), shares > 1e-9
    for row in np.unique(large[matters]):
        others = shapely.union_all(polygons[small[matters & (large == row)]])
        mended[row] = polygons[row].difference(others)
    return mended
