"""The domain that a model's field gets when its user gives none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
import shapely
from scipy.special import ndtr

from lgcpzoo.blocks.priors.distributions import Prior, typical
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.surveys.survey import Survey
from lgcpzoo.data.window import Window
from lgcpzoo.domains.domain import Domain, Space
from lgcpzoo.domains.grids.grid import BILINEAR_ERROR, Grid
from lgcpzoo.domains.meshes.mesh import Mesh
from lgcpzoo.errors import collecting
from lgcpzoo.models.base.family import Family
from lgcpzoo.models.base.model import Model, family_of, recipe_of
from lgcpzoo.models.common.first_range import first_range, window_scale
from lgcpzoo.results.warnings.resolution import Shortfall, range_error

# The most cells or vertices, padding included, in a domain that the user did not ask for.
BUDGET = 40_000
# A SpaceTime has so many over all its periods, but at least so many in each.
_ALL_PERIODS, _EACH_PERIOD = 20_000, 900
# Each of many plots may have so many.
_EACH_PLOT = 3600
# A model with several fields that only a sampler can fit has at most so many in each.
_SAMPLED = 7500
# The most tiles that the quadrature of such a Mesh may have to look at.
_MAX_TILES = 4e6
# The error in the range that a default cell may be expected to cause, in posterior sd.
_AIMED_SHIFT = 0.55
# A Mesh with edges of so many cells has fewer values than the Grid, and resolves about as much.
_EDGE_IN_CELLS = 4 / 3
_COARSER = 2 ** (1 / 8)


def _cells(window: Window, cell: float, pad: float) -> int:
    """The number of cells in a window's Grid, padding included."""
    x0, y0, x1, y1 = window.bounds
    sides = (np.ceil(np.round(np.array([side, pad]) / cell, 7)) for side in (x1 - x0, y1 - y0))
    return int(math.prod(side @ (1, 2) for side in sides))


def _mesh_fits(window: Window, edge: float, budget: int) -> bool:
    """Whether a Mesh is within the budget. Its coarse padding adds a few rows of vertices."""
    vertices = (window.area + 5 * edge * window.geometry.length) / (0.866 * edge**2)
    bounds = shapely.bounds(shapely.get_parts(window.geometry))
    summed_sides = np.sum(bounds[:, 2:] - bounds[:, :2], axis=0)
    spans = np.minimum(summed_sides, np.ptp(bounds.reshape(-1, 2), axis=0))
    return bool(vertices <= budget and np.prod(spans / (edge / 2.5)) <= _MAX_TILES)


@dataclass(frozen=True)
class DomainChoice:
    """Makes domains within the budget for one window.

    Attributes:
        meshes: Whether the model can take a Mesh, which serves where a Grid's box is mostly empty.
        prefers_mesh: Whether a Mesh serves in any case.
    """

    window: Window
    meshes: bool
    budget: int
    prefers_mesh: bool = False

    def __call__(self, cell: float, pad: float, edge: float | None = None) -> Space:
        """The domain with this padding, and this cell or edge, or the finest within the budget."""
        window = self.window
        is_wasteful = window_scale(window) < window.size and _cells(window, cell, pad) > self.budget
        if self.meshes and (self.prefers_mesh or is_wasteful):
            edge = edge or _EDGE_IN_CELLS * cell
            while not _mesh_fits(window, edge, self.budget) and edge < window.size:
                edge *= _COARSER
            return Mesh(window, edge, pad)
        while _cells(window, cell, pad) > self.budget:
            cell *= _COARSER
        return Grid(window, cell, pad)

    def improved(self, domain: Space, cell: float, pad: float) -> Space | None:
        """A domain that comes nearer to a cell or edge, and a padding; None if none can."""
        candidate = self(cell, pad, edge=cell)
        finer = candidate.resolution < 0.8 * domain.resolution
        return candidate if finer or candidate.pad > 1.25 * domain.pad else None


def _cell_for(range_: float, count: int, area: float, scale: float) -> float:
    """The largest cell that serves a range, among `scale` times the powers of the root of 2."""
    # Roughly the posterior sd of the log range, from the points and from the window's size.
    sd = math.sqrt(10 / max(count, 1) + 0.4 * range_**2 / area)
    for halvings in np.arange(5.5 if range_ > scale / 6 else 6, 20, 0.5):
        cell = float(scale / 2**halvings)
        error = range_error(BILINEAR_ERROR, cell / range_, count * cell**2 / area)
        if cell < range_ / 2.5 and error < _AIMED_SHIFT * sd:
            break
    return cell


def _plausible(range_: float, prior: Prior) -> float:
    """The nearest range that a user's prior leaves room for."""
    if not isinstance(prior, dist.Distribution):
        return float(np.clip(range_, prior.min(), prior.max())) if (prior > 0).all() else range_
    ends = [typical(prior, score, ndtr(score)) for score in (np.float64(-1.3), np.float64(1.3))]
    if prior.shape() or any(end is None for end in ends):
        return range_
    low, high = sorted(map(float, ends))
    return float(np.clip(range_, low, high)) if low > 0 else range_


@dataclass(frozen=True)
class Evidence:
    """A model's data, as far as they bear on the range of its field.

    Attributes:
        pattern: The points; of many plots, one of the usual size; for polygons, an empty pattern.
        groups: The types or the plots, if each has a field, and so a range to estimate.
        survey, controls: What was searched, or where the population lives.
        plots: The number of plots.
        polygon_side: For counts in polygons, the usual side of one.
    """

    pattern: PointPattern
    groups: Sequence[PointPattern] = ()
    survey: Survey | None = None
    controls: PointPattern | None = None
    plots: int = 1
    polygon_side: float = 0.0

    def ranges(self, nu: float, nugget: bool) -> list[float]:
        """A rough range for each of the largest groups in which clusters are found."""
        largest = sorted(self.groups or [self.pattern], key=len)[-6:]
        options: dict[str, Any] = {"nugget": nugget, "controls": self.controls}
        return list(filter(None, (first_range(one, nu, self.survey, **options) for one in largest)))

    def choice(self, domain: Domain, meshes: bool, sampled: bool) -> DomainChoice:
        """The maker of default domains, whose budget the periods or the plots share."""
        budget = _SAMPLED if sampled else max(BUDGET // self.plots, min(BUDGET, _EACH_PLOT))
        if periods := domain.periods:
            budget = max(min(budget, _ALL_PERIODS) // len(periods), _EACH_PERIOD)
        # Polygons couple a field's values, so those in a Grid's padding would cost Laplace much.
        return DomainChoice(self.pattern.window, meshes, budget, self.polygon_side > 0)

    def cell_and_pad(self, ranges: list[float], prior: Prior, sampled: bool) -> tuple[float, float]:
        """The one rule for a default domain, from `ranges` and a user's prior of the range."""
        window = self.pattern.window
        scale = window_scale(window)
        # Without clusters the range follows the default prior, whose median is about this.
        ranges = ranges or [scale / 4]
        ranges = ranges if prior is None else [_plausible(range_, prior) for range_ in ranges]
        count = sum(map(len, self.groups)) or len(self.pattern)
        cell = _cell_for(min(ranges), count, self.plots * window.area, scale)
        # A sampled model is not fitted again, and the longest of its ranges may be much longer.
        longest = 2 * max(ranges) if sampled and prior is None else max(ranges)
        pad = min(2 * longest, max(1.2 * longest, scale / 2))
        return max(cell, min(0.375 * self.polygon_side, scale / 24)), pad


@dataclass(frozen=True, eq=False, kw_only=True)
class AdaptiveDomain(Family):
    """A family whose fields `lz.fit` may move to a better domain, if it has a `choice` of them."""

    choice: DomainChoice | None = None


def _choice_of(model: object) -> DomainChoice | None:
    """The maker of a model's domain, if that is a default one which `lz.fit` may change."""
    recipe, family = recipe_of(model), family_of(model)
    if recipe is None or not isinstance(family, AdaptiveDomain):
        return None
    sizes = recipe.arguments.keys() & {"domain", "cell", "pad"}
    return family.choice if sizes.issubset(recipe.left_open) else None


def has_default_domain(model: object) -> bool:
    """Whether a model's domain is a default that `lz.fit` may change."""
    return _choice_of(model) is not None


def on_a_better_domain(model: Any, shortfalls: list[Shortfall]) -> Model | None:
    """The model on a domain that makes up for what its default one lacks, if the budget has one."""
    if not (shortfalls and (choice := _choice_of(model)) and (recipe := recipe_of(model))):
        return None
    cell = min(shortfall.cell for shortfall in shortfalls)
    pad = max(shortfall.pad for shortfall in shortfalls)
    if (space := choice.improved(model.observation.domain.space, cell, pad)) is None:
        return None
    changes: dict[str, object] = {"cell": space.resolution, "pad": space.pad}  # for plots
    if domain := recipe.arguments["domain"]:
        changes = {"domain": domain.with_space(space)}
    if "step" in recipe.left_open:
        changes["step"] = None
    with collecting():  # the data's warnings have been given
        return recipe.changed(**changes).build()


def with_budget(model: object, shortfalls: list[Shortfall]) -> list[str]:
    """The shortfalls' messages, which mention the budget if the domain is a default one."""
    note = ""
    if choice := _choice_of(model):
        note = f" A default domain stops at a budget of {choice.budget:,} cells, so pass your own."
    return [shortfall.message + note for shortfall in shortfalls]
