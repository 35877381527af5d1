"""One sweep of the sampler, from NumPy, with arrays that grow to fit the points."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.linalg import solve_triangular
from scipy.special import softmax

from lgcpzoo.arrays import Floats
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.domains.observations.observation import with_more_nodes
from lgcpzoo.engines.runtime.compiling import QuickJit
from lgcpzoo.errors import FitError, InputError
from lgcpzoo.jax_types import Array, PyTree
from lgcpzoo.models.base.model import Model, family_of, parts_of
from lgcpzoo.models.multitype.augmented.factor import JITTER, POLYNOMIALS, correlations
from lgcpzoo.models.multitype.augmented.sweep import (
    Parameters,
    Points,
    Priors,
    birth_death_move,
    update_fields,
)
from lgcpzoo.models.multitype.types import TypedFamily, TypeLayout
from lgcpzoo.simulate import poisson

USE_THE_DEFAULT = "Use the default, method='mcmc'"
_SINGULAR = (
    "The fields' covariance is numerically singular. Use nu=0.5, or shorter ranges. "
    f"{USE_THE_DEFAULT}, otherwise."
)


class State(NamedTuple):
    """The parameters, and all points with no padding."""

    parameters: Parameters
    points: Points


def capacity(count: int) -> int:
    """The least of a few sizes that holds `count` rows; each size is compiled once."""
    steps = 1 if count <= 128 else 3  # to a doubling
    size = 2 ** (math.ceil(steps * math.log2(max(count, 32))) / steps)
    return max(8 * math.ceil(size / 8), count)


def _padded(rows: PyTree, size: int) -> PyTree:
    """Each array, with rows of zeros added up to `size`."""

    def pad(part: np.ndarray) -> np.ndarray:
        return np.concatenate([part, np.zeros((size - len(part), *part.shape[1:]), part.dtype)])

    return jax.tree.map(pad, rows)


def select(points: Points, rows: Array | slice) -> Points:
    """The points in some rows, as NumPy arrays."""
    return Points(*(np.asarray(part)[rows] for part in points))


@functools.cache
def _kernel(update: Callable[..., PyTree], nu: float) -> QuickJit:
    """An update that is compiled once for each capacity, however many chains need it."""
    return QuickJit(functools.partial(update, nu=nu))


def _key(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)


@dataclass(frozen=True, eq=False)
class Sampler:
    """The sampler of one model.

    Attributes:
        bound: The Gamma prior of the intensity's bound, or its fixed value.
        moves: The proposals of birth, death or move in a sweep; 0 redraws all thinned points.
        most_points: The sampler stops, and never truncates, once there are more points than this.
    """

    layout: TypeLayout
    priors: Priors
    bound: Prior
    nu: float
    moves: int
    most_points: int

    @classmethod
    def of(cls, model: Model, moves: int, most_points: int) -> "Sampler":
        """Read a sigmoidal model, and refuse what the conjugate steps cannot serve."""
        parts, family = parts_of(model), family_of(model)
        bound, fields = parts["bound"], parts["fields"]
        normals = [regression.as_normal() for regression in parts["beta"].regressions]
        if fields.field.priors.keys() & {"nugget", "range_broad"}:
            cause = "method='augmented' cannot fit a nugget or a broad field"
            raise InputError(f"{cause}. {USE_THE_DEFAULT}, or pass nugget=False and scales=1.")
        if parts["beta"].regressions[0].design.effects:
            raise InputError(
                f"method='augmented' cannot fit s(), re() or svc(). {USE_THE_DEFAULT}."
            )
        if fields.field.nu not in POLYNOMIALS:
            raise InputError(f"method='augmented' needs nu=0.5, 1.5 or 2.5. {USE_THE_DEFAULT}.")
        conjugate = isinstance(bound, dist.Gamma) or not isinstance(bound, dist.Distribution)
        if any(normal is None for normal in normals) or not conjugate:
            raise InputError(
                "method='augmented' needs a Gamma prior for the bound and Normal ones for beta, or "
                f"fixed values. {USE_THE_DEFAULT}, for others."
            )
        centres, roots = map(np.array, zip(*normals, strict=True))
        range_ = fields.range if isinstance(fields.range, dist.Distribution) else None
        assert isinstance(family, TypedFamily)
        priors = Priors(centres, roots, range_, fields.scale)
        return cls(family.layout, priors, bound, fields.field.nu, moves, most_points)

    @property
    def types(self) -> int:
        """The number of types, which is also the label of a thinned point."""
        return len(self.layout.sites)

    def as_thinned(self, xy: Floats) -> Points:
        """Points at these locations, with their covariates and no field values yet."""
        obs, design, count = self.layout.obs, self.layout.design, len(xy)
        if np.ptp(design.matrix, axis=0).any():
            extended = with_more_nodes(obs, np.zeros(count, dtype=int), {}, xy=xy)
            rows = design.at(extended)[0][len(obs) :]
        else:
            rows = np.tile(design.matrix[0], (count, 1))
        return Points(xy, rows, np.full(count, self.types), np.zeros((count, self.types)))

    def _require_room(self, count: int) -> None:
        if count > self.most_points:
            raise FitError(
                f"The sampler reached {count} points, thinned ones included, and its limit is "
                f"{self.most_points}. {USE_THE_DEFAULT}; or give the bound a lower prior, or raise "
                "`most_points`."
            )

    def latent_at(self, state: State, xy: Floats, rng: np.random.Generator) -> Floats:
        """A joint draw of the latent fields at other locations, given all points."""
        known, joint = len(state.points.xy), np.concatenate([state.points.xy, xy])
        latent = rng.standard_normal((len(xy), self.types))
        for j, range_ in enumerate(state.parameters.ranges):
            covariance = correlations(joint, joint, float(range_), self.nu)
            covariance.flat[:: len(joint) + 1] += JITTER
            try:
                root = np.linalg.cholesky(covariance)
            except np.linalg.LinAlgError:
                raise FitError(_SINGULAR) from None
            white = solve_triangular(root[:known, :known], state.points.latent[:, j], lower=True)
            latent[:, j] = root[known:] @ np.append(white, latent[:, j])
        return latent

    def redraw_thinned(self, state: State, rng: np.random.Generator) -> State:
        """Replace all thinned points by a draw from their exact conditional.

        Given the whole fields they are a Poisson process. The fields at its candidates must be
        drawn given the old thinned points too: leaving those out is the paper's Appendix C.
        """
        parameters, points = state
        new = self.as_thinned(poisson(self.layout.obs.window, parameters.bound, seed=rng).xy)
        self._require_room(len(new.xy))
        new = new._replace(latent=self.latent_at(state, new.xy, rng))
        fields = parameters.fields(self.priors, new.design, new.latent)
        kept = rng.random(len(new.xy)) < softmax(np.vstack([fields, 0 * fields[:1]]), axis=0)[-1]
        parts = zip(select(points, points.labels < self.types), select(new, kept), strict=True)
        return State(parameters, Points(*map(np.concatenate, parts)))

    def move_thinned(self, state: State, rng: np.random.Generator) -> State:
        """Change the thinned points one at a time, by births, deaths and moves."""
        (parameters, points), window = state, self.layout.obs.window
        xy = np.zeros((0, 2))
        while len(xy) < self.moves:
            xy = np.concatenate([xy, poisson(window, 2 * self.moves / window.area, seed=rng).xy])
        count, observed = len(points.xy), int(np.sum(points.labels < self.types))
        padded = _padded(points, capacity(count + self.moves))
        proposed = self.as_thinned(xy[: self.moves])
        expected = float(parameters.bound * window.area)
        moved, total = _kernel(birth_death_move, self.nu)(
            _key(rng), self.priors, parameters, padded, count, observed, expected, proposed
        )
        return State(parameters, select(moved, slice(int(total))))

    def sweep(self, state: State, steps: Floats, rng: np.random.Generator) -> tuple[State, Floats]:
        """Update everything once. Also returns the acceptance rates of `update_fields`."""
        parameters, points = (self.move_thinned if self.moves else self.redraw_thinned)(state, rng)
        count = len(points.xy)
        self._require_room(count)
        padded = _padded(points, capacity(count))
        update = _kernel(update_fields, self.nu)
        updated = update(_key(rng), self.priors, parameters, padded, count, steps)
        parameters, latent, rates = jax.tree.map(np.asarray, updated)
        if not np.isfinite(latent).all():
            raise FitError(_SINGULAR)
        if isinstance(self.bound, dist.Gamma):
            shape, rate = float(self.bound.concentration), float(self.bound.rate)
            bound = rng.gamma(shape + count) / (rate + self.layout.obs.window.area)
            parameters = parameters._replace(bound=np.asarray(bound))
        return State(parameters, points._replace(latent=latent[:count])), rates
