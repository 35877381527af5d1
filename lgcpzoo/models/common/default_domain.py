"""The domain and the range prior that a model's field gets when its user gives none."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist
import shapely
from scipy.special import ndtr

from lgcpzoo.blocks.priors.arguments import check_priors
from lgcpzoo.blocks.priors.distributions import Prior, typical
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.data.surveys.survey import Survey
from lgcpzoo.data.window import Window
from lgcpzoo.domains.domain import Domain, resolution
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.meshes.mesh import Mesh
from lgcpzoo.domains.spacetime import (
    SpaceTime,
    periods_of,
    space_of,
    spanning,
    times_of,
    with_space,
)
from lgcpzoo.errors import collecting
from lgcpzoo.models.base.family import Family
from lgcpzoo.models.base.model import Model, family_of, recipe_of
from lgcpzoo.models.common.first_range import first_range, window_scale
from lgcpzoo.results.warnings.resolution import Shortfall, range_error

# The most cells or vertices, padding included, in a domain that the user did not ask for.
BUDGET = 40_000
# A SpaceTime has so many over all its periods, but at least so many in each.
_ALL_PERIODS, _EACH_PERIOD = 20_000, 900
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
    """

    window: Window
    meshes: bool
    budget: int = BUDGET

    def __call__(self, cell: float, pad: float) -> Domain:
        """The domain with this padding, and this cell or the finest that the budget allows."""
        window = self.window
        mostly_empty = self.meshes and window_scale(window) < window.size
        if mostly_empty and _cells(window, cell, pad) > self.budget:
            edge = _EDGE_IN_CELLS * cell
            while not _mesh_fits(window, edge, self.budget) and edge < window.size:
                edge *= _COARSER
            return Mesh(window, edge, pad)
        while _cells(window, cell, pad) > self.budget:
            cell *= _COARSER
        return Grid(window, cell, pad)

    def improved(self, domain: Domain, cell: float, pad: float) -> Domain | None:
        """A domain that comes nearer to a cell or edge, and a padding; None if none can."""
        in_cells = _EDGE_IN_CELLS if isinstance(domain, Mesh) else 1
        candidate = self(cell / in_cells, pad)
        finer = resolution(candidate) < 0.8 * resolution(domain)
        return candidate if finer or candidate.pad > 1.25 * domain.pad else None


def _cell_for(range_: float, count: int, area: float, scale: float) -> float:
    """The largest cell that serves a range, among `scale` times the powers of the root of 2."""
    # Roughly the posterior sd of the log range, from the points and from the window's size.
    sd = math.sqrt(10 / max(count, 1) + 0.4 * range_**2 / area)
    for halvings in np.arange(5.5 if range_ > scale / 6 else 6, 20, 0.5):
        cell = float(scale / 2**halvings)
        error = range_error("linear", cell / range_, count * cell**2 / area)
        if cell < range_ / 2.5 and error < _AIMED_SHIFT * sd:
            break
    return cell


def _plausible(range_: float, prior: Prior) -> float:
    """The nearest range that a user's prior leaves room for."""
    if not isinstance(prior, dist.Distribution):
        return float(prior) if np.ndim(prior) == 0 and prior > 0 else range_
    ends = [typical(prior, score, ndtr(score)) for score in (np.float64(-1.3), np.float64(1.3))]
    if prior.shape() or any(end is None for end in ends):
        return range_
    low, high = sorted(map(float, ends))
    return float(np.clip(range_, low, high)) if low > 0 else range_


@dataclass(frozen=True, eq=False, kw_only=True)
class AdaptiveDomain(Family):
    """A family whose field `lz.fit` may move to a better domain, if the user gave none."""

    choice: DomainChoice


@dataclass(frozen=True)
class FieldDefaults:
    """The domain and the range prior that a rough estimate of the range suggests for a field.

    Attributes:
        domain: The user's domain, or else the default one.
        shortest: The range that the default prior thinks implausibly short.
        choice: The maker of default domains for the pattern's window.
    """

    domain: Any
    shortest: float
    choice: DomainChoice

    @classmethod
    def of(
        cls,
        pattern: PointPattern,
        domain: Domain | SpaceTime | None,
        nu: float,
        priors: Mapping[str, Prior] | None,
        *,
        integration: str = "pixels",
        survey: Survey | None = None,
        nugget: bool = False,
    ) -> "FieldDefaults":
        """Choose the defaults from the arguments that a model's builder was given."""
        window, scale = pattern.window, window_scale(pattern.window)
        budget, space = BUDGET, space_of(domain)
        if isinstance(domain, SpaceTime):
            domain = spanning(domain, times_of(domain, pattern))
            budget = max(_ALL_PERIODS // len(periods_of(domain)), _EACH_PERIOD)
        choice = DomainChoice(window, nu in (1, 2) and integration == "pixels", budget)
        prior = check_priors(priors, priors or ()).get("range")
        if space is not None and prior is not None:
            return cls(domain, scale / 20, choice)
        smoothness = nu if isinstance(nu, numbers.Real) else 1
        estimate = first_range(pattern, float(smoothness), survey, nugget=nugget)
        shortest = min(scale / 20, (estimate or scale) / 4)
        if space is not None:
            return cls(domain, shortest, choice)
        # Without clusters the range follows the default prior, whose median is about this.
        range_ = estimate or scale / 4
        range_ = range_ if prior is None else _plausible(range_, prior)
        cell = _cell_for(range_, len(pattern), window.area, scale)
        pad = min(2 * range_, max(1.2 * range_, scale / 2))
        return cls(with_space(domain, choice(cell, pad)), shortest, choice)


def has_default_domain(model: object) -> bool:
    """Whether a model's domain is a default that follows the data."""
    recipe, adapts = recipe_of(model), isinstance(family_of(model), AdaptiveDomain)
    return bool(adapts and recipe and "domain" in recipe.left_open)


def on_a_better_domain(model: Any, shortfalls: list[Shortfall]) -> Model | None:
    """The model on a domain that makes up for what its default one lacks, if the budget has one."""
    if not (shortfalls and has_default_domain(model)):
        return None
    family, recipe = family_of(model), recipe_of(model)
    assert recipe is not None
    assert isinstance(family, AdaptiveDomain)
    cell = min(shortfall.cell for shortfall in shortfalls)
    pad = max(shortfall.pad for shortfall in shortfalls)
    if (domain := family.choice.improved(model.observation.domain, cell, pad)) is None:
        return None
    step = {"step": None} if "step" in recipe.left_open else {}
    with collecting():  # the data's warnings have been given
        return recipe.changed(domain=domain, **step).build()


def with_budget(model: object, shortfalls: list[Shortfall]) -> list[str]:
    """The shortfalls' messages, which mention the budget if the domain is a default one."""
    note = f" A default domain stops at a budget of {BUDGET:,} cells, so pass your own as `domain`."
    return [shortfall.message + note * has_default_domain(model) for shortfall in shortfalls]
