"""The domain that a model's field gets when its user gives none."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from lgcpzoo.engines.draws.variables import Draws
from lgcpzoo.errors import collecting
from lgcpzoo.models.base.family import Family
from lgcpzoo.models.base.model import Model, family_of, recipe_of
from lgcpzoo.models.common.first_range import Scales, first_range
from lgcpzoo.results.warnings.resolution import TELLING_PLOTS, Shortfall, range_error

# The most cells or vertices, padding included, in the first domain that a model chooses.
BUDGET = 40_000
# A fit may call for so many times its budget. Laplace then turns to its iterative solver.
_GROWTH, _GROWTH_SAMPLED = 25, 4
# A SpaceTime has so many over all its periods, but at least so many in each.
_ALL_PERIODS, _EACH_PERIOD = 20_000, 900
# Each of many plots may have so many.
_EACH_PLOT = 3600
# A model with several fields that only a sampler can fit has at most so many in each.
_SAMPLED = 7500
# Coupled fields have so many over the square of their number, which fixes the work of a factor.
_ALL_COUPLED = 600_000
# The most tiles that the quadrature of such a Mesh may have to look at.
_MAX_TILES = 4e6
# The error in the range that a default cell may be expected to cause, in posterior sd. The
# second figure is for a model with a nugget, which takes about half of that error away.
_AIMED_SHIFT = 0.55, 0.9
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
        budget, most: The cells or vertices of a first domain, and of one that a fit calls for.
        mesh_from: The padding from which a Mesh serves in any case, as its own costs little.
    """

    window: Window
    meshes: bool
    budget: int
    most: int
    mesh_from: float

    def __call__(self, cell: float, pad: float, edge: float | None = None) -> Space:
        """The domain with this padding, and this cell or edge, or the finest within the budget."""
        window = self.window
        is_wasteful = window.scale < window.size and _cells(window, cell, pad) > self.budget
        if self.meshes and (pad >= self.mesh_from or is_wasteful):
            edge = edge or _EDGE_IN_CELLS * cell
            while not _mesh_fits(window, edge, self.budget) and edge < window.size:
                edge *= _COARSER
            return Mesh(window, edge, pad)
        while _cells(window, cell, pad) > self.budget:
            cell *= _COARSER
        return Grid(window, cell, pad)

    def improved(self, domain: Space, cell: float, pad: float) -> Space | None:
        """A domain that comes nearer to a cell or edge, and a padding; None if none can."""
        candidate = replace(self, budget=self.most)(cell, pad, edge=cell)
        finer = candidate.resolution < 0.8 * domain.resolution
        return candidate if finer or candidate.pad > 1.25 * domain.pad else None


def _cell_for(
    range_: float, count: int, area: float, scale: float, nugget: bool, are_many: bool
) -> float:
    """The largest cell that serves a range, among `scale` times the powers of the root of 2.

    One field is cheap enough for cells that make a fine map. If there `are_many`, the range alone
    decides.
    """
    # Roughly the posterior sd of the log range, from the points and from the window's size.
    sd = math.sqrt(10 / max(count, 1) + 0.4 * range_**2 / area)
    first = 4.5 if are_many else 5.5 if range_ > scale / 6 and count < 500 else 6
    for halvings in np.arange(first, 20, 0.5):
        cell = float(scale / 2**halvings)
        error = range_error(BILINEAR_ERROR, cell / range_, count * cell**2 / area)
        if cell < range_ / 2.5 and error < _AIMED_SHIFT[nugget] * sd:
            break
    return cell


def plausible(range_: float, prior: Prior) -> float:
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
        coupled: How many fields the data tie together in each, if the model has shared factors.
        polygon_side: For counts in polygons, the usual side of one.
    """

    pattern: PointPattern
    groups: Sequence[PointPattern] = ()
    survey: Survey | None = None
    controls: PointPattern | None = None
    plots: int = 1
    polygon_side: float = 0.0
    coupled: int = 1

    @property
    def is_enough(self) -> bool:
        """Whether the data can say anything of a nugget or of a second scale."""
        return self.polygon_side > 0 or max(sum(map(len, self.groups)), len(self.pattern)) >= 10

    def scales(self, nu: float, nugget: bool) -> list[Scales]:
        """What the pairs of each of the largest groups show."""
        largest = sorted(self.groups or [self.pattern], key=len)[-6:]
        options: dict[str, Any] = {"nugget": nugget, "controls": self.controls}
        found = [first_range(one, nu, self.survey, **options) for one in largest]
        if self.plots == 1:
            return found
        # Replicates have one range, and the least and the greatest of its estimates are far off.
        clustered = sorted((one for one in found if one.range), key=lambda one: one.fine or 0)
        return [clustered[len(clustered) // 2]] if clustered else found

    def choice(self, domain: Domain, meshes: bool, sampled: bool, nugget: bool) -> DomainChoice:
        """The maker of default domains, whose budget the periods or the plots share."""
        budget = _SAMPLED if sampled else max(BUDGET // self.plots, min(BUDGET, _EACH_PLOT))
        if self.coupled > 1:
            budget = min(budget, round(_ALL_COUPLED / self.coupled**2 / self.plots ** (2 / 3)))
            budget = max(budget, _EACH_PERIOD)
        if periods := domain.periods:
            budget = max(min(budget, _ALL_PERIODS) // len(periods), _EACH_PERIOD)
        # Polygons couple a field's values, so those in a Grid's padding would cost Laplace much.
        prefers_mesh = self.polygon_side > 0 or domain.space is not None
        wide = self.pattern.window.scale / 3 if nugget and not sampled else math.inf
        most = budget * (_GROWTH_SAMPLED if sampled or self.plots > 1 else _GROWTH)
        most = 2 * budget if self.coupled > 1 else most
        meshes = meshes and self.plots == 1 == self.coupled
        return DomainChoice(self.pattern.window, meshes, budget, most, 0 if prefers_mesh else wide)

    def cell_and_pad(
        self, ranges: list[float], prior: Prior, sampled: bool, nugget: bool, clumped: bool
    ) -> tuple[float, float]:
        """The one rule for a default domain, from `ranges` and a user's prior of the range.

        `clumped` says that the points cluster at several scales, so that a nugget has much to take.
        """
        window = self.pattern.window
        scale = window.scale
        # Without clusters the range follows the default prior, whose median is about this.
        ranges = ranges or [scale / 4]
        ranges = ranges if prior is None else [plausible(range_, prior) for range_ in ranges]
        count = sum(map(len, self.groups)) or len(self.pattern)
        shortest = min(ranges)
        if self.coupled > 1:  # each type has a range of its own, and the least estimate is far off
            count, shortest = count * self.plots // len(self.groups), float(np.median(ranges))
        plots, are_many = min(self.plots, TELLING_PLOTS), self.plots > 1 or self.coupled > 1
        count = count * plots // self.plots
        cell = _cell_for(shortest, count, plots * window.area, scale, nugget, are_many)
        cell = max(cell, min(scale / 64, min(ranges) / 1.5)) if nugget and clumped else cell
        # A sampled model is slow to fit again, and the longest of its ranges may be much longer.
        longest = 2 * max(ranges) if sampled and prior is None else max(ranges)
        pad = min((2 if sampled else 1.6) * longest, max(1.2 * longest, scale / 2))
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


def mended(model: Any, draws: Draws, shortfalls: list[Shortfall], is_clumped: bool) -> Model | None:
    """The model with other defaults that make up for what a fit lacked; None if there are none."""
    if (recipe := recipe_of(model)) is None:
        return None
    changes: dict[str, object] = {}
    if is_clumped:  # the range is then that of the clumps, and no domain would mend it
        is_open = "nugget" in recipe.left_open and not isinstance(recipe.arguments["priors"], str)
        if is_open and model.observation.integration != "vertices":
            changes = {"nugget": True}
    elif shortfalls and (choice := _choice_of(model)):
        cell = min(shortfall.cell for shortfall in shortfalls)
        pad = max(shortfall.pad for shortfall in shortfalls)
        if space := choice.improved(model.observation.domain.space, cell, pad):
            domain, sizes = recipe.arguments["domain"], {"cell": space.resolution, "pad": space.pad}
            changes = {"domain": domain.with_space(space)} if domain else dict(sizes)  # for plots
    larger = family_of(model).lacking(draws).items()
    changes |= {name: value for name, value in larger if name in recipe.left_open}
    if not changes:
        return None
    changes |= {"step": None} if "step" in recipe.left_open else {}
    with collecting():  # the data's warnings have been given
        return recipe.changed(**changes).build()


def with_budget(model: object, shortfalls: list[Shortfall]) -> list[str]:
    """The shortfalls' messages, which mention the budget if the domain is a default one."""
    note = ""
    if choice := _choice_of(model):
        note = f" A default domain stops at a budget of {choice.most:,} cells, so pass your own."
    return [shortfall.message + note for shortfall in shortfalls if shortfall.message]
