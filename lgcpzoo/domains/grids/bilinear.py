"""The surface that is bilinear between the centres of even cells, and how to integrate it.

A rough surface has its peaks at the centres. The pieces of a quadrature end there, so their
midpoints never see a peak and understate the integral of the surface's exponential. A fit would
gain from that by making its field too rough. So each piece reads the surface a little farther
from the middle of its square, which is the area between four centres: just so far that the
readings have the square's own second moments. For 2 x 2 equal pieces that is Gauss's rule.
"""

import numpy as np

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.tiling import Tiling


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
