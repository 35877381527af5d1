"""The regular lattice on which a field lives."""

import shapely

from lgcpzoo.data.tiling import Tiling, cells_across
from lgcpzoo.data.window import Window, describe_extent
from lgcpzoo.errors import instance, one_of, positive
from lgcpzoo.limits import require_within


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
    remedy += f" and the padding is {pad:g}" * (pad > 0)
    remedy += f": give lengths in those units, for example {name}={window.size / 64:.2g}"
    require_within("cells", area / cell / cell, f"{name}={cell:g} gives", remedy, weight)


def map_cells(window: Window, cell: float, weight: float) -> Tiling:
    """Squares of a user's side over a window, if they are within the limit."""
    side = positive("cell", cell)
    require_few_cells(window, "cell", side, weight=weight)
    return Tiling.squares(window.bounds, side)


class Grid:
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
        self.pad = self._margin * self.cell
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

    def __repr__(self) -> str:
        rows, columns = self.shape
        return f"Grid({rows} x {columns} cells of {self.cell:.4g}, pad {self.pad:.4g})"


def padding_cells(grid: Grid) -> int:
    """The number of cells of padding on each side."""
    return grid._margin


def inner_cells(grid: Grid) -> Tiling:
    """The cells over the window's bounding box, without the padding."""
    return grid._inner
