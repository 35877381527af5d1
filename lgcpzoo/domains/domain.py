"""The protocol of a domain: all that models, observations and results may ask of one."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from scipy import sparse

from lgcpzoo.arrays import Floats, Ints
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.periods import Periods
from lgcpzoo.data.tiling import Tiling, cells_across
from lgcpzoo.data.window import Window
from lgcpzoo.domains.integration.nodes import Nodes, Sources
from lgcpzoo.domains.integration.quadrature import Quadrature
from lgcpzoo.errors import InputError

# An edge spans this many pieces of a quadrature, so that a triangle holds two or three.
_PIECES_PER_EDGE = 2.5


class Domain:
    """Where a field lives: a `Space`, in each of some periods if there are any.

    This class itself has neither, and stands for `domain=None`.

    Attributes:
        time: The name of the mark that holds each point's time; None without periods.
        dynamics: How a field changes from period to period; None without periods.
        lasting: Whether the zoo's models get a second field, which is the same in all periods.
    """

    time: str | None = None
    dynamics: str | None = None
    lasting = False

    @property
    def space(self) -> "Space | None":
        """The spatial part; None if that is left to the model."""
        return None

    @property
    def is_open(self) -> bool:
        """Whether the sizes of the spatial part are left to a model of the zoo."""
        return self.space is None or self.space.has_default_sizes

    @property
    def periods(self) -> Periods | None:
        """The periods, whose edges must have been fixed; None in space alone."""
        return None

    def time_names(self) -> list[str]:
        """The covariates that the periods themselves give to a formula."""
        return []

    def spanning(self, *patterns: PointPattern, survey: Any = None) -> Self:
        """The domain with its periods fixed, if need be from a survey's times or the points'."""
        return self

    def with_space(self, space: "Space") -> "Domain":
        """The domain with the same periods, and another spatial part."""
        return space

    def halved(self) -> "Domain":
        """The domain with cells or edges of half the length."""
        return self

    def serves(self, other: "Domain") -> bool:
        """Whether a field on this domain can be read by an observation on another."""
        return self is other

    def settings(self) -> dict[str, Any] | None:
        """The few arguments that make the domain again in its window; None if it takes arrays."""
        return None


_NOWHERE = Domain()


def as_domain(domain: object) -> Domain:
    """A user's argument `domain`, which may be None."""
    if domain is None:
        return _NOWHERE
    if not isinstance(domain, Domain):
        kinds = "Grid or Mesh or SpaceTime"
        raise InputError(f"domain must be of type {kinds}, not {type(domain).__name__}.")
    return domain


class Lattice(NamedTuple):
    """Square cells, whose field a transform along each axis diagonalises.

    Attributes:
        shape, margin: The rows and columns over the window, and the cells of padding on each side.
    """

    shape: tuple[int, ...]
    margin: int
    cell: float


class Elements(NamedTuple):
    """Finite elements: where each value lies, the lumped mass's diagonal, and the stiffness."""

    vertices: Floats
    mass: Floats
    stiffness: sparse.csr_array


class Space(Domain, ABC):
    """A domain in space alone. Its defaults suit a continuous field on finite elements.

    Attributes:
        window, pad: The study area, and the width of the margin around it.
        resolution: The side of a cell or an element over the window.
        has_default_sizes: Whether a model of the zoo may put a Mesh of its own choice in its place.
        resolution_name: What a message calls that.
        integrations: The values of an observation's `integration` that it serves.
    """

    window: Window
    pad: float
    resolution: float
    has_default_sizes = False
    resolution_name: ClassVar[str] = "edge length"
    integrations: ClassVar[tuple[str, ...]] = ("pixels",)

    @property
    def space(self) -> Self:
        return self

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of a field's values, the margin included."""

    @abstractmethod
    def matrices(self) -> Lattice | Elements:
        """What a field's precision is made from."""

    @abstractmethod
    def interpolate(self, xy: Floats) -> tuple[Ints, Floats]:
        """The values that each location reads, and their weights, both of shape (terms, n)."""

    @abstractmethod
    def halved(self) -> "Space":
        """The domain with cells or edges of half the length."""

    def is_stepped(self, integration: str) -> bool:
        """Whether each node takes the value of its one cell, and does not `interpolate`."""
        return False

    def over(self, window: Window) -> "Space":
        """The space that stands for this one in a replicate's window. A lattice is laid anew."""
        if not isinstance(self.matrices(), Lattice) or window.bounds == self.window.bounds:
            return self
        return cast(Any, type(self))(window, **self.settings() or {})

    def covers(self, window: Window) -> bool:
        """Whether a field is defined all over a window."""
        return bool(self.window.geometry.covers(window.geometry))

    def require_reached(self, xy: Floats) -> None:
        """Refuse locations at which a field has no value."""
        self.interpolate(xy)

    def cells(self) -> Tiling:
        """The cells of a map."""
        step, window = self.resolution / _PIECES_PER_EDGE, self.window
        return Tiling.squares(window.bounds, step * cells_across(window.size / 256, step))

    def at_cells(self, values: Floats, tiles: Ints, xy: Floats) -> Floats:
        """Rows of a field's values, read in some `tiles` of the map, whose middles are `xy`."""
        terms = zip(*self.interpolate(xy), strict=True)
        return np.asarray(sum(weights * values[:, indices] for indices, weights in terms))

    def cuts(self, integration: str) -> Tiling:
        """The tiles that no piece of a quadrature may straddle."""
        return self.cells()

    def step_for(self, step: float) -> float:
        """The longest side of a piece, where that would be `step` without a domain."""
        return min(2 * step, self.resolution / _PIECES_PER_EDGE)

    def pieces(self, window: Window, tiling: Tiling) -> Quadrature:
        """The parts of a window in some tiles, each with its measure, which is its area."""
        return Quadrature.over(window, tiling)

    def reading_shifts(self, pieces: Quadrature, counted: bool, uncut: bool) -> Floats | None:
        """The step from each piece's node to where it reads a field; None to read it in place.

        `counted` says that the points are only counted in their pieces, as under a nugget, and
        `uncut` that the pieces may straddle the domain's `cuts`.
        """
        return None

    def lumped_nodes(self, pieces: Quadrature, pattern: PointPattern, sources: Sources) -> Nodes:
        """A node for each value, for the one of `integrations` that is not "pixels"."""
        raise TypeError(f"A {type(self).__name__} has no such quadrature.")

    def range_error(self, integration: str) -> tuple[float, float]:
        """The factor, and the power of resolution / range, in the error of a fitted log range.

        They were measured on patterns from a far finer lattice.
        """
        return 0.3, 1.5
