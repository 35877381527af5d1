"""What the two kinds of spatial domain, a Grid and a Mesh, have in common."""

from typing import Any

from lgcpzoo.data.tiling import Tiling, cells_across
from lgcpzoo.data.window import Window
from lgcpzoo.domains.grids.grid import Grid, inner_cells
from lgcpzoo.domains.meshes.mesh import Mesh, fine_edge, mesh_covers, subdivided
from lgcpzoo.domains.spacetime import SpaceTime, changed

Domain = Grid | Mesh

# An edge spans this many pieces of a quadrature, so that a triangle holds two or three.
PIECES_PER_EDGE = 2.5


def resolution(domain: Domain) -> float:
    """The side of a Grid's cells, or of a Mesh's triangles over the window."""
    return domain.cell if isinstance(domain, Grid) else fine_edge(domain)


def domain_cells(domain: Domain) -> Tiling:
    """The cells of a map of a field on the domain."""
    if isinstance(domain, Grid):
        return inner_cells(domain)
    step, window = fine_edge(domain) / PIECES_PER_EDGE, domain.window
    return Tiling.squares(window.bounds, step * cells_across(window.size / 256, step))


def covers(domain: Domain, window: Window) -> bool:
    """Whether a field on the domain is defined all over a window."""
    if isinstance(domain, Mesh):
        return mesh_covers(domain, window)
    cells, (x0, y0, x1, y1) = inner_cells(domain), window.bounds
    x, y = cells.x_edges, cells.y_edges
    return min(x0 - x[0], y0 - y[0], x[-1] - x1, y[-1] - y1) > -1e-6 * domain.cell


def halved(domain: Domain | SpaceTime) -> Any:
    """The domain with cells or edges of half the length."""
    if isinstance(domain, SpaceTime):
        return changed(domain, space=domain.space and halved(domain.space))
    if isinstance(domain, Mesh):
        return subdivided(domain)
    return Grid(domain.window, domain.cell / 2, domain.pad, interpolation=domain.interpolation)
