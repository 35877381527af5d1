"""A quick estimate of a field's range, from which the default domain and prior are chosen.

The pair correlation is estimated in rings, as the pairs of points over the pairs of a point and
a dummy point that is spread evenly over what was searched. That needs no edge correction, whatever
the window. A Matérn covariance is then fitted to its logarithm. Covariates are ignored, and the
result is good to a factor of about two.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.optimize import nnls
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.prepared import covers_xy
from lgcpzoo.data.surveys.survey import Survey, shapes_of
from lgcpzoo.data.tiling import polygonal
from lgcpzoo.data.window import Window
from lgcpzoo.simulate._cox import correlation

_MAX_POINTS, _DUMMIES, _MAX_TRIALS = 3000, 6000, 1_000_000
# The steps of a sequence that fills a square evenly: the plastic number's first negative powers.
_STEPS = np.array([0.7548776662466927, 0.5698402909980532])
# The sd of a ring's log pair correlation that remains however many pairs it has.
_MISFIT = 0.05
# Clustering counts as found if it lowers the weighted sum of squares by this much.
_MIN_GAIN = 16
# A pair correlation above this, at a range too short for any default grid, is that of repeated
# or rounded locations. A field that tried to follow them would have no sensible mode.
_CLUMPED = 40
# No Matérn field that a default grid resolves makes the closest pairs this much commoner.
_CLUMPED_RATIO = 1.6
# Two fields differ in range by at least so many factors of the root of 2.
_APART = 4


def _spread_over(polygon: shapely.Geometry, count: float) -> Floats:
    """About `count` points, of shape (n, 2), spread evenly over a polygon."""
    x0, y0, x1, y1 = polygon.bounds
    trials = min(round(count * (x1 - x0) * (y1 - y0) / polygon.area) + 1, _MAX_TRIALS)
    xy = (x0, y0) + (0.5 + np.arange(trials)[:, None] * _STEPS) % 1 * (x1 - x0, y1 - y0)
    return xy[covers_xy(polygon, *xy.T)]


def _dummies(window: Window, survey: Survey | None) -> tuple[Floats, Floats]:
    """Dummy points over the searched area, and the effort that each stands for."""
    searched = window.geometry
    if survey is not None and survey.kind != "effort":
        footprint = shapely.union_all(shapes_of(survey).footprints())
        searched = polygonal(footprint.intersection(searched))
    parts = shapely.get_parts(searched)
    by_part = [_spread_over(part, _DUMMIES * part.area / searched.area) for part in parts]
    counts = np.array([len(xy) for xy in by_part], dtype=int)
    xy = np.concatenate([np.zeros((0, 2)), *by_part])
    weights = np.repeat(shapely.area(parts) / np.maximum(counts, 1), counts)
    return xy, weights if survey is None else weights * shapes_of(survey).visits_at(xy)


class Scales(NamedTuple):
    """What a pattern's pair correlation shows.

    Attributes:
        range: That of one field; None if no clusters were found.
        fine: That of the finer of two fields, or `range` if a second one adds nothing.
        has_two: Whether two fields fit much better than one.
        is_clumped: Whether the closest pairs are far commoner than the next.
    """

    range: float | None = None
    fine: float | None = None
    has_two: bool = False
    is_clumped: bool = False


def first_range(
    pattern: PointPattern,
    nu: float,
    survey: Survey | None = None,
    *,
    nugget: bool = False,
    controls: PointPattern | None = None,
) -> Scales:
    """Ranges, rounded to `Window.scale` times a power of the root of 2.

    The rounding lets like patterns share a domain, and with it their compiled code. `controls`
    show where the population lives, and are then the dummy points.
    """
    scale = pattern.window.scale
    lengths = scale * 2 ** (np.arange(-18, -1) / 2)
    # A nugget explains the closest pairs, and a detection function those within a strip.
    shortest = max(nugget * scale / 64, 2 * survey.limits[1] if survey and survey.limits else 0)
    radii = lengths[lengths >= shortest]
    if controls is None:
        dummies, efforts = _dummies(pattern.window, survey)
    else:
        dummies, efforts = controls.xy, np.ones(len(controls))
    if len(pattern) < 10 or len(radii) < 5 or not efforts.any():
        return Scales()
    # Rows in any order give the same subset, and it thins clusters as it does the rest.
    rows = np.lexsort(pattern.xy.T)[np.random.default_rng(0).permutation(len(pattern))]
    points = KDTree(pattern.xy[rows[:_MAX_POINTS]])
    pairs = np.diff(points.count_neighbors(points, radii * (1 + 1e-7)))
    shares = None, efforts / efforts.sum()
    dummy_pairs = np.diff(points.count_neighbors(KDTree(dummies), radii, weights=shares))
    expected = (points.n - 1) * dummy_pairs
    used = (expected > 0) & (pairs > 0)
    if used.sum() < 4:
        return Scales()
    logs, middles = np.log(pairs[used] / expected[used]), np.sqrt(radii[1:] * radii[:-1])[used]
    noise = 2 / pairs[used]
    if controls is not None:  # unlike other dummies, they lie at random
        noise += 1 / (len(controls) * dummy_pairs[used])
    weights = 1 / (noise + _MISFIT**2)

    shapes = np.sqrt(weights) * np.array([correlation(middles, r, nu) for r in [*radii, scale]])
    level = np.sqrt(weights / weights.sum())
    # The constant is free, as the mean intensity is.
    shapes, logs = (own - own @ np.outer(level, level) for own in (shapes, np.sqrt(weights) * logs))

    def gain(*picks: int) -> float:
        """The fall in the sum of squares, with fields of some of those ranges."""
        return float(logs @ logs - nnls(shapes[list(picks)].T, logs)[1] ** 2)

    best = max(range(2, len(radii)), key=gain)
    apart = [
        (i, j) for j in range(len(shapes)) for i in range(j - _APART + 1) if j >= len(radii) - 3
    ]
    fine, broad = max(apart, key=lambda pair: gain(*pair), default=(best, best))
    close, near = np.diff(points.count_neighbors(points, scale / 128 * np.array([0, 1, 2])))
    close += points.count_neighbors(points, 0) - points.n
    is_clumped = bool(close > _CLUMPED_RATIO * near / 3 + 4 * np.sqrt(2 * close) + 10)
    is_even = survey is None and controls is None
    if is_even and not nugget and radii[best] < scale / 128:
        closest = (points.count_neighbors(points, radii[0]) - points.n) / (points.n - 1)
        if closest > _CLUMPED * points.n * np.pi * radii[0] ** 2 / pattern.window.area:
            return first_range(pattern, nu, survey, nugget=True)._replace(is_clumped=True)
    if gain(best) <= _MIN_GAIN:
        return Scales(is_clumped=is_clumped)
    more = gain(fine, broad) - gain(best)
    fine = fine if more > _MIN_GAIN / 2 else best
    return Scales(float(radii[best]), float(radii[fine]), more > _MIN_GAIN, is_clumped)
