"""Chains of the augmented sampler, recorded as draws of the NumPyro model."""

import time
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from lgcpzoo.arrays import Floats
from lgcpzoo.domains.grids.grid import Grid
from lgcpzoo.domains.observations.observation import layout_of
from lgcpzoo.engines.base import Context, Engine
from lgcpzoo.engines.common.walks import Walk
from lgcpzoo.engines.draws.convergence import chain_lengths
from lgcpzoo.engines.draws.record import Record
from lgcpzoo.engines.draws.variables import Report
from lgcpzoo.engines.runtime.threads import TRACING
from lgcpzoo.engines.tracing.trace import trace_model
from lgcpzoo.errors import InputError, one_of, whole
from lgcpzoo.models.base.model import Model, parts_of
from lgcpzoo.models.multitype.augmented.sampler import USE_THE_DEFAULT, Sampler, State
from lgcpzoo.models.multitype.augmented.sweep import Parameters

_TARGET_ACCEPTANCE = 0.8, 0.44  # of HMC, and of a range's Metropolis step
# A chain's state, and the step sizes of `update_fields`.
_Carry = tuple[State, Floats]


def _start(model: Model, sampler: Sampler, rng: np.random.Generator) -> State:
    """A chain's first state: parameters scattered about their priors' centres, and flat fields."""
    priors, size, bound = sampler.priors, sampler.types, sampler.bound
    ranges = parts_of(model)["fields"].range
    if priors.range is not None:
        key = jax.random.key(rng.integers(2**31))
        ranges = np.median(priors.range.sample(key, (5, size)), axis=0)
    parameters = Parameters(
        np.asarray(bound.mean * rng.uniform(0.8, 1.2) if isinstance(bound, dist.Gamma) else bound),
        0.2 * rng.normal(size=priors.centres.shape),
        priors.scale * (0.6 * np.eye(size) + 0.1 * rng.normal(size=(size, size))),
        np.asarray(ranges, dtype=float),
    )
    layout = sampler.layout
    observed = sampler.as_thinned(layout.obs.pattern.xy)._replace(labels=layout.codes)
    return sampler.redraw_thinned(State(parameters, observed), rng)


class _Recorder:
    """Turns states into the NumPyro model's unconstrained parameters, and fields on its cells."""

    def __init__(self, model: Model, sampler: Sampler, record: Record) -> None:
        self._parts, self._sampler, self._record = parts_of(model), sampler, record
        with TRACING:
            trace = handlers.trace(handlers.seed(model, 0)).get_trace()
        self._inverses = {
            name: biject_to(trace[name]["fn"].support).inv for name in record.problem.sites
        }
        self._centres = layout_of(model.observation).map.centres()

    def add(self, number: int, state: State, rng: np.random.Generator) -> None:
        """Record a state as the draw with this number, counted through all chains."""
        bound, standard, loadings, ranges = state.parameters
        values = {"bound": bound, **self._parts["fields"].sites_for(ranges, loadings)}
        for regression, white in zip(self._parts["beta"].regressions, standard, strict=True):
            values |= regression.sites_for(white)
        free = [np.ravel(inverse(values[name])) for name, inverse in self._inverses.items()]
        position = np.concatenate(free)
        fields: Any = loadings @ self._sampler.latent_at(state, self._centres, rng).T
        self._record.add(np.array([number]), position[None], [fields.reshape(1, -1)])


def _require_small(model: Model, sampler: Sampler) -> None:
    """Refuse all but a Grid, and more points or cells than dense factorisations are allowed."""
    obs, bound = model.observation, sampler.bound
    if not isinstance(obs.domain, Grid):
        raise InputError("method='augmented' needs a Grid, and takes no Mesh or SpaceTime.")
    expected = float(bound.mean if isinstance(bound, dist.Gamma) else bound) * obs.window.area
    for count, what in (
        (max(expected, len(obs.pattern)), "points, thinned ones included"),
        (layout_of(obs).map.size, "cells of its maps"),
    ):
        if count > sampler.most_points:
            raise InputError(
                f"method='augmented' factorises dense matrices over about {count:.0f} {what}, and "
                f"its limit is {sampler.most_points}. {USE_THE_DEFAULT}, which is far faster; or "
                f"raise `most_points`, for some {(6 + 2 * sampler.types) * 8e-9 * count**2:.1f} GB "
                "a core."
            )


@dataclass(frozen=True, kw_only=True)
class Augmented(Engine[Model]):
    """Sample the posterior of the continuous model. The domain serves for the maps alone.

    Attributes:
        chains, draws, warmup: As for `mcmc`.
        thin: The number of sweeps for each draw, and for each transition of the warm-up.
        update: "block" redraws all thinned points in each sweep. "birth_death" is the paper's:
            it proposes as many births, deaths and moves as there are observed points.
        most_points: The most points, thinned ones included, or cells that it takes on.
    """

    traces: ClassVar[bool] = False

    chains: int = 4
    draws: int | None = None
    warmup: int = 100
    thin: int = 10
    update: str = "block"
    most_points: int = 4500

    def run(self, model: Model, context: Context) -> tuple[Record, Report]:
        chains, (draws, most) = whole("chains", self.chains), chain_lengths(self.draws, 500)
        warmup, thin = whole("warmup", self.warmup, least=1), whole("thin", self.thin)
        birth_death = one_of("update", self.update, ("block", "birth_death")) == "birth_death"
        moves = birth_death * max(len(model.observation.pattern), 10)
        sampler = Sampler.of(model, moves, whole("most_points", self.most_points))
        _require_small(model, sampler)
        began, record = time.perf_counter(), Record(trace_model(model, ()), chains, draws)
        recorder = _Recorder(model, sampler, record)
        free_ranges = 0 if sampler.priors.range is None else sampler.types
        targets = np.repeat(_TARGET_ACCEPTANCE, [1, free_ranges])

        def start(_: int, rng: np.random.Generator) -> _Carry:
            return _start(model, sampler, rng), np.where(targets > 0.5, 0.1, 0.5)

        def advance(
            chain: int, rng: np.random.Generator, carry: _Carry, numbers: range
        ) -> tuple[_Carry, list[tuple]]:
            (state, steps), [number] = carry, numbers
            for sweep in range(thin):
                state, rates = sampler.sweep(state, steps, rng)
                if number < 0:
                    age = 1 + (number + warmup) * thin + sweep
                    steps = np.minimum(steps * np.exp((rates - targets) / np.sqrt(age)), 3)
            if number >= 0:
                recorder.add(chain * record.shape[1] + number, state, rng)
            return (state, steps), [(rates[0], np.sum(state.points.labels == sampler.types))]

        stats: dict[str, type] = {"acceptance_rate": float, "thinned_points": int}
        walk = Walk("augmented", start, advance, stats, threads=chains)
        kept, report = walk.run(record, warmup, most, context)
        report.diagnostics |= {
            "sweeps": chains * kept.shape[1] * thin,
            "seconds": time.perf_counter() - began,
            "seconds_per_sweep": report.diagnostics.pop("seconds_per_draw") / thin,
        }
        return kept, report
