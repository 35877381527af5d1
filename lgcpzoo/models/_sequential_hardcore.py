"""The sequential hard-core model, equation 2.4 of Kuronen (2022).

The next point's density is proportional to `near_weight` within `radius` of an earlier point, and
to 1 less that elsewhere. The likelihood jumps as the radius passes each point's distance from its
nearest forerunner, so it is searched and walked, and never climbed.
"""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import biject_to

from lgcpzoo.errors import InputError, whole
from lgcpzoo.geometry.nodes import round_up
from lgcpzoo.geometry.pattern import PointPattern
from lgcpzoo.inference.draws import Draws, require_few_draws
from lgcpzoo.inference.program import Problem
from lgcpzoo.inference.reading import read_model
from lgcpzoo.inference.recording import Report
from lgcpzoo.models._sequential import arrival_order, coarse_quadrature, radius_prior
from lgcpzoo.models._shared import require_distinct, require_probability
from lgcpzoo.sites.model import Extras, Model
from lgcpzoo.sites.priors import Prior, check_priors, draw, in_words, require_positive
from lgcpzoo.sites.recipes import zoo_model
from lgcpzoo.sites.sequence import ARRIVALS, Layout, SequentialProcess


class Approaches(NamedTuple):
    """Each time that an arrival becomes a node's nearest point, which is a few times for each node.

    Attributes:
        arrival, areas, before, after: The arrival, the node's area, and its two distances.
        nearest: Each point's distance from its nearest forerunner.
    """

    arrival: Any
    areas: Any
    before: Any
    after: Any
    nearest: Any
    total: Any

    @classmethod
    def of(cls, layout: Layout) -> "Approaches":
        """Follow the arrivals once."""
        gaps, areas = np.full(len(layout.nodes), np.inf), np.exp(layout.log_areas)
        rows, nearest = [np.zeros((4, 0))], []
        for number, point in enumerate(layout.xy):
            nearest.append(np.hypot(*(layout.xy[:number] - point).T).min(initial=np.inf))
            new = np.hypot(*(layout.nodes - point).T)
            won = np.flatnonzero(new < gaps)
            rows.append(np.array([np.full(len(won), number), areas[won], gaps[won], new[won]]))
            gaps[won] = new[won]
        # Entries of no area round the length up, so that like data compile nothing again.
        count = sum(own.shape[1] for own in rows)
        spare = round_up(count, digits=3) - count
        rows.append(np.outer([len(layout.xy) - 1, 0, 0, 0], np.ones(spare)))
        arrival, areas, before, after = np.hstack(rows)
        total = np.exp(layout.log_total)
        return cls(arrival.astype(np.int32), areas, before, after, np.array(nearest), total)

    def covered(self, radius: Any) -> jax.Array:
        """The area within the radius of the points before each."""
        gained = self.areas * ((self.after < radius) & (radius <= self.before))
        return jnp.cumsum(
            jax.ops.segment_sum(
                gained, self.arrival + 1, len(self.nearest), indices_are_sorted=True
            )
        )

    def log_densities(self, radius: Any, weight: Any) -> jax.Array:
        """Those of the arrivals."""
        # Room too small to hold a node of the quadrature counts as a quarter of its cell.
        covered = self.covered(radius)
        room = jnp.maximum(self.total - covered, self.areas.max(initial=0) / 4)
        integrals = weight * covered + (1 - weight) * room
        return jnp.log(jnp.where(self.nearest < radius, weight, 1 - weight) / integrals)


def _hardcore(_: None, approaches: Approaches, radius: Prior, near_weight: Prior) -> None:
    logs = approaches.log_densities(draw("radius", radius), draw("near_weight", near_weight))
    numpyro.factor("points", logs)
    numpyro.deterministic(ARRIVALS, logs)


@jax.jit
def _table(approaches: Approaches, radii: jax.Array, weights: jax.Array) -> jax.Array:
    def row(radius: jax.Array) -> jax.Array:
        return jax.vmap(lambda weight: approaches.log_densities(radius, weight).sum())(weights)

    return jax.lax.map(row, radii)


def _search(model: Model) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The log-likelihood at every radius where it jumps, and over a fine grid of weights."""
    approaches = model._parts["approaches"]
    jumps = np.unique(
        approaches.nearest[np.isfinite(approaches.nearest) & (approaches.nearest > 0)]
    )
    # With repulsion the best radius is a jump itself, and with attraction just above one.
    grids = {
        "radius": np.concatenate([jumps, np.nextafter(jumps, np.inf)]),
        "near_weight": np.linspace(0, 1, 501)[:-1] ** 2,
    }
    for name in grids:
        if not isinstance(model._parts[name], dist.Distribution):
            grids[name] = np.atleast_1d(model._parts[name])
    return grids, np.asarray(_table(approaches, *grids.values()))


def _run_mle(model: Model, rng: np.random.Generator, *, draws: int = 1000) -> tuple[Draws, Report]:
    """Maximise the likelihood. It is not smooth, so there are no standard errors."""
    if len(model._parts["approaches"].nearest) < 3:
        raise InputError("method='mle' needs at least 3 points. Use the default, method='ram'.")
    grids, table = _search(model)
    if not np.isfinite(table.max()):
        raise InputError(
            "The fixed radius and near_weight give these points no likelihood. Let one be "
            "estimated."
        )
    peak = np.unravel_index(np.argmax(table), table.shape)
    best = {name: grid[at] for (name, grid), at in zip(grids.items(), peak, strict=True)}
    report = Report(
        {"log_likelihood": float(table.max())},
        moments={name: (value, np.array(np.nan)) for name, value in best.items()},
    )
    if len(grids["near_weight"]) > 1 and best["near_weight"] == grids["near_weight"][-1]:
        report.problems.append(
            "The likelihood rises up to a near_weight of 1: the points cluster. Use lz.models.lgcp."
        )
    count = whole("draws", draws, least=10)
    require_few_draws(count)
    variables = {name: np.full(count, value) for name, value in best.items()}
    return Draws((1, count), variables, {}, {}), report


def _read(model: Model) -> Problem:
    """The problem, with the walk's start and first steps taken from the searched likelihood."""
    problem = read_model(model, ())
    start, spread = problem.start.copy(), problem.spread.copy()
    if len(model._parts["approaches"].nearest) >= 3:
        grids, table = _search(model)
        for axis, name in enumerate(grids):
            if name not in problem.sites:
                continue
            inner = (
                grids[name] * (1 - 1e-6)
                if name == "radius"
                else grids[name] + 1 / len(model._parts["approaches"].nearest)
            )
            with np.errstate(all="ignore"):
                free = np.asarray(biject_to(model._parts[name].support).inv(inner))
            logs = table.max(axis=1 - axis)[np.isfinite(free)]
            free = free[np.isfinite(free)]
            if len(free) and np.isfinite(logs.max()):
                start[problem.sites[name]] = free[np.argmax(logs)]
                spread[problem.sites[name]] = max(
                    np.ptp(free[logs > logs.max() - 2]) / 2, 0.003 if name == "radius" else 0.1
                )
    return dataclasses.replace(problem, start=start, spread=spread, rough=True)


def _resolution(layout: Layout, approaches: Approaches, draws: Draws) -> list[str]:
    radius = np.median(draws.variables["radius"])
    full = (
        np.asarray(approaches.covered(radius))
        > approaches.total - approaches.areas.max(initial=0) / 2
    )
    lost = int(np.sum(full & (approaches.nearest >= radius)))
    message = (
        f"{lost} points arrived in gaps that hold no node of the quadrature, so their likelihood "
        "is a guess. Raise `across`."
    )
    return coarse_quadrature(layout, draws) + [message] * bool(lost)


@zoo_model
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
    parts = {
        "radius": require_positive(
            "radius", given.get("radius", radius_prior(pattern, paper=False))
        ),
        "near_weight": require_probability(
            "near_weight", given.get("near_weight", dist.Uniform(0, 1))
        ),
    }
    if not isinstance(parts["near_weight"], dist.Distribution) and parts["near_weight"] == 0:
        require_distinct(pattern, "A hard core", "let near_weight be estimated")
    layout = Layout.of(pattern[rows], across)
    approaches = Approaches.of(layout)

    def simulate(values: dict[str, Any], rng: np.random.Generator) -> PointPattern:
        process = SequentialProcess.hardcore(float(values["radius"]), float(values["near_weight"]))
        return process.simulate(pattern.window, len(pattern), seed=rng)

    extras = Extras(
        engines={"mle": _run_mle},
        methods=("ram", "mle"),
        exact="ram",
        read=_read,
        resolution=partial(_resolution, layout, approaches),
        pattern=pattern,
        simulate=simulate,
        rows=rows,
    )
    title = f"Sequential hard core, {len(pattern)} points"
    return Model(
        {"approaches": approaches, **parts},
        _hardcore,
        None,
        title,
        in_words(parts),
        {},
        extras,
    )
