"""The regular lattice on which a field lives, and the bilinear surface between its centres.

A rough surface has its peaks at the centres. The pieces of a quadrature end there, so their
midpoints never see a peak and understate the integral of the surface's exponential. A fit would
gain from that by making its field too rough. So each piece reads the surface a little farther
from the middle of its square, which is the area between four centres: just so far that the
readings have the square's own second moments. For 2 x 2 equal pieces that is Gauss's rule.
"""

from typing import Any

import numpy as np
import shapely

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.covariates import levels_in
from lgcpzoo.data.pattern import PointPattern, describe_rows
from lgcpzoo.data.tiling import Tiling, cells_across
from lgcpzoo.data.window import Window, describe_extent
from lgcpzoo.domains.domain import Lattice, Space
from lgcpzoo.domains.integration.nodes import Nodes, Sources, covariates_at, one_for_each_piece
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.errors import InputError, instance, one_of, positive
from lgcpzoo.kinds import attributes, register
from lgcpzoo.limits import require_within


def _neighbours(centres: Floats, coordinates: Floats) -> tuple[Ints, Floats]:
    """The two centres around each coordinate and their weights, in arrays of shape (2, n)."""
    position = np.interp(coordinates, centres, np.arange(len(centres)))
    lower = np.minimum(position.astype(int), max(len(centres) - 2, 0))
    share = position - lower
    return np.array([lower, np.minimum(lower + 1, len(centres) - 1)]), np.array([1 - share, share])


def interpolation(cells: Tiling, xy: Floats) -> tuple[Ints, Floats]:
    """The four cells around each location and their weights, in arrays of shape (4, n).

    In the outer half of the outermost cells the surface is level towards the edge.
    """
    columns, across = _neighbours(cells.x, xy[:, 0])
    rows, up = _neighbours(cells.y, xy[:, 1])
    indices = rows[:, None] * cells.shape[1] + columns
    return indices.reshape(4, -1), (up[:, None] * across).reshape(4, -1)


def _shifts(cell_edges: Floats, piece_edges: Floats) -> Floats:
    """Along one axis, how far the reading of each piece lies from its middle."""
    side = cell_edges[1] - cell_edges[0]
    # In these units the squares lie between whole numbers.
    edges = (piece_edges - cell_edges[0]) / side + 0.5
    completed = np.union1d(edges, np.arange(2 * len(cell_edges) + 1) / 2)
    widths = np.diff(completed)
    missed = np.bincount((completed[:-1] + widths / 2).astype(int), widths**3)
    middles = (edges[1:] + edges[:-1]) / 2
    squares = middles.astype(int)
    return side * (1 / np.sqrt(1 - missed[squares]) - 1) * (middles - squares - 0.5)


def reading_shifts(cells: Tiling, pieces: Tiling, tiles: Ints) -> Floats:
    """The (n, 2) steps from the middles of some tiles of `pieces` to where they read the surface.

    `pieces` must refine `cells.halved()`.
    """
    row, column = np.divmod(tiles, pieces.shape[1])
    across = _shifts(cells.x_edges, pieces.x_edges)[column]
    return np.column_stack([across, _shifts(cells.y_edges, pieces.y_edges)[row]])


# The `range_error` of a bilinear field.
BILINEAR_ERROR = 0.42, 1.5


def require_few_cells(
    window: Window,
    name: str,
    cell: float,
    pad: float = 0.0,
    weight: float = 1,
    by_parts: bool = False,
) -> None:
    """Refuse a cell size that would exhaust the memory, before anything is allocated.

    `weight` is the memory that one of these cells takes, over that of a grid's. With `by_parts`
    there are cells only over the bounding box of each of the window's parts.
    """
    x0, y0, x1, y1 = window.bounds
    area = (x1 - x0 + 2 * pad) * (y1 - y0 + 2 * pad)
    if by_parts:
        area = min(area, shapely.area(shapely.envelope(shapely.get_parts(window.geometry))).sum())
    remedy = f"The window spans {describe_extent(window.bounds)}"
    remedy += f" and the padding is {pad:g}" if pad > 0 else ""
    remedy += f": give lengths in those units, for example {name}={window.size / 64:.2g}"
    require_within("cells", area / cell / cell, f"{name}={cell:g} gives", remedy, weight)


def map_cells(window: Window, cell: float, weight: float) -> Tiling:
    """Squares of a user's side over a window, if they are within the limit."""
    side = positive("cell", cell)
    require_few_cells(window, "cell", side, weight=weight)
    return Tiling.squares(window.bounds, side)


class Grid(Space):
    """Square cells over a window's bounding box and a margin around it.

    A field on a grid has a value at each cell's centre. The first cell's lower left corner is
    that of the bounding box.

    Args:
        window: The study area.
        cell: The side of a cell. It should be well below the field's range.
            The default is `window.size / 64`.
        pad: The width of the margin, rounded up to whole cells. It keeps the lattice's edge
            from affecting the window and should be about the field's range or more.
            The default is `window.size / 4`.
        interpolation: "linear" makes the field bilinear between the centres. "constant" makes it
            constant on each cell, which needs about four times the cells for the same accuracy.
            Under `integration="cells"` the two are the same.
    """

    resolution_name = "cell size"
    integrations = "pixels", "cells"

    def __init__(
        self,
        window: Window,
        cell: float | None = None,
        pad: float | None = None,
        *,
        interpolation: str = "linear",
    ) -> None:
        instance("window", window, Window)
        self.window = window
        self.interpolation = one_of("interpolation", interpolation, ("linear", "constant"))
        self.cell = window.size / 64 if cell is None else positive("cell", cell)
        pad = window.size / 4 if pad is None else positive("pad", pad, zero=True)
        require_few_cells(window, "cell", self.cell, pad)
        self._margin = cells_across(pad, self.cell)
        self.pad, self.resolution = self._margin * self.cell, self.cell
        self._inner = Tiling.squares(window.bounds, self.cell)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of cells, the margin included."""
        rows, columns = self._inner.shape
        return rows + 2 * self._margin, columns + 2 * self._margin

    @property
    def size(self) -> int:
        """The number of cells, the margin included."""
        return self.shape[0] * self.shape[1]

    def settings(self) -> dict[str, Any]:
        return attributes("cell", "pad", "interpolation")(self)

    def matrices(self) -> Lattice:
        return Lattice(self._inner.shape, self._margin, self.cell)

    def interpolate(self, xy: Floats) -> tuple[Ints, Floats]:
        return interpolation(self._inner, xy)

    def halved(self) -> "Grid":
        return Grid(self.window, self.cell / 2, self.pad, interpolation=self.interpolation)

    def is_stepped(self, integration: str) -> bool:
        return self.interpolation == "constant" or integration == "cells"

    def covers(self, window: Window) -> bool:
        x, y, (x0, y0, x1, y1) = self._inner.x_edges, self._inner.y_edges, window.bounds
        return min(x0 - x[0], y0 - y[0], x[-1] - x1, y[-1] - y1) > -1e-6 * self.cell

    def require_reached(self, xy: Floats) -> None:
        x, y = self._inner.x_edges, self._inner.y_edges
        box = Window.box(x[0], y[0], x[-1], y[-1])
        if (outside := ~box.contains(xy)).any():
            raise InputError(
                f"{describe_rows(xy, outside, 'lie outside the grid')}, which spans "
                f"{describe_extent(box.bounds)}. Check the units, or use a window that holds them "
                "all."
            )

    def cells(self) -> Tiling:
        return self._inner

    def at_cells(self, values: Floats, tiles: Ints, xy: Floats) -> Floats:
        return values[:, tiles]

    def cuts(self, integration: str) -> Tiling:
        return self._inner if self.is_stepped(integration) else self._inner.halved()

    def step_for(self, step: float) -> float:
        return step

    def reading_shifts(self, pieces: Quadrature, counted: bool, uncut: bool) -> Floats | None:
        if uncut or self.interpolation == "constant":
            return None
        return reading_shifts(self._inner, pieces.tiling, pieces.tiles)

    def lumped_nodes(self, pieces: Quadrature, pattern: PointPattern, sources: Sources) -> Nodes:
        """A node for each cell, with its mean covariates and its commonest levels."""
        cells = Quadrature.over(pieces.window, self._inner)
        cell, values = cells.locate(pieces.xy), covariates_at(sources, pieces.xy, pieces.areas)
        for name in sources:
            if levels := levels_in(sources).get(name):
                areas = np.zeros((len(cells), len(levels)))
                np.add.at(areas, (cell, values[name].astype(int)), pieces.areas)
                values[name] = np.round(areas / self.cell**2, 7).argmax(axis=1)
            else:
                sums = np.bincount(cell, values[name] * pieces.areas, len(cells))
                values[name] = sums / np.bincount(cell, pieces.areas, len(cells))
        whole = one_for_each_piece(cells.areas, len(cells))
        return Nodes(cells, cells.xy, values, cells.locate(pattern.xy), whole, whole)

    def range_error(self, integration: str) -> tuple[float, float]:
        return (1.9, 1.0) if self.is_stepped(integration) else BILINEAR_ERROR

    def __repr__(self) -> str:
        rows, columns = self.shape
        return f"Grid({rows} x {columns} cells of {self.cell:.4g}, pad {self.pad:.4g})"


register("Grid", Grid, attributes("window", "cell", "pad", "interpolation"), Grid)
