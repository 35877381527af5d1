"""The parts of a map: its axes, outline, image, points and scale bar."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from lgcpzoo.arrays import Floats
from lgcpzoo.data.crs import Located, length_unit
from lgcpzoo.display.style import (
    PAGE_WIDTH,
    PANEL_WIDTH,
    grid_shape,
    name_axes,
    new_figure,
    roomy_ticks,
    styled,
    with_unit,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

# Points over an image cover about this share of it at most, judged from so many neighbours.
_MAX_INK, _NEIGHBOURS = 0.25, 6
# In inches: the tallest map, the room for a colour bar, and that for the numbers on the y axis.
_MAX_HEIGHT, _BAR_ROOM, _TICK_ROOM = 5.0, 0.95, 0.7
# A map is wide if its height over its width is below the first, and narrow if above the second.
_WIDE, _NARROW = 0.7, 1.4


class Ground(NamedTuple):
    """The polygon that a map shows, and the unit of its coordinates if that is known."""

    shape: shapely.Geometry
    unit: str | None

    @property
    def aspect(self) -> float:
        """The bounding box's height over its width."""
        x0, y0, x1, y1 = self.shape.bounds
        return float((y1 - y0) / (x1 - x0))

    @property
    def area_unit(self) -> str:
        """What an intensity is counted for, such as "m²"."""
        if not self.unit:
            return "unit area"
        return f"({self.unit})²" if " " in self.unit else f"{self.unit}²"

    @property
    def is_narrow(self) -> bool:
        """Whether a map is too narrow for a colour bar under it."""
        return self.aspect > _NARROW

    @property
    def has_bars_below(self) -> bool:
        """Whether a pair of maps is best side by side, with the colour bars under them."""
        return _WIDE <= self.aspect <= _NARROW

    def height(self, width: float) -> float:
        """The height in inches to set aside for a map that may be so wide."""
        return float(np.clip(width * self.aspect, 0.9, _MAX_HEIGHT))


def ground_of(place: Located) -> Ground:
    """The ground of a map of a window, or of the bounding box of anything else."""
    shape = getattr(place, "geometry", None) or shapely.box(*place.bounds)
    unit = getattr(place, "unit", None) or getattr(place, "length_unit", None)
    return Ground(shape, unit or length_unit(place.crs))


def unit_of(maps: xr.DataArray) -> str | None:
    """The unit of length that a map's attributes give."""
    return maps.attrs.get("length_unit") or length_unit(maps.attrs.get("crs"))


def frame(ax: "Axes", unit: str | None) -> None:
    """Make axes those of a map: true to shape, labelled, and with coordinates in full."""
    ax.set_aspect("equal")
    name_axes(ax, with_unit("x", unit), with_unit("y", unit))
    roomy_ticks(ax.xaxis)
    roomy_ticks(ax.yaxis)


def scale_bar(ax: "Axes", ground: Ground) -> None:
    """Hang a scale bar under a map."""
    from lgcpzoo.display.artists import ScaleBar

    ax.add_artist(ScaleBar(ax, ground.unit))


def map_axes(ax: "Axes | None", ground: Ground, *, has_key: bool = False) -> "Axes":
    """The user's axes as a map; or a new figure's, with a scale bar and room for any key."""
    if ax is None:
        width = PANEL_WIDTH - _TICK_ROOM
        height = ground.height(width)
        width = max(min(width, height / ground.aspect), 1.5)
        key = 1.2 if has_key else 0
        figure = new_figure(width + _TICK_ROOM + key, height + 0.85, "compressed")
        ax = styled(figure.add_subplot())
        ax.margins(0.02)
        scale_bar(ax, ground)
    frame(ax, ground.unit)
    return ax


def map_pair(ground: Ground) -> tuple["Figure", list["Axes"]]:
    """A new figure of two maps with a colour bar each: stacked if they are wide."""
    if ground.aspect < _WIDE:
        shape = 2, 1
        height = 2 * ground.height(PAGE_WIDTH - _TICK_ROOM - _BAR_ROOM) + 1.2
    elif ground.has_bars_below:
        shape = 1, 2
        height = ground.height((PAGE_WIDTH - _TICK_ROOM) / 2 - 0.2) + 1.5
    else:
        shape = 1, 2
        height = ground.height((PAGE_WIDTH - _TICK_ROOM) / 2 - _BAR_ROOM) + 1
    figure = new_figure(PAGE_WIDTH, height, "compressed")
    axes = [styled(figure.add_subplot(*shape, number)) for number in (1, 2)]
    for ax in axes:
        frame(ax, ground.unit)
        ax.label_outer()
    scale_bar(axes[1], ground)
    return figure, axes


def map_panels(ground: Ground, count: int) -> tuple["Figure", list["Axes"]]:
    """A new figure of small maps with no ticks, one scale bar, and room for one colour bar."""
    most = (3 if count < 7 else 4) - (ground.aspect < 0.6) + (ground.aspect > 1.5)
    rows, columns = grid_shape(count, most)
    width = min((PAGE_WIDTH - _BAR_ROOM) / columns, 4.2)
    height = rows * (min(ground.height(width - 0.1), 8 / rows) + 0.3) + 0.3
    figure = new_figure(columns * width + _BAR_ROOM, max(height, 2.4), "compressed")
    axes = [styled(figure.add_subplot(rows, columns, n + 1)) for n in range(count)]
    for ax in axes:
        ax.set_aspect("equal")
        ax.set_axis_off()
    scale_bar(axes[-1], ground)
    return figure, axes


def outline(ax: "Axes", shape: shapely.Geometry, **style: Any) -> None:
    """Draw a polygon's boundary."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    style = {"color": "black", "linewidth": 0.8, **normalize_kwargs(style, Line2D)}
    for ring in shapely.get_rings(shapely.get_parts(shape)):
        ax.plot(*ring.xy, **style)
        style.pop("label", None)


def clip(ax: "Axes", artist: "Artist", shape: shapely.Geometry) -> None:
    """Show an artist inside a polygon alone, with the polygon's outline, and fit the axes to it."""
    from matplotlib.path import Path

    # Normalising turns holes the other way from shells, which is what keeps them empty.
    rings = shapely.get_rings(shapely.get_parts(shapely.normalize(shape)))
    paths = (Path(shapely.get_coordinates(ring), closed=True) for ring in rings)
    artist.set_clip_path(Path.make_compound_path(*paths), ax.transData)
    outline(ax, shape, linewidth=0.6)
    x0, y0, x1, y1 = shape.bounds
    is_flush = ax.axison and shape.equals(shape.envelope)
    margin = 0 if is_flush else 0.015 * min(x1 - x0, y1 - y0)
    ax.set(xlim=(x0 - margin, x1 + margin), ylim=(y0 - margin, y1 + margin))


def draw_image(
    ax: "Axes", values: ArrayLike, extent: Any, ground: Ground, **scale: Any
) -> "AxesImage":
    """Draw values on y and x, whose outer edges are the `extent` x0, x1, y0, y1."""
    image = ax.imshow(values, origin="lower", extent=extent, interpolation="nearest", **scale)
    clip(ax, image, ground.shape)
    return image


def overlay_points(ax: "Axes", xy: Floats, count: int | None = None) -> None:
    """Draw points over an image. Where they crowd they fade, so that the image shows through.

    Args:
        count: The number of points that sets their size, if panels are to be alike.
    """
    from scipy.spatial import KDTree

    xy = np.unique(xy, axis=0)
    if not len(xy):
        return
    box, (left, right) = ax.get_position(), ax.get_xlim()
    width, height = np.multiply(ax.figure.bbox.size, box.size) * 72 / ax.figure.dpi
    diameter = np.clip(0.3 * np.sqrt(width * height / (count or len(xy))), 1, 2.6)
    reach = KDTree(xy).query(xy, [_NEIGHBOURS + 1])[0][:, 0] * width / (right - left)
    # Each point has a disc of the radius `reach` to share with its neighbours.
    ink = _NEIGHBOURS * (diameter / 2 / reach) ** 2
    opacity = _MAX_INK / np.maximum(ink, _MAX_INK / 0.85)
    # A pale rim keeps a point visible on the darkest colours.
    style: dict[str, Any] = {"facecolors": "black", "edgecolors": "white", "alpha": opacity}
    ax.scatter(xy[:, 0], xy[:, 1], diameter**2, linewidths=diameter / 7, **style)
