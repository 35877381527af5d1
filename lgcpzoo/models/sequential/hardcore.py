"""The sequential hard-core model, equation 2.4 of Kuronen (2022).

The next point's density is proportional to `near_weight` within `radius` of an earlier point, and
to 1 less that elsewhere. The likelihood jumps as the radius passes each point's distance from its
nearest forerunner, so it is searched and walked, and never climbed.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from lgcpzoo.arrays import round_up
from lgcpzoo.blocks.likelihoods.likelihood import Tuning, observe_arrivals
from lgcpzoo.blocks.priors.arguments import check_priors, require_positive, require_probability
from lgcpzoo.blocks.priors.distributions import Prior
from lgcpzoo.blocks.priors.sampling import draw
from lgcpzoo.blocks.priors.words import in_words
from lgcpzoo.data.pattern import PointPattern
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.draws.variables import Draws, Report, require_few_draws
from lgcpzoo.engines.tracing.problem import Problem
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.errors import InputError, whole
from lgcpzoo.jax_types import Array, Scalar
from lgcpzoo.models.base.model import Model, parts_of
from lgcpzoo.models.common.field import without_field
from lgcpzoo.models.common.parts import REGULAR, require_distinct
from lgcpzoo.models.sequential.family import SequentialFamily, arrival_order, radius_prior
from lgcpzoo.models.sequential.process import Arrivals, SequentialProcess, default_across


class Approaches(NamedTuple):
    """Each time that an arrival becomes a node's nearest point, which is a few times for each node.

    Attributes:
        arrival: The number of the point that arrives.
        areas: The area that the node stands for.
        before, after: The node's distance from its nearest point, before and after the arrival.
        nearest: Each point's distance from its nearest forerunner.
        total: The area of the whole window.
    """

    arrival: Array
    areas: Array
    before: Array
    after: Array
    nearest: Array
    total: Scalar

    @classmethod
    def of(cls, layout: Arrivals) -> "Approaches":
        """The approaches of a pattern, found in one pass over its arrivals."""
        gaps, areas = np.full(len(layout.nodes), np.inf), np.exp(layout.log_areas)
        rows, nearest = [np.zeros((4, 0))], []
        for number, point in enumerate(layout.xy):
            nearest.append(np.hypot(*(layout.xy[:number] - point).T).min(initial=np.inf))
            new = np.hypot(*(layout.nodes - point).T)
            won = np.flatnonzero(new < gaps)
            rows.append(np.array([np.full(len(won), number), areas[won], gaps[won], new[won]]))
            gaps[won] = new[won]
        # Entries of no area round the length up, so that like data compile nothing again.
        count = sum(block.shape[1] for block in rows)
        padding = round_up(count, digits=3) - count
        rows.append(np.outer([len(layout.xy) - 1, 0, 0, 0], np.ones(padding)))
        arrival, areas, before, after = np.hstack(rows)
        total = np.exp(layout.log_total)
        return cls(arrival.astype(np.int32), areas, before, after, np.array(nearest), total)

    def covered(self, radius: Scalar) -> jax.Array:
        """For each arrival, the area that is within the radius of an earlier point."""
        gained = self.areas * ((self.after < radius) & (radius <= self.before))
        count = len(self.nearest)
        by_arrival = jax.ops.segment_sum(gained, self.arrival + 1, count, indices_are_sorted=True)
        return jnp.cumsum(by_arrival)

    def log_densities(self, radius: Scalar, weight: Scalar) -> jax.Array:
        """The log density of each arrival, given the earlier ones. `weight` is `near_weight`."""
        # Room too small to hold a node of the quadrature counts as a quarter of its cell.
        covered = self.covered(radius)
        room = jnp.maximum(self.total - covered, self.areas.max(initial=0) / 4)
        integrals = weight * covered + (1 - weight) * room
        return jnp.log(jnp.where(self.nearest < radius, weight, 1 - weight) / integrals)


def _hardcore(_: None, approaches: Approaches, radius: Prior, near_weight: Prior) -> None:
    logs = approaches.log_densities(draw("radius", radius), draw("near_weight", near_weight))
    observe_arrivals("points", logs)


@jax.jit
def _table(approaches: Approaches, radii: jax.Array, weights: jax.Array) -> jax.Array:
    """The log-likelihood, as (radii, weights)."""

    def row(radius: jax.Array) -> jax.Array:
        return jax.vmap(lambda weight: approaches.log_densities(radius, weight).sum())(weights)

    return jax.lax.map(row, radii)


def _search(model: Model) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The log-likelihood at every radius where it jumps, and over a fine grid of weights."""
    parts = parts_of(model)
    nearest = parts["approaches"].nearest
    jumps = np.unique(nearest[np.isfinite(nearest) & (nearest > 0)])
    # With repulsion the best radius is a jump itself, and with attraction just above one.
    grids = {
        "radius": np.concatenate([jumps, np.nextafter(jumps, np.inf)]),
        "near_weight": np.linspace(0, 1, 501)[:-1] ** 2,
    }
    for name in grids:
        if not isinstance(parts[name], dist.Distribution):
            grids[name] = np.atleast_1d(parts[name])
    return grids, np.asarray(_table(parts["approaches"], *grids.values()))


def _trace(model: Model) -> Problem:
    """The problem, with the walk's start and first steps taken from the searched likelihood."""
    problem, parts = trace_model(model, ()), parts_of(model)
    start, spread = problem.start.copy(), problem.spread.copy()
    count = len(parts["approaches"].nearest)
    if count >= 3:
        grids, table = _search(model)
        for axis, (name, grid) in enumerate(grids.items()):
            if name not in problem.sites:
                continue
            inner = grid * (1 - 1e-6) if name == "radius" else grid + 1 / count
            with np.errstate(all="ignore"):
                free = np.asarray(biject_to(parts[name].support).inv(inner))
            profile = table.max(axis=1 - axis)[np.isfinite(free)]
            free = free[np.isfinite(free)]
            if len(free) and np.isfinite(profile.max()):
                half_width = np.ptp(free[profile > profile.max() - 2]) / 2
                start[problem.sites[name]] = free[np.argmax(profile)]
                spread[problem.sites[name]] = max(half_width, 0.003 if name == "radius" else 0.1)
    tuning = Tuning(leap_probability=0.6)
    return dataclasses.replace(problem, start=start, spread=spread, tuning=tuning)


@dataclass(frozen=True, kw_only=True)
class _Maximum(Engine[Model]):
    """Maximise the likelihood. It is not smooth, so there are no standard errors."""

    traces: ClassVar[bool] = False

    draws: int = 1000

    def run(self, model: Model, context: Context) -> tuple[Draws, Report]:
        if len(parts_of(model)["approaches"].nearest) < 3:
            raise InputError("method='mle' needs at least 3 points. Use the default, method='ram'.")
        grids, table = _search(model)
        if not np.isfinite(table.max()):
            raise InputError(
                "The fixed radius and near_weight give these points no likelihood. Let one be "
                "estimated."
            )
        peak = np.unravel_index(np.argmax(table), table.shape)
        best = {name: grids[name][index] for name, index in zip(grids, peak, strict=True)}
        moments = {name: (value, np.array(np.nan)) for name, value in best.items()}
        report = Report({"log_likelihood": float(table.max())}, moments=moments)
        if len(grids["near_weight"]) > 1 and best["near_weight"] == grids["near_weight"][-1]:
            report.problems.append(
                "The likelihood rises up to a near_weight of 1: the points cluster. Use "
                "lz.models.lgcp."
            )
        count = whole("draws", self.draws, least=10)
        require_few_draws(count)
        variables = {name: np.full(count, value) for name, value in best.items()}
        return Draws((1, count), variables, {}, {}), report


@dataclass(frozen=True, eq=False, kw_only=True)
class _Family(SequentialFamily):
    """The sequential hard core's engines, its searched start, its warnings and its simulator."""

    methods, exact_method = ("ram", "mle"), "ram"
    engines: ClassVar[Mapping[str, type[Engine]]] = {"mle": _Maximum}

    approaches: Approaches

    def trace(self, model: Model, args: tuple[object, ...]) -> Problem:
        return _trace(model)

    def review(self, draws: Draws, report: Report) -> list[str]:
        approaches, radius = self.approaches, np.median(draws.variables["radius"])
        room = approaches.total - np.asarray(approaches.covered(radius))
        lost = np.sum((room < approaches.areas.max(initial=0) / 2) & (approaches.nearest >= radius))
        message = (
            f"{lost} points arrived in gaps that hold no node of the quadrature, so their "
            "likelihood is a guess. Raise `across`."
        )
        return super().review(draws, report) + ([message] if lost else [])

    def simulate(
        self, values: dict[str, Any], rng: np.random.Generator, noise: bool
    ) -> PointPattern:
        process = SequentialProcess.hardcore(float(values["radius"]), float(values["near_weight"]))
        return process.simulate(self.pattern.window, len(self.pattern), seed=rng)


@without_field(REGULAR)
def sequential_hardcore(
    pattern: PointPattern,
    *,
    order: str | None = None,
    descending: bool = False,
    priors: Mapping[str, Prior] | None = None,
    across: int | None = None,
) -> Model:
    """Points that arrive one by one, and weigh a place by whether an earlier point is near.

    Its variables are `radius` and `near_weight`, which is 0 for a hard core and 1/2 for no
    interaction. Its engines are "ram", which "mcmc" also means, and "mle".

    Args:
        order, descending, across: As for `softcore`.
        priors: Maps a variable's name to a NumPyro distribution or a fixed value.
    """
    rows = arrival_order(pattern, order, descending)
    given = check_priors(priors, ["radius", "near_weight"])
    radius = given.get("radius", radius_prior(pattern, paper=False))
    near_weight = given.get("near_weight", dist.Uniform(0, 1))
    parts = {
        "radius": require_positive("radius", radius),
        "near_weight": require_probability("near_weight", near_weight),
    }
    if not isinstance(parts["near_weight"], dist.Distribution) and parts["near_weight"] == 0:
        require_distinct(pattern, "A hard core", "let near_weight be estimated")
    across = default_across(pattern) if across is None else across
    layout = Arrivals.of(pattern[rows], across)
    approaches = Approaches.of(layout)

    family = _Family(
        pattern=pattern,
        rows=rows,
        layout=layout,
        approaches=approaches,
        resolved={"across": across},
    )
    title = f"Sequential hard core, {len(pattern)} points"
    words, parts = in_words(parts), {"approaches": approaches, **parts}
    return Model(parts, _hardcore, None, title, words, {}, family)
