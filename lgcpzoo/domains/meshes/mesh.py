"""The triangulation on which a field lives."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.prepared import covers_xy, prepared
from lgcpzoo.data.window import Window, describe_extent
from lgcpzoo.domains.domain import Elements, Space
from lgcpzoo.domains.grids.grid import require_few_cells
from lgcpzoo.domains.integration.nodes import Nodes, Sources, covariates_at
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.errors import InputError, instance, positive
from lgcpzoo.kinds import attributes, register

_HEIGHT = np.sqrt(3) / 2
# The lumped mass matrix gives a mesh's shortest wave 2.1 times the variance of the Matérn field's
# projection on the mesh. A fit makes up for that with too long a range, the more so if a nugget can
# take the variance. That wave is zero at each triangle's centre, so a piece that reads the field
# this share of the way towards the centre sees the right variance.
_INWARD = 1 - 2.1**-0.5


def _lattice(bounds: tuple[float, ...], spacing: float) -> Floats:
    """The corners of equilateral triangles over `bounds`; one corner is the origin."""
    x0, y0, x1, y1 = np.array(bounds) / spacing
    rows = np.arange(np.floor(y0 / _HEIGHT), y1 / _HEIGHT + 1)[:, None]
    x = np.arange(np.floor(x0) - 1, x1 + 1) + rows % 2 / 2
    return spacing * np.column_stack([x.ravel(), np.repeat(rows * _HEIGHT, x.shape[1])])


def triangulate(window: Window, edge: float, pad: float) -> tuple[Floats, Ints]:
    """Vertices and triangles: equilateral over the window, then doubling in size outwards.

    The triangles need not follow the window's boundary, since the quadrature does that.
    Each coarser lattice is a subset of the finer one, which keeps the transitions well shaped.
    """
    origin = np.array(window.bounds[:2])
    shape = shapely.transform(window.geometry, lambda xy: (xy - origin) / edge)
    goal = pad / edge
    shape = shape.simplify(0.01)
    rings, spacing, covered = [], 1, 0.0
    while True:
        # A triangle is complete once all within one spacing of it is filled with vertices. The
        # odd fraction keeps lattice points off the limit, where rounding would decide.
        covered = min(covered + (1 if spacing == 1 else 2) * spacing, goal)
        region = shape.buffer(covered + 1.037 * spacing)
        parts = shapely.get_parts(region)
        points = np.concatenate([_lattice(part.bounds, spacing) for part in parts])
        rings.append(points[covers_xy(region, *points.T)])
        if covered >= goal:
            break
        covered, spacing = covered + spacing, 2 * spacing

    points = np.concatenate(rings)
    spacings = np.concatenate([np.full(len(ring), 2**i) for i, ring in enumerate(rings)])
    _, first = np.unique(np.round(points, 6), axis=0, return_index=True)
    points, spacings = points[first], spacings[first]
    # A slight shear decides between the two diagonals of the transitions' rectangles.
    triangles = Delaunay(points @ np.array([[1, 1e-5], [0, 1]])).simplices
    corners = points[triangles]
    sides = corners - np.roll(corners, 1, axis=1)
    longest = np.linalg.norm(sides, axis=2).max(axis=1)
    doubled_area = np.abs(np.linalg.det(sides[:, :2]))
    # Delaunay fills the convex hull; what bridges a bay or a ragged rim is not wanted.
    allowed = np.minimum(2.01 * spacings[triangles].max(axis=1), 1.01 * spacing)
    triangles = triangles[(longest < allowed) & (doubled_area > 1e-3)]
    used, triangles = np.unique(triangles, return_inverse=True)
    return origin + edge * points[used], triangles.reshape(-1, 3)


if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Mesh(Space):
    """Triangles over a window and a margin around it, larger in the margin.

    A field on a mesh has a value at each vertex, and is linear on each triangle. If you give
    neither length, a model of the zoo chooses both from its data, as for its default domain.

    Args:
        window: The study area.
        max_edge: The side of the triangles over the window. It should be well below the
            field's range. The default is `window.size / 48`.
        pad: The width of the margin, which should be about the field's range or more.
            The default is `window.size / 2`: a coarse margin costs little.

    Attributes:
        vertices: (n, 2) coordinates.
        triangles: (m, 3) rows of `vertices`, anticlockwise.
    """

    integrations = "pixels", "vertices"
    _inward = _INWARD

    def __init__(
        self, window: Window, max_edge: float | None = None, pad: float | None = None
    ) -> None:
        instance("window", window, Window)
        self.max_edge = window.size / 48 if max_edge is None else positive("max_edge", max_edge)
        self.pad = window.size / 2 if pad is None else positive("pad", pad, zero=True)
        require_few_cells(window, "max_edge", self.max_edge, weight=10, by_parts=True)
        self._set(window, *triangulate(window, self.max_edge, self.pad))
        self.resolution = self.max_edge
        self.has_default_sizes = max_edge is None and pad is None

    @classmethod
    def from_triangles(cls, window: Window, vertices: ArrayLike, triangles: ArrayLike) -> "Mesh":
        """A mesh of your own, which must cover the window.

        Args:
            vertices: (n, 2) coordinates.
            triangles: (m, 3) rows of `vertices`, counted from 0, in either direction.
        """
        instance("window", window, Window)
        mesh = cls.__new__(cls)
        mesh._set(window, *_checked(vertices, triangles))
        outline = mesh._outline
        if (overlap := mesh._areas.sum() / outline.area - 1) > 1e-9:
            raise InputError(f"The triangles overlap, on {100 * overlap:.2g}% of their area.")
        sides = np.sort([mesh.triangles, np.roll(mesh.triangles, 1, axis=1)], axis=0).reshape(2, -1)
        sides, uses = np.unique(sides, axis=1, return_counts=True)
        unshared = np.linalg.norm(np.subtract(*mesh.vertices[sides[:, uses == 1]]), axis=1)
        if unshared.sum() > outline.length * (1 + 1e-9):
            raise InputError(
                "A vertex lies on the side of a triangle. Triangles must meet side to side."
            )
        if (uncovered := mesh._uncovered(window)) > 1e-9:
            raise InputError(
                f"The triangles span {describe_extent(outline.bounds)} and leave "
                f"{100 * uncovered:.2g}% of the window uncovered."
            )
        shapes = shapely.polygons(mesh.vertices[mesh.triangles])
        apart = shapely.relate_pattern(shapes, window.geometry, "F********")
        corners = mesh.vertices[mesh.triangles[~apart]]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        mesh.max_edge = float(longest.max())
        mesh.resolution = float(np.quantile(longest, 0.25))
        mesh.pad = float(outline.boundary.distance(window.geometry))
        return mesh

    def _set(self, window: Window, vertices: Floats, triangles: Ints) -> None:
        signed = np.linalg.det(vertices[triangles[:, 1:]] - vertices[triangles[:, :1]]) / 2
        self.window, self.vertices, self._areas = window, vertices, np.abs(signed)
        self.triangles = np.where(signed[:, None] > 0, triangles, triangles[:, ::-1])

    @property
    def size(self) -> int:
        """The number of vertices."""
        return len(self.vertices)

    @functools.cached_property
    def _outline(self) -> shapely.Geometry:
        return shapely.union_all(shapely.polygons(self.vertices[self.triangles]))

    def _uncovered(self, window: Window) -> float:
        """The share of a window that lies in no triangle."""
        return window.geometry.difference(self._outline).area / window.area

    @functools.cached_property
    def _matrices(self) -> tuple[Floats, sparse.csr_array]:
        """The diagonal of the lumped mass matrix, and the stiffness matrix."""
        corners = self.vertices[self.triangles]
        opposite = np.roll(corners, -1, axis=1) - np.roll(corners, 1, axis=1)
        local = opposite @ opposite.mT / (4 * self._areas[:, None, None])
        where = np.repeat(self.triangles, 3, axis=1).ravel(), np.tile(self.triangles, 3).ravel()
        mass = np.bincount(self.triangles.ravel(), np.repeat(self._areas / 3, 3)).astype(float)
        return mass, sparse.csr_array((local.ravel(), where), shape=(self.size, self.size))

    def mass(self) -> Floats:
        """The lumped mass matrix's diagonal: a third of the area of each vertex's triangles."""
        return self._matrices[0].copy()

    def stiffness(self) -> sparse.csr_array:
        """The integrals of the products of the basis functions' gradients."""
        return self._matrices[1].copy()

    def projection(self, xy: ArrayLike) -> sparse.csr_array:
        """The matrix that interpolates values at the vertices to (n, 2) locations."""
        columns, weights = self.interpolate(np.asarray(xy, dtype=float).reshape(-1, 2))
        where = np.repeat(np.arange(count := columns.shape[1]), 3), columns.T.ravel()
        return sparse.csr_array((weights.T.ravel(), where), shape=(count, self.size))

    def matrices(self) -> Elements:
        return Elements(self.vertices, *self._matrices)

    def interpolate(self, xy: Floats) -> tuple[Ints, Floats]:
        """The three vertices around each location, and their weights, both of shape (3, n)."""
        corners = self.vertices[self.triangles]
        inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])

        def weights_in(triangles: Ints, locations: Floats) -> Floats:
            last = np.einsum("ni,nij->nj", locations - corners[triangles, 0], inverses[triangles])
            return np.column_stack([1 - last.sum(axis=1), last])

        # The triangle with the nearest centre is nearly always the right one.
        containing = KDTree(corners.mean(axis=1)).query(xy)[1]
        lost = np.flatnonzero(weights_in(containing, xy).min(axis=1, initial=0) < -1e-9)
        if len(lost):
            tree = shapely.STRtree(shapely.polygons(corners))
            containing[lost] = tree.nearest(shapely.points(xy[lost]))
        weights = weights_in(containing, xy)
        if weights.min(initial=0) < -1e-4:
            x, y = xy[np.argmin(weights.min(axis=1))]
            raise InputError(f"The location x={x:.8g}, y={y:.8g} is outside the mesh.")
        return self.triangles[containing].T, weights.T

    def reading_shifts(self, pieces: Quadrature, counted: bool, uncut: bool) -> Floats | None:
        if not (counted and self._inward):
            return None
        centres = self.vertices[self.interpolate(pieces.xy)[0]].mean(axis=0)
        return self._inward * (centres - pieces.xy)

    def halved(self) -> "Mesh":
        """The mesh with each triangle cut into four."""
        sides = np.sort([self.triangles, np.roll(self.triangles, -1, axis=1)], axis=0)
        sides, middles = np.unique(sides.reshape(2, -1), axis=1, return_inverse=True)
        middles = self.size + middles.reshape(-1, 3)
        corners = np.stack([self.triangles, middles, np.roll(middles, 1, axis=1)], axis=-1)
        vertices = np.concatenate([self.vertices, self.vertices[sides].mean(axis=0)])
        triangles = np.concatenate([corners.reshape(-1, 3), middles])
        sizes = [self.max_edge / 2, self.resolution / 2, self.pad]
        return _from_parts(self.window, vertices, triangles, sizes, self._inward)

    def covers(self, window: Window) -> bool:
        """Whether the triangles cover a window."""
        return window is self.window or self._uncovered(window) <= 1e-9

    def _vertex_areas(self, window: Window) -> Floats:
        """The integral of each vertex's basis function over a window."""
        parts = shapely.polygons(self.vertices[self.triangles])
        parts = parts[shapely.intersects(prepared(window.geometry), parts)]
        cut = ~shapely.covers(prepared(window.geometry), parts)
        parts[cut] = shapely.intersection(parts[cut], window.geometry)
        parts = parts[shapely.area(parts) > 1e-12 * self.resolution**2]
        centroids = shapely.get_coordinates(shapely.centroid(parts))
        areas = shapely.area(parts) @ self.projection(centroids)
        return np.where(areas > 1e-9 * self.resolution**2, areas, 0)

    def lumped_nodes(self, pieces: Quadrature, pattern: PointPattern, sources: Sources) -> Nodes:
        """A node for each point, and for each vertex, weighted by its basis function's integral.

        This is the rule of Simpson et al. (2016): it interpolates the intensity linearly.
        """
        areas = self._vertex_areas(pieces.window)
        used = np.flatnonzero(areas)
        vertices = self.vertices[used]
        nearest = KDTree(pieces.xy).query(vertices)[1]
        # A vertex whose triangles hold no piece's node gives its area to the nearest piece.
        where = nearest, np.arange(len(used))
        traces = sparse.csr_array((1e-9 * areas[used], where), (len(pieces), len(used)))
        whole = sparse.diags_array(pieces.areas) @ abs(self.projection(pieces.xy)[:, used]) + traces
        whole = sparse.csr_array(whole @ sparse.diags_array(areas[used] / whole.sum(axis=0)))
        xy = np.concatenate([vertices, pattern.xy])
        whole.resize((len(pieces), len(xy)))
        # Covariates need not be known outside the window, so vertices there read the nearest piece.
        read = np.where(pieces.window.contains(vertices)[:, None], vertices, pieces.xy[nearest])
        values = covariates_at(sources, np.concatenate([read, pattern.xy]), areas[used])
        return Nodes(pieces, xy, values, np.arange(len(used), len(xy)), whole, whole)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the triangles and the window, and return the Matplotlib axes."""
        from lgcpzoo.display.patterns import plot_mesh

        return plot_mesh(self, ax, style)

    def __repr__(self) -> str:
        return f"Mesh({self.size} vertices, edges up to {self.max_edge:.4g}, pad {self.pad:.4g})"


def _checked(vertices: ArrayLike, triangles: ArrayLike) -> tuple[Floats, Ints]:
    """A user's vertices and triangles as arrays, if they can make a mesh."""
    points, rows = np.array(vertices, dtype=float), np.array(triangles, dtype=float)
    if points.shape[1:] != (2,) or not np.isfinite(points).all():
        raise InputError(f"vertices must be finite and of shape (n, 2), not {points.shape}.")
    if rows.shape[1:] != (3,) or not rows.size:
        raise InputError(f"triangles must have shape (m, 3), not {rows.shape}.")
    if not np.isin(rows, np.arange(len(points))).all():
        raise InputError(
            f"triangles must hold whole numbers from 0 to {len(points) - 1}, but they run from "
            f"{rows.min():g} to {rows.max():g}. Subtract 1 from those that come from R."
        )
    if len(unused := np.setdiff1d(np.arange(len(points)), rows)):
        raise InputError(f"{len(unused)} vertices are in no triangle (first: row {unused[0]}).")
    if len(np.unique(points, axis=0)) < len(points):
        raise InputError("Some vertices repeat. Triangles must share the vertices where they meet.")
    corners = points[rows.astype(int)]
    sides = corners[:, 1:] - corners[:, :1]
    flat = np.abs(np.linalg.det(sides)) <= 1e-10 * np.sum(sides**2, axis=(1, 2))
    if flat.any():
        raise InputError(f"{flat.sum()} triangles have no area (first: row {np.argmax(flat)}).")
    return points, rows.astype(int)


def _from_parts(
    window: Window, vertices: Floats, triangles: Ints, sizes: list[float], inward: float
) -> Mesh:
    """A mesh that is known to be valid. `sizes` are its `max_edge`, `resolution` and `pad`."""
    mesh = Mesh.__new__(Mesh)
    mesh._set(window, vertices, triangles)
    mesh.max_edge, mesh.resolution, mesh.pad = sizes
    mesh._inward = inward
    return mesh


def _parts(mesh: Mesh) -> dict[str, object]:
    sizes = [mesh.max_edge, mesh.resolution, mesh.pad]
    return attributes("window", "vertices", "triangles")(mesh) | {
        "sizes": sizes,
        "inward": mesh._inward,
    }


register("Mesh", Mesh, _parts, _from_parts)
