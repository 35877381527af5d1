"""A single terrestrial laser scan, in which stems hide each other (Kuronen et al., 2018)."""

import functools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from lgcpzoo.arrays import Floats
from lgcpzoo.data.pattern import PointPattern, describe_rows, named_mark
from lgcpzoo.data.prepared import contains_xy, covers_xy
from lgcpzoo.data.tiling import polygonal
from lgcpzoo.errors import InputError, instance, one_of, positive

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RULES = ("visible", "center", "proportional", "complete")
_ARC, _RIM = 12, 128
# A scanner is moved by at most so many clearances along each axis.
_SEARCH = 10


def _shadows(xy: Floats, radii: Floats, far: float) -> np.ndarray:
    """What each stem hides from the origin: its cone from its own back out to `far`."""
    distance, bearing = np.hypot(*xy.T)[:, None], np.arctan2(*xy.T[::-1])[:, None]
    opening, share = np.arcsin(radii[:, None] / distance), np.linspace(-1, 1, _ARC + 1)
    # The back is drawn with tangents, so that no stem lies in its own shadow.
    turn = np.pi / 2 + opening
    corners = (share[1:] + share[:-1]) / 2
    reach = radii[:, None] * (1 + 1e-9) / np.cos(turn / _ARC)
    back = (xy @ [1, 1j])[:, None] + reach * np.exp(1j * (bearing + turn * corners))
    rim = far * np.exp(1j * (bearing - opening * share[::3]))
    ring = np.hstack([back, rim])
    return shapely.polygons(np.stack([ring.real, ring.imag], axis=-1))


def _clear_place(trees: PointPattern, wanted: Floats, clearance: float) -> Floats:
    """The nearest place in the window that is clear of all stems, on a grid through `wanted`."""
    steps = np.arange(-_SEARCH, _SEARCH + 1) * clearance
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    places = wanted + offsets[np.argsort(np.hypot(*offsets.T), kind="stable")]
    clear = trees.window.contains(places) & (KDTree(trees.xy).query(places)[0] >= clearance)
    if not clear.any():
        raise InputError(
            f"No place within {_SEARCH * clearance:g} of the scanner is {clearance:g} clear of all "
            "stems. Lower `clearance`."
        )
    return places[np.argmax(clear)]


class LaserScan:
    """Which stems a scanner sees, and the stem density and basal area that follow.

    Stems are discs, and nothing else blocks the view. The rules of detection are "visible" (any
    part is seen), "center", "proportional" (the share of the outline that is seen) and "complete".

    Args:
        trees: The stems. Those that were not seen at all may be missing.
        scanner: The scanner's x and y.
        radius: The radius of the plot around the scanner. The plot is cut to the window, and
            without a radius is all of it.
        diameter: The mark that holds each stem's diameter.
        diameter_scale: What turns it into the coordinates' unit: 0.01 for centimetres and metres.
        clearance: The least distance from the scanner to a stem's centre. A scanner that is nearer
            is moved, to the nearest clear place on a grid of that spacing; `scanner` says where.
    """

    def __init__(
        self,
        trees: PointPattern,
        scanner: ArrayLike,
        radius: float | None = None,
        *,
        diameter: str = "diameter",
        diameter_scale: float = 1.0,
        clearance: float = 0.0,
    ) -> None:
        instance("trees", trees, PointPattern)
        self.trees, self.scanner = trees, np.asarray(scanner, dtype=float)
        if self.scanner.shape != (2,) or not trees.window.contains(self.scanner)[0]:
            raise InputError(f"scanner must be an x and a y in {trees.window}, not {scanner!r}.")
        if positive("clearance", clearance, zero=True):
            self.scanner = _clear_place(trees, self.scanner, clearance)
        sizes = named_mark(trees, "diameter", diameter)
        diameters = pd.to_numeric(sizes, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        self._radii = diameters * positive("diameter_scale", diameter_scale) / 2
        if (bad := ~(self._radii > 0)).any():
            raise InputError(f"{describe_rows(trees.xy, bad, f'have no positive {diameter}')}.")
        # All geometry is taken from the scanner, which keeps its digits.
        self._xy = trees.xy - self.scanner
        distance = np.hypot(*self._xy.T)
        if (inside := distance <= self._radii).any():
            raise InputError(
                f"{describe_rows(trees.xy, inside, 'cover the scanner')}. Move it; or, if the "
                "diameters are in centimetres, pass diameter_scale=0.01."
            )
        self._plot = shapely.transform(trees.window.geometry, lambda xy: xy - self.scanner)
        if radius is not None:
            disc = shapely.Point(0, 0).buffer(positive("radius", radius), quad_segs=64)
            self._plot = polygonal(self._plot.intersection(disc))
        self._in_plot = covers_xy(self._plot, *self._xy.T)
        farthest = np.hypot(*shapely.get_coordinates(self._plot).T).max()
        reach = farthest + 2 * self._radii.max(initial=0)
        self._near = np.flatnonzero(distance < reach)
        self._shadows = _shadows(self._xy[self._near], self._radii[self._near], 3 * reach)
        self._hidden = shapely.union_all(self._shadows)

    def _in_place(self, shape: shapely.Geometry) -> shapely.Geometry:
        return shapely.transform(shape, lambda xy: xy + self.scanner)

    @property
    def plot_region(self) -> shapely.Geometry:
        """The plot, as a Shapely shape."""
        return self._in_place(self._plot)

    @property
    def visible_region(self) -> shapely.Geometry:
        """The part of the plot that is in no stem's shadow, as a Shapely shape."""
        return self._in_place(self._plot.difference(self._hidden))

    @functools.cached_property
    def _depths(self) -> Floats:
        """How far each stem in the plot is inside the shadows; negative outside them."""
        if self._hidden.is_empty:
            return np.zeros(0)
        xy = self._xy[self._in_plot]
        sign = np.where(contains_xy(self._hidden, *xy.T), 1, -1)
        return sign * shapely.distance(self._hidden.boundary, shapely.points(xy))

    def detection(self, rule: str) -> Floats:
        """How much each of `trees` counts under a rule, from 0 to 1; 0 outside the plot."""
        radii, seen = self._radii[self._in_plot], np.zeros(len(self.trees))
        if one_of("rule", rule, RULES) == "proportional":
            circle = np.exp(2j * np.pi * np.arange(_RIM) / _RIM)
            outlines = (self._xy[self._in_plot] @ [1, 1j])[:, None] + radii[:, None] * circle
            hidden = contains_xy(self._hidden, outlines.real, outlines.imag)
            seen[self._in_plot] = 1 - hidden.mean(axis=1)
        else:
            seen[self._in_plot] = self._depths < _margin(rule) * radii
        return seen

    def detectable_area(self, rule: str, diameter: float = 0.0) -> float:
        """The area where a stem would count, for a diameter in the coordinates' unit."""
        radius = positive("diameter", diameter, zero=True) / 2
        return self._open_area(self._hidden, _margin(one_of("rule", rule, RULES)) * radius)

    def _open_area(self, hidden: shapely.Geometry, margin: float) -> float:
        return self._plot.difference(hidden.buffer(-margin) if margin else hidden).area

    def estimate(self, rule: str, *, leave_out: bool = False) -> pd.DataFrame:
        """The `density` of stems and their `basal_area`, for each unit of area.

        The row `corrected` divides each stem by its `detectable_area`. The row `naive` divides all
        by the visible area, which is too high under "visible" and too low under "complete".

        Args:
            rule: "visible", "center", "proportional" or "complete".
            leave_out: True takes each stem's area without its own shadow. That is slower, and
                removes the published estimator's upward bias, which matters among thick stems.
        """
        seen, visible = self.detection(rule), self.detectable_area("center")
        rows = np.flatnonzero(seen)
        radii, seen = self._radii[rows], seen[rows]
        if leave_out:
            others = (shapely.union_all(self._shadows[self._near != row]) for row in rows)
            areas = np.array(list(map(self._open_area, others, _margin(rule) * radii)))
        else:
            margins, which = np.unique(_margin(rule) * radii, return_inverse=True)
            areas = np.array([self._open_area(self._hidden, margin) for margin in margins])[which]
        if not areas.all():
            raise InputError(
                f"The shadows leave no area in which the thickest stem would count as {rule!r}. "
                "Use another rule."
            )
        amounts = np.array([seen, seen * np.pi * radii**2])
        estimates = [amounts @ (1 / areas), amounts.sum(axis=1) / visible]
        return pd.DataFrame(estimates, ["corrected", "naive"], ["density", "basal_area"])

    def plot(self, rule: str = "visible", ax: "Axes | None" = None) -> "Axes":
        """Draw the shadows in grey, and the stems from red (hidden) to blue. Returns the axes."""
        from lgcpzoo.display.patterns import plot_scan

        seen, hidden = self.detection(rule)[self._in_plot], self._plot.intersection(self._hidden)
        stems = self.trees.xy[self._in_plot], 2 * self._radii[self._in_plot], seen
        return plot_scan(self, self._in_place(polygonal(hidden)), stems, rule, ax)

    def __repr__(self) -> str:
        share = self.detectable_area("center") / self._plot.area
        return f"LaserScan({self._in_plot.sum()} stems in the plot, {share:.0%} of it visible)"


def _margin(rule: str) -> int:
    """How many radii deep in the shadows a stem's centre may lie, for it to count."""
    return {"visible": 1, "complete": -1}.get(rule, 0)
